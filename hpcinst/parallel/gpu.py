"""One GPU per rank, through CuPy."""

import functools
import itertools
import math
import socket
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np
from cupy.cuda import cufft

from hpcinst.parallel import cuda
from hpcinst.parallel.device import Array, Device, Operation, in_turn
from hpcinst.parallel.exchange import Exchange
from hpcinst.parallel.gpu_exchange import EXCHANGES, choose_exchange
from hpcinst.parallel.group import Group
from hpcinst.parallel.tracing import Kernel, signature_of


class Gpu(Device):
    name = "gpu"
    xp = cupy
    width = 2

    def __init__(self, group: Group, precision: str, exchange: str) -> None:
        super().__init__(precision)
        self._card = cupy.cuda.Device(group.node.rank % cupy.cuda.runtime.getDeviceCount())
        self._card.use()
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
        double, (n, pitch) = self.precision == "double", lines.shape
        if (n, pitch) not in plans:
            kind, layout = cufft.CUFFT_Z2Z if double else cufft.CUFFT_C2C, ((n,), pitch // 2, 1)
            plans[n, pitch] = cufft.PlanNd((n,), *layout, *layout, kind, pitch // 2, "C", 0, None)
        data = lines.reshape(-1).view(np.complex128 if double else np.complex64)
        direction = cufft.CUFFT_FORWARD if sign < 0 else cufft.CUFFT_INVERSE
        return functools.partial(plans[n, pitch].fft, data, data, direction)

    def recorded(self, operations: Sequence[Operation]) -> Operation:
        """A CUDA graph, from the second call on. The first compiles and loads the kernels."""
        plain, calls = in_turn(operations), itertools.count()

        @functools.cache
        def graph() -> Any:
            with self._second:
                self._second.begin_capture()
                plain()
                return self._second.end_capture()

        return lambda: graph().launch() if next(calls) else plain()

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
        return int(self._card.mem_info[0]) // self._sharers

    def describe(self) -> str:
        model = cupy.cuda.runtime.getDeviceProperties(self._card.id)["name"].decode()
        return f"gpu, {model} at {self._place}"


@functools.cache
def _raw_kernel(source: str) -> Any:
    return cupy.RawKernel(source, "run")
