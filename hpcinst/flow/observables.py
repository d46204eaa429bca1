"""Observables: functions of the velocity gradient at the origin, at the final time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcinst.parallel.device import Array
from hpcinst.spectral.grid import Grid


@dataclass(frozen=True)
class Observable:
    """A function of G[i, j] = du_i/dx_j at the origin.

    `value(G)` is a number, and `derivative(G)` its 3 x 3 derivative by G. With a `radius`, the
    velocity is first smoothed by a Gaussian of that standard deviation.
    """

    value: Callable[[np.ndarray], float]
    derivative: Callable[[np.ndarray], np.ndarray]
    name: str = "custom"
    radius: float = 0.0


def linear(weights: np.ndarray, name: str, radius: float = 0.0) -> Observable:
    return Observable(lambda g: float(np.sum(weights * g)), lambda g: weights, name, radius)


def dissipation(viscosity: float = 1.0, radius: float = 0.0) -> Observable:
    """2 nu S_ij S_ij, where S is the symmetric part of G."""
    return Observable(
        value=lambda g: viscosity * float(np.sum((g + g.T) ** 2)) / 2,
        derivative=lambda g: 2 * viscosity * (g + g.T),
        name="dissipation",
        radius=radius,
    )


def named(name: str, radius: float = 0.0, viscosity: float = 1.0) -> Observable:
    """strain, vorticity, dissipation, or gradient-xy for du_x/dy and so on."""
    if name == "dissipation":
        return dissipation(viscosity, radius)
    weights = np.zeros((3, 3))
    if name == "vorticity":
        weights[1, 0], weights[0, 1] = 1.0, -1.0
    else:
        component, direction = tuple("zz" if name == "strain" else name[-2:])
        weights["xyz".index(component), "xyz".index(direction)] = 1.0
    return linear(weights, name, radius)


def second_derivative(
    observable: Observable, gradient: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The change of the derivative, by a central difference: exact up to cubic observables."""
    size = float(np.linalg.norm(change))
    if size == 0:
        return np.zeros((3, 3))
    h = 1e-3 * (float(np.linalg.norm(gradient)) or 1.0) / size
    near, far = (
        np.subtract(
            observable.derivative(gradient + s * change),
            observable.derivative(gradient - s * change),
        )
        for s in (h, 2 * h)
    )
    return (8 * near - far) / (12 * h)


class Probe:
    """Reads the smoothed velocity gradient at the origin off a field, and is its own transpose."""

    def __init__(self, grid: Grid, radius: float) -> None:
        self._grid = grid
        device = grid.device
        across, along = (
            np.exp(-(radius**2) * k2 / 2) for k2 in (grid.kx**2 + grid.ky**2, grid.kz**2)
        )
        # k_j times the Gaussian is the outer product of row j of these two.
        lines = np.stack([grid.kx * across, grid.ky * across, across])
        depths = np.stack([along, along, grid.kz * along])
        self._lines, self._depths = device.from_host(lines), device.from_host(depths)
        self._counted = device.from_host(depths * grid.multiplicity)

    def read(self, u_hat: Array) -> np.ndarray:
        """G_ij = sum_k Re(i k_j u_i), summed in double precision."""
        grid = self._grid
        by_depth = self._lines @ u_hat.imag.astype(np.float64).reshape(grid.lines, -1)
        local = (by_depth.reshape(3, 3, grid.depth) * self._counted[:, None]).sum(axis=2)
        return -grid.group.sum(grid.device.to_host(local)).T

    def add_transposed(self, weights: np.ndarray, z_hat: Array) -> None:
        """Add the field whose mean product with any u is sum(weights * G[u])."""
        grid = self._grid
        by_depth = grid.device.from_host(weights.T[:, :, None], np.float64) * self._depths[:, None]
        z_hat.imag[...] -= (self._lines.T @ by_depth.reshape(3, -1)).reshape(z_hat.shape)
