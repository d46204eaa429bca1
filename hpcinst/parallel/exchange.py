"""All-to-all exchanges of flat buffers, behind one interface."""

import abc
import itertools
from collections.abc import Sequence
from typing import Any

from hpcinst.parallel.group import Group

Blocks = Sequence[range]  # For each rank, a part of a flat buffer.


def consecutive(lengths: Sequence[int]) -> list[range]:
    """Blocks of these lengths, laid end to end."""
    edges = itertools.accumulate(map(int, lengths), initial=0)
    return [range(*pair) for pair in itertools.pairwise(edges)]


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

    def _alltoall(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        def message(buffer: Any, blocks: Blocks) -> list[Any]:
            return [buffer, ([len(block) for block in blocks], [block.start for block in blocks])]

        self.group.comm.Alltoallv(message(send, send_blocks), message(receive, receive_blocks))

    @abc.abstractmethod
    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        """Move the blocks that belong to other ranks."""


class HostExchange(Exchange):
    def _transfer(
        self, send: Any, send_blocks: Blocks, receive: Any, receive_blocks: Blocks
    ) -> None:
        self._alltoall(send, send_blocks, receive, receive_blocks)
