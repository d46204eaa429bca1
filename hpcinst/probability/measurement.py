"""The values that the observables take in one simulated field, at every place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcinst.flow import events
from hpcinst.flow.observables import Observable
from hpcinst.flow.physics import Physics
from hpcinst.probability import statistics
from hpcinst.probability.statistics import Sums
from hpcinst.spectral.waves import Waves

ISOTROPIC = ("strain", "vorticity")  # These can be taken along any direction, if the flow has none.
_SUBSAMPLING_LENGTH = 0.8  # The paper's correlation length of the strain, at lambda = 1.
_DIRECTIONS = 12
_MOST_POINTS = 16  # Along an axis, for an observable that is not linear.


@dataclass(frozen=True)
class Measurement:
    """`wanted` has the observables that are taken in all directions, with their events' values."""

    physics: Physics
    n: int
    correlation_length: float
    wanted: Mapping[str, float]

    def sums(
        self, fields: Mapping[str, Waves], key: list[int], widths: Mapping[str, float]
    ) -> Sums:
        """On the first rank of the fields' group, which gathers their modes."""
        sums, cube = statistics.bulk_sums(fields), self.cube(fields)
        if cube is None:
            return {}
        values = self.translated(cube)
        if self.wanted:
            g = events.gradient_field(cube[:3], self.n, self.physics.forcing.box)
            isotropic = self._in_all_directions(g, np.random.default_rng([*key, 4]))
            values |= {
                name: v for name, v in isotropic.items() if name.partition("/")[0] in self.wanted
            }
            sums |= self._events(cube[:3], g)
        return sums | statistics.histogram_sums(values, widths)

    @staticmethod
    def cube(fields: Mapping[str, Waves]) -> np.ndarray | None:
        components = [component for waves in fields.values() for component in waves.components]
        return Waves(fields["velocity"].grid, components).fourier_cube()

    def translated(self, cube: np.ndarray) -> dict[str, np.ndarray]:
        """The other observables, with the origin moved to each point of the grid."""
        others = (o for o in self.physics.observables if o.name not in self.wanted)
        return {f"{o.name}/{name}": v for o in others for name, v in self._values(o, cube).items()}

    def _values(self, observable: Observable, cube: np.ndarray) -> dict[str, np.ndarray]:
        k, shape = events.wavenumbers(cube, self.physics.forcing.box), np.shape(observable.probes)
        modes = [
            sum(
                1j ** p.bit_count() * w * cube[c]
                for c, p, w in probe.by_component(self.physics.equation, k)
            )
            for probe in np.ravel(observable.probes)
        ]
        smoothing = np.exp(-(observable.radius**2) * sum(part**2 for part in k) / 2)
        readings = events.at_points((np.array(modes) * smoothing)[None], self.n)[0].astype(float)

        def one_by_one(points: np.ndarray) -> np.ndarray:
            return np.array(
                [observable.value(r.reshape(shape)) for r in points.reshape(len(points), -1).T]
            )

        few, stride = readings[:, *self._sparse], math.ceil(self.n / _MOST_POINTS)
        subsampled, weights = one_by_one(few), np.ravel(observable.derivative(np.ones(shape)))
        if np.allclose(subsampled, np.tensordot(weights, few, 1).ravel(), 1e-9, 0):
            return {"subsampled": subsampled, "points": np.tensordot(weights, readings, 1)}
        return {
            "subsampled": subsampled,
            "points": one_by_one(readings[:, ::stride, ::stride, ::stride]),
        }

    @property
    def _sparse(self) -> tuple[np.ndarray, ...]:
        spacing = _SUBSAMPLING_LENGTH * self.correlation_length
        count = max(1, min(self.n, round(self.physics.forcing.box / spacing)))
        return np.ix_(*[np.arange(count) * self.n // count] * 3)

    def _in_all_directions(
        self, g: np.ndarray, generator: np.random.Generator
    ) -> dict[str, np.ndarray]:
        vorticity, sparse = events.vorticity_of(g), self._sparse
        directions = generator.standard_normal((_DIRECTIONS, 3)).astype(np.float32)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        dyads = (directions[:, :, None] * directions[:, None, :]).reshape(-1, 9)
        return {
            "strain/subsampled": g[2, 2][sparse],
            "strain/axes": np.stack([g[0, 0], g[1, 1], g[2, 2]]),
            "strain/directions": dyads @ g.reshape(9, -1),
            "vorticity/subsampled": vorticity[2][sparse],
            "vorticity/axes": np.stack([vorticity, -vorticity]),  # Mirrors flip its sign.
            "vorticity/directions": directions @ vorticity.reshape(3, -1),
        }

    def _events(self, cube: np.ndarray, g: np.ndarray) -> Sums:
        box, sums = self.physics.forcing.box, {}
        peaks = {"vorticity": np.linalg.norm(events.vorticity_of(g), axis=0).max()}
        peaks["strain"] = np.sqrt(np.sum((g + g.swapaxes(0, 1)) ** 2, axis=(0, 1)).max() / 6)
        # Between grid points a field rises only a little above its values on them.
        likely = {name: a for name, a in self.wanted.items() if a and peaks[name] > 0.85 * abs(a)}
        refined = events.gradient_field(cube, events.refined_size(self.n), box) if likely else g
        for name, value in likely.items():
            found = events.find_events(refined, name, value, box)
            sums[f"{name}/events/counts"] = np.array([found.points, found.views, found.points > 0])
            sums[f"{name}/events/total"] = found.total
        return sums
