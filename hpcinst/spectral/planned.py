"""The transform by the device's FFT library, tile by tile: for any n, process grid and device."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from hpcinst.parallel.device import Array, Lines
from hpcinst.parallel.exchange import consecutive
from hpcinst.parallel.kernels import Kernel
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.pairs import cut_lines, join_planes, pad_lines, split_planes
from hpcinst.spectral.schedule import Program, shares, tiles
from hpcinst.spectral.slabs import Slabs

# Given the values (fields, rows, pairs, n + SPARE) at these rows and pairs, add the work on them
# to the program, and return the values to transform back, if any.
Pointwise = Callable[[Program, Array, range, range], Array | None]
SPARE = 4  # Entries after each line in z, which keep its neighbours out of its cache sets.


class Planned:
    def __init__(self, grid: Grid, pointwise: Pointwise) -> None:
        self._grid, self._pointwise = grid, pointwise

    def add_x_transform(
        self, program: Program, padded: Array, slabs: Slabs, ky: range, sign: int
    ) -> None:
        grid = self._grid
        n, batch, rows = grid.n, len(ky) * slabs.run, padded.reshape(grid.n, -1)
        near, far = Lines(padded.reshape(-1), rows.shape[1], 1), slabs.along_x(ky.start)
        if n * far.stride <= grid.device.cache:
            program.fft(n, batch, *((near, far) if sign > 0 else (far, near)), sign)
            return
        # FFTW hops between all n rows at once, which is slow in memory. A copy streams.
        rows, columns = rows[:, :batch], slabs.columns(ky)
        if sign > 0:
            program.zero(rows[grid.top + 1 : n - grid.top])
            program.fft(n, batch, near, near, sign)
            program.copy(columns, rows)
        else:
            program.copy(rows, columns)
            program.fft(n, batch, near, near, sign)

    def add_planes(self, programs: Sequence[Program], source: Slabs, target: Slabs | None) -> None:
        grid = self._grid
        pairs = range((len(grid.x_blocks[grid.rows.rank]) + 1) // 2)
        # Pencils exchange between y and z, and do so once for all planes.
        together = pairs_per_tile(grid.n, grid.depth, grid.device.tile)
        work = tiles(pairs, together) if grid.columns.size == 1 else [pairs]
        for program, own in zip(programs, shares(work, len(programs)), strict=True):
            for tile in own:
                _add_pairs(grid, program, tile, source, target, self._pointwise)


def products_by(kernel: Kernel, outputs: int) -> Pointwise:
    def add(program: Program, values: Array, rows: range, pairs: range) -> Array:
        out = program.lane.scratch("z products", outputs, *values.shape[1:])
        reals = [a.reshape(len(a), -1).view(program.device.real) for a in (values, out)]
        program.kernel(kernel, range(1), reals[0].shape[1], *reals)
        return out

    return add


def pairs_per_tile(n: int, depth: int, tile: int) -> int:
    return max(1, tile // (2 * n * depth))


class Columns:
    """Fields (y, field, pair, k_z) that are physical in x, and transformed in y in place.

    With pencils, the y transforms see all y and some k_z, and the z transforms the reverse.
    """

    def __init__(self, grid: Grid, program: Program, fields: int, pairs: range, room: int) -> None:
        self._grid, self._program, self._fields, self._pairs = grid, program, fields, pairs
        n, width, count = grid.n, 2 * grid.depth, len(pairs)
        if grid.columns.size == 1:
            # Products overwrite their factors, so the tile stays in the cache.
            self._flat = program.lane.scratch("columns", room * n * count * width)
            self._strides = n * count * width, count * width
            self._z_views = [(self._flat, *self._strides)]
            return
        self._flat = program.lane.scratch("columns", n * fields * count * width)
        self._strides = count * width, fields * count * width
        rows = len(grid.y_blocks[grid.columns.rank])
        widths = [2 * len(block) for block in grid.kz_blocks]
        self._by_y = consecutive([len(block) * self._strides[1] for block in grid.y_blocks])
        self._by_kz = consecutive([rows * fields * count * w for w in widths])
        self._turned = program.lane.scratch("turned columns", self._by_kz[-1].stop)
        self._z_views = [
            (self._turned[block.start :], count * w, fields * count * w)
            for block, w in zip(self._by_kz, widths, strict=True)
        ]

    def add_y_transforms(self, slabs: Slabs, sign: int) -> None:
        grid, program = self._grid, self._program
        n, depth, width = grid.n, grid.depth, 2 * grid.depth
        field_stride, y_stride = self._strides
        for tile in tiles(self._pairs, pairs_per_tile(n, depth, grid.device.tile)):
            batch, offset = len(tile) * width, (tile.start - self._pairs.start) * width
            table = _pair_table(grid, slabs, tile, y_stride)
            for field in range(self._fields):
                start = field * field_stride
                data = self._flat[start + offset :]
                lines = Lines(data, y_stride, 1)
                launch = range(len(table)), depth, slabs.memory[field * depth :], data, table
                if sign > 0:
                    base = start - start % y_stride
                    rows = self._flat[base : base + n * y_stride].reshape(n, y_stride)
                    left = start - base + offset
                    program.zero(rows[grid.top + 1 : n - grid.top, left : left + batch])
                    program.kernel(join_planes, *launch, width - 1)
                    program.fft(n, batch, lines, lines, sign)
                else:
                    program.fft(n, batch, lines, lines, sign)
                    program.kernel(split_planes, *launch, width - 1, grid.device.real(0.5 / n**3))

    def add_exchange(self, towards_z: bool) -> None:
        grid = self._grid
        if grid.columns.size > 1:
            sides = [(self._flat, self._by_y), (self._turned, self._by_kz)]
            send, receive = sides if towards_z else sides[::-1]
            exchange = grid.device.exchange(grid.columns)
            self._program.add("exchange", functools.partial(exchange, *send, *receive))

    def add_copy(self, kernel: Kernel, rows: range, lines: Array) -> None:
        """Pad these rows into full lines in z, or cut them out again."""
        grid, flat = self._grid, lines.reshape(-1, lines.shape[-1])
        for kz, (data, field_stride, y_stride) in zip(grid.kz_blocks, self._z_views, strict=True):
            shape, strides = lines.shape[:-1], (field_stride, y_stride, 2 * len(kz))
            starts = self._program.lane.offsets(shape, strides)
            arguments = flat, data[rows.start * y_stride :], starts, kz.start, len(kz), grid.n
            self._program.kernel(kernel, range(len(flat)), len(kz), *arguments)


def _add_pairs(
    grid: Grid,
    program: Program,
    pairs: range,
    source: Slabs,
    target: Slabs | None,
    pointwise: Pointwise,
) -> None:
    """Add the work that takes these pairs of planes from `source` to `target`."""
    n, lane = grid.n, program.lane
    room = max(source.fields, target.fields if target else 0)
    incoming = Columns(grid, program, source.fields, pairs, room)
    outgoing = Columns(grid, program, target.fields, pairs, room) if target else None

    incoming.add_y_transforms(source, +1)
    incoming.add_exchange(towards_z=True)
    own_rows = range(len(grid.y_blocks[grid.columns.rank]))
    for rows in tiles(own_rows, max(1, grid.device.tile // (4 * n * len(pairs)))):
        shape = (source.fields, len(rows), len(pairs), n + SPARE)
        padded, values = lane.scratch("z padded", *shape), lane.scratch("z values", *shape)
        incoming.add_copy(pad_lines, rows, padded)
        _add_z_transform(program, padded, values, +1)
        products = pointwise(program, values, rows, pairs)
        if outgoing and products is not None:
            _add_z_transform(program, products, products, -1)
            program.copy(products[..., n], products[..., 0])
            outgoing.add_copy(cut_lines, rows, products)
    if outgoing and target:
        outgoing.add_exchange(towards_z=False)
        outgoing.add_y_transforms(target, -1)


def _add_z_transform(program: Program, source: Array, target: Array, sign: int) -> None:
    pitch = source.shape[-1]
    lines = [Lines(array.reshape(-1), 1, pitch) for array in (source, target)]
    program.fft(pitch - SPARE, source.size // pitch, lines[0], lines[1], sign)


def _pair_table(grid: Grid, slabs: Slabs, pairs: range, y_stride: int) -> Array:
    planes = len(grid.x_blocks[grid.rows.rank])
    first = 2 * np.array(pairs)[:, None]
    second = np.minimum(first + 1, planes - 1)  # An odd plane out is paired with itself.
    width = 2 * grid.depth
    within = width * np.arange(len(pairs))[:, None]
    rows = [(sign * grid.ky_order % grid.n) * y_stride + within for sign in (1, -1)]
    table = np.stack([slabs.offsets(first), slabs.offsets(second), *rows], axis=-1)
    return grid.device.from_host(table.reshape(-1, 4), np.int64)
