"""Two real planes in one complex transform.

Planes x and x + 1 of a real field become the real and imaginary part of one complex plane.
Pointwise products cannot tell the difference, and complex transforms vectorise better than real
ones. A row of a pair holds its k_z >= 0 and then their negatives, in ascending order.

In `join_planes` and `split_planes`, m is one k_y of one pair. `table[m]` has the offsets of the
two planes at k_y, of the pair's row at k_y, and of its row at -k_y.
"""

from numpy import conj, uint64

from hpcinst.parallel.device import Array
from hpcinst.parallel.kernels import formula


@formula
def join_planes(m: int, l: int, planes: Array, pair: Array, table: Array, last: int) -> None:
    first, second = planes[at(table[m, 0], l)], planes[at(table[m, 1], l)]
    pair[at(table[m, 2], l)] = first + 1j * second
    pair[at(table[m, 3], last - l)] = conj(first - 1j * second)


@formula
def split_planes(
    m: int, l: int, planes: Array, pair: Array, table: Array, last: int, scale: float
) -> None:
    here, opposite = pair[at(table[m, 2], l)], conj(pair[at(table[m, 3], last - l)])
    planes[at(table[m, 1], l)] = 1j * (scale * (opposite - here))
    planes[at(table[m, 0], l)] = scale * (here + opposite)


@formula
def pad_lines(
    m: int, l: int, lines: Array, rows: Array, starts: Array, first: int, depth: int, n: int
) -> None:
    """The slot for -0 lands just after the line, where nothing reads it."""
    lines[m, at(first, l)] = rows[at(starts[m], l)]
    lines[m, at(n + 1 - first - depth, l)] = rows[at(starts[m] + depth, l)]


@formula
def cut_lines(
    m: int, l: int, lines: Array, rows: Array, starts: Array, first: int, depth: int, n: int
) -> None:
    """The slot for -0 is read from just after the line."""
    rows[at(starts[m], l)] = lines[m, at(first, l)]
    rows[at(starts[m] + depth, l)] = lines[m, at(n + 1 - first - depth, l)]


@formula
def at(start: int, step: int) -> int:
    """An offset that the compiler knows not to be negative, so that the loop vectorises."""
    return uint64(start + step)  # type: ignore[return-value]
