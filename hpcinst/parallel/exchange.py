"""All-to-all exchanges of flat buffers, behind one interface."""

import abc
import itertools
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcinst.parallel.group import Group

Blocks = Sequence[range]  # For each rank, a part of a flat buffer.
LONGEST_MESSAGE = 2**27  # Numbers. Many MPI libraries count in 32 bits, some even the bytes.
BESIDE = "hpcinst exchange"  # The name of the thread that exchanges while another computes.
_SECONDS_BETWEEN_LOOKS = 2e-4


def consecutive(lengths: Sequence[int]) -> list[range]:
    """Blocks of these lengths, laid end to end."""
    edges = itertools.accumulate(map(int, lengths), initial=0)
    return [range(*pair) for pair in itertools.pairwise(edges)]


def messages(blocks: Blocks, first: int) -> Iterator[tuple[int, slice]]:
    """The peer and the part of each. Each rank begins with another peer, so none is swamped."""
    for peer in (*range(first, len(blocks)), *range(first)):
        for start in blocks[peer][::LONGEST_MESSAGE]:
            yield peer, slice(start, min(start + LONGEST_MESSAGE, blocks[peer].stop))


class Exchange(abc.ABC):
    def __init__(self, group: Group) -> None:
        self.group = group

    def __call__(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        """Send block r of `send` to rank r, and fill block r of `receive` from rank r."""
        for buffer in (send, receive):
            # MPI would send any other layout in memory order, with no error.
            if buffer.ndim != 1 or not buffer.flags.c_contiguous:
                raise ValueError("exchange buffers must be flat and contiguous")
        own, kept = send_blocks[self.group.rank], receive_blocks[self.group.rank]
        if own:
            receive[kept.start : kept.stop] = send[own.start : own.stop]
        if self.group.size > 1:
            self._transfer(send, self._remote(send_blocks), receive, self._remote(receive_blocks))

    def _remote(self, blocks: Blocks) -> Blocks:
        return [range(0) if rank == self.group.rank else b for rank, b in enumerate(blocks)]

    def _by_mpi(self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks) -> None:
        """In single messages, which need no displacements."""
        from mpi4py import MPI

        comm, rank = self.group.comm, self.group.rank
        requests = [
            comm.Irecv(receive[part], peer) for peer, part in messages(receive_blocks, rank)
        ]
        requests += [comm.Isend(send[part], peer) for peer, part in messages(send_blocks, rank)]
        # MPI waits by spinning, which would take the core from the work that this runs beside.
        while threading.current_thread().name.startswith(BESIDE) and not MPI.Request.Testall(
            requests
        ):
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        MPI.Request.Waitall(requests)

    @abc.abstractmethod
    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        """Move the blocks that belong to other ranks."""


class HostExchange(Exchange):
    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        self._by_mpi(send, send_blocks, receive, receive_blocks)


class SingleExchange(Exchange):
    """Another exchange, with the numbers rounded to single precision on the way."""

    def __init__(self, wide: Exchange, xp: Any) -> None:
        super().__init__(wide.group)
        self._wide, self._xp, self._buffer = wide, xp, xp.zeros(0, np.float32)

    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        packed = consecutive([len(block) for block in (*send_blocks, *receive_blocks)])
        if self._buffer.size < packed[-1].stop:
            self._buffer = self._xp.empty(packed[-1].stop, np.float32)
        buffer, outgoing, incoming = (
            self._buffer,
            packed[: self.group.size],
            packed[self.group.size :],
        )
        with np.errstate(over="ignore", invalid="ignore"):  # A blow-up is found later.
            _copy(send, send_blocks, buffer, outgoing)
            self._wide(buffer, outgoing, buffer, incoming)
            _copy(buffer, incoming, receive, receive_blocks)


def _copy(source: Any, blocks: Blocks, target: Any, places: Blocks) -> None:
    for block, place in zip(blocks, places, strict=True):
        if block:
            target[place.start : place.stop] = source[block.start : block.stop]
