"""Kernels as plain Python, which is run once on stand-ins to write down its arithmetic.

A kernel's own loops, tuples and dictionaries cost nothing later: only the operations on the
stand-ins are left, in the language of a `Code`. Arrays, whole numbers and floats among its
arguments, also inside tuples, become stand-ins. Anything else is part of the kernel.
"""

from __future__ import annotations

import abc
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

Kernel = Callable[..., Any]


class Kind(enum.IntEnum):
    """In the order in which one absorbs another."""

    INDEX = 0
    LANES = 1  # An index that stands for as many consecutive ones as a vector has places.
    REAL = 2
    VECTOR = 3


class Value:
    """A number that is known only when the kernel runs. `depth` counts the loops around it."""

    __slots__ = ("code", "depth", "kind", "name")
    __array_ufunc__ = None

    def __init__(self, code: Code, name: str, kind: Kind, depth: int = 0) -> None:
        self.code, self.name, self.kind, self.depth = code, name, kind, depth

    def __add__(self, other: Value | float) -> Value:
        return self if other == 0 else self.code.combine("+", self, other)

    def __sub__(self, other: Value | float) -> Value:
        return self if other == 0 else self.code.combine("-", self, other)

    def __rsub__(self, other: float) -> Value:
        return -self + other

    def __mul__(self, other: Value | float) -> Value:
        return self if other == 1 else -self if other == -1 else self.code.combine("*", self, other)

    def __rtruediv__(self, other: float) -> Value:
        return self.code.combine("/", other, self)

    def __neg__(self) -> Value:
        return self.code.combine("-", 0, self)

    __radd__, __rmul__ = __add__, __mul__


Index = Value | int


class Memory:
    """An array whose last axis is contiguous. Indices are not checked."""

    def __init__(self, pointer: Value, kind: Kind, strides: Sequence[Index] = ()) -> None:
        self.pointer, self.kind, self.strides = pointer, kind, (*strides, 1)

    def offset(self, index: Index | tuple[Index, ...]) -> Value:
        parts = zip(index if isinstance(index, tuple) else (index,), self.strides, strict=True)
        terms = [part * stride for part, stride in parts if part != 0]
        # The terms that change least go first, so that loops can share their sum.
        terms.sort(key=lambda term: getattr(term, "depth", 0))
        return self.pointer.code.convert(sum(terms), Kind.INDEX)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Value:
        offset = self.offset(index)
        kind = Kind.VECTOR if offset.kind == Kind.LANES else self.kind
        return offset.code.define(kind, offset.code.load(self, offset, kind))

    def __setitem__(self, index: Index | tuple[Index, ...], value: Value | float) -> None:
        offset, code = self.offset(index), self.pointer.code
        kind = Kind.VECTOR if offset.kind == Kind.LANES else self.kind
        code.add(code.store(self, offset, code.convert(value, kind)))


