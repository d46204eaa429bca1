"""The forcing covariance chi, and the modes that it forces."""

from collections.abc import Callable

import numpy as np

from hpcinst.errors import InputError

THRESHOLD = 1e-14
Spectrum = Callable[[np.ndarray], np.ndarray]


def mexican_hat(correlation_length: float = 1.0, amplitude: float = 1.0) -> Spectrum:
    """c(k) = sqrt(2) pi^(3/2) chi_0 lambda^5 k^2 exp(-lambda^2 k^2 / 2)"""
    scale = 2**0.5 * np.pi**1.5 * amplitude * correlation_length**5
    return lambda k: scale * k**2 * np.exp(-((correlation_length * k) ** 2) / 2)


def tabulated(values: tuple[float, ...]) -> Spectrum:
    """A spectrum from its values at k^2 = 0, 1, 2, ..., and zero beyond."""
    return lambda k: np.interp(np.rint(k**2), np.arange(len(values)), values, right=0.0)


def forced_shells(spectrum: Spectrum, top: int) -> np.ndarray:
    """The values of k^2 that are forced and may lie in the cube |k_i| <= top."""
    squares = np.arange(1, 3 * top**2 + 1)
    return squares[spectrum(np.sqrt(squares)) > THRESHOLD]


class ForcedModes:
    """One of each pair +-k with c(k) above the threshold and |k_i| <= top.

    They are ordered by the largest |k_i|, so the modes of a coarse grid come first on a finer one.
    Each carries four real numbers: two polarisations, each with a real and an imaginary part.
    """

    def __init__(self, spectrum: Spectrum, top: int) -> None:
        shells = forced_shells(spectrum, top)
        reach = min(top, int(np.sqrt(shells.max(initial=0))))
        axis = np.arange(-reach, reach + 1)
        k = np.stack(np.meshgrid(axis, axis, axis[reach:], indexing="ij"), axis=-1).reshape(-1, 3)
        k = k[is_canonical(k) & np.isin(np.sum(k**2, axis=1), shells)]
        if len(k) == 0:
            raise InputError(
                "no mode of the grid is forced; lower --correlation-length, or raise the spectrum"
            )
        self.k = k[np.argsort(np.abs(k).max(axis=1), kind="stable")]
        self.strength = spectrum(np.linalg.norm(self.k, axis=1))
        self.polarisations = polarisations(self.k)

    def __len__(self) -> int:
        return len(self.k)


def is_canonical(k: np.ndarray) -> np.ndarray:
    """Whether the last non-zero component is positive."""
    return np.sign(k) @ np.array([1, 2, 4]) > 0


def polarisations(k: np.ndarray) -> np.ndarray:
    """Unit vectors (modes, 2, 3) normal to k: one horizontal, one in the plane of k and z.

    The symmetries of the cube that keep the z axis only permute them and flip their signs.
    """
    first = np.cross([0.0, 0.0, 1.0], k)
    first[~first.any(axis=1)] = 0.0, 1.0, 0.0
    both = np.stack([first, np.cross(k, first)], axis=1)
    return both / np.linalg.norm(both, axis=2, keepdims=True)


def match_rows(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each row of `wanted`, its position in `known`, or -1."""
    position = {row: index for index, row in enumerate(map(tuple, known.tolist()))}
    return np.array([position.get(row, -1) for row in map(tuple, wanted.tolist())], dtype=np.int64)
