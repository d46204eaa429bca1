"""Probes: linear functions of the fields, each given by what it reads off a standing wave."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow.equation import Equation
from hpcinst.flow.kernels import Slots
from hpcinst.parallel.device import Array
from hpcinst.spectral.grid import AXIS_BITS, Grid

Wavenumbers = Sequence[np.ndarray]
Weights = Mapping[tuple[str, int, int], Any]  # By field, component and parity.


@dataclass(frozen=True)
class Probe:
    """`weights(k)` are its values on products of plain cosines and sines of these wavenumbers."""

    weights: Callable[[Wavenumbers], Weights]

    def by_component(self, equation: Equation, k: Wavenumbers) -> list[tuple[int, int, Any]]:
        terms = []
        for (field, index, parity), weight in self.weights(k).items():
            if index >= len(equation.components.get(field, ())):
                raise InputError(
                    f"observable: it reads {field}, and the equation has "
                    f"{', '.join(equation.components)}; choose another --equation or observable"
                )
            terms.append((equation.components[field][index], parity, weight))
        return terms

    def on_plane_waves(self, equation: Equation, k: np.ndarray, amplitudes: np.ndarray) -> Any:
        """Its value on the real part of each amplitudes[j] exp(i k[j].x)."""
        terms = self.by_component(equation, list(k.T))
        return sum((1j ** p.bit_count() * w * amplitudes[:, c]).real for c, p, w in terms)


def _gradient_entry(component: int, axis: int) -> Probe:
    return Probe(lambda k: {("velocity", component, AXIS_BITS[axis]): k[axis]})


VELOCITY_GRADIENT = tuple(tuple(_gradient_entry(i, j) for j in range(3)) for i in range(3))


class Reader:
    """Reads an array of probes off states smoothed by a Gaussian. It is its own transpose."""

    def __init__(
        self, grid: Grid, equation: Equation, slots: Slots, probes: Any, radius: float
    ) -> None:
        self._grid, self._shape, k = grid, np.shape(probes), grid.wavenumbers()
        scale = math.prod(np.where(a, 2**0.5, 1.0) * np.exp(-((radius * a) ** 2) / 2) for a in k)
        listed = slots.listed
        # For the flow and for its variation: the probe, the slot, and the weights.
        self._terms: tuple[list[tuple[int, int, Array]], ...] = [], []
        for index, probe in enumerate(np.ravel(probes)):
            for component, parity, weight in probe.by_component(equation, k):
                found = [
                    (s, part) for s, (part, *own) in enumerate(listed) if own == [component, parity]
                ]
                weights = [grid.device.from_host(weight * scale) for _ in found[:1]]
                for slot, part in found:
                    self._terms[part > 0].append((index, slot, weights[0]))

    def read(self, state: Array, variation: bool = False) -> np.ndarray:
        """Summed in double precision."""
        grid, values = self._grid, np.zeros(math.prod(self._shape))
        if terms := self._terms[variation]:
            sums = [(state[:, :, slot, : len(grid.kz)] * w).sum() for _, slot, w in terms]
            np.add.at(
                values, [t[0] for t in terms], grid.device.to_host(grid.device.xp.stack(sums))
            )
        return np.asarray(grid.group.sum(values)).reshape(self._shape)

    def add_transposed(self, weights: np.ndarray, state: Array, variation: bool = False) -> None:
        for index, slot, shape in self._terms[variation]:
            if weight := float(np.ravel(weights)[index]):
                state[:, :, slot, : len(self._grid.kz)] += weight * shape
