"""One GPU per rank, through CuPy."""

import functools
import socket
import warnings
from typing import Any

import cupy
import numpy as np
from cupy.cuda import cufft

from hpcinst.parallel.device import GPU_TILE, Array, Device, Lines, Operation
from hpcinst.parallel.exchange import Exchange
from hpcinst.parallel.gpu_exchange import EXCHANGES, choose_exchange
from hpcinst.parallel.gpu_kernels import gpu_loop
from hpcinst.parallel.group import Group
from hpcinst.parallel.kernels import Kernel

_THREADS_PER_BLOCK = 128

warnings.filterwarnings("ignore", "cupyx.jit.rawkernel is experimental", FutureWarning)
warnings.filterwarnings("ignore", "Decorator formula may not", RuntimeWarning)


class Gpu(Device):
    name = "gpu"
    xp = cupy
    tile = GPU_TILE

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
        self._plans: dict[tuple[int, ...], Any] = {}

    def bind(self, body: Kernel, rows: range, width: int, *arguments: Any) -> Operation:
        count = len(rows) * width
        if count == 0:
            return lambda: None  # CUDA refuses an empty grid.
        typed = tuple(map(self._typed, (rows.start, count, width, *arguments)))
        blocks = -(-count // _THREADS_PER_BLOCK)
        return functools.partial(gpu_loop(body), (blocks,), (_THREADS_PER_BLOCK,), typed)

    def _typed(self, argument: Any) -> Any:
        """CuPy would pass Python's numbers in 32 bits."""
        if type(argument) is int:
            return np.int64(argument)
        return np.float64(argument) if type(argument) is float else argument

    def plan_fft(self, n: int, batch: int, source: Lines, target: Lines, sign: int) -> Operation:
        key = n, batch, source.stride, source.gap, target.stride, target.gap
        if key not in self._plans:
            kind = cufft.CUFFT_Z2Z if self.precision == "double" else cufft.CUFFT_C2C
            layout = (n,), source.stride, source.gap, (n,), target.stride, target.gap
            self._plans[key] = cufft.PlanNd((n,), *layout, kind, batch, "C", 0, None)
        direction = cufft.CUFFT_FORWARD if sign < 0 else cufft.CUFFT_INVERSE
        return functools.partial(self._plans[key].fft, source.data, target.data, direction)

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
