"""Fast Fourier transforms of several lines at once, one in each place of a vector register.

A buffer holds n packs, and is transformed in place. The points come out in digit-reversed order,
and the way back takes them so: a pointwise product does not care, so nothing is ever sorted.
"""

import cmath
import functools
import math
import operator

import numpy as np

from hpcinst.parallel.device import Array
from hpcinst.parallel.kernels import subroutine
from hpcinst.parallel.simd import PACK, Integer, Memory, Pack, vector_formula

RADICES = (8, 6, 5, 4, 3, 2)


@functools.cache
def radices_of(n: int) -> tuple[int, ...] | None:
    """The fewest and most even factors, or None if n has a prime factor above 5."""
    if n == 1:
        return ()
    rests = ((radix, radices_of(n // radix)) for radix in RADICES if n % radix == 0)
    options = [(*rest, radix) for radix, rest in rests if rest is not None]
    return min(options, key=lambda option: (len(option), sum(option), option), default=None)


def roots_of_unity(n: int, dtype: type) -> np.ndarray:
    return np.array([_root(k, n) for k in range(n)], dtype)


def _root(k: int, n: int) -> complex:
    """Exact at the quarter turns, which then need no multiplication."""
    return 1j ** (4 * k // n % 4) if 4 * k % n == 0 else cmath.exp(2j * math.pi * k / n)


def _dft(x: list[Pack], sign: int) -> list[Pack]:
    """y_k = sum_j x_j exp(sign 2 pi i j k / n)"""
    n = len(x)
    if n == 1:
        return x
    if n % 2 == 0:
        even, odd = _dft(x[0::2], sign), _dft(x[1::2], sign)
        odd = [value * _root(sign * k, n) for k, value in enumerate(odd)]
        return [*map(operator.add, even, odd), *map(operator.sub, even, odd)]
    half = range(1, n // 2 + 1)
    sums, differences = ({j: op(x[j], x[-j]) for j in half} for op in (operator.add, operator.sub))
    y = [sum(sums.values(), x[0])] * n
    for k in half:
        cosines = sum((sums[j] * _root(j * k, n).real for j in half), x[0])
        first, *rest = (differences[j] * _root(sign * j * k, n).imag for j in half)
        sines = sum(rest, first) * 1j
        y[k], y[-k] = cosines + sines, cosines - sines
    return y


def _butterfly(sign: int, buffer: Memory, places: list[Integer], turns: list[Pack]) -> None:
    """With sign +1, a transform and then a turn of all entries but the first. With -1, back."""
    x = [buffer[place] for place in places]
    x = _dft(x, sign) if sign > 0 else x
    for k, turn in enumerate(turns, 1):
        x[k] *= turn if sign > 0 else turn.conjugate()
    for place, value in zip(places, x if sign > 0 else _dft(x, sign), strict=True):
        buffer[place] = value


def _pass(
    sign: int, buffer: Memory, start: Integer, roots: Memory, radix: Integer, groups: Integer,
    span: Integer,
) -> None:  # fmt: skip
    """Each group has `span` butterflies, whose entries lie `span` packs apart."""
    for size in radix.cases(RADICES):
        for group in groups.count():
            places = [start + span * (group * size + k) * PACK for k in range(size)]
            _butterfly(sign, buffer, places, [])
            for j in span.count(start=1):
                turns = [roots.repeated(j * groups * (2 * k)) for k in range(1, size)]
                _butterfly(sign, buffer, [place + j * PACK for place in places], turns)


@vector_formula
def _outward_pass(*arguments: Memory | Integer) -> None:
    _pass(+1, *arguments)  # type: ignore[arg-type]


@vector_formula
def _return_pass(*arguments: Memory | Integer) -> None:
    _pass(-1, *arguments)  # type: ignore[arg-type]


@subroutine
def to_points(buffer: Array, start: int, radices: Array, roots: Array) -> None:
    """Decimation in frequency."""
    groups, span = 1, len(roots)
    for radix in radices:
        span //= radix
        _outward_pass(buffer, start, roots, radix, groups, span)
        groups *= radix


@subroutine
def to_modes(buffer: Array, start: int, radices: Array, roots: Array) -> None:
    """Decimation in time. It undoes `to_points`, but for a factor n."""
    groups, span = len(roots), 1
    for index in range(len(radices) - 1, -1, -1):
        groups //= radices[index]
        _return_pass(buffer, start, roots, radices[index], groups, span)
        span *= radices[index]
