"""One steered sample: a few draws, all that they split into, and the weights of their events.

Most draws would weigh almost nothing, and a few very much. So a scout on a coarse mesh foretells
each weight. A draw that promises much is split. Then each is simulated on the samples' own mesh
with a chance that goes as its promise, and its weight is divided by that chance (Russian roulette).

Along the normals, only a thin layer beyond the targets carries weight. The scout tells where that
is, and the noise's parts along the normals are drawn there, with their own exact ratio.

An event that is not rare has no such layer, and lies at many places of every sample. Aiming would
only add scatter, or push the noise so far that the flow blows up. Its samples are plain draws.
"""

import functools
import math
import os
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcinst.adapt.model import Model
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import Bridge
from hpcinst.probability.importance.event import Event
from hpcinst.probability.importance.proposal import Centre, Proposal
from hpcinst.probability.importance.scout import Forecast, Scout, Scouting, mixture_on
from hpcinst.probability.importance.simulator import Simulator
from hpcinst.probability.importance.splitting import family
from hpcinst.probability.importance.weights import LOWEST_EXCESS
from hpcinst.probability.importance.window import Window
from hpcinst.spectral.waves import Waves

_POINTS_IN_A_CELL = 4, 2  # Along each axis, for linear observables and for any others.
# Of the layer, in decay lengths. A linear flow's is at 2, but a sample that is aimed too deep costs
# little, and an event that is aimed past gets a huge weight.
_DEPTH, _THICKNESS = 1.0, 1.4
_UNAIMED = 0.1  # The share of samples that ignore the layer, which bounds the ratio.
_DRAWS = 4  # In a sample. Together they get about one simulation on the samples' mesh.
_SPLIT_FROM = 2.0  # In typical weights.
_LEAST_CHANCE = 0.02  # It bounds the weight of a draw that the scout has misjudged.


class Member(NamedTuple):
    """One simulation of a sample, at those places of the window that are near the event."""

    places: np.ndarray  # Their flat indices.
    excess: np.ndarray  # Over the targets in bins, as (observable, place).
    log_weights: np.ndarray  # The weights of the places with an event add up to its estimate.
    state: Waves


class Sampler:
    """Samples on a `mesh`, from a proposal on the `base`. Without `scouting` they are plain."""

    def __init__(
        self, model: Model, base: Mesh, mesh: Mesh, proposal: Proposal, noise: float, event: Event,
        scouting: Scouting | None,
    ) -> None:  # fmt: skip
        self.simulator, self._scouting = Simulator(model, mesh, noise, event), scouting
        self.scout = scouting and Scout(model, scouting, base, proposal, noise, event)
        drawn = scouting.mesh if scouting else base
        self._mixture = (
            self.scout.mixture if self.scout else mixture_on(model, base, proposal, drawn)
        )
        self._bridge = Bridge(drawn, self._mixture.layout, mesh, self.simulator.layout)
        self.window = Window(proposal.spacing, _POINTS_IN_A_CELL[not self.simulator.is_linear])

    def take(self, generator: np.random.Generator) -> Iterator[Member]:
        """Yield those members of one sample that come near the event."""
        noises = self._aimed(generator) if self.scout else [(self._mixture.draw(generator), 0.0)]
        for noise, log_ratio in noises:
            whole = self._bridge(noise, generator)
            excess, state = self.simulator.run_stably(whole, self.window.axes)
            if len(near := np.flatnonzero(excess.min(axis=0) > LOWEST_EXCESS)):
                log_weights = self.window.log_weights(self._mixture, noise, near) + log_ratio
                yield Member(near, excess[:, near], log_weights, state)

    def counts(self) -> tuple[int, int]:
        """Count the simulations so far, on the samples' mesh and on the scout's."""
        return self.simulator.count, self.scout.simulator.count if self.scout else 0

    def _aimed(self, generator: np.random.Generator) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the noises that are to be simulated, and the logarithm of what each counts for."""
        assert self.scout and self._scouting and self._scouting.typical is not None
        typical, depths = self._scouting.typical, self.simulator.event.depths
        for _ in range(_DRAWS):
            image = self._mixture.choose(generator)
            centre = self._mixture.centre(image)
            first = centre.mean + self._mixture.deviation(image, generator)
            move = functools.partial(self._moved, image, centre, generator)
            threshold = typical + math.log(_SPLIT_FROM)
            for draw, share in family(self.scout.forecast(first, centre), threshold, move):
                share /= _DRAWS
                chance = math.exp(min(draw.promise + math.log(share) - typical, 0.0))
                if generator.random() < (chance := max(chance, _LEAST_CHANCE)):
                    along, log_ratio = _along_the_normals(draw, depths, generator)
                    noise = draw.noise + np.tensordot(along, centre.normals, 1)
                    yield noise, log_ratio + math.log(share / chance)

    def _moved(
        self, image: int, centre: Centre, generator: np.random.Generator, draw: Forecast,
        step: float,
    ) -> Forecast:  # fmt: skip
        """Make a Crank-Nicolson move, which keeps the law of this image."""
        assert self.scout
        kept = (1 - step**2) ** 0.5
        fresh = self._mixture.deviation(image, generator)
        return self.scout.forecast(kept * draw.noise + (1 - kept) * centre.mean + step * fresh, centre)


def _along_the_normals(
    draw: Forecast, depths: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw stand-ins for standard normal numbers, and the logarithm of their weight.

    Most are such that each foretold excess is logistic about its layer.
    """
    middles, widths = _DEPTH * depths, _THICKNESS * depths
    if generator.random() > _UNAIMED:
        along = np.linalg.solve(draw.responses, generator.logistic(middles, widths) - draw.excess)
    else:
        along = generator.standard_normal(len(depths))
    distances = np.abs(draw.excess + draw.responses @ along - middles) / widths
    logistic = np.sum(-distances - 2 * np.log1p(np.exp(-distances)) - np.log(widths))
    logistic += np.linalg.slogdet(draw.responses)[1]
    normal = -np.sum(along**2 + np.log(2 * np.pi)) / 2
    return along, normal - np.logaddexp(np.log(_UNAIMED) + normal, np.log1p(-_UNAIMED) + logistic)
