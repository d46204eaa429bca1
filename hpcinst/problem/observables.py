"""Observables: linear probes of the final state, and a function of their values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # It loads each of its parts on first use.

from hpcinst.problem.probes import VELOCITY_GRADIENT, Probe, Wavenumbers, Weights


@dataclass(frozen=True)
class Observable:
    """A function of what its `probes` read: by default, G[i, j] = du_i/dx_j at the origin.

    `value(G)` is a number, and `derivative(G)` its derivative by G, of G's shape. With a `radius`,
    the fields are first smoothed by a Gaussian of that standard deviation.
    """

    value: Callable[[np.ndarray], float]
    derivative: Callable[[np.ndarray], np.ndarray]
    name: str = "custom"
    radius: float = 0.0
    probes: Any = VELOCITY_GRADIENT


def linear(weights: np.ndarray, name: str, radius: float = 0.0) -> Observable:
    return Observable(lambda g: float(np.sum(weights * g)), lambda g: weights, name, radius)


def dissipation(viscosity: float = 1.0, radius: float = 0.0) -> Observable:
    """2 nu S_ij S_ij, where S is the symmetric part of G."""
    return Observable(
        value=lambda g: viscosity * np.sum((g + g.swapaxes(0, 1)) ** 2, axis=(0, 1)) / 2,
        derivative=lambda g: 2 * viscosity * (g + g.swapaxes(0, 1)),
        name="dissipation",
        radius=radius,
    )


def invariant(name: str, radius: float = 0.0) -> Observable:
    """The velocity gradient's invariants q = -tr G^2 / 2 and r = -tr G^3 / 3."""
    power = {"q": 2, "r": 3}[name]

    def derivative(g: np.ndarray) -> np.ndarray:
        return -(g if power == 2 else np.einsum("ij...,jk...->ik...", g, g)).swapaxes(0, 1)

    return Observable(
        lambda g: np.sum(g * derivative(g), axis=(0, 1)) / power, derivative, name, radius
    )


def reading(probe: Probe, name: str, radius: float = 0.0) -> Observable:
    return Observable(lambda values: float(values[0]), np.ones_like, name, radius, [probe])


def circulation(size: float) -> Probe:
    """The flux of omega_z through the disc of this radius."""

    def weights(k: Wavenumbers) -> Weights:
        across = np.maximum(size * np.hypot(k[0], k[1]), 1e-30)
        area = 2 * np.pi * size**2 * scipy.special.j1(across) / across
        return {("velocity", 1, 1): k[0] * area, ("velocity", 0, 2): -k[1] * area}

    return Probe(weights)


def named(name: str, radius: float = 0.0, viscosity: float = 1.0, size: float = 1.0) -> Observable:
    """Also gradient-xy for du_x/dy, and so on."""
    above, below = (Probe.point("velocity", "z", (0, 0, z)) for z in (size / 2, -size / 2))
    probes = {
        "increment": above - below,
        "circulation": circulation(size),
        "scalar-gradient": Probe.point("scalar", derivative="z"),
        "current": Probe.point("magnetic", "y", derivative="x")
        - Probe.point("magnetic", "x", derivative="y"),
    }
    if name in probes:
        return reading(probes[name], name, radius)
    if name == "dissipation":
        return dissipation(viscosity, radius)
    if name in ("q", "r"):
        return invariant(name, radius)
    weights = np.zeros((3, 3))
    if name == "vorticity":
        weights[1, 0], weights[0, 1] = 1.0, -1.0
    else:
        component, direction = tuple("zz" if name == "strain" else name[-2:])
        weights["xyz".index(component), "xyz".index(direction)] = 1.0
    return linear(weights, name, radius)


def tried(function: Callable[[np.ndarray], Any], reading: np.ndarray) -> np.ndarray:
    """A user's function on a reading that no flow need have. NaN if it fails there."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(reading.copy()), float)
    except Exception:  # It may refuse a reading that is out of its range, in any way.
        return np.array(np.nan)


def derivative_at_rest(observable: Observable) -> np.ndarray:
    """Zero for one that has none there, such as a modulus."""
    rest = np.zeros(np.shape(observable.probes))
    derivative = tried(observable.derivative, rest)
    return derivative if np.isfinite(derivative).all() else rest


def is_linear(observable: Observable) -> bool:
    """Judged on readings of very different sizes, as the units are not known."""
    at_rest = derivative_at_rest(observable)
    reading = np.random.default_rng(0).standard_normal(at_rest.shape)
    others = [tried(observable.derivative, size * reading) for size in (1e-20, 1.0, 1e20)]
    return all(np.allclose(other, at_rest, 1e-12, 0) for other in others)


def is_power_law(observable: Observable) -> bool:
    """Whether it is linear or quadratic in its readings."""
    reading = np.random.default_rng(0).standard_normal(np.shape(observable.probes))
    weak, strong = (float(tried(observable.value, size * reading)) for size in (1e-20, 1e20))
    return weak != 0 and any(math.isclose(strong, weak * 1e40**power) for power in (1, 2))


def degree_of(observable: Observable) -> float:
    """Its degree in the readings, if it is a power of them from 1 to 4, and else 1."""
    reading = np.random.default_rng(0).standard_normal(np.shape(observable.probes))
    weak, strong = (float(tried(observable.value, size * reading)) for size in (1e-20, 1e20))
    return next((p for p in (2, 3, 4) if weak and math.isclose(strong, weak * 1e40**p)), 1)


def sign_of(observable: Observable) -> int:
    """1 if it is never negative, -1 if it is never positive, and else 0. It is judged on trials."""
    readings = np.random.default_rng(0).standard_normal((100, *np.shape(observable.probes)))
    sizes = 10.0 ** np.arange(-20, 21, 5)
    values = np.array([tried(observable.value, s * r) for r in readings for s in (*sizes, *-sizes)])
    return int((values > 0).any()) - int((values < 0).any())


def second_derivative(
    observable: Observable, gradient: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The change of the derivative, by a central difference: exact up to cubic observables."""
    size = float(np.linalg.norm(change))
    if size == 0:
        return np.zeros_like(change)
    h = 1e-3 * (float(np.linalg.norm(gradient)) or 1.0) / size
    near, far = (
        np.subtract(
            observable.derivative(gradient + s * change),
            observable.derivative(gradient - s * change),
        )
        for s in (h, 2 * h)
    )
    return (8 * near - far) / (12 * h)
