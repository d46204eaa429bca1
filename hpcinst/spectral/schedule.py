"""Prepared operations, so that the time loop only replays them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from hpcinst.parallel.device import Array, Device, Lines, Operation
from hpcinst.parallel.group import even_blocks
from hpcinst.parallel.kernels import Kernel

T = TypeVar("T")


class Lane:
    """The scratch memory, plans and operations of one thread."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._scratch: dict[tuple[Any, ...], Array] = {}
        self._offsets: dict[tuple[Any, ...], Array] = {}
        self._plans: dict[tuple[Any, ...], Operation] = {}

    def scratch(self, name: str, *shape: int) -> Array:
        """A buffer that all tiles of this shape share. What is never written stays zero."""
        if (name, shape) not in self._scratch:
            self._scratch[name, shape] = self.device.zeros(shape, self.device.complex)
        return self._scratch[name, shape]

    def offsets(self, shape: tuple[int, ...], strides: tuple[int, ...]) -> Array:
        """The flat offsets of all entries of a strided array."""
        if (shape, strides) not in self._offsets:
            offsets = np.array(strides) @ np.indices(shape).reshape(len(shape), -1)
            self._offsets[shape, strides] = self.device.from_host(offsets, np.int64)
        return self._offsets[shape, strides]

    def plan(self, n: int, batch: int, source: Lines, target: Lines, sign: int) -> Operation:
        places = [(_address(lines.data), lines.stride, lines.gap) for lines in (source, target)]
        key = (n, batch, sign, *places)
        if key not in self._plans:
            self._plans[key] = self.device.plan_fft(n, batch, source, target, sign)
        return self._plans[key]

    def clear(self) -> None:
        """Restore the zero padding, which planning overwrites."""
        for buffer in self._scratch.values():
            buffer.fill(0)


class Program:
    """Operations in order, each with the part of the time that it counts towards."""

    def __init__(self, lane: Lane) -> None:
        self.lane, self.device = lane, lane.device
        self._operations: list[Operation] = []
        self._parts: list[str] = []

    def add(self, part: str, operation: Operation) -> None:
        self._parts.append(part)
        self._operations.append(operation)

    def fft(self, n: int, batch: int, source: Lines, target: Lines, sign: int) -> None:
        self.add("transforms", self.lane.plan(n, batch, source, target, sign))

    def kernel(self, body: Kernel, rows: range, width: int, *arguments: Any) -> None:
        self.add("kernels", self.device.bind(body, rows, width, *arguments))

    def zero(self, target: Array) -> None:
        self.add("kernels", functools.partial(target.fill, 0))

    def copy(self, target: Array, source: Array) -> None:
        self.add("kernels", functools.partial(target.__setitem__, Ellipsis, source))

    def __call__(self) -> None:
        if self.device.timer.running:
            for part, operation in zip(self._parts, self._operations, strict=True):
                self.device.timer.call(part, operation)
        else:
            for operation in self._operations:
                operation()


def tiles(span: range, length: int) -> list[range]:
    return [span[start : start + length] for start in range(0, len(span), length)]


def shares(work: Sequence[T], threads: int) -> list[Sequence[T]]:
    return [work[block.start : block.stop] for block in even_blocks(len(work), threads)]


def _address(array: Array) -> int:
    return array.ctypes.data if hasattr(array, "ctypes") else array.data.ptr
