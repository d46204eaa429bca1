"""The device: where arrays live, and what runs kernels and transforms on them."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
import pyfftw

from hpcinst.parallel import fftw, machine
from hpcinst.parallel.exchange import Exchange, HostExchange
from hpcinst.parallel.group import Group
from hpcinst.parallel.kernels import Kernel, cpu_loop
from hpcinst.parallel.timing import Timer

Array = Any  # A NumPy or a CuPy array.
Operation = Callable[[], Any]
CPU_TILE = 8192  # A few fields of this size stay in a core's second-level cache.
GPU_TILE = 2**21  # Enough to fill a GPU, and still a small part of its memory.


class Lines(NamedTuple):
    """A batch of lines in a flat buffer: entry i of line b is `data[i * stride + b * gap]`."""

    data: Array
    stride: int
    gap: int


class Device(abc.ABC):
    """Fields use `real` and `complex`; controls and sums are double on every device."""

    name: str
    xp: Any
    tile: int  # The complex numbers of one field that a transform handles at a time.
    cache = math.inf  # The most complex numbers over which a transform's stride costs nothing.
    threads = 1
    fuses = False  # Whether it runs the transforms that are written for vector registers.
    shares = False  # Whether the ranks of a node may work in each other's memory.
    exchange_name: str

    def __init__(self, precision: str) -> None:
        self.precision = precision
        self.real: Any = np.float64 if precision == "double" else np.float32
        self.complex: Any = np.complex128 if precision == "double" else np.complex64
        self.timer = Timer()
        self.warnings: list[str] = []

    def zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array:
        return self.xp.zeros(shape, dtype)

    def from_host(self, values: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(np.ascontiguousarray(values, dtype))

    def launch(self, body: Kernel, rows: range, width: int, *arguments: Any) -> None:
        """Run `body(m, l, *arguments)` for m in `rows` and l < `width`."""
        self.bind(body, rows, width, *arguments)()

    def run_lanes(self, lanes: Sequence[Operation]) -> None:
        """Run independent pieces of work, side by side where there are threads."""
        for lane in lanes:
            lane()

    @abc.abstractmethod
    def bind(self, body: Kernel, rows: range, width: int, *arguments: Any) -> Operation:
        """A kernel launch that can be repeated."""

    @abc.abstractmethod
    def plan_fft(self, n: int, batch: int, source: Lines, target: Lines, sign: int) -> Operation:
        """Unscaled complex transforms, in place or keeping the source. Planning overwrites both."""

    @abc.abstractmethod
    def to_host(self, array: Array) -> np.ndarray: ...

    @abc.abstractmethod
    def exchange(self, group: Group) -> Exchange: ...

    @abc.abstractmethod
    def synchronize(self) -> None: ...

    @abc.abstractmethod
    def free_memory(self) -> int:
        """The bytes that this rank can take."""

    @abc.abstractmethod
    def describe(self) -> str: ...


class Cpu(Device):
    name = "cpu"
    xp = np
    tile = CPU_TILE
    cache = 24 * CPU_TILE
    fuses = True

    def __init__(
        self, precision: str = "double", threads: int = 1, neighbours: int = 1, shares: bool = True
    ) -> None:
        super().__init__(precision)
        self.threads, self.shares = threads, shares
        self.exchange_name = "shared memory where possible" if shares else "mpi"
        self._neighbours = neighbours
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def zeros(self, shape: int | tuple[int, ...], dtype: Any) -> Array:
        return pyfftw.zeros_aligned(shape, dtype, n=64)

    def bind(self, body: Kernel, rows: range, width: int, *arguments: Any) -> Operation:
        loop = cpu_loop(body, self.precision)
        if not loop.dispatcher.overloads:
            loop(0, 0, width, *arguments)  # Compiles, and does nothing.
        return functools.partial(loop.dispatcher, rows.start, rows.stop, width, *arguments)

    def plan_fft(self, n: int, batch: int, source: Lines, target: Lines, sign: int) -> Operation:
        def view(lines: Lines) -> np.ndarray:
            size = lines.data.itemsize
            strides = lines.stride * size, lines.gap * size
            return np.ndarray((n, batch), lines.data.dtype, lines.data, 0, strides)

        return fftw.plan(view(source), view(target), sign)

    def run_lanes(self, lanes: Sequence[Operation]) -> None:
        if self._pool is None or len(lanes) < 2 or self.timer.running:
            super().run_lanes(lanes)
            return
        others = [self._pool.submit(lane) for lane in lanes[1:]]
        try:
            lanes[0]()
        finally:
            wait(others)
        for other in others:
            other.result()

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def exchange(self, group: Group) -> Exchange:
        return HostExchange(group)

    def synchronize(self) -> None:
        """The CPU's work is done when a call returns."""

    def free_memory(self) -> int:
        return machine.free_memory() // self._neighbours

    def describe(self) -> str:
        return f"cpu, {self.threads} thread{'s' * (self.threads > 1)} per rank"
