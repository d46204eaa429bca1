"""The limit of weak forcing, in which each mode is a Gaussian process of its own."""

import math

import numpy as np

from hpcinst.flow.observables import Observable
from hpcinst.flow.physics import Physics

WIDEST_FORCING = 100  # In whole waves: how far a spectrum is looked at if no grid is given.


def linear_variances(physics: Physics, top: int) -> np.ndarray:
    """At unit noise and without advection: of one velocity component, strain and vorticity."""
    forcing = physics.forcing
    k = forcing.travelling_modes(top)
    k2, kz2 = np.sum((forcing.unit * k) ** 2, axis=1), (forcing.unit * k[:, 2]) ** 2
    weights = np.array([np.full(len(k2), 2 / 3), kz2 * (1 - kz2 / k2), k2 - kz2])
    return np.asarray(2 * weights @ (forcing.strength(k) * _memory(physics, k2)) / forcing.box**3)


def gradient_sources(physics: Physics, top: int) -> tuple[np.ndarray, np.ndarray]:
    """For each forced shell: k^2, and the rate at which it feeds the smoothed velocity gradient."""
    squares, counts = physics.forcing.shells(top)
    k2 = physics.forcing.unit**2 * squares
    radius = min((observable.radius for observable in physics.observables), default=0.0)
    # Relative to the first shell, so that a wide Gaussian does not underflow.
    return k2, counts * physics.forcing.spectrum(np.sqrt(k2)) * k2 * np.exp(
        radius**2 * (k2[0] - k2)
    )


def gradient_variance(physics: Physics, top: int) -> float:
    """In the units of `gradient_sources`."""
    k2, sources = gradient_sources(physics, top)
    return float(sources @ _memory(physics, k2))


def memory_time(physics: Physics) -> float:
    """For how long the velocity gradient remembers its forcing."""
    top = forced_reach(physics)
    return gradient_variance(physics, top) / float(gradient_sources(physics, top)[1].sum())


def forced_reach(physics: Physics) -> int:
    """The wavenumber, in whole waves, beyond which the forcing hardly feeds the gradient."""
    k2, sources = gradient_sources(physics, WIDEST_FORCING)
    variances = np.cumsum(sources * _memory(physics, k2))
    return math.ceil(
        k2[np.searchsorted(variances, 0.998 * variances[-1])] ** 0.5 / physics.forcing.unit
    )


def forced_frequency(physics: Physics) -> float:
    """That of the equation's waves, on the scales that are forced most."""
    return physics.equation.structure.frequency(physics.forcing.unit * forced_reach(physics) / 2)


def slowest_decay(physics: Physics) -> float:
    return min(field.diffusivity for field in physics.equation.fields) * physics.forcing.unit**2


def nonlinearity(physics: Physics, size: float) -> float:
    """The strain that a control of this norm can make, times the time for which it acts."""
    return (
        size * math.sqrt(linear_variances(physics, forced_reach(physics))[1]) * memory_time(physics)
    )


def quadrature_error(physics: Physics, top: int, times: np.ndarray, weights: np.ndarray) -> float:
    """The true action over that with these steps, less 1. The steps only integrate the decay."""
    k2, sources = gradient_sources(physics, top)
    discrete = sources @ np.exp(2 * physics.equation.viscosity * np.outer(k2, times)) @ weights
    return float(discrete / gradient_variance(physics, top) - 1)


def is_unforced(physics: Physics, top: int, observable: Observable) -> bool:
    """Whether the observable is linear in the velocity at rest, and sees no forced mode."""
    k = physics.forcing.travelling_modes(top) * physics.forcing.unit
    by_reading = np.ravel(observable.derivative(np.zeros(np.shape(observable.probes))))
    seen = np.zeros((len(k), physics.equation.structure.components), complex)
    for weight, probe in zip(by_reading, np.ravel(observable.probes), strict=True):
        for component, parity, value in probe.by_component(physics.equation, list(k.T)):
            seen[:, component] += weight * 1j ** parity.bit_count() * value
    left = np.abs(physics.equation.structure.projected(seen, k)).max()
    return bool(by_reading.any() and left <= 1e-12 * np.abs(seen).max())


def _memory(physics: Physics, k2: np.ndarray) -> np.ndarray:
    rate = 2 * physics.equation.viscosity * k2
    return -np.expm1(-rate * physics.duration) / rate if rate.all() else physics.duration + 0 * k2
