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
from hpcinst.probability.importance.event import Event
from hpcinst.probability.importance.proposal import SPACING, Centre, Gaussian, Mixture, Proposal
from hpcinst.probability.importance.simulator import Simulator
from hpcinst.probability.importance.window import Window

_WEAKEST_RESPONSE = 0.4  # To the mean, of a place far from the origin.
_NEAR_THE_PEAK = 8.0  # Decay lengths. A lower place promises less than exp(-8) of the peak.


@dataclass
class Scouting:
    """The scout's mesh, and what the trial runs have found on it."""

    mesh: Mesh
    offsets: list[float]  # Of each observable, from the scout's to the samples' mesh, in bins.
    typical: float | None = None  # The logarithm of the mean promise.


class Forecast(NamedTuple):
    """A draw, and what the scout foretells of its likeliest place."""

    noise: np.ndarray
    promise: float  # The logarithm of a weight.
    excess: np.ndarray  # u(0).
    responses: np.ndarray  # R.


def mixture_on(model: Model, base: Mesh, proposal: Proposal, mesh: Mesh) -> Mixture:
    """Put a proposal that was built on `base` on the steps of a mesh, and on its own waves."""
    symmetries = model.symmetry.on(proposal.steered(base).with_nodes(mesh.nodes))
    return Mixture(proposal.lifted(base, mesh), symmetries, model.problem.unit)


def window_of(simulator: Simulator, proposal: Proposal) -> Window:
    """Return the coarse window that is enough to find a peak."""
    return Window(proposal.spacing, 2 if simulator.is_linear else 1)


class Scout:
    def __init__(
        self, model: Model, scouting: Scouting, base: Mesh, proposal: Proposal, noise: float,
        event: Event,
    ) -> None:  # fmt: skip
        self.simulator = Simulator(model, scouting.mesh, noise, event)
        self.mixture = mixture_on(model, base, proposal, scouting.mesh)
        self._columns = match_rows(self.simulator.layout.labels, self.mixture.layout.labels)
        self._window, self._group = window_of(self.simulator, proposal), model.context.group
        self._offsets = np.array(scouting.offsets)[:, None]
        self._responses = [_responses(gaussian, event) for gaussian in proposal.gaussians]
        self._bending = (SPACING / proposal.spacing) ** 2 if proposal.spacing else 0.0

    def forecast(self, noise: np.ndarray, centre: Centre) -> Forecast:
        size, responses = self.mixture.gaussians[centre.owner].size, self._responses[centre.owner]
        try:
            excess = self.simulator.run_stably(noise[:, self._columns], self._window.axes).excess
        except BlowUpError:  # The samples' own mesh may yet be stable.
            return Forecast(noise, -np.inf, np.zeros(len(responses)), responses)
        excess += self._offsets
        # The steps along the normals that would bring each place to the targets.
        steps = -np.linalg.inv(responses) @ excess
        costs = size * steps[0] + np.sum(steps[1:] ** 2, axis=0) / 2
        near = np.flatnonzero(costs < costs.min() + _NEAR_THE_PEAK)
        # Away from the origin the mean does less, as its correlation with its own shift falls.
        squares = np.sum(self._window.places(near) ** 2, axis=0)
        overlaps = np.maximum(np.exp(-self._bending * squares / (2 * size**2)), _WEAKEST_RESPONSE)
        steps = steps[:, near] / overlaps
        tails = scipy.special.log_ndtr(-steps[0] - size) - np.sum(steps[1:] ** 2, axis=0) / 2
        promise = np.logaddexp.reduce(tails) + size**2 / 2
        promise += self._window.rough_log_weight(self.mixture, noise)
        best = tails.argmax()
        # Other processors may round otherwise, and all ranks must take the same turns.
        found = float(promise), excess[:, near[best]], overlaps[best] * responses
        return Forecast(noise, *self._group.broadcast(found))


def _responses(gaussian: Gaussian, event: Event) -> np.ndarray:
    """Return R at the origin. One observable's gradient is the mean over slope / eps."""
    if gaussian.gradients is None:
        return np.array([gaussian.size / event.widths])
    products = np.tensordot(gaussian.gradients, gaussian.normals(), ((1, 2), (1, 2)))
    return np.asarray(products / event.bins[:, None])
