"""From the amplitudes along one axis to values at points and back, for the CPU's vectors.

A sum of cosines, or of sines, is known everywhere from its values at x = 2 pi (m + 1/4) / n, as
their mirror images complete a grid of 2n points. An FFT of n points gives those, once the negative
wavenumbers are folded onto the others. A pack takes one vector of lines as its real part and
another as its imaginary part. The points come out in digit-reversed order, and the way back takes
them so: a pointwise product does not care, so nothing is ever sorted.
"""

from __future__ import annotations

import cmath
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcinst.parallel.llvm import Llvm
from hpcinst.parallel.tracing import Index, Memory, Value

RADICES = (8, 6, 5, 4, 3, 2)


@functools.cache
def radices_of(n: int) -> tuple[int, ...] | None:
    """The fewest and most even factors, or None if n has a prime factor above 5."""
    if n == 1:
        return ()
    rests = ((radix, radices_of(n // radix)) for radix in RADICES if n % radix == 0)
    options = [(*rest, radix) for radix, rest in rests if rest is not None]
    return min(options, key=lambda option: (len(option), sum(option), option), default=None)


@functools.cache
def points_for(k_max: int, multiple: int = 1) -> int:
    """The fewest on half an axis for which products have no aliasing."""
    sizes = itertools.count((3 * k_max + 2) // 2)
    return next(n for n in sizes if n % multiple == 0 and radices_of(n) is not None)


def folding_factors(k_max: int, n: int) -> np.ndarray:
    """(cosine or sine, k, real or imaginary): what wave k adds to entry k; its conjugate to -k."""
    k = np.arange(k_max + 1)
    factors = np.outer([1, -1j], np.exp(0.5j * np.pi * k / n) / 2**0.5)
    factors[:, 0] = 0.5, 0.0
    return np.stack([factors.real, factors.imag], axis=-1)


@functools.lru_cache(1024)
def line_tables(k_max: int, n: int, real: type) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers and the reals that the routines below read."""
    factors, radices = folding_factors(k_max, n).ravel(), radices_of(n) or ()
    plan, table, span = [n, k_max, len(radices)], np.r_[factors, factors / n], n
    for radix in radices:
        span //= radix
        plan += [radix, n // (radix * span), span, len(table)]
        turns = np.exp(2j * np.pi * np.outer(range(span), range(radix)) / (radix * span))
        table = np.r_[table, turns.view(float).ravel()]
    return np.array(plan, np.int64), table.astype(real)


class Pack(NamedTuple):
    real: Value
    imag: Value

    def __add__(self, other: Pack) -> Pack:  # type: ignore[override]
        return Pack(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Pack) -> Pack:
        return Pack(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> Pack:
        real, imag = self
        if isinstance(other, Value) or other.imag == 0:
            factor = other if isinstance(other, Value) else other.real
            return Pack(real * factor, imag * factor)
        if other.real == 0:
            return Pack(-imag, real) * other.imag
        return Pack(real * other.real - imag * other.imag, real * other.imag + imag * other.real)

    def conjugate(self) -> Pack:
        return Pack(self.real, -self.imag)


class Packs:
    """Packs in memory, whose real parts are in one array and whose imaginary parts in another."""

    def __init__(self, code: Llvm, real: Memory, imag: Memory | None = None) -> None:
        self._code, self._parts = code, (real, imag or code.shifted(real, code.width))

    def __getitem__(self, offset: Index) -> Pack:
        return Pack(*(part[self._code.lanes(offset)] for part in self._parts))

    def __setitem__(self, offset: Index, pack: Sequence[Value | float]) -> None:
        for part, value in zip(self._parts, pack, strict=True):
            part[self._code.lanes(offset)] = value


def fold(
    code: Llvm, real: Memory, imag: Memory, rows: Memory, sine: Value, line: Memory, plan: Memory,
    table: Memory,
) -> None:  # fmt: skip
    """Amplitude k lies `rows[k]` after the start of `real` and of `imag`."""
    n, k_max, pack = plan[0], plan[1], 2 * code.width
    source, target = Packs(code, real, imag), Packs(code, line)
    factors = code.shifted(table, 2 * sine * (k_max + 1))
    target[0] = source[rows[0]] * (factors[0] * 2)
    for k in code.loop(1, n - k_max):
        amplitude = source[rows[k]]
        even, odd = amplitude * factors[2 * k], amplitude * factors[2 * k + 1] * 1j
        target[k * pack], target[(n - k) * pack] = even + odd, even - odd
    for k in code.loop(n - k_max, k_max + 1):
        here, there = (Pack(factors[2 * j], factors[2 * j + 1]) for j in (k, n - k))
        target[k * pack] = source[rows[k]] * here + source[rows[n - k]] * there.conjugate()


def unfold(
    code: Llvm, real: Memory, imag: Memory, rows: Memory, sine: Value, line: Memory, plan: Memory,
    table: Memory,
) -> None:  # fmt: skip
    """The transpose of `fold`, over n."""
    n, k_max, pack = plan[0], plan[1], 2 * code.width
    source, target = Packs(code, line), Packs(code, real, imag)
    factors = code.shifted(table, 2 * (sine + 2) * (k_max + 1))
    target[rows[0]] = source[0] * (factors[0] * 2)
    for k in code.loop(1, k_max + 1):
        here, there = source[k * pack], source[(n - k) * pack]
        target[rows[k]] = (here + there) * factors[2 * k] + (there - here) * 1j * factors[2 * k + 1]


def to_points(code: Llvm, line: Memory, plan: Memory, table: Memory) -> None:
    """Decimation in frequency."""
    for index in code.loop(0, plan[2]):
        _pass(code, +1, line, table, code.shifted(plan, 4 * index + 3))


def to_modes(code: Llvm, line: Memory, plan: Memory, table: Memory) -> None:
    """Decimation in time. It undoes `to_points`, but for a factor n."""
    count = plan[2]
    for index in code.loop(0, count):
        _pass(code, -1, line, table, code.shifted(plan, 4 * (count - index) - 1))


def transposed(code: Llvm, square: Sequence[Value]) -> list[Value]:
    """Swaps the off-diagonal blocks of size 1, then 2, and so on."""
    rows, size, width = list(square), 1, code.width
    while size < width:
        upper = [j + width - size if j & size else j for j in range(width)]
        lower = [pick + size for pick in upper]
        rows = [
            code.shuffle(rows[i & ~size], rows[i | size], lower if i & size else upper)
            for i in range(width)
        ]
        size *= 2
    return rows


def _pass(code: Llvm, sign: int, line: Memory, table: Memory, sizes: Memory) -> None:
    """Each group has `span` butterflies, whose entries lie `span` packs apart."""
    pack = 2 * code.width
    for radix in code.cases(sizes[0], RADICES):
        groups, span, turns = sizes[1], sizes[2], code.shifted(table, sizes[3])
        for group in code.loop(0, groups):
            start = code.shifted(line, span * (radix * pack) * group)
            _butterfly(code, sign, radix, start, span * pack, None)
            for j in code.loop(1, span):
                own = code.opaque(code.shifted(turns, j * (2 * radix)))
                _butterfly(code, sign, radix, code.shifted(start, j * pack), span * pack, own)


def _butterfly(
    code: Llvm, sign: int, radix: int, start: Memory, stride: Value, turns: Memory | None
) -> None:
    """With sign +1, a transform and then a turn of all entries but the first. With -1, back."""
    places = [code.opaque(start)]
    while len(places) < radix:
        places.append(code.opaque(code.shifted(places[-1], stride)))

    def turned(k: int, value: Pack, when: bool) -> Pack:
        if turns is None or not k or not when:
            return value
        return value * Pack(turns[2 * k], turns[2 * k + 1] * sign)

    def entry(k: int) -> Pack:
        return turned(k, Packs(code, code.opaque(places[k]))[0], sign < 0)

    for k, value in _dft(entry, range(radix), sign):
        Packs(code, places[k])[0] = turned(k, value, sign > 0)
        code.opaque(places[k])


def _root(k: int, n: int) -> complex:
    """Exact at the quarter turns, which then need no multiplication."""
    return 1j ** (4 * k // n % 4) if 4 * k % n == 0 else cmath.exp(2j * math.pi * k / n)


def _dft(entry: Callable[[int], Pack], picks: range, sign: int) -> Iterator[tuple[int, Pack]]:
    """Each k with y_k = sum_j x_j exp(sign 2 pi i j k / n). To spare registers, an entry is read
    only when it is needed, and a result is given as soon as it is known."""
    n = len(picks)
    if n % 2 == 0:
        even, odd = (dict(_dft(entry, picks[half::2], sign)) for half in (0, 1))
        for k in range(n // 2):
            root = _root(sign * k, n)
            size = max(abs(root.real), abs(root.imag))  # Taken out, so that it fuses with the sum.
            turned = odd[k] * complex(round(root.real / size, 15), round(root.imag / size, 15))
            yield from ((k, even[k] + turned * size), (k + n // 2, even[k] - turned * size))
        return
    x, half = [entry(pick) for pick in picks], range(1, n // 2 + 1)
    sums, differences = ({j: op(x[j], x[-j]) for j in half} for op in (operator.add, operator.sub))
    yield 0, sum(sums.values(), x[0])
    for k in half:
        cosines = sum((sums[j] * _root(j * k, n).real for j in half), x[0])
        first, *rest = (differences[j] * _root(sign * j * k, n).imag for j in half)
        sines = sum(rest, first) * 1j
        yield from ((k, cosines + sines), (n - k, cosines - sines))
