"""One steered sample, and the weight of the events in it.

The event is as likely at any place as at the origin. So a sample is searched for it in a window of
cells around the origin, and an event in a cell is weighed against the proposal moved to each cell
of a window around that one. This is multiple importance sampling, and unbiased for any window
(Veach and Guibas, SIGGRAPH 1995, 419).

Along the mean, only a thin layer beyond the target carries weight. A first simulation tells where
that is, and the noise's part along the mean is drawn there, with its own exact ratio. The first
simulation also foretells the weight: a draw that promises much is split, and one that promises
little is mostly dropped.

An event that is not rare has no such layer, and lies at many places of every sample. Aiming would
only add scatter, or push the noise so far that the flow blows up. Its samples are plain draws.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import lift
from hpcinst.flow.problem import FlowProblem
from hpcinst.flow.translated import Translated, all_components
from hpcinst.probability.importance.proposal import SPACING, Mixture, Proposal
from hpcinst.probability.importance.splitting import family
from hpcinst.spectral.waves import Waves

WINDOW_REACH = 4  # In cells. The mean does nothing further out.
_POINTS_IN_A_CELL = 4, 2  # Along each axis, for a linear observable and for any other.
# Of the layer, in decay lengths. A linear flow's is at 2, but a sample that is aimed too deep costs
# little, and an event that is aimed past gets a huge weight.
_DEPTH, _THICKNESS = 1.0, 1.4
_WEAKEST_RESPONSE = 0.4  # To the mean, of a place far from the origin. It affects only the aim.
_NEAR_THE_PEAK = 8.0  # Decay lengths. A lower place promises less than exp(-8) of the peak.
_UNAIMED = 0.1  # The share of samples that ignore the layer, which bounds the ratio.
_SPLIT_FROM, _LEAST_CHANCE = 2.0, 0.1  # In typical weights. They bound the range of weights.
_RUNAWAY = 2.0, 10  # An excess of so many targets plus decay lengths is taken for unstable steps.


class Line(NamedTuple):
    """A noise whose part along the mean is still open."""

    noise: np.ndarray
    mean: np.ndarray
    size: float
    promise: float
    layer: tuple[float, float]  # Its centre and thickness along the mean.


class Member(NamedTuple):
    """One simulation of a sample. Splitting can give a sample several."""

    excess: np.ndarray  # Over the target at the places, in decay lengths.
    log_weights: np.ndarray  # The weights of the places with an event add up to its estimate.
    state: Waves


class Sampler:
    """It counts in decay lengths, eps / slope, over which the tail falls by a factor e."""

    def __init__(
        self, model: Model, mesh: Mesh, proposal: Proposal, noise: float, slope: float,
        backwards: bool = False,
    ) -> None:  # fmt: skip
        problem, model = model.problem, model if backwards else model.forwards_only()
        self._model, self.simulations = model, 0
        self.flow = flow = model.flow(mesh, pairs=0)[0]
        self._scale, self._decay_length = noise**0.5, noise / slope
        self.mixture = Mixture(proposal, problem.control, flow.layout, flow.space)
        self._observable = Translated(problem.observables[0], problem.equation, flow.grid)
        reach = WINDOW_REACH if proposal.spacing else 0
        self._points = _POINTS_IN_A_CELL[0 if self._observable.is_linear else 1] if reach else 1
        cells = np.arange(-reach, reach + 1)
        inside = (np.arange(self._points) - (self._points - 1) / 2) / self._points
        self.places = [proposal.spacing * np.add.outer(cells, inside).ravel()] * 3
        self._lattice = [proposal.spacing * np.arange(-2 * reach, 2 * reach + 1)] * 3
        self._width = len(cells)
        self._bending = (SPACING / proposal.spacing) ** 2 if reach else 0.0

    def take(self, target: float, typical: float, *key: int) -> Iterator[Member]:
        """Yield the members of one sample. `typical` is a guess at the mean weight's logarithm."""
        moves, lottery = itertools.count(1), np.random.default_rng([*key, 9])

        def move(line: Line, step: float) -> Line:
            fresh, mean, size = self.mixture.draw(*key, again=next(moves))
            noise = mean + (1 - step**2) ** 0.5 * (line.noise - mean) + step * (fresh - mean)
            return self.scout(noise, mean, size, target)

        first = self.scout(*self.mixture.draw(*key), target)
        for line, share in family(first, typical + np.log(_SPLIT_FROM), move):
            chance = max(np.exp(min(line.promise + np.log(share) - typical, 0.0)), _LEAST_CHANCE)
            if lottery.random() < chance:
                along, log_ratio = _along_the_mean(*line.layer, lottery)
                noise = line.noise + along / line.size * line.mean
                excess, state = self._simulate(noise, target)
                log_ratio += np.log(share / chance)
                yield Member(excess, self._log_weights(noise) + log_ratio, state)

    def take_plain(self, target: float, *key: int) -> Iterator[Member]:
        """Yield the one member of a sample that is neither aimed nor split."""
        noise, mean, size = self.mixture.draw(*key)
        noise += np.random.default_rng([*key, 9]).standard_normal() / size * mean
        excess, state = self._simulate(noise, target)
        yield Member(excess, self._log_weights(noise), state)

    def scout(self, noise: np.ndarray, mean: np.ndarray, size: float, target: float) -> Line:
        """Foretell a noise's weight and layer, as if the observable were linear along the mean."""
        excess, squares = self._simulate(noise, target)[0], self.places[0] ** 2
        peak = excess.max()
        near = excess > peak - _NEAR_THE_PEAK
        squares = np.add.outer(np.add.outer(squares, squares), squares)[near]
        # Away from the origin the mean does less, as its correlation with its own shift falls.
        overlap = np.exp(-self._bending * squares / (2 * size**2))
        rates = size * np.maximum(overlap, _WEAKEST_RESPONSE)
        tails = scipy.special.log_ndtr(excess[near] / rates - size) + size**2 / 2
        promise = float(scipy.special.logsumexp(self._log_weights(noise)[near] + tails))
        rate = rates[excess[near].argmax()]
        return Line(noise, mean, size, promise, ((_DEPTH - peak) / rate, _THICKNESS / rate))

    def final_state(self, noise: np.ndarray, flow: FlowProblem | None = None) -> Waves:
        flow, self.simulations = flow or self.flow, self.simulations + 1
        x = flow.space.device.from_host(self._scale * noise)
        state = all_components(flow.final_fields(x))
        with np.errstate(over="ignore", invalid="ignore"):
            if not np.isfinite(state.mean_square()):
                raise BlowUpError(0.0, flow.mesh.nt)
        return state

    def peak(self, state: Waves) -> tuple[float, np.ndarray]:
        """Find the observable's furthest value, in decay lengths, and its place."""
        values = self._observable.values(state, self.places) / self._decay_length
        index = np.unravel_index(values.argmax(), values.shape)
        return float(values[index]), self.places[0][list(index)]

    def at_origin(self, state: Waves) -> float:
        """Read the observable at the origin, in decay lengths."""
        return float(self._observable.values(state, [np.zeros(1)] * 3).item() / self._decay_length)

    def _simulate(self, noise: np.ndarray, target: float) -> tuple[np.ndarray, Waves]:
        """Return the excess and the final state. An unstable noise gets its steps halved."""
        with contextlib.suppress(BlowUpError):
            state = self.final_state(noise)
            excess = self._excess(state, target)
            if excess.max() < _RUNAWAY[0] * abs(target / self._decay_length) + _RUNAWAY[1]:
                return excess, state
        space, finer = self.flow.space, self._finer
        whole = np.concatenate(space.group.gather_all(noise))
        state = self.final_state(lift(self.flow.mesh, finer.mesh)[finer.space.own] @ whole, finer)
        return self._excess(state, target), state

    def _excess(self, state: Waves, target: float) -> np.ndarray:
        return (self._observable.values(state, self.places) - target) / self._decay_length

    @functools.cached_property
    def _finer(self) -> FlowProblem:
        return self._model.flow(self.flow.mesh.halved(), pairs=0)[0]

    def _log_weights(self, noise: np.ndarray) -> np.ndarray:
        """Give each place log(p / q), with the proposal q summed over the window around it."""
        ratios = self.mixture.log_ratios(noise, self._lattice)
        largest = ratios.max()
        ratios = np.exp(np.maximum(ratios - largest, -700.0))
        for axis in range(3):
            windows = np.lib.stride_tricks.sliding_window_view(ratios, self._width, axis)
            ratios = windows.sum(axis=-1)
        ratios = np.log(ratios) + largest
        for axis in range(3):
            ratios = ratios.repeat(self._points, axis)
        return np.asarray(-ratios - 3 * np.log(self._points))


def _along_the_mean(
    centre: float, width: float, generator: np.random.Generator
) -> tuple[float, float]:
    """Draw a stand-in for a standard normal number, mostly logistic, and the log of its weight."""
    aimed = generator.random() > _UNAIMED
    value = generator.logistic(centre, width) if aimed else generator.standard_normal()
    normal, distance = -(value**2 + np.log(2 * np.pi)) / 2, abs(value - centre) / width
    logistic = -distance - 2 * np.log1p(np.exp(-distance)) - np.log(width)
    return value, normal - np.logaddexp(np.log(_UNAIMED) + normal, np.log1p(-_UNAIMED) + logistic)
