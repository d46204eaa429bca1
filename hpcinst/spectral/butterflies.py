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


def _butterfly(
    sign: int,
    buffer: Memory,
    start: Integer,
    stride: Integer,
    radix: Integer,
    roots: Memory,
    turn: Integer,
    turned: Integer,
) -> None:
    """With sign +1, a transform and then a turn of entry k by roots[k * turn]. With -1, back."""
    for size in radix.cases(RADICES):
        for needed in turned.cases((0, 1)):
            x = [buffer[start + stride * k] for k in range(size)]
            x = _dft(x, sign) if sign > 0 else x
            for k in range(1, size if needed else 0):
                root = roots.repeated(turn * (2 * k))
                x[k] *= root if sign > 0 else root.conjugate()
            for k, value in enumerate(x if sign > 0 else _dft(x, sign)):
                buffer[start + stride * k] = value


@vector_formula
def _outward_butterfly(*arguments: Memory | Integer) -> None:
    _butterfly(+1, *arguments)  # type: ignore[arg-type]


@vector_formula
def _return_butterfly(*arguments: Memory | Integer) -> None:
    _butterfly(-1, *arguments)  # type: ignore[arg-type]


@subroutine
def to_points(buffer: Array, start: int, radices: Array, roots: Array) -> None:
    """Decimation in frequency."""
    count, span = 1, len(roots)
    for radix in radices:
        span //= radix
        for group in range(count):
            for j in range(span):
                first = start + (group * radix * span + j) * PACK
                _outward_butterfly(buffer, first, span * PACK, radix, roots, j * count, j > 0)
        count *= radix


@subroutine
def to_modes(buffer: Array, start: int, radices: Array, roots: Array) -> None:
    """Decimation in time. It undoes `to_points`, but for a factor n."""
    count, span = len(roots), 1
    for index in range(len(radices) - 1, -1, -1):
        radix = radices[index]
        count //= radix
        for group in range(count):
            for j in range(span):
                first = start + (group * radix * span + j) * PACK
                _return_butterfly(buffer, first, span * PACK, radix, roots, j * count, j > 0)
        span *= radix
