"""The device: where arrays live, and what runs kernels on them."""

from __future__ import annotations

import abc
import copy
import functools
import math
import os
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hpcinst.parallel import llvm, machine
from hpcinst.parallel.exchange import BESIDE, Exchange, HostExchange
from hpcinst.parallel.group import Group
from hpcinst.parallel.timing import Timer
from hpcinst.parallel.tracing import Kernel

Array: TypeAlias = NDArray[Any]  # On the device. CuPy's arrays have the same interface.
Operation = Callable[[], Any]
_CACHE_LINE = 64
GPU_WIDTH = 2  # Two neighbours are the real and the imaginary part of one line for cuFFT.


def in_turn(operations: Sequence[Operation]) -> Operation:
    def run() -> None:
        for operation in operations:
            operation()

    return run


class Device(abc.ABC):
    """Fields are `real`; controls and sums are double on every device."""

    name: str
    xp: Any
    width: int  # The last axis of a field is padded to a multiple of this.
    threads = 1
    shares = False  # Whether the ranks of a node may work in each other's memory.
    exchange_name: str

    def __init__(self, precision: str) -> None:
        self.precision = precision
        self.real: Any = np.float64 if precision == "double" else np.float32
        self.timer = Timer()
        self.warnings: list[str] = []

    @functools.cached_property
    def in_single(self) -> Device:
        """The same device, with fields in single precision."""
        twin = copy.copy(self)
        twin.precision, twin.real = "single", np.float32
        return twin

    def zeros(self, *shape: int) -> Array:
        return self.allocate(shape, self.real)

    @abc.abstractmethod
    def allocate(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Zeros that may be large, and are kept for long."""

    def allow_graphs(self, size: int) -> None:  # noqa: B027
        """`recorded` may take so many bytes."""

    def from_host(self, values: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(np.ascontiguousarray(values, dtype))

    def flattened(self, argument: Any) -> Any:
        """In place of an argument that several launches share. It may be quicker to bind."""
        return argument

    def recorded(self, operations: Sequence[Operation]) -> Operation:
        """For operations that only launch work on fixed arrays."""
        return in_turn(operations)

    @abc.abstractmethod
    def overlaps(self, group: Group) -> bool:
        """Whether to hide this group's exchanges behind work. All its ranks say the same."""

    @abc.abstractmethod
    def beside(self, exchange: Operation, work: Operation) -> None:
        """Both at once, after all that came before, and before all that follows."""

    @abc.abstractmethod
    def bind(self, kernel: Kernel, extents: tuple[int, ...], *arguments: Any) -> Operation:
        """A launch of `kernel(index, *arguments)` for every index, in any order, to be repeated."""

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


def vector_width(precision: str) -> int:
    """The reals in a vector register of this processor."""
    return 8 if precision == "single" or "+avx512f" in llvm.processor()[1] else 4


class Cpu(Device):
    name = "cpu"
    xp = np

    def __init__(
        self, precision: str = "double", threads: int = 1, neighbours: int = 1, shares: bool = True
    ) -> None:
        super().__init__(precision)
        self.threads, self.shares, self.width = threads, shares, vector_width(precision)
        self.exchange_name = "shared memory where possible" if shares else "mpi"
        self._neighbours = neighbours
        self._make_pools()
        _cpus.add(self)

    @functools.cached_property
    def in_single(self) -> Device:
        return Cpu("single", self.threads, self._neighbours, self.shares)

    def _make_pools(self) -> None:
        """Their threads start on first use."""
        self._pool = ThreadPoolExecutor(max(1, self.threads - 1))
        self._courier = ThreadPoolExecutor(1, BESIDE)

    def allocate(self, shape: tuple[int, ...], dtype: Any) -> Array:
        size = math.prod(shape)
        spare = np.zeros(size + _CACHE_LINE, dtype)
        return spare[-spare.ctypes.data % _CACHE_LINE // spare.itemsize :][:size].reshape(shape)

    def flattened(self, argument: Any) -> Any:
        return llvm.flattened(argument, self.real)

    def bind(self, kernel: Kernel, extents: tuple[int, ...], *arguments: Any) -> Operation:
        return self.bind_routine(_every_index, kernel, extents, arguments)

    def bind_routine(self, routine: Kernel, *arguments: Any) -> Operation:
        """`routine(code, *arguments)` has loops of its own, and may use vectors."""
        return llvm.bind(routine, self.real, self.width, arguments)

    def side_by_side(self, lanes: Sequence[Operation]) -> Operation:
        """Independent pieces of work, one for each thread."""
        if self.threads == 1 or len(lanes) == 1:
            return lanes[0]

        def run() -> None:
            others = [self._pool.submit(lane) for lane in lanes[1:]]
            lanes[0]()
            wait(others)

        return run

    def overlaps(self, group: Group) -> bool:
        return group.node.size < group.size and group.allows_threads

    def beside(self, exchange: Operation, work: Operation) -> None:
        under_way = self._courier.submit(exchange)
        work()
        under_way.result()

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def exchange(self, group: Group) -> Exchange:
        return HostExchange(group)

    def synchronize(self) -> None:
        """The CPU's work is done when a call returns."""

    def free_memory(self) -> int:
        return machine.free_memory(self._neighbours)

    def describe(self) -> str:
        return f"cpu, {self.threads} thread{'s' * (self.threads > 1)} per rank"


def _renew_pools() -> None:
    """A forked child inherits the pools without their threads, and would wait for them forever."""
    for cpu in _cpus:
        cpu._make_pools()


_cpus: weakref.WeakSet[Cpu] = weakref.WeakSet()
os.register_at_fork(after_in_child=_renew_pools)


def _every_index(
    code: llvm.Llvm, kernel: Kernel, extents: tuple[Any, ...], arguments: Any, *index: Any
) -> None:
    if len(index) == len(extents):
        kernel(index, *arguments)
        return
    for position in code.loop(0, extents[len(index)]):
        _every_index(code, kernel, extents, arguments, *index, position)
