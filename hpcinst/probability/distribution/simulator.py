"""From a noise on one mesh to the observable at every place, and back to the gradient.

Noises are standard normal, and every rank of a team holds them whole.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError, InputError
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.translated import Translated, all_components
from hpcinst.problem.observables import Observable

# Along an axis, for each wave of the grid, and at most: for a linear observable, for one that takes
# all places in one call, and for any other. Fewer places only make the steering less smooth.
_PLACES = (6, 96), (4, 64), (2, 12)
_RUNAWAY = 1e2  # An enstrophy times the last step squared. No flow that a step resolves comes near.


@dataclass(frozen=True)
class Source:
    """The flows whose distribution is sought. All `images` of the observable have the same law."""

    model: Model
    noise: float
    images: list[Observable]
    odd: bool  # Whether its negative has that law too.


class Simulator:
    """The flow on one mesh. The `guide` gives gradients, and any other mesh takes its places."""

    def __init__(self, source: Source, mesh: Mesh, guide: "Simulator | None" = None) -> None:
        model, problem = source.model, source.model.problem
        self._flow = flow = (model.forwards_only() if guide else model).flow(mesh, pairs=0)[0]
        self.mesh, self.layout, self.group = mesh, flow.layout, model.context.group
        self._scale = math.sqrt(source.noise)
        self._images = [Translated(image, problem.equation, flow.grid) for image in source.images]
        per_wave, most = _PLACES[2 - self._images[0].is_quick - self._images[0].is_linear]
        # An initial field makes the places differ, so that only the origin counts.
        count = 1 if problem.initial else min(per_wave * mesh.k_maxes[-1], most)
        self.places: list[np.ndarray] = (
            guide.places if guide else [np.arange(count) * (problem.box / count)] * 3
        )

    def run(self, noise: np.ndarray, image: int = 0) -> np.ndarray:
        """Return an image of the observable at all places, (x, y, z)."""
        space = self._flow.space
        fields = self._flow.final_fields(space.device.from_host(self._scale * noise[space.own]))
        with np.errstate(over="ignore", invalid="ignore"):
            velocity = fields["velocity"]
            self.bulk = np.array([velocity.mean_square(), velocity.curl().mean_square()]) / 2
        if not self.bulk[1] * self.mesh.nodes[-2] ** 2 < _RUNAWAY:
            raise BlowUpError(0.0, self.mesh.nt)
        self._state, self._image = all_components(fields), self._images[image]
        self._readings = self._image.readings(self._state, self.places)
        with np.errstate(all="ignore"):
            values = self._image.values_of(self._readings)
        if not np.isfinite(values).all():
            raise InputError(
                "observable: it is not finite at some places of the flow; "
                "give one that has a value for every field"
            )
        return values

    def run_for_all_images(self, noise: np.ndarray) -> np.ndarray:
        """Return each image of the observable at all places, (image, x, y, z)."""
        first = self.run(noise)
        return np.array([first, *(i.values(self._state, self.places) for i in self._images[1:])])

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """Return that of the last run's weighted sum over the places, by the noise."""
        derivative = self._image.derivative(self._state, self.places, self._readings, weights)
        own = self._flow.space.device.to_host(self._flow.pull_back_from(derivative))
        return self._scale * np.concatenate(self.group.gather_all(own))
