"""Arithmetic on whole vector registers, for loops that Numba compiles.

A `vector_formula` is run once, at compile time, on stand-ins for its arguments. Each operation
on a stand-in emits its instruction, so the formula's own loops and branches cost nothing later.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

_FEATURES = numba.config.CPU_FEATURES
WIDEST = 8
WIDTH = WIDEST if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 4
PACK = 2 * WIDTH  # The reals in a pack.
_FLAGS = ("contract", "nsz")
_INT32 = ir.IntType(32)


@dataclass(frozen=True)
class Integer:
    builder: Any
    value: Any

    def _other(self, other: Integer | int) -> Any:
        return other.value if isinstance(other, Integer) else self.value.type(other)

    def __add__(self, other: Integer | int) -> Integer:
        return Integer(self.builder, self.builder.add(self.value, self._other(other)))

    def __mul__(self, other: Integer | int) -> Integer:
        return Integer(self.builder, self.builder.mul(self.value, self._other(other)))

    def count(self, start: int = 0) -> Iterator[Integer]:
        """The loop's body is compiled once, and runs for each number from `start` to below this."""
        with cgutils.for_range(self.builder, self.value, self._other(start)) as loop:
            yield Integer(self.builder, loop.index)

    def cases(self, options: Iterable[int]) -> Iterator[int]:
        """The loop's body is compiled for each option, and runs for the one that this equals."""
        for option in options:
            equal = self.builder.icmp_signed("==", self.value, self._other(option))
            with self.builder.if_then(equal):
                yield option


@dataclass(frozen=True)
class Vector:
    """WIDTH reals."""

    builder: Any
    value: Any

    def _emit(self, operation: str, other: Vector | float) -> Vector:
        value = other.value if isinstance(other, Vector) else self.value.type([other] * WIDTH)
        return Vector(
            self.builder, getattr(self.builder, operation)(self.value, value, flags=_FLAGS)
        )

    def __add__(self, other: Vector) -> Vector:
        return self._emit("fadd", other)

    def __sub__(self, other: Vector) -> Vector:
        return self._emit("fsub", other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self._emit("fmul", other)

    __rmul__ = __mul__

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value, flags=_FLAGS))

    def shuffle(self, other: Vector, picks: Iterable[int]) -> Vector:
        """Entries of this vector and then the other, counted through both."""
        mask = ir.VectorType(_INT32, WIDTH)(list(picks))
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))


@dataclass(frozen=True)
class Pack:
    """WIDTH complex numbers."""

    real: Vector
    imag: Vector

    def __add__(self, other: Pack) -> Pack:
        return Pack(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Pack) -> Pack:
        return Pack(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Pack | Vector | complex) -> Pack:
        real, imag = self.real, self.imag
        if isinstance(other, Vector) or other.imag == 0:
            factor = other if isinstance(other, Vector) else other.real
            return Pack(real * factor, imag * factor)
        if other.real == 0:
            return Pack(-imag, real) * other.imag
        return Pack(real * other.real - imag * other.imag, real * other.imag + imag * other.real)

    def conjugate(self) -> Pack:
        return Pack(self.real, -self.imag)


@dataclass(frozen=True)
class Memory:
    """A contiguous array, real or complex. Offsets count reals, and are not checked.

    `memory[offset]` is a pack that lies there as its real parts and then its imaginary parts.
    """

    builder: Any
    pointer: Any
    real: Any

    def _at(self, offset: Integer, kind: Any) -> Any:
        return self.builder.bitcast(
            self.builder.gep(self.pointer, [offset.value]), kind.as_pointer()
        )

    def load(self, offset: Integer) -> Vector:
        pointer = self._at(offset, ir.VectorType(self.real, WIDTH))
        return Vector(self.builder, self.builder.load(pointer, align=4))

    def store(self, offset: Integer, vector: Vector) -> None:
        self.builder.store(vector.value, self._at(offset, vector.value.type), align=4)

    def __getitem__(self, offset: Integer) -> Pack:
        return Pack(self.load(offset), self.load(offset + WIDTH))

    def __setitem__(self, offset: Integer, pack: Pack) -> None:
        self.store(offset, pack.real)
        self.store(offset + WIDTH, pack.imag)

    def clear(self, offset: Integer) -> None:
        zero = Vector(self.builder, ir.VectorType(self.real, WIDTH)(None))
        self[offset] = Pack(zero, zero)

    def prefetch(self, offset: Integer) -> None:
        """Into the second-level cache. The offset may lie outside the array."""
        pointer = self._at(offset, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])

    def repeated(self, offset: Integer) -> Pack:
        """The complex number there, in every place of a pack."""
        parts = (self.builder.load(self._at(offset + part, self.real)) for part in (0, 1))
        return Pack(*(_broadcast(self.builder, part) for part in parts))


def separate(pack: Pack) -> Pack:
    """What was loaded from an ordinary complex array, as real and imaginary parts."""
    return Pack(*(pack.real.shuffle(pack.imag, range(part, PACK, 2)) for part in (0, 1)))


def interleave(pack: Pack) -> Pack:
    """The inverse of `separate`."""
    order = [index // 2 + index % 2 * WIDTH for index in range(PACK)]
    return Pack(*(pack.real.shuffle(pack.imag, half) for half in (order[:WIDTH], order[WIDTH:])))


def transposed(square: Sequence[Vector]) -> list[Vector]:
    """Swaps the off-diagonal blocks of size 1, then 2, and so on."""
    rows, size = list(square), 1
    while size < WIDTH:
        upper = [j + WIDTH - size if j & size else j for j in range(WIDTH)]
        lower = [pick + size for pick in upper]
        rows = [
            rows[i & ~size].shuffle(rows[i | size], lower if i & size else upper)
            for i in range(WIDTH)
        ]
        size *= 2
    return rows


def _broadcast(builder: Any, scalar: Any) -> Vector:
    empty = ir.VectorType(scalar.type, WIDTH)(None)
    first = Vector(builder, builder.insert_element(empty, scalar, _INT32(0)))
    return first.shuffle(first, [0] * WIDTH)


def _stand_in(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        real = context.get_value_type(getattr(kind.dtype, "underlying_float", kind.dtype))
        data = context.make_array(kind)(context, builder, value).data
        return Memory(builder, builder.bitcast(data, real.as_pointer()), real)
    if isinstance(kind, types.Function):
        return kind.typing_key
    if isinstance(kind, types.Float):
        return _broadcast(builder, value)
    return Integer(builder, context.cast(builder, value, kind, types.int64))


def vector_formula(function: Callable[..., None]) -> Callable[..., None]:
    """Called from compiled code, it gets a `Memory` for an array, a `Vector` for a float, an
    `Integer` for an integer or truth value, and a formula as it is."""

    def typed(_: Any, *kinds: Any) -> tuple[Any, Any]:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(kinds, cgutils.unpack_tuple(builder, values[0]), strict=True)
            function(*(_stand_in(context, builder, *pair) for pair in pairs))
            return context.get_dummy_value()

        return types.none(types.StarArgTuple.from_types(kinds)), emit

    typed.__name__ = function.__name__
    return intrinsic(typed)
