"""A cheap simulation that foretells a draw's weight, and where its event lies along the normals.

A draw z lacks its parts s along the normals, of which the first is the mean's direction. The scout
simulates z on a coarse mesh, and takes the excess u over the targets to be linear in s:

    u(s) = u(0) + R s.

R holds the responses of the observables to the normals. The promise is the weight that this gives,
on average over s. Both only steer the work, so a poor scout adds scatter, and no bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.flow.controls import match_rows
from hpcinst.flow.mesh import Mesh
from hpcinst.probability.importance.aiming import Layers
from hpcinst.probability.importance.event import Event
from hpcinst.probability.importance.proposal import (
    SPACING,
    Centre,
    Gaussian,
    Proposal,
    log_sum_exp,
    mixture_on,
)
from hpcinst.probability.importance.simulator import Simulator

_WEAKEST_RESPONSE = 0.4  # To the mean, of a place far from the origin.
_NEAR_THE_PEAK = 8.0  # Decay lengths. A lower place promises less than exp(-8) of the peak.


@dataclass
class Scouting:
    """The scout's mesh, and what the trial runs have found on it."""

    mesh: Mesh
    offsets: list[float]  # Of each observable, from the scout's to the samples' mesh, in bins.
    typical: float = 0.0  # The logarithm of the mean weight that is foretold.


class Forecast(NamedTuple):
    """A draw, and what the scout foretells of it."""

    noise: np.ndarray
    centre: Centre
    promise: float  # The logarithm of its weight, over a typical one.
    layers: Layers


class Scout:
    """It draws from the proposal on its own steps, and on the steered waves only."""

    def __init__(
        self, model: Model, scouting: Scouting, base: Mesh, proposal: Proposal, noise: float,
        event: Event,
    ) -> None:  # fmt: skip
        self.simulator = Simulator(model, scouting.mesh, noise, event, scouting=True)
        self.mixture = mixture_on(model, base, proposal, scouting.mesh)
        self._columns = match_rows(self.simulator.layout.labels, self.mixture.layout.labels)
        self._window = self.simulator.window(proposal.spacing, rough=True)
        self._group = model.context.group
        self._offsets, self._typical = np.array(scouting.offsets)[:, None], scouting.typical
        self._responses = [_responses(gaussian, event) for gaussian in proposal.gaussians]
        self._bending = (SPACING / proposal.spacing) ** 2 if proposal.spacing else 0.0

    def draw(self, generator: np.random.Generator) -> Forecast:
        centre = self.mixture.choose(generator)
        return self.forecast(centre.mean + self.mixture.deviation(centre, generator), centre)

    def forecast(self, noise: np.ndarray, centre: Centre) -> Forecast:
        tail, layers = self._look(noise, centre, np.zeros(len(centre.normals)))
        promise = tail + self._window.rough_log_weight(self.mixture, noise) - self._typical
        # Other processors may round otherwise, and all ranks must take the same turns.
        return Forecast(noise, centre, *self._group.broadcast((promise, layers)))

    def second_look(self, draw: Forecast) -> Layers:
        """Find the layers again from within them, as the observables are not quite linear in s."""
        return self._group.broadcast(self._look(draw.noise, draw.centre, draw.layers.middle)[1])

    def _look(self, noise: np.ndarray, centre: Centre, along: np.ndarray) -> tuple[float, Layers]:
        """Simulate at s = `along`. Returns the event's chance over s, summed over the places."""
        size, responses = self.mixture.gaussians[centre.owner].size, self._responses[centre.owner]
        noise = noise + np.tensordot(along, centre.normals, 1) if along.any() else noise
        try:
            excess = self.simulator.run_stably(noise[:, self._columns], self._window.axes).excess
        except BlowUpError:  # The samples' own mesh may yet be stable.
            return -np.inf, Layers(responses, along[:, None], np.ones(1), np.zeros(1))
        excess += self._offsets
        # The s that would bring each place to the targets.
        steps = -np.linalg.inv(responses) @ excess
        costs = size * steps[0] + np.sum((steps[1:] + along[1:, None]) ** 2, axis=0) / 2
        near = np.flatnonzero(costs < costs.min() + _NEAR_THE_PEAK)
        # Away from the origin the mean does less, as its correlation with its own shift falls.
        squares = np.sum(self._window.places(near) ** 2, axis=0)
        overlaps = np.maximum(np.exp(-self._bending * squares / (2 * size**2)), _WEAKEST_RESPONSE)
        steps = along[:, None] + steps[:, near] / overlaps
        tails = scipy.special.log_ndtr(-steps[0] - size) - np.sum(steps[1:] ** 2, axis=0) / 2
        total = log_sum_exp(tails)
        return total + size**2 / 2, Layers(responses, steps, overlaps, tails - total)


def _responses(gaussian: Gaussian, event: Event) -> np.ndarray:
    """Return R at the origin. One observable's gradient is the mean over slope / eps."""
    if gaussian.gradients is None:
        return np.array([gaussian.size / event.widths])
    products = np.tensordot(gaussian.gradients, gaussian.normals(), ((1, 2), (1, 2)))
    return np.asarray(products / event.bins[:, None])
