"""The transform on the CPU: three compiled loops, each on as much as stays in the cache.

The first loads a k_y and takes it through x. The second takes a plane through y, z, the product
and back. The third takes a k_y back through x and finishes it. Along x and y a vector holds
neighbouring k_z; the plane is then transposed, so that along z it holds neighbouring y.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcinst.parallel.device import Array, Cpu, Operation
from hpcinst.parallel.group import even_blocks
from hpcinst.parallel.llvm import Llvm
from hpcinst.parallel.tracing import Flattened, Memory, Value
from hpcinst.spectral import lines
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.parities import AXIS_BITS
from hpcinst.spectral.pipeline import overlaps, through_planes
from hpcinst.spectral.product import Call, Product, Program, mirrored
from hpcinst.spectral.slabs import Workspace, make_slabs, make_turn, odd_lines, turning

_POINTS_PER_THREAD = (
    600_000  # Over all slots. With fewer, waking a thread costs more than it saves.
)
# In one exchange between y and z. They should stay in the cache, unless a thread takes them away.
PENCIL_REALS, OVERLAPPED_PENCIL_REALS = 2**17, 2**20
_AHEAD = 32  # Reals. Rows of the slabs lie too far apart for the processor to foresee them.


class _Line(NamedTuple):
    buffer: Any
    plan: Any
    table: Any


class _Pairs(NamedTuple):
    """A row has a line, or a `mirrored` pair of them: for each, the offsets of the two vectors
    that share its transform, whether they are sines, and their offsets at the points."""

    table: Any
    rows: Any
    mirrored: bool


class _AlongX(NamedTuple):
    first: Any
    stop: Any
    modes: Any  # (k_x, slot, k_z) of one k_y
    depth: Any
    rows: Any
    pairs: _Pairs
    slabs: Any
    line: _Line


class _AlongY(NamedTuple):
    slabs: Any
    starts: Any  # Of each plane.
    rows: Any
    pairs: _Pairs
    planes: Any  # (block of y, plane, slot and k_z, y in the block)
    blocks: Any
    line: _Line


class _AlongZ(NamedTuple):
    """The planes after their exchange: k_z of the first slot starts at `rows[k_z]`."""

    planes: Any
    rows: Any
    slots: Any  # (image, line): the start of its slot, and whether it is a sine.


class _Points(NamedTuple):
    factors: _AlongZ
    products: _AlongZ
    blocks: Any
    padded: Any  # The places for k_z.
    line: _Line  # With a buffer for each slot.


class Fused:
    def __init__(self, grid: Grid, product: Product, workspace: Workspace) -> None:
        assert isinstance(grid.device, Cpu)
        self._grid, self._product, self._workspace = grid, product, workspace
        self._device, points = grid.device, grid.truncation.line_points()
        self._nx, self._ny, self._nz = points
        self._tables = [
            lines.line_tables(k_max, n, grid.device.real)
            for k_max, n in zip(grid.truncation.k_max, points, strict=True)
        ]
        # A plane and its mirror image are taken one after the other, which suits the cache.
        self._on_plane, counts = product.on_a_plane, list(map(len, product.slots))
        self._images = len(product.sectors) // len(self._on_plane.sectors)
        self._room = max(counts) // self._images
        planes = -(-self._nx // grid.rows.size)
        self._slabs = make_slabs(grid, workspace, planes, *counts)
        work = math.prod(points) * max(counts) // math.prod(grid.process_grid)
        threads = max(1, min(grid.device.threads, work // _POINTS_PER_THREAD))
        self._along_x = [
            [
                grid.device.flattened(self._x_side(side, lane, ky))
                for lane, ky in enumerate(even_blocks(len(grid.ky), threads))
            ]
            for side in (0, 1)
        ]

        def phases(own: range, buffers: int) -> list[Program]:
            halves = range(self._images * own.start, self._images * own.stop)
            if grid.columns.size > 1:
                return self._pencils(halves, buffers)
            return [self._planes(halves, threads)]

        self._tile = OVERLAPPED_PENCIL_REALS if overlaps(grid, workspace.wire) else PENCIL_REALS
        plane = self._images * self._blocks * self._run(self._room)
        most = max(1, self._tile // plane) if grid.columns.size > 1 else planes
        self._middle = through_planes(grid, workspace.wire, self._slabs, phases, self._nx, most)

    def program(self, load: Call, finish: Call) -> Program:
        def side(routine: Any, call: Call, lanes: list[Flattened]) -> tuple[str, Operation]:
            bound = [self._device.bind_routine(routine, self._product, call, x) for x in lanes]
            return "transforms", self._device.side_by_side(bound)

        first, last = self._along_x
        return [side(_load_and_leave, load, first), *self._middle, side(_return, finish, last)]

    def _planes(self, halves: range, threads: int) -> Program:
        lanes = []
        for lane, own in enumerate(even_blocks(len(halves), threads)):
            planes = self._workspace.take(("planes", lane), self._blocks, 1, self._run(self._room))
            sides = [self._y_side(side, lane, planes) for side in (0, 1)]
            points = self._points(lane, [planes] * 2, [np.zeros(1, int)] * 2)
            arguments = (
                self._on_plane,
                halves.start + own.start,
                halves.start + own.stop,
                *sides,
                points,
            )
            lanes.append(self._device.bind_routine(_through_planes, *arguments))
        return [("transforms", self._device.side_by_side(lanes))]

    def _pencils(self, halves: range, buffers: int) -> list[Program]:
        """With an exchange between y and z."""
        columns, bind, count = self._grid.columns, self._device.bind_routine, len(halves)
        runs = [self._run(len(parities)) for parities in self._on_plane.slots]
        sizes = [self._blocks // columns.size * count * run for run in runs]
        turns = [
            make_turn(
                self._workspace, ("pencils", side, buffers), columns, 1, size, side, self._tile
            )
            for side, size in enumerate(sizes)
        ]
        planes = [
            turn.memory.reshape(-1, count, run) for turn, run in zip(turns, runs, strict=True)
        ]
        factors, products = (self._y_side(side, 0, planes[side]) for side in (0, 1))
        points = self._points(0, planes, [turn.starts for turn in turns])
        return [
            [("transforms", bind(_some_to_points, halves.start, halves.stop, factors))],
            turning(turns[0]),
            [("transforms", bind(_some_products, self._on_plane, count, points))],
            turning(turns[1]),
            [("transforms", bind(_some_to_modes, halves.start, halves.stop, products))],
        ]

    def _run(self, slots: int) -> int:
        """The reals of one block of y in a plane."""
        return odd_lines(slots * self._grid.depth * self._device.width)

    @property
    def _blocks(self) -> int:
        """Of y. Each column of the process grid gets as many pairs of them."""
        share = 2 * self._grid.columns.size
        return -(-self._ny // (share * self._device.width)) * share

    def _line(self, lane: int, axis: int) -> _Line:
        size = 2 * self._device.width * max(self._nx, self._blocks * self._device.width)
        return _Line(self._workspace.take(("line", lane), 2, odd_lines(size)), *self._tables[axis])

    def _image_gap(self, side: int) -> int:
        """From a plane's slots to those of its mirror image, in the slabs."""
        return int(self._slabs[side].own.shape[2] // (2 * self._grid.depth) * self._grid.depth)

    def _pairs(self, side: int, axis: int) -> _Pairs:
        product, images = (self._on_plane, 1) if axis else (self._product, self._images)
        sizes = self._grid.depth, self._device.width, images, self._image_gap(side)
        return _pairs(product, side, axis, *sizes)

    def _x_side(self, side: int, lane: int, ky: range) -> _AlongX:
        grid, slots = self._grid, len(self._product.slots[side])
        modes = self._workspace.take(("modes", lane), len(grid.kx), odd_lines(slots * grid.depth))
        rows, slabs = grid.kx * modes.shape[1], self._slabs[side].own
        return _AlongX(
            ky.start,
            ky.stop,
            modes,
            grid.depth,
            rows,
            self._pairs(side, 0),
            slabs,
            self._line(lane, 0),
        )

    def _y_side(self, side: int, lane: int, planes: Array) -> _AlongY:
        slabs, (x, image) = (
            self._slabs[side],
            np.divmod(np.arange(self._nx * self._images), self._images),
        )
        starts, pairs = x * slabs.pitch + image * self._image_gap(side), self._pairs(side, 1)
        return _AlongY(
            slabs.memory, starts, slabs.rows, pairs, planes, self._blocks, self._line(lane, 1)
        )

    def _points(self, lane: int, planes: list[Array], starts: list[np.ndarray]) -> _Points:
        """On each side, the k_z of each column of the process grid begin at its `starts`."""
        grid, width, columns = self._grid, self._device.width, self._grid.columns.size
        place, owner = np.divmod(np.arange(columns * grid.depth), columns)
        sides, halves = [], 1 + (AXIS_BITS[2] in self._product.mirrors)
        for side, buffer in enumerate(planes):
            rows = starts[side][owner] + place * width
            sides.append(_AlongZ(buffer, rows, _z_slots(self._on_plane, side, grid.depth * width)))
        # One spare pack keeps the lines out of each other's cache sets.
        count = halves * max(map(len, self._product.fields))
        buffers = self._workspace.take(("z", lane), count, (self._nz + 1) * 2 * width)
        line = _Line(buffers, *self._tables[2])
        return _Points(sides[0], sides[1], self._blocks // columns, len(place), line)


@functools.lru_cache(1024)
def _pairs(
    product: Product, side: int, axis: int, depth: int, width: int, images: int, image_gap: int
) -> _Pairs:
    sines, paired, rows = np.array(product.slots[side]) >> axis & 1, product.pairs(side, axis), []
    for slots in [np.array(paired)] if paired else [np.argwhere(sines == s) for s in (0, 1)]:
        vectors = slots[:, None] * depth + np.arange(0, depth, width)[:, None]
        vectors = vectors.reshape(-1, slots.shape[1])
        both = vectors[::2], np.r_[vectors, vectors[-1:]][1::2]  # An odd one twice.
        slot, kz = np.divmod(both, depth)
        at_points = slot % images * image_gap + slot // images * depth + kz
        rows.append(np.stack([*both, sines[slot[0]], *at_points], axis=-1))
    table = np.concatenate(rows).astype(np.int64)
    return _Pairs(table[np.argsort(table[:, 0, 0])], len(table), bool(paired))


@functools.lru_cache(1024)
def _z_slots(product: Product, side: int, pitch: int) -> np.ndarray:
    parities, halves = np.array(product.slots[side]), 1 + (AXIS_BITS[2] in product.mirrors)
    images = np.arange(len(parities)).reshape(-1, len(product.sectors)).T
    slots = np.concatenate(np.split(images, halves), axis=1)
    return np.stack([slots * pitch, parities[slots] >> 2], axis=-1)


def _load_and_leave(code: Llvm, product: Product, load: Call, x: _AlongX) -> None:
    for y in code.loop(x.first, x.stop):
        for kx in code.loop(0, x.line.plan[1] + 1):
            for z in map(code.lanes, code.loop(0, x.depth, code.width)):
                for slot, value in enumerate(product.loaded(load, (y, kx, z))):
                    x.modes[kx, x.depth * slot + z] = value
        _each_x_line(code, x, y, +1)


def _return(code: Llvm, product: Product, finish: Call, x: _AlongX) -> None:
    for y in code.loop(x.first, x.stop):
        _each_x_line(code, x, y, -1)
        for kx in code.loop(0, x.line.plan[1] + 1):
            for z in map(code.lanes, code.loop(0, x.depth, code.width)):
                outputs = [x.modes[kx, x.depth * slot + z] for slot in range(len(product.slots[1]))]
                product.finish(finish, (y, kx, z), outputs)


def _each_line(
    code: Llvm, modes: Memory, rows: Memory, pairs: _Pairs, line: _Line, sign: int
) -> Iterator[tuple[list[Memory], list[list[Value]]]]:
    """The buffers of the lines of a row with their offsets, after the way to the points, or before
    the way back."""
    for row in code.loop(0, pairs.rows):
        buffers = [code.shifted(line.buffer, (half, 0)) for half in range(1 + pairs.mirrored)]
        entries = [[pairs.table[row, half, i] for i in range(5)] for half in range(len(buffers))]
        if sign < 0:
            yield buffers, [entry[3:] for entry in entries]
        for buffer, (*starts, sine, _, _) in zip(buffers, entries, strict=True):
            parts = [code.shifted(modes, start) for start in starts]
            for k in code.loop(0, line.plan[1] + 1):
                code.prefetch(code.shifted(parts[0], _AHEAD), rows[k])
            _transform(code, parts, rows, sine, line._replace(buffer=buffer), sign)
        if sign > 0:
            yield buffers, [entry[3:] for entry in entries]


def _transform(
    code: Llvm, parts: list[Memory], rows: Memory, sine: Value, line: _Line, sign: int
) -> None:
    if sign > 0:
        code.call(lines.fold, *parts, rows, sine, *line)
        code.call(lines.to_points, *line)
    else:
        code.call(lines.to_modes, *line)
        code.call(lines.unfold, *parts, rows, sine, *line)


def _combined(values: list[Any]) -> list[Any]:
    return mirrored(*values) if len(values) == 2 else values


def _each_x_line(code: Llvm, x: _AlongX, y: Value, sign: int) -> None:
    modes = code.shifted(x.modes, (0, 0))
    for buffers, starts in _each_line(code, modes, x.rows, x.pairs, x.line, sign):
        for point in code.loop(0, x.line.plan[0]):
            row = code.shifted(x.slabs, (point, y, 0))
            near = [lines.Packs(code, code.shifted(b, point * (2 * code.width))) for b in buffers]
            far = [lines.Packs(code, *(code.shifted(row, s) for s in both)) for both in starts]
            for first, _ in starts:
                code.prefetch(row, first + _AHEAD)
            sources, targets = (near, far)[::sign]
            for target, value in zip(targets, _combined([s[0] for s in sources]), strict=True):
                target[0] = value


def _through_planes(
    code: Llvm, product: Product, first: Value, stop: Value, source: _AlongY, target: _AlongY,
    points: _Points,
) -> None:  # fmt: skip
    for x in code.loop(first, stop):
        _each_y_line(code, source, x, 0, +1)
        _multiply_plane(code, product, points, 0)
        _each_y_line(code, target, x, 0, -1)


def _some_to_points(code: Llvm, first: Value, stop: Value, y: _AlongY) -> None:
    for x in code.loop(first, stop):
        _each_y_line(code, y, x, x - first, +1)


def _some_products(code: Llvm, product: Product, count: Value, points: _Points) -> None:
    for plane in code.loop(0, count):
        _multiply_plane(code, product, points, plane)


def _some_to_modes(code: Llvm, first: Value, stop: Value, y: _AlongY) -> None:
    for x in code.loop(first, stop):
        _each_y_line(code, y, x, x - first, -1)


def _each_y_line(code: Llvm, y: _AlongY, x: Value, plane: Value | int, sign: int) -> None:
    width, slab = code.width, code.shifted(y.slabs, y.starts[x])
    for point in code.loop(y.line.plan[0], y.blocks * width):  # An overflow must not linger there.
        for half in (0, 1):
            unused = code.shifted(y.line.buffer, (half, point * (2 * width)))
            lines.Packs(code, unused)[0] = 0.0, 0.0
    for buffers, starts in _each_line(code, slab, y.rows, y.pairs, y.line, sign):
        for block in code.loop(0, y.blocks):
            for part in (0, 1):
                near = [code.shifted(b, block * (2 * width**2) + part * width) for b in buffers]
                far = [code.shifted(y.planes, (block, plane, s[part] * width)) for s in starts]
                for columns, ahead in itertools.product(far, range(0, width**2, 8)):
                    code.prefetch(columns, _AHEAD * width + ahead)
                (sources, step), (targets, target_step) = ((near, 2 * width), (far, width))[::sign]
                rows = [_combined([s[code.lanes(r * step)] for s in sources]) for r in range(width)]
                for target, square in zip(targets, zip(*rows, strict=True), strict=True):
                    for row, vector in enumerate(lines.transposed(code, square)):
                        target[code.lanes(row * target_step)] = vector


def _multiply_plane(code: Llvm, product: Product, points: _Points, plane: Value | int) -> None:
    (buffers, plan, _), halves = points.line, 1 + (AXIS_BITS[2] in product.mirrors)
    inputs, outputs = map(len, product.fields)

    def each_z_line(z: _AlongZ, block: Value, image: Value, sign: int) -> None:
        for index in code.loop(0, halves * (inputs if sign > 0 else outputs)):
            start, sine = z.slots[image, index, 0], z.slots[image, index, 1]
            parts = [code.shifted(z.planes, (block + b, plane, start)) for b in (0, 1)]
            line = points.line._replace(buffer=code.shifted(buffers, (index, 0)))
            _transform(code, parts, z.rows, sine, line, sign)
            for k in code.loop(plan[1] + 1, points.padded) if sign < 0 else ():
                lines.Packs(code, *parts)[z.rows[k]] = 0.0, 0.0

    for block in code.loop(0, points.blocks, 2):
        for image in code.loop(0, len(product.sectors) // halves):
            each_z_line(points.factors, block, image, +1)
            for point in code.loop(0, plan[0] * (2 * code.width), code.width):
                row, pitch = code.opaque(code.shifted(buffers, (0, point))), buffers.strides[0]
                places = [
                    code.lanes(pitch * index) for index in range(halves * max(inputs, outputs))
                ]
                factors = [
                    _combined([row[p] for p in places[f::inputs][:halves]]) for f in range(inputs)
                ]
                results = [product.formula(list(half)) for half in zip(*factors, strict=True)]
                for field, both in enumerate(zip(*results, strict=True)):
                    for place, value in zip(
                        places[field::outputs], _combined(list(both)), strict=False
                    ):
                        row[place] = value
            each_z_line(points.products, block, image, -1)
