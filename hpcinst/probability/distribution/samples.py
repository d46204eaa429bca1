"""One sample of a distribution: some plain runs, and from them a steered path into each tail.

Every run counts at every place and for every value, by the balance heuristic (Veach and Guibas,
SIGGRAPH 1995, 419). If its height on that value's side is h, a plain run has the weight n_0 / D(h),
and the state after move k of a path has the weight W_k / (Z_k D(h)), where

    D(h) = n_0 + sum over k of exp(-U_k(h)) / Z_k.

W_k is the path's weight, U_k its trap, and Z_k the pilot's guess at the mean of W_k. A sample is
unbiased for any n_0 and Z_k. Some of its runs are repeated on finer meshes with the same weights,
which measures what those change, as in multilevel Monte Carlo (Giles, Acta Numerica 24, 259, 2015).
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.noises import white
from hpcinst.probability.distribution.chain import Chain
from hpcinst.probability.distribution.meshes import Ladder, ladder_above
from hpcinst.probability.distribution.plan import Plan, Side
from hpcinst.probability.distribution.simulator import Simulator, Source
from hpcinst.probability.distribution.tally import BINS, BULK, ROWS, Tally

# These share out the cost, and affect only the scatter.
_PLAIN_RUNS = 12, 48  # With all places, and with only the origin.
_MOVES_PER_RUN = 10  # Those of a path that say as much as one independent run.
# Of so many runs, one goes on to the main mesh, and of so many, one to all meshes.
_PLAIN_STRIDES, _PATH_STRIDES = (4, 24), (12, 72)


class Sampler:
    def __init__(self, source: Source, plan: Plan) -> None:
        assert plan.guide and plan.main and plan.frame
        self._source, self._frame, self._sides = source, plan.frame, plan.sides
        self._guide = Simulator(source, plan.guide)
        self._ladder = Ladder(source, self._guide, ladder_above(source, plan.main))
        self._plain = _PLAIN_RUNS[len(self._guide.places[0]) == 1]
        self._log_plain = math.log(self._plain * _MOVES_PER_RUN)

    def take(self, seed: int, number: int) -> Tally:
        noise_bits = int(np.float64(self._source.noise).view(np.uint64))
        self._generator = np.random.Generator(np.random.SFC64([seed, number, noise_bits]))
        self._sums, self._runs, self._blown_up = np.zeros((ROWS, BINS + BULK)), 0, 0
        noises, heights = self._plain_runs()
        for side, own in zip(self._sides, heights.T, strict=True):
            self._path(side, noises, own)
        if self._source.odd:  # Only the upper half has been counted.
            self._sums[:, : BINS // 2] = self._sums[:, BINS - 1 : BINS // 2 - 1 : -1]
        return Tally.of(seed, number, self._sums, self._runs, self._blown_up)

    def _plain_runs(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Count them. Returns their noises, and their heights (run, side)."""
        noises = [white(self._guide.layout, self._generator) for _ in range(self._plain)]
        heights = np.full((self._plain, len(self._sides)), -np.inf)
        for index, (noise, depth) in enumerate(
            zip(noises, self._depths(_PLAIN_STRIDES), strict=False)
        ):
            self._runs += 1
            try:
                images = self._all_images(self._guide, noise)
            except BlowUpError:
                self._blown_up += 1
                continue
            own = np.array([[side.route.height(image) for side in self._sides] for image in images])
            heights[index], weights = own[0], np.full((len(images), BINS + BULK), 1 / self._plain)
            for side, column in zip(self._sides, own.T, strict=True):
                shares = [math.exp(self._log_plain - self._log_cover(side, h)) for h in column]
                weights[:, side.bins] *= np.array(shares)[:, None]
            read = functools.partial(self._read_plain, weights)
            self._count(read(self._guide, noise, images), read, noise, depth, _PLAIN_STRIDES)
        return noises, heights

    def _path(self, side: Side, noises: list[np.ndarray], heights: np.ndarray) -> None:
        """Start from one of the plain runs, chosen by the first trap, and count every state."""
        route, chain = side.route, Chain(self._guide, side.route.height)
        log_weights = -route.trap(0).energy(heights)
        if not np.isfinite(log_weights).any():
            return
        log_weight = np.logaddexp.reduce(log_weights) - math.log(len(noises))
        chosen = np.argmax(log_weights + self._generator.gumbel(size=len(noises)))
        state = chain.start(noises[self._guide.group.broadcast(chosen)], self._generator)
        for k, depth in zip(range(len(route.steps)), self._depths(_PATH_STRIDES), strict=False):
            if k:
                log_weight += route.trap(k - 1).energy(state.height)
                log_weight -= route.trap(k).energy(state.height)
                state, _, blew_up = chain.move(
                    state, route.trap(k), route.steps[k], self._generator
                )
                self._blown_up += blew_up
            self._runs += 1
            weight = math.exp(log_weight - route.log_norms[k] - self._log_cover(side, state.height))
            read = functools.partial(self._read_steered, side, weight)
            first = read(self._guide, state.noise, state.values)
            self._count(first, read, state.noise, depth, _PATH_STRIDES)

    def _depths(self, strides: tuple[int, int]) -> Iterator[int]:
        """Yield for each run on how many finer meshes it is repeated."""
        for turn in itertools.count(self._generator.integers(strides[1])):
            yield 0 if turn % strides[0] else 1 if turn % strides[1] else ROWS // 2

    def _count(
        self, first: np.ndarray, read: Callable[[Simulator, np.ndarray], np.ndarray],
        noise: np.ndarray, depth: int, strides: tuple[int, int],
    ) -> None:  # fmt: skip
        """Add the guide's row, and the pairs of rows that the same noise gives on finer meshes."""
        self._sums[0] += first
        self._runs += depth
        try:
            rows = [
                first,
                *(read(*pair) for pair in self._ladder.up(noise, self._generator, depth)),
            ]
        except BlowUpError:
            self._blown_up += 1
            return
        for level, pair in enumerate(itertools.pairwise(rows)):
            self._sums[2 * level + 1 : 2 * level + 3] += strides[level > 0] * np.array(pair)

    def _read_plain(
        self, weights: np.ndarray, level: Simulator, noise: np.ndarray,
        images: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        images = self._all_images(level, noise) if images is None else images
        rows = [np.r_[self._frame.counts(image) / image.size, level.bulk] for image in images]
        return np.asarray(np.mean(weights * rows, axis=0))

    def _read_steered(
        self, side: Side, weight: float, level: Simulator, noise: np.ndarray,
        values: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        values, row = level.run(noise) if values is None else values, np.zeros(BINS + BULK)
        beyond = side.route.height.side * (values - self._frame.at(np.array(side.handover))) >= 0
        row[side.bins] = weight / values.size * self._frame.counts(values[beyond])[side.bins]
        return row

    def _all_images(self, level: Simulator, noise: np.ndarray) -> np.ndarray:
        images = level.run_for_all_images(noise)
        return np.concatenate([images, -images]) if self._source.odd else images

    def _log_cover(self, side: Side, height: float) -> float:
        """Return log D."""
        return float(np.logaddexp(self._log_plain, side.route.log_cover(height)))
