"""Probes: linear functions of the fields, each given by what it reads off a standing wave."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcinst.errors import InputError, Remedy
from hpcinst.problem.equation import Equation
from hpcinst.spectral import calculus
from hpcinst.spectral.parities import AXIS_BITS

Wavenumbers = Sequence[np.ndarray]
Weights = dict[Any, Any]  # By field, component and parity.
_COMPONENTS = {None: -1, "x": 0, "y": 1, "z": 2, 0: 0, 1: 1, 2: 2}


@dataclass(frozen=True)
class Probe:
    """`weights(k)` are its values on products of plain cosines and sines of these wavenumbers."""

    weights: Callable[[Wavenumbers], Weights]

    @classmethod
    def point(
        cls, field: str, component: int | str | None = None, at: Sequence[float] = (0, 0, 0),
        derivative: str = "",
    ) -> "Probe":  # fmt: skip
        """A scalar or a component at a point, or its derivative, such as "z" or "xy"."""
        if set(derivative) - set("xyz") or len(at) != 3:
            raise InputError('probe: give three coordinates, and a derivative such as "z" or "xy"')
        orders, index = [derivative.count(axis) for axis in "xyz"], _index_of(component)

        def weights(k: Wavenumbers) -> Weights:
            by_axis = []
            for a, x, order in zip(k, at, orders, strict=True):
                cycle = [np.cos(a * x), -np.sin(a * x), -np.cos(a * x), np.sin(a * x)]
                sines = (0, 1) if x else (order % 2,)
                by_axis.append([(sine, a**order * cycle[(order - sine) % 4]) for sine in sines])
            return {
                (field, index, sx + 2 * sy + 4 * sz): fx * fy * fz
                for (sx, fx), (sy, fy), (sz, fz) in itertools.product(*by_axis)
            }

        return cls(weights)

    @classmethod
    def weighted(
        cls, weight: Callable[..., Any], field: str, component: int | str | None = None,
        side: float = 2 * math.pi, points: int = 64,
    ) -> "Probe":  # fmt: skip
        """The integral of weight(x, y, z) times a scalar or a component, over a centred cube.

        It is a sum over points^3 cells, which must resolve the weight.
        """
        x, index = (np.arange(points) - (points - 1) / 2) * side / points, _index_of(component)
        cells = np.broadcast_to(weight(*np.ix_(x, x, x)), (points,) * 3) * (side / points) ** 3
        if not np.isfinite(cells).all():
            raise InputError("probe: the weight is not finite everywhere; check the function")

        def weights(k: Wavenumbers) -> Weights:
            sums, places = cells, []
            for axis in k:
                distinct, place = np.unique(axis, return_inverse=True)
                phases, resolved = np.outer(x, distinct), np.abs(distinct) * side < np.pi * points
                sums = np.tensordot(
                    sums, np.stack([np.cos(phases), np.sin(phases)], axis=1) * resolved, (0, 0)
                )
                places.append(place.reshape(np.shape(axis)))
            return {
                (field, index, p): sums[p & 1, places[0], p >> 1 & 1, places[1], p >> 2, places[2]]
                for p in range(8)
            }

        return cls(weights)

    def __add__(self, other: "Probe") -> "Probe":
        return Probe(lambda k: calculus.total([self.weights(k), other.weights(k)]))

    def __mul__(self, factor: float) -> "Probe":
        return Probe(lambda k: calculus.scaled(self.weights(k), factor))

    def __sub__(self, other: "Probe") -> "Probe":
        return self + other * -1

    __rmul__ = __mul__

    def turned(self, equation: Equation, turn: np.ndarray, action: np.ndarray) -> "Probe":
        """It reads action u(turn^T x) as this one reads u(x). `turn` permutes and flips axes."""
        sources, signs = np.abs(turn).argmax(axis=1), turn.sum(axis=1)
        names = {
            component: (name, index if len(own) > 1 else -1)
            for name, own in equation.components.items()
            for index, component in enumerate(own)
        }

        def weights(k: Wavenumbers) -> Weights:
            parts: list[Weights] = []
            for component, parity, weight in self.by_component(equation, [k[j] for j in sources]):
                sines = [axis for axis, bit in enumerate(AXIS_BITS) if parity & bit]
                source = int(np.abs(action[component]).argmax())
                key = *names[source], sum(AXIS_BITS[sources[axis]] for axis in sines)
                parts.append({key: action[component, source] * signs[sines].prod() * weight})
            return calculus.total(parts)

        return Probe(weights)

    def by_component(self, equation: Equation, k: Wavenumbers) -> list[tuple[int, int, Any]]:
        terms = []
        for (field, index, parity), weight in self.weights(k).items():
            own = equation.components.get(field)
            if own is None:
                raise InputError(
                    f"observable: it reads the field {field}, and the equation has "
                    f"{', '.join(equation.components)}",
                    Remedy.OTHER_EQUATION,
                )
            if (index < 0) != (len(own) == 1):
                raise InputError(
                    f"probe: give a component for a vector, and none for a scalar; check {field}"
                )
            terms.append((own[index], parity, weight))
        return terms

    def on_plane_waves(self, equation: Equation, k: np.ndarray, amplitudes: np.ndarray) -> Any:
        """Its value on the real part of each amplitudes[j] exp(i k[j].x)."""
        terms = self.by_component(equation, list(k.T))
        return sum((1j ** p.bit_count() * w * amplitudes[:, c]).real for c, p, w in terms)


def _index_of(component: int | str | None) -> int:
    if component not in _COMPONENTS:
        raise InputError(
            f'probe: {component!r} is no component; give "x", "y" or "z", or none for a scalar'
        )
    return _COMPONENTS[component]


def _gradient_entry(component: int, axis: int) -> Probe:
    return Probe(lambda k: {("velocity", component, AXIS_BITS[axis]): k[axis]})


VELOCITY_GRADIENT = tuple(tuple(_gradient_entry(i, j) for j in range(3)) for i in range(3))
