"""An observable with its origin moved to many places of one field."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpcinst.problem.equation import Equation
from hpcinst.problem.observables import Observable, tried
from hpcinst.spectral.calculus import Scalar, total
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.shifts import amplitude_scale, at_places, probe_field, probe_transposed
from hpcinst.spectral.waves import Waves

_TRIAL_SIZES = (1e-20, 1e-3, 1.0, 1e3, 1e20)


def all_components(fields: Mapping[str, Waves]) -> Waves:
    return Waves(fields["velocity"].grid, [c for f in fields.values() for c in f.components])


class Translated:
    """A linear observable is read as one probe. Any other is called on the readings of all places.

    That takes one call if it allows a further last axis, and else one for each place.
    """

    def __init__(self, observable: Observable, equation: Equation, grid: Grid) -> None:
        self._observable, self._shape = observable, np.shape(observable.probes)
        probes, weights = np.ravel(observable.probes), self._linear_weights()
        self.is_linear = weights is not None
        self.is_quick = self.is_linear or self._takes_many(observable.value)
        k, scale = grid.wavenumbers(), amplitude_scale(grid, observable.radius)
        self._probes = [
            [(c, p, factor * scale * w) for c, p, w in probe.by_component(equation, k)]
            for probe, factor in zip(
                probes, np.ones(len(probes)) if weights is None else weights, strict=True
            )
            if factor
        ]
        if self.is_linear:
            self._probes = [[term for terms in self._probes for term in terms]]

    def values(self, state: Waves, places: Sequence[np.ndarray]) -> np.ndarray:
        """On all ranks, (x, y, z). `state` has all components."""
        return self.values_of(self.readings(state, places))

    def readings(self, state: Waves, places: Sequence[np.ndarray]) -> np.ndarray:
        """On all ranks, (x, y, z, probe)."""
        return np.moveaxis(at_places(self._readings(state), places), 0, -1)

    def derivative(
        self, state: Waves, places: Sequence[np.ndarray], readings: np.ndarray, weights: np.ndarray
    ) -> Waves:
        """Of the values' weighted sum, by the amplitudes. Places of no weight cost nothing."""
        by_probe = weights[None]
        if not self.is_linear:
            by_probe, used = np.zeros((len(self._probes), *weights.shape)), weights != 0
            each = readings[used].reshape(-1, *self._shape)
            if self._derives_many:
                found = self._observable.derivative(np.moveaxis(each, 0, -1))
            else:
                found = np.stack([self._observable.derivative(r) for r in each], axis=-1)
            by_probe[:, used] = found.reshape(len(by_probe), -1) * weights[used]
        parts: list[list[Scalar]] = [[] for _ in state.components]
        for terms, own in zip(self._probes, by_probe, strict=True):
            for component, part in probe_transposed(state.grid, terms, own, places):
                parts[component].append(part)
        return Waves(state.grid, list(map(total, parts)))

    def layers(self, state: Waves, x: np.ndarray) -> Iterator[np.ndarray]:
        """This rank's share of the values at these coordinates along each axis."""
        return (self.values_of(readings) for _, readings in self._readings(state).layers(x))

    def values_of(self, readings: np.ndarray) -> np.ndarray:
        if self.is_linear:
            return readings[..., 0]
        each = readings.reshape(-1, *self._shape)
        if self.is_quick:
            return np.reshape(self._observable.value(np.moveaxis(each, 0, -1)), readings.shape[:-1])
        return np.reshape([self._observable.value(r) for r in each], readings.shape[:-1])

    def _readings(self, state: Waves) -> Waves:
        return Waves(state.grid, [probe_field(state, terms) for terms in self._probes])

    def _trials(self) -> np.ndarray:
        trials = np.random.default_rng(0).standard_normal((4, *self._shape))
        return np.concatenate([s * sign * trials for s in _TRIAL_SIZES for sign in (1, -1)])

    def _takes_many(self, function: Callable[[np.ndarray], Any]) -> bool:
        trials = self._trials()
        together = tried(function, np.moveaxis(trials, 0, -1))
        apart = [tried(function, trial) for trial in trials]
        if any((*each.shape, len(trials)) != together.shape for each in apart):
            return False
        return np.allclose(together, np.stack(apart, axis=-1), 1e-9, 0)

    @functools.cached_property
    def _derives_many(self) -> bool:
        return self._takes_many(self._observable.derivative)

    def _linear_weights(self) -> np.ndarray | None:
        trials = self._trials()
        weights = np.ravel(tried(self._observable.derivative, trials[len(trials) // 2]))
        values = [tried(self._observable.value, trial) for trial in trials]
        with np.errstate(all="ignore"):
            same = weights.size == trials[0].size and np.allclose(
                values, trials.reshape(len(trials), -1) @ weights, 1e-9, 0
            )
        return weights if same else None