class Code(abc.ABC):
    """The text of one function. Equal operations are written once, outside all loops they can."""

    def __init__(self, real: type, width: int) -> None:
        self.real, self.width = real, width
        self._scopes: list[tuple[list[str], dict[str, Value]]] = [([], {})]
        self._names = 0

    def add(self, *lines: str) -> None:
        self._scopes[-1][0].extend(lines)

    def new_name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def define(self, kind: Kind, expression: str, operands: Sequence[Value] | None = None) -> Value:
        """Without `operands` the expression is not pure, and stays where it is."""
        inner = len(self._scopes) - 1
        depth = inner if operands is None else max((v.depth for v in operands), default=0)
        lines, known = self._scopes[depth]
        if operands is None or expression not in known:
            known[expression] = value = Value(self, self.variable(), kind, depth)
            lines.append(self.assignment(value, expression))
        found = known[expression]
        return Value(self, found.name, kind, depth)

    def combine(self, operator: str, left: Value | float, right: Value | float) -> Value:
        kind = max(side.kind for side in (left, right) if isinstance(side, Value))
        operands = self.convert(left, kind), self.convert(right, kind)
        return self.define(kind, self.operation(operator, kind, *operands), operands)

    def convert(self, value: Value | float, kind: Kind) -> Value:
        if not isinstance(value, Value):
            number = int(value) if kind < Kind.REAL else float(self.real(value))
            return Value(self, self.literal(number, kind), kind)
        return self.broadcast(value) if (value.kind, kind) == (Kind.REAL, Kind.VECTOR) else value

    def nested(self) -> Iterator[int]:
        """What is written during its one round goes into a scope of its own."""
        self._scopes.append(([], {}))
        yield len(self._scopes) - 1
        lines, _ = self._scopes.pop()
        self.add(*lines)

    @property
    def body(self) -> str:
        return "\n".join(self._scopes[0][0])

    def stand_in(self, signature: Any) -> Any:
        """For an argument with this `signature_of`."""
        if signature is int or signature is float:
            return self.parameter(Kind.INDEX if signature is int else Kind.REAL)
        if not isinstance(signature, tuple):
            return signature
        kind, *parts = signature
        if kind is Memory:
            entries, ndim = parts
            pointer = self.parameter(entries, pointer=True)
            return Memory(pointer, entries, [self.parameter(Kind.INDEX) for _ in range(ndim - 1)])
        items = [self.stand_in(part) for part in parts]
        return tuple(items) if kind is tuple else kind(*items)

    def variable(self) -> str:
        return self.new_name()

    def broadcast(self, value: Value) -> Value:
        return value

    @abc.abstractmethod
    def parameter(self, kind: Kind, pointer: bool = False) -> Value: ...

    @abc.abstractmethod
    def literal(self, number: float, kind: Kind) -> str: ...

    @abc.abstractmethod
    def assignment(self, value: Value, expression: str) -> str: ...

    @abc.abstractmethod
    def operation(self, operator: str, kind: Kind, left: Value, right: Value) -> str: ...

    @abc.abstractmethod
    def load(self, memory: Memory, offset: Value, kind: Kind) -> str: ...

    @abc.abstractmethod
    def store(self, memory: Memory, offset: Value, value: Value) -> str: ...


class Flattened:
    """An argument that many launches share, taken apart once."""

    __slots__ = ("_argument", "signature", "table")

    def __init__(self, signature: Any, table: bytes, argument: Any) -> None:
        self.signature, self.table = signature, table
        self._argument = argument  # The table holds only the addresses of its arrays.


def signature_of(arguments: tuple[Any, ...], leaves: list[Any], real: type) -> tuple[Any, ...]:
    """What a kernel is compiled for. Its numbers, arrays and strides are added to `leaves`."""
    signature: list[Any] = [type(arguments)]
    for part in arguments:
        if (kind := type(part)) is Flattened:
            leaves.append(part.table)
            part = part.signature
        elif kind is int or kind is float:
            leaves.append(part)
            part = kind
        elif isinstance(part, tuple):
            part = signature_of(part, leaves, real)
        elif hasattr(part, "strides"):
            memory, strides, is_dense = _layout(part.dtype, part.strides, real)
            if not is_dense and part.size and part.shape[-1] > 1:
                raise TypeError(f"a kernel cannot take the strides {part.strides}")
            leaves += part, *strides
            part = memory
        signature.append(part)
    return tuple(signature)


@functools.lru_cache(4096)
def _layout(dtype: np.dtype, strides: tuple[int, ...], real: type) -> tuple[Any, list[int], bool]:
    """An array's signature, its outer strides in entries, and whether its last axis is dense."""
    if dtype not in (real, np.int64):
        raise TypeError(f"a kernel cannot take {dtype}")
    memory = Memory, Kind.REAL if dtype == real else Kind.INDEX, len(strides)
    return memory, [s // dtype.itemsize for s in strides[:-1]], strides[-1] == dtype.itemsize
