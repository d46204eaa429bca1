"""The three ways to exchange device buffers, and the choice between them."""

import ctypes
import os
from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np

from hpcinst.errors import InputError
from hpcinst.parallel import launcher
from hpcinst.parallel.exchange import Blocks, Exchange, consecutive, messages
from hpcinst.parallel.group import Group


class StagedExchange(Exchange):
    """Through pinned host memory. Works with every MPI."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._pinned: dict[str, np.ndarray] = {}

    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        outgoing, incoming = (
            self._staging(role, sum(map(len, blocks)), send.dtype)
            for role, blocks in (("send", send_blocks), ("receive", receive_blocks))
        )
        for part, packed in _runs(send_blocks):
            send[part].get(out=outgoing[packed])
        # This also waits for the last exchange's uploads, before `incoming` is overwritten.
        cupy.cuda.get_current_stream().synchronize()
        self._by_mpi(outgoing, _packed(send_blocks), incoming, _packed(receive_blocks))
        for part, packed in _runs(receive_blocks):
            receive[part].set(incoming[packed])

    def _staging(self, role: str, count: int, dtype: np.dtype) -> np.ndarray:
        """Not from CuPy's pool, which rounds up to a power of two and keeps what is outgrown."""
        size = max(count, 1) * dtype.itemsize
        if role not in self._pinned or self._pinned[role].nbytes < size:
            cupy.cuda.get_current_stream().synchronize()
            self._pinned.pop(role, None)
            memory = cupy.cuda.PinnedMemoryPointer(cupy.cuda.PinnedMemory(size), 0)
            self._pinned[role] = np.frombuffer(memory, np.uint8, size)
        return self._pinned[role][:size].view(dtype)


class CudaAwareExchange(Exchange):
    """MPI reads and writes device memory itself."""

    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        cupy.cuda.get_current_stream().synchronize()  # MPI knows nothing of streams.
        self._by_mpi(send, send_blocks, receive, receive_blocks)


class NcclExchange(Exchange):
    """Grouped sends and receives on the current stream."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        from cupy.cuda import nccl

        self._nccl = nccl
        if group.size > 1:
            identity = group.broadcast(nccl.get_unique_id() if group.is_root else None)
            self._comm = nccl.NcclCommunicator(group.size, identity, group.rank)

    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        stream = cupy.cuda.get_current_stream().ptr
        kind = self._nccl.NCCL_FLOAT64 if send.itemsize == 8 else self._nccl.NCCL_FLOAT32
        self._nccl.groupStart()
        for post, buffer, blocks in (
            (self._comm.send, send, send_blocks),
            (self._comm.recv, receive, receive_blocks),
        ):
            for peer, part in messages(blocks, self.group.rank):
                post(buffer[part].data.ptr, part.stop - part.start, kind, peer, stream)
        self._nccl.groupEnd()


EXCHANGES: dict[str, type[Exchange]] = {
    "staged": StagedExchange,
    "cuda-aware": CudaAwareExchange,
    "nccl": NcclExchange,
}


def choose_exchange(requested: str, group: Group, gpus_shared: bool) -> str:
    """All ranks agree on one. Only an MPI that says so is trusted with device memory."""
    if group.size == 1:
        return "staged"
    if requested == "auto":
        return "cuda-aware" if all(group.gather_all(_mpi_is_cuda_aware())) else "staged"
    if requested == "nccl" and gpus_shared:
        raise InputError("exchange: NCCL needs a GPU for each rank; use fewer ranks, or staged")
    if requested == "nccl" and not all(group.gather_all(_nccl_loads())):
        raise InputError("exchange: NCCL does not load; install the nccl library, or use staged")
    return requested


def _nccl_loads() -> bool:
    try:
        from cupy.cuda import nccl
    except ImportError:
        return False
    return bool(nccl.available)


def _mpi_is_cuda_aware() -> bool:
    """A wrong yes ends in a segmentation fault, and a wrong no only costs time."""
    from mpi4py import MPI

    if "CRAY" in MPI.Get_library_version().upper():
        return launcher.asks_cray_for_gpus(MPI)
    vendor, version = MPI.get_vendor()
    if vendor == "Open MPI" and version < (5,):  # Its answer was fixed when it was compiled.
        return False
    # No MPI asks UCX, which may have been built without CUDA, or be told not to use it.
    if launcher.has_loaded("libucp.") is not False and not _ucx_uses_cuda():
        return False
    return _says_it_is_cuda_aware(MPI.__file__)


def _ucx_uses_cuda() -> bool:
    chosen = os.environ.get("UCX_TLS", "all")
    is_listed = "cuda" in chosen or "all" in chosen
    return bool(launcher.has_loaded("libuct_cuda")) and is_listed != chosen.startswith("^")


def _says_it_is_cuda_aware(library: str) -> bool:
    try:
        return ctypes.CDLL(library).MPIX_Query_cuda_support() == 1
    except (AttributeError, OSError):
        return False


def _packed(blocks: Blocks) -> Blocks:
    return consecutive([len(block) for block in blocks])


def _runs(blocks: Blocks) -> Iterator[tuple[slice, slice]]:
    """Each block and its packed place, with neighbours joined, so that there are few copies."""
    runs: list[range] = []
    for block in filter(None, blocks):
        start = runs.pop().start if runs and runs[-1].stop == block.start else block.start
        runs.append(range(start, block.stop))
    for run, packed in zip(runs, _packed(runs), strict=True):
        yield slice(run.start, run.stop), slice(packed.start, packed.stop)
