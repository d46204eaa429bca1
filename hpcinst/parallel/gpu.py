"""One GPU per rank, through CuPy."""

import functools
import math
import socket
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from hpcinst.errors import InputError
from hpcinst.parallel import cuda, launcher
from hpcinst.parallel.device import GPU_WIDTH, Array, Device, Operation
from hpcinst.parallel.exchange import Exchange
from hpcinst.parallel.gpu_exchange import EXCHANGES, choose_exchange
from hpcinst.parallel.graphs import Graphs
from hpcinst.parallel.group import Group
from hpcinst.parallel.tracing import Kernel, signature_of

_POOLED = 256  # An array above this part of the card is not taken from CuPy's pool.


def use_card(local_rank: int) -> Any:
    card = cupy.cuda.Device(local_rank % cupy.cuda.runtime.getDeviceCount())
    card.use()
    return card


class Gpu(Device):
    name = "gpu"
    xp = cupy
    width = GPU_WIDTH

    def __init__(self, group: Group, precision: str, exchange: str) -> None:
        super().__init__(precision)
        announced, on_node = launcher.local_rank(), group.node.rank
        self._card = use_card(on_node if announced is None else announced)
        if lack := next(filter(None, group.gather_all(_missing_library())), None):
            raise InputError(
                f"device: a library of CUDA does not load ({lack}); load your site's CUDA module, "
                'run pip install ".[cuda12]" or ".[cuda13]" again, or use --device cpu'
            )
        self._largest_pooled = self._card.mem_info[1] // _POOLED
        # Ordinals say nothing when the scheduler shows each rank other cards.
        self._place = f"{socket.gethostname()} {self._card.pci_bus_id}"
        places = group.gather_all(self._place)
        self._sharers = places.count(self._place)
        shared = len(set(places)) < len(places)
        if shared:
            self.warnings.append(
                f"{len(places)} ranks share {len(set(places))} GPU(s), which is slow; "
                "start one rank per GPU"
            )
        self.exchange_name = choose_exchange(exchange, group, shared)
        self._exchanges: dict[Group, Exchange] = {}
        # The default stream would wait for a blocking one, and cannot be captured.
        self._second = cupy.cuda.Stream(non_blocking=True)
        self._graphs = Graphs(self._card, self._second)

    def allocate(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """The pool would keep a large block, and never return it once a small array split it."""
        if math.prod(shape) * np.dtype(dtype).itemsize <= self._largest_pooled:
            return cupy.zeros(shape, dtype)
        cupy.get_default_memory_pool().free_all_blocks()
        try:
            with cupy.cuda.using_allocator(None):
                return cupy.zeros(shape, dtype)
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise MemoryError(f"the card has no room for {shape} numbers: {error}") from None

    def bind(self, kernel: Kernel, extents: tuple[int, ...], *arguments: Any) -> Operation:
        if not all(extents):
            return lambda: None  # CUDA refuses an empty grid.
        leaves: list[Any] = []
        signature = signature_of((extents, *arguments), leaves, self.real)
        # CuPy would pass Python's numbers in other widths than the kernel declares.
        widths = {int: np.int64, float: self.real}
        typed = tuple(widths[type(x)](x) if type(x) in widths else x for x in leaves)
        launch = _raw_kernel(cuda.source_of(kernel, signature[1:], self.real))
        blocks = cuda.blocks_for(math.prod(extents))
        return functools.partial(launch, (blocks,), (cuda.THREADS_PER_BLOCK,), typed)

    def plan_fft(self, lines: Array, sign: int, plans: dict[object, Any]) -> Operation:
        """Unscaled and in place, down the columns, of which each two are one of complex numbers.

        Each of the `plans` holds a work area, so they belong to a problem and go with it.
        """
        from cupy.cuda import cufft

        double, (n, pitch) = self.precision == "double", lines.shape
        if (n, pitch) not in plans:
            kind, layout = cufft.CUFFT_Z2Z if double else cufft.CUFFT_C2C, ((n,), pitch // 2, 1)
            plans[n, pitch] = cufft.PlanNd((n,), *layout, *layout, kind, pitch // 2, "C", 0, None)
        data = lines.reshape(-1).view(np.complex128 if double else np.complex64)
        direction = cufft.CUFFT_FORWARD if sign < 0 else cufft.CUFFT_INVERSE
        return functools.partial(plans[n, pitch].fft, data, data, direction)

    def allow_graphs(self, size: int) -> None:
        self._graphs.allowed = size

    def recorded(self, operations: Sequence[Operation]) -> Operation:
        return self._graphs.replay(operations)

    def overlaps(self, group: Group) -> bool:
        return True

    def beside(self, exchange: Operation, work: Operation) -> None:
        first = cupy.cuda.get_current_stream()
        self._second.wait_event(first.record())
        work()  # It is only queued, so the card has it while MPI holds up the host.
        with self._second:
            exchange()
        first.wait_event(self._second.record())

    def to_host(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def exchange(self, group: Group) -> Exchange:
        if group not in self._exchanges:
            self._exchanges[group] = EXCHANGES[self.exchange_name](group)
        return self._exchanges[group]

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def free_memory(self) -> int:
        cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()  # Uploads leave blocks there.
        return int(self._card.mem_info[0]) // self._sharers

    def describe(self) -> str:
        model = cupy.cuda.runtime.getDeviceProperties(self._card.id)["name"].decode()
        return f"gpu, {model} at {self._place}"


def _missing_library() -> str | None:
    """CuPy loads each on its first use, which may be hours into a run."""
    try:
        from cupy.cuda import cufft  # noqa: F401

        square = cupy.zeros((2, 2)) + 1  # That takes NVRTC, and the product cuBLAS.
        cupy.asnumpy(square @ square)
    except Exception as error:  # CuPy's own errors have no common base.
        return str(error).strip().partition("\n")[0]
    return None


@functools.cache
def _raw_kernel(source: str) -> Any:
    return cupy.RawKernel(source, "run")
