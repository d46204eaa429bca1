"""The control that is a force, white in time: f = chi^(1/2) eta.

Its covariance chi multiplies each divergence-free mode by the spectrum c(|k|).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcinst.errors import InputError, Remedy
from hpcinst.spectral.parities import AXIS_BITS

THRESHOLD = 1e-14  # The paper's: no mode with a smaller c is forced.
STANDING = 4  # Labels of standing waves count from here; lower ones are of travelling waves.
Spectrum = Callable[[np.ndarray], np.ndarray]


def mexican_hat(correlation_length: float = 1.0, amplitude: float = 1.0) -> Spectrum:
    """c(k) = sqrt(2) pi^(3/2) chi_0 lambda^5 k^2 exp(-lambda^2 k^2 / 2)"""
    scale = 2**0.5 * np.pi**1.5 * amplitude * correlation_length**5
    return lambda k: scale * k**2 * np.exp(-((correlation_length * k) ** 2) / 2)


def hat_peak(correlation_length: float = 1.0) -> float:
    """The largest value of `mexican_hat`."""
    return float(mexican_hat(correlation_length)(np.sqrt(2) / correlation_length))


def threshold_for(peak: float) -> float:
    """The paper's, unless the units make it cut modes that matter, or keep far too many."""
    return float(np.clip(THRESHOLD, 1e-20 * peak, 1e-12 * peak))


def tabulated(values: tuple[float, ...], unit: float = 1.0) -> Spectrum:
    """A spectrum from its values at (k / unit)^2 = 0, 1, 2, ..., and zero beyond."""
    return lambda k: np.interp(np.rint((k / unit) ** 2), np.arange(len(values)), values, right=0.0)


@dataclass(frozen=True)
class WhiteForcing:
    """Modes are whole numbers k with c above the `threshold`, and each |k_i| up to some `k_max`.

    A label (k_x, k_y, k_z, code) names a divergence-free wave with a mean square of 1.
    """

    spectrum: Spectrum
    box: float = 2 * math.pi
    peak: float = hat_peak()  # Of the spectrum.
    largest_square: int = 0  # No wave with a larger |k|^2 is forced, unless this is 0.

    @property
    def threshold(self) -> float:
        return threshold_for(self.peak)

    @property
    def unit(self) -> float:
        return 2 * math.pi / self.box

    def up_to(self, square: int) -> "WhiteForcing":
        return replace(self, largest_square=square)

    def is_strong(self, k: np.ndarray) -> np.ndarray:
        """Whether these modes would be forced in units that give the peak its default size."""
        return self.strength(k) > THRESHOLD * self.peak / hat_peak()

    def strength(self, k: np.ndarray) -> np.ndarray:
        return self.spectrum(self.unit * np.linalg.norm(k, axis=-1))

    def shells(self, k_max: int) -> tuple[np.ndarray, np.ndarray]:
        """The forced values of |k|^2 that the cube has, and how many modes have each."""
        return _shells(self, k_max)

    def travelling_modes(self, k_max: int) -> np.ndarray:
        """One of each pair +-k, with those of a coarse grid first."""
        axis = np.arange(-self.reach(k_max), self.reach(k_max) + 1)
        k = self._forced(k_max, axis, axis, axis[axis >= 0])
        return k[np.sign(k) @ np.array(AXIS_BITS) > 0]

    def travelling_labels(self, k_max: int) -> np.ndarray:
        """As results hold them. The code is 2 * polarisation, plus 1 for the imaginary part."""
        k = self.travelling_modes(k_max)
        return np.c_[np.repeat(k, 4, axis=0), np.tile(np.arange(4), len(k))]

    def labels(self, k_max: int, sectors: tuple[int, ...]) -> np.ndarray:
        """As the solver holds them. The code is STANDING + 2 * sector + polarisation."""
        return _labels(self, self.reach(k_max), sectors)

    def reach(self, k_max: int) -> int:
        """The largest forced |k_i|."""
        return min(k_max, math.isqrt(int(self.shells(k_max)[0].max())))

    def _forced(self, k_max: int, *axes: np.ndarray) -> np.ndarray:
        k = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        k = k[np.isin(np.sum(k**2, axis=1), self.shells(k_max)[0])]
        return k[np.argsort(np.abs(k).max(axis=1), kind="stable")]


@functools.lru_cache(64)
def _shells(forcing: WhiteForcing, k_max: int) -> tuple[np.ndarray, np.ndarray]:
    squares = np.arange(1, 3 * k_max**2 + 1)[: forcing.largest_square or None]
    squares = squares[forcing.spectrum(forcing.unit * np.sqrt(squares)) > forcing.threshold]
    size = squares.max(initial=0) + 1
    line = np.arange(-min(k_max, math.isqrt(size)), min(k_max, math.isqrt(size)) + 1) ** 2
    plane, counts = np.bincount((line[:, None] + line).ravel(), minlength=size), np.zeros(size, int)
    for square in line[line < size]:
        counts[square:] += plane[: size - square]
    squares = squares[counts[squares] > 0]
    if not len(squares):
        raise InputError(
            f"no mode up to |k_i| = {k_max} is forced, as c(k) is {forcing.threshold:.1g} or less "
            "on all",
            Remedy.FORCING_IN_THE_BOX,
        )
    return squares, counts[squares]


@functools.lru_cache(16)
def _labels(forcing: WhiteForcing, reach: int, sectors: tuple[int, ...]) -> np.ndarray:
    k = forcing._forced(reach, *[np.arange(reach + 1)] * 3)
    codes = [STANDING + 2 * sector + polarisation for sector in sectors for polarisation in (0, 1)]
    labels = np.c_[np.repeat(k, len(codes), axis=0), np.tile(codes, len(k))]
    return labels[standing_amplitudes(labels).any(axis=1)]


def polarisations(k: np.ndarray) -> np.ndarray:
    """Unit vectors (modes, 2, 3) normal to k: one horizontal, one in the plane of k and z.

    The symmetries of the cube that keep the z axis only permute them and flip their signs.
    """
    first = np.cross([0.0, 0.0, 1.0], k)
    first[~first.any(axis=1)] = 0.0, 1.0, 0.0
    both = np.stack([first, np.cross(k, first)], axis=1)
    return both / np.linalg.norm(both, axis=2, keepdims=True)


def standing_amplitudes(labels: np.ndarray) -> np.ndarray:
    """Of each component i, whose parity is the sector xor bit i. All are 0 if the wave vanishes."""
    k, bits = labels[:, :3], np.array(AXIS_BITS)
    sector, polarisation = np.divmod(labels[:, 3:] - STANDING, 2)
    vector = polarisations(k)[np.arange(len(k)), polarisation[:, 0]]
    flat = (k == 0) @ bits  # A sine along these axes is zero.
    return vector * np.where(sector & bits, -1, 1) * ((sector ^ bits) & flat[:, None] == 0)
