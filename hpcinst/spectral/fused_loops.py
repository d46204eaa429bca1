"""The compiled loops of the fused transform.

line     n packs: neighbouring columns, on their way through x or y
plane    (block of y, column, pack of y), physical in x and y; a column is a field's k_z
lines    (field, n packs): two blocks of y as the real and imaginary part of lines in z
rows     the offset in reals of each of a line's n entries in the slabs, or DISCARDED
"""

import functools

from hpcinst.parallel import simd
from hpcinst.parallel.device import Array
from hpcinst.parallel.kernels import Compiled, Kernel, specialised, subroutine
from hpcinst.parallel.simd import PACK, WIDTH, Integer, Memory, Vector, vector_formula
from hpcinst.spectral import butterflies
from hpcinst.spectral.butterflies import to_modes, to_points

DISCARDED = -1
_AHEAD = 2 * PACK  # Rows lie too far apart for the processor to foresee them.


@functools.cache
def x_loop(precision: str) -> Compiled:
    def loop(
        source: Array, source_rows: Array, target: Array, target_rows: Array, batch: int, sign: int,
        line: Array, radices: Array, roots: Array,
    ) -> None:  # fmt: skip
        for column in range(0, batch, WIDTH):
            column = min(column, batch - WIDTH)  # The last pack overlaps the one before.
            _gather(line, source, source_rows, column)
            if sign > 0:
                to_points(line, 0, radices, roots)
            else:
                to_modes(line, 0, radices, roots)
            _scatter(line, target, target_rows, column)

    return specialised(loop, "along_x", precision, [simd, butterflies])


@functools.cache
def plane_loop(product: Kernel, precision: str) -> Compiled:
    def loop(
        source: Array, source_rows: Array, inputs: int, target: Array, target_rows: Array,
        outputs: int, depth: int, scale: float, line: Array, plane: Array, lines: Array,
        radices: Array, roots: Array,
    ) -> None:  # fmt: skip
        pitch = lines.shape[1] * PACK
        for x in range(len(source_rows)):
            _y_to_points(source, source_rows[x], inputs * depth, line, plane, radices, roots)
            for block in range(0, len(plane), 2):
                _z_to_points(plane, block, inputs, depth, lines, radices, roots)
                for point in range(0, len(roots) * PACK, WIDTH):
                    _multiply(product, lines, point, pitch)
                _z_to_modes(plane, block, outputs, depth, lines, radices, roots, scale)
            _y_to_modes(target, target_rows[x], outputs * depth, line, plane, radices, roots)

    return specialised(loop, f"planes_{product.__name__}", precision, [simd, butterflies, product])


@subroutine
def _y_to_points(
    source: Array,
    rows: Array,
    columns: int,
    line: Array,
    plane: Array,
    radices: Array,
    roots: Array,
) -> None:
    for column in range(0, columns, WIDTH):
        column = min(column, columns - WIDTH)
        _gather(line, source, rows, column)
        to_points(line, 0, radices, roots)
        for block in range(len(plane)):
            _transpose(line, block * WIDTH * PACK, plane, (block * plane.shape[1] + column) * PACK)


@subroutine
def _y_to_modes(
    target: Array,
    rows: Array,
    columns: int,
    line: Array,
    plane: Array,
    radices: Array,
    roots: Array,
) -> None:
    for column in range(0, columns, WIDTH):
        column = min(column, columns - WIDTH)
        for block in range(len(plane)):
            _transpose(plane, (block * plane.shape[1] + column) * PACK, line, block * WIDTH * PACK)
        to_modes(line, 0, radices, roots)
        _scatter(line, target, rows, column)


@subroutine
def _z_to_points(
    plane: Array, block: int, fields: int, depth: int, lines: Array, radices: Array, roots: Array
) -> None:
    n, gap = len(roots), plane.shape[1] * PACK
    for field in range(fields):
        start, first = field * lines.shape[1] * PACK, block * gap + field * depth * PACK
        for k in range(depth):  # -0 lands in the spare pack.
            _join(plane, first + k * PACK, gap, lines, start + k * PACK, start + (n - k) * PACK)
        for k in range(depth, n + 1 - depth):
            _clear(lines, start + k * PACK)
        to_points(lines, start, radices, roots)


@subroutine
def _z_to_modes(
    plane: Array, block: int, fields: int, depth: int, lines: Array, radices: Array, roots: Array,
    scale: float,
) -> None:  # fmt: skip
    n, gap = len(roots), plane.shape[1] * PACK
    for field in range(fields):
        start, first = field * lines.shape[1] * PACK, block * gap + field * depth * PACK
        to_modes(lines, start, radices, roots)
        for k in range(depth):
            opposite = start + (n - k if k else 0) * PACK
            _split(plane, first + k * PACK, gap, lines, start + k * PACK, opposite, scale)


@subroutine
def _gather(line: Array, source: Array, rows: Array, column: int) -> None:
    for row in range(len(line)):
        if row < len(rows) and rows[row] != DISCARDED:
            _read(source, rows[row] + 2 * column, line, row * PACK)
        else:
            _clear(line, row * PACK)


@subroutine
def _scatter(line: Array, target: Array, rows: Array, column: int) -> None:
    for row in range(len(rows)):
        if rows[row] != DISCARDED:
            _write(line, row * PACK, target, rows[row] + 2 * column)


@vector_formula
def _read(source: Memory, start: Integer, line: Memory, row: Integer) -> None:
    source.prefetch(start + _AHEAD)
    source.prefetch(start + _AHEAD + WIDTH)
    line[row] = simd.separate(source[start])


@vector_formula
def _write(line: Memory, row: Integer, target: Memory, start: Integer) -> None:
    target.prefetch(start + _AHEAD)
    target.prefetch(start + _AHEAD + WIDTH)
    target[start] = simd.interleave(line[row])


@vector_formula
def _clear(line: Memory, row: Integer) -> None:
    line.clear(row)


@vector_formula
def _transpose(source: Memory, start: Integer, target: Memory, end: Integer) -> None:
    for part in (0, WIDTH):
        offsets = range(part, WIDTH * PACK, PACK)
        square = simd.transposed([source.load(start + offset) for offset in offsets])
        for offset, vector in zip(offsets, square, strict=True):
            target.store(end + offset, vector)


@vector_formula
def _join(
    plane: Memory, start: Integer, gap: Integer, lines: Memory, here: Integer, opposite: Integer
) -> None:
    first, second = plane[start], plane[start + gap]
    lines[here] = first + second * 1j
    lines[opposite] = (first - second * 1j).conjugate()


@vector_formula
def _split(
    plane: Memory, start: Integer, gap: Integer, lines: Memory, here: Integer, opposite: Integer,
    scale: Vector,
) -> None:  # fmt: skip
    value, image = lines[here], lines[opposite].conjugate()
    plane[start] = (value + image) * scale
    plane[start + gap] = (image - value) * 1j * scale


@vector_formula
def _multiply(product: Kernel, lines: Memory, point: Integer, pitch: Integer) -> None:
    """The products overwrite their factors, once all have been formed."""

    class Factors:
        def __getitem__(self, index: tuple[int, int]) -> Vector:
            return lines.load(point + pitch * index[0])

    products: dict[tuple[int, int], Vector] = {}
    product(0, 0, Factors(), products)
    for (field, _), value in products.items():
        lines.store(point + pitch * field, value)
