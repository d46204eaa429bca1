"""One sample of a distribution: some plain runs, and from them a steered path into each tail.

Every run counts at every place and for every value, by the balance heuristic (Veach and Guibas,
SIGGRAPH 1995, 419). If its height on that value's side is h, a plain run has the weight n_0 / D(h),
and the state after move k of a path has the weight W_k / (Z_k D(h)), where

    D(h) = n_0 + sum over k of exp(-U_k(h)) / Z_k.

W_k is the path's weight, U_k its trap, and Z_k the pilot's guess at the mean of W_k. A sample is
unbiased for any n_0 and Z_k. Some of its runs are repeated on finer meshes with the same weights,
which measures what those change, as in multilevel Monte Carlo (Giles, Acta Numerica 24, 259, 2015).
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.noises import white
from hpcinst.probability.distribution.chain import Chain
from hpcinst.probability.distribution.meshes import Ladder, ladder_above
from hpcinst.probability.distribution.plan import Plan, Side
from hpcinst.probability.distribution.simulator import Simulator, Source
from hpcinst.probability.distribution.tally import BINS, BULK, PAIRS, ROWS, Tally

# These share out the cost, and affect only the scatter.
_PLAIN_RUNS = 12, 48  # With all places, and with only the origin.
_MOVES_PER_RUN = 10  # Those of a path that say as much as one independent run.
# The chance that a run is repeated on the main mesh: a plain one, and one at the start and near the
# end of a path, where the band is widest.
_PLAIN_CHANCE, _FIRST_CHANCE, _LAST_CHANCE = 0.25, 0.012, 0.12
_NEAR_THE_END = 0.75  # Of a path. The range's last values are met from there on.
_CHECKED = 6  # Of so many runs on the main mesh, one goes on to all meshes.
_FURTHEST = 3  # Widths of a trap, by which a finer mesh may move a height. It is usually 0.2.


class _Seen(NamedTuple):
    """What one run gives, for each image of the observable."""

    rows: np.ndarray  # Its share of places in each bin, and then its bulk quantities.
    heights: np.ndarray  # On each side.


class Sampler:
    def __init__(self, source: Source, plan: Plan) -> None:
        assert plan.guide and plan.main and plan.frame
        self._source, self._frame, self._sides = source, plan.frame, plan.sides
        self._guide = Simulator(source, plan.guide)
        self._ladder = Ladder(source, self._guide, ladder_above(source, plan.main))
        self._plain = _PLAIN_RUNS[len(self._guide.places[0]) == 1]
        self._log_plain = math.log(self._plain * _MOVES_PER_RUN)
        self._furthest = _FURTHEST * max(side.route.widths.max() for side in plan.sides)

    def take(self, seed: int, number: int) -> Tally:
        noise_bits = int(np.float64(self._source.noise).view(np.uint64))
        self._generator = np.random.Generator(np.random.SFC64([seed, number, noise_bits]))
        self._sums = np.zeros((ROWS, BINS + BULK))
        self._tally = Tally.of(seed, number, self._sums)
        noises, heights = self._plain_runs()
        for side, own in zip(self._sides, heights, strict=True):
            self._path(side, noises, own)
        if self._source.odd:  # Only the upper half has been counted.
            self._sums[:, : BINS // 2] = self._sums[:, BINS - 1 : BINS // 2 - 1 : -1]
        return self._tally

    def _plain_runs(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Count them. Returns their noises, and their heights (side, run, image)."""
        noises = [white(self._guide.layout, self._generator) for _ in range(self._plain)]
        images, repeats = (
            len(self._source.images),
            self._repeats(np.full(self._plain, _PLAIN_CHANCE)),
        )
        heights = np.full((len(self._sides), self._plain, images), -np.inf)
        for index, noise in enumerate(noises):
            self._tally.tried[0] += 1
            try:
                first = self._everywhere(self._guide, noise)
            except BlowUpError:
                self._tally.failed[0] += 1
                continue
            heights[:, index] = first.heights[:images].T
            weights = np.full(first.rows.shape, 1 / self._plain)
            for side, column in zip(self._sides, first.heights.T, strict=True):
                shares = [math.exp(self._log_plain - self._log_cover(side, h)) for h in column]
                weights[:, side.bins] *= np.array(shares)[:, None]
            self._count(noise, first, weights, self._everywhere, repeats[index])
        return noises, heights

    def _path(self, side: Side, noises: list[np.ndarray], heights: np.ndarray) -> None:
        """Start from one of the plain runs, chosen by the first trap, and count every state."""
        route, generator = side.route, self._generator
        rise = np.minimum(np.linspace(0, 1 / _NEAR_THE_END, len(route.steps)), 1) ** 3
        repeats = self._repeats(_FIRST_CHANCE + (_LAST_CHANCE - _FIRST_CHANCE) * rise)
        log_weights = -route.trap(0).energy(heights)
        if not np.isfinite(log_weights).any():
            return
        log_weight = np.logaddexp.reduce(log_weights.flat) - math.log(heights.size)
        chosen = np.argmax(log_weights + generator.gumbel(size=heights.shape))
        run, image = divmod(int(self._guide.group.broadcast(chosen)), heights.shape[1])
        chain = Chain(self._guide, route.height, image)
        state = chain.start(noises[run], generator)

        def read(level: Simulator, noise: np.ndarray) -> _Seen:
            return self._in_the_tail(side, level.run(noise, image))

        for k, step in enumerate(route.steps):
            if k:
                old, new = route.trap(k - 1), route.trap(k)
                log_weight += old.energy(state.height) - new.energy(state.height)
                state, _, blew_up = chain.move(state, new, step, generator)
                self._tally.failed[0] += blew_up
            self._tally.tried[0] += 1
            weight = np.exp(log_weight - route.log_norms[k] - self._log_cover(side, state.height))
            first = self._in_the_tail(side, state.values)
            self._count(state.noise, first, weight, read, repeats[k])

    def _repeats(self, chances: np.ndarray) -> list[list[float]]:
        """List each run's weights on the finer meshes that it is repeated on, if any.

        The chosen runs are evenly spread, by a comb with a random start.
        """
        teeth = np.floor(self._generator.uniform(0, _CHECKED) + np.r_[0, np.cumsum(chances)])
        repeats: list[list[float]] = [[] for _ in chances]
        for run in np.flatnonzero(np.diff(teeth)):
            further = 0 if teeth[run + 1] % _CHECKED else len(PAIRS) - 1
            repeats[run] = [1 / chances[run], *[_CHECKED / chances[run]] * further]
        return repeats

    def _count(
        self, noise: np.ndarray, first: _Seen, weights: np.ndarray,
        read: Callable[[Simulator, np.ndarray], _Seen], repeats: list[float],
    ) -> None:  # fmt: skip
        """Add the guide's row, and the pairs of rows that the same noise gives on finer meshes."""
        seen = [first]
        try:
            for level, finer in self._ladder.up(noise, self._generator, len(repeats)):
                self._tally.tried[len(seen)] += 1
                found = read(level, finer)
                # A flow that has only begun to blow up would pass for a far rarer event.
                strays = np.abs(found.heights - first.heights).max() > self._furthest
                if level.group.broadcast(strays):
                    raise BlowUpError(0.0, level.mesh.nt)
                seen.append(found)
        except BlowUpError:
            self._tally.failed[len(seen)] += 1
        rows = [np.mean(weights * each.rows, axis=0) for each in seen]
        self._sums[0] += rows[0]
        for index, pair in enumerate(itertools.pairwise(rows)):
            self._sums[list(PAIRS[index])] += repeats[index] * np.array(pair)

    def _everywhere(self, level: Simulator, noise: np.ndarray) -> _Seen:
        images = level.run_for_all_images(noise)
        images = np.concatenate([images, -images]) if self._source.odd else images
        rows = [np.r_[self._frame.counts(image) / image.size, level.bulk] for image in images]
        heights = [[side.route.height(image) for side in self._sides] for image in images]
        return _Seen(np.array(rows), np.array(heights))

    def _in_the_tail(self, side: Side, values: np.ndarray) -> _Seen:
        height, rows = side.route.height, np.zeros((1, BINS + BULK))
        beyond = height.side * (values - self._frame.at(np.array(side.handover))) >= 0
        rows[0, side.bins] = self._frame.counts(values[beyond])[side.bins] / values.size
        return _Seen(rows, np.array([[height(values)]]))

    def _log_cover(self, side: Side, height: float) -> float:
        """Return log D."""
        return float(np.logaddexp(self._log_plain, side.route.log_cover(height)))
