"""The three ways to exchange device buffers, and the choice between them."""

import ctypes
import os
from typing import Any

import cupy
import cupyx
import numpy as np

from hpcinst.errors import InputError
from hpcinst.parallel.exchange import Blocks, Exchange, messages
from hpcinst.parallel.group import Group


class StagedExchange(Exchange):
    """Through pinned host memory. Works with every MPI."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._pinned: dict[str, np.ndarray] = {}

    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        outgoing, incoming = self._staging("send", send), self._staging("receive", receive)
        for part in _runs(send_blocks):
            send[part].get(out=outgoing[part])
        # This also waits for the last exchange's uploads, before `incoming` is overwritten.
        cupy.cuda.get_current_stream().synchronize()
        self._by_mpi(outgoing, send_blocks, incoming, receive_blocks)
        for part in _runs(receive_blocks):
            receive[part].set(incoming[part])

    def _staging(self, role: str, like: Any) -> np.ndarray:
        if role not in self._pinned or self._pinned[role].nbytes < like.nbytes:
            cupy.cuda.get_current_stream().synchronize()
            self._pinned[role] = cupyx.empty_pinned(max(like.nbytes, 16), np.uint8)
        return self._pinned[role][: like.nbytes].view(like.dtype)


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
    from mpi4py import MPI

    if "CRAY" in MPI.Get_library_version().upper():
        return os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1"
    try:
        return ctypes.CDLL(MPI.__file__).MPIX_Query_cuda_support() == 1
    except (AttributeError, OSError):
        return False


def _runs(blocks: Blocks) -> list[slice]:
    """The non-empty blocks, with neighbours joined, so that there are few copies."""
    runs: list[slice] = []
    for block in filter(None, blocks):
        start = runs.pop().start if runs and runs[-1].stop == block.start else block.start
        runs.append(slice(start, block.stop))
    return runs
