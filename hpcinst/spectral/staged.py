"""The transform on a GPU: along each axis, one kernel that folds, and one call of cuFFT.

`lines` explains the folding. The axis in turn is always the slowest one of its buffer, and two
neighbours along the fastest one are the real and the imaginary part of a line.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hpcinst.parallel.device import Array
from hpcinst.parallel.tracing import Value
from hpcinst.spectral.grid import Grid, local_extents
from hpcinst.spectral.lines import Pack, folding_factors
from hpcinst.spectral.pipeline import through_planes
from hpcinst.spectral.product import Call, Mode, Product, Program, mirrored
from hpcinst.spectral.slabs import Workspace, make_slabs, make_turn, odd_lines, turning
from hpcinst.spectral.truncation import Truncation

# Reals in the planes that go together: enough to fill a GPU, and little of its memory.
TILE = 2**24
LARGEST_PLAN = 2**32 - 2  # Reals. CuPy's plans count complex numbers in 32 bits.


class _Strided(NamedTuple):
    """A flat array, and its steps from one batch, slot and line to the next."""

    data: Any
    batch: Any
    slot: Any
    line: Any

    def places(self, start: Value, index: tuple[Value, ...]) -> tuple[Value, Value]:
        first = start + index[1] * self.batch + index[2] * self.slot + index[3] * (self.line * 2)
        return first, first + self.line


class _Terms(NamedTuple):
    """Entry j is the sum of two terms: `factors[sine, j, term]` times `sources[j, term]`."""

    sources: Any
    targets: Any
    factors: Any
    sines: Any


def planes_together(plane: int, columns: int, slots: int) -> int:
    """Of so many points each."""
    return 2 * max(1, TILE * columns // (2 * plane * slots))


def plan_sizes(
    truncation: Truncation, process_grid: tuple[int, int], slots: Iterable[int]
) -> list[int]:
    """At most the reals that the plans of cuFFT for products with these counts of slots cover.

    Along y and z, there is one for the full tiles, and one for each of two kinds of last ones.
    """
    (rows, columns), (nx, ny, nz) = process_grid, truncation.line_points(2)
    height, depth = local_extents(truncation.k_max, process_grid, 2)
    planes = 2 * -(-nx // (2 * rows))
    sizes = []
    for count in set(slots):
        tile = min(planes, planes_together(ny * nz, columns, count))
        tiles = [count * tile * plane for plane in (ny * depth, nz * -(-ny // columns))]
        sizes += [nx * height * odd_lines(count * depth), *tiles * 3]
    return sizes


class Staged:
    def __init__(self, grid: Grid, product: Product, workspace: Workspace) -> None:
        self._grid, self._product, self._workspace = grid, product, workspace
        # Even counts keep the lines of a pair both inside the box, or both in the padding.
        self._points = nx, ny, nz = grid.truncation.line_points(2)
        planes, parities = 2 * -(-nx // (2 * grid.rows.size)), product.slots
        counts = [len(side) for side in parities]
        self._slabs = make_slabs(grid, workspace, planes, *counts)
        self._modes = [workspace.take("modes", *grid.shape(count)) for count in counts]
        most = planes_together(ny * nz, grid.columns.size, max(counts))
        middle = through_planes(grid, workspace.wire, self._slabs, self._phases, nx, most, 2)
        self._middle = [*self._along_x(0), *middle, *self._along_x(1)]

    def program(self, load: Call, finish: Call) -> Program:
        bind, (height, width, _, depth) = self._grid.device.bind, self._grid.shape(1)
        first = bind(_load, (height, width, depth), load, self._product, self._modes[0])
        last = bind(_finish, (height, width, depth), finish, self._product, self._modes[1])
        return [("kernels", first), *self._middle, ("kernels", last)]

    def _along_x(self, side: int) -> Program:
        grid, own = self._grid, self._slabs[side].own
        height, width, slots, depth = self._modes[side].shape
        modes = _Strided(self._modes[side].reshape(-1), width * slots * depth, depth, 1)
        points = _Strided(own.reshape(-1), own.shape[2], depth, 1)
        lines = own.reshape(len(own), -1)[: self._points[0]]
        return self._axis(side, 0, modes, grid.kx * slots * depth, points, lines, (height, depth))

    def _phases(self, planes: range, buffers: int) -> list[Program]:
        grid, workspace, (_, ny, nz) = self._grid, self._workspace, self._points
        columns, depth, count = grid.columns, grid.depth, len(planes)
        share = -(-ny // columns.size)
        place, owner = np.divmod(np.arange(columns.size * depth), columns.size)
        used = count * len(range(ny)[columns.rank * share :][:share])
        along_y, turns, along_z, values = [], [], [], []
        for side, slabs in enumerate(self._slabs):
            slots = self._modes[side].shape[2]
            run, rows = slots * depth, grid.device.to_host(slabs.rows) + planes.start * slabs.pitch
            name = ("pencils", side, buffers) if columns.size > 1 else "pencils"
            turn = make_turn(workspace, name, columns, 1, share * count * run, side)
            lines = turn.memory.reshape(-1, count * run)[:ny]  # (y, x, slot, k_z)
            values.append(workspace.take(("values", side), nz, slots, share * count))
            along_y.append(self._axis(
                side, 1, _Strided(slabs.memory, slabs.pitch, depth, 1), rows,
                _Strided(turn.memory, run, depth, 1), lines, (count, depth),
            ))  # fmt: skip
            turns.append(turning(turn))
            along_z.append(self._axis(
                side, 2, _Strided(turn.memory, 0, depth, run), turn.starts[owner] + place,
                _Strided(values[-1].reshape(-1), 0, share * count, 1), values[-1].reshape(nz, -1),
                (1, used),
            ))  # fmt: skip
        multiply = grid.device.bind(_multiply, (nz, used), self._product, *values)
        at_points = [*along_z[0], ("kernels", multiply), *along_z[1]]
        if columns.size == 1:
            return [along_y[0] + at_points + along_y[1]]
        return [along_y[0], turns[0], at_points, turns[1], along_y[1]]

    def _axis(
        self, side: int, axis: int, modes: _Strided, rows: np.ndarray, points: _Strided,
        lines: Array, counts: tuple[int, int],
    ) -> Program:  # fmt: skip
        """To the points for the factors, and back for the products. `counts` are those of the
        batches and of the lines in each. Wavenumber k lies at `rows[k]`, and padding after them."""
        device: Any = self._grid.device
        n, k_max = self._points[axis], self._grid.truncation.k_max[axis]
        parities = self._product.slots[side]
        if not all(counts):
            return []
        factors = np.zeros((2, max(n, len(rows)), 2))
        factors[:, : k_max + 1] = folding_factors(k_max, n)
        places = np.arange(n) * lines.shape[1]
        j = np.arange(len(rows) if side else n)
        if side:
            sources, targets = places[np.c_[j, -j] % n], rows
            weights = np.stack([factors[:, j] * [1, -1], factors[:, j]], axis=2) / n
        else:
            sources, targets = rows[np.minimum(np.c_[j, -j % n], k_max)], places
            weights = np.stack([factors[:, j], factors[:, -j % n] * [1, -1]], axis=2)
        terms = _Terms(
            device.from_host(sources, np.int64),
            device.from_host(targets, np.int64),
            device.from_host(weights, device.real),
            device.from_host(np.array(parities) >> axis & 1, np.int64),
        )
        extents = len(j), counts[0], len(parities), counts[1] // 2
        fold = device.bind(_two_terms, extents, terms, *(modes, points)[:: -1 if side else 1])
        fft = device.plan_fft(lines, -1 if side else +1, self._workspace.plans)
        return [("kernels", fold), ("transforms", fft)][:: -1 if side else 1]


def _two_terms(index: tuple[Value, ...], terms: _Terms, source: _Strided, target: _Strided) -> None:
    j, sine = index[0], terms.sines[index[2]]
    first, second = (
        Pack(*(source.data[place] for place in source.places(terms.sources[j, term], index)))
        * Pack(terms.factors[sine, j, term, 0], terms.factors[sine, j, term, 1])
        for term in (0, 1)
    )
    for place, value in zip(target.places(terms.targets[j], index), first + second, strict=True):
        target.data[place] = value


def _load(mode: Mode, load: Call, product: Product, modes: Any) -> None:
    for slot, value in enumerate(product.loaded(load, mode)):
        modes[mode[0], mode[1], slot, mode[2]] = value


def _multiply(index: tuple[Value, Value], product: Product, factors: Any, products: Any) -> None:
    def combined(side: int, values: dict[int, Value]) -> dict[int, Value]:
        for even, odd in (pair for axis in range(3) for pair in product.pairs(side, axis)):
            values[even], values[odd] = mirrored(values[even], values[odd])
        return values

    values = combined(0, {s: factors[index[0], s, index[1]] for s in range(len(product.slots[0]))})
    results: dict[int, Value] = {}
    for image in range(count := len(product.sectors)):
        at_point = product.formula([values[slot] for slot in range(image, len(values), count)])
        results |= {field * count + image: value for field, value in enumerate(at_point)}
    for slot, value in combined(1, results).items():
        products[index[0], slot, index[1]] = value


def _finish(mode: Mode, finish: Call, product: Product, modes: Any) -> None:
    outputs = [modes[mode[0], mode[1], slot, mode[2]] for slot in range(len(product.slots[1]))]
    product.finish(finish, mode, outputs)
