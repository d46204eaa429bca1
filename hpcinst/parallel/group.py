"""A group of ranks. One process is a group too, and needs no MPI."""

from __future__ import annotations

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from hpcinst.errors import HpcinstError, InputError

T = TypeVar("T")
_NAP = 1e-5  # Seconds. Any sleep hands the processor on.


def even_blocks(count: int, parts: int) -> list[range]:
    """Cut range(count) into consecutive blocks whose lengths differ by at most one."""
    length, longer = divmod(count, parts)
    edges = [part * length + min(part, longer) for part in range(parts + 1)]
    return [range(*pair) for pair in itertools.pairwise(edges)]


class Group:
    """Ranks that work together. Every method is collective."""

    # Whether some node has more ranks than processors. It is alike on all ranks of the world.
    crowded = False

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.Get_rank() if comm else 0
        self.size: int = comm.Get_size() if comm else 1
        # MPI has few communicators to give, so each one is made once.
        self._grids: dict[tuple[int, int], tuple[Group, Group]] = {}
        self._teams: dict[int, Group] = {}

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, values: Any) -> Any:
        """Sum host values in double precision. Every rank gets the same bits."""
        local = np.array(values, dtype=np.float64, order="C")
        if self.size > 1:
            total = np.empty_like(local)
            self._await(self.comm.Reduce, self.comm.Ireduce, local, total)
            self._await(self.comm.Bcast, self.comm.Ibcast, total)
            local = total
        return local if local.ndim else float(local)

    def wait_for_all(self) -> None:
        if self.size > 1:
            self._await(self.comm.Barrier, self.comm.Ibarrier)

    def _await(self, block: Callable[..., None], start: Callable[..., Any], *buffers: Any) -> None:
        """On a crowded node, MPI's own wait spins for a time slice and keeps the others away."""
        if not self.crowded:
            return block(*buffers)
        request = start(*buffers)
        while not request.Test():
            time.sleep(_NAP)

    def gather_all(self, value: T) -> list[T]:
        return self.comm.allgather(value) if self.size > 1 else [value]

    def deal(self, values: list[T]) -> list[T]:
        """Send value r to rank r, and get one from each rank."""
        return self._large_messages.alltoall(values) if self.size > 1 else values

    def gather(self, value: T) -> list[T]:
        """All values on the first rank, and none elsewhere."""
        return (self._large_messages.gather(value) or []) if self.size > 1 else [value]

    def scatter(self, values: list[T] | None) -> T:
        """Rank r gets value r of the first rank."""
        return self._large_messages.scatter(values) if self.size > 1 else (values or [])[0]

    def require_same(self, values: dict[str, Any], remedy: str) -> None:
        """Ranks that differ in any of these would wait for each other for ever."""
        first = self.broadcast(values)
        own = next((name for name in first | values if first.get(name) != values.get(name)), None)
        for rank, name in enumerate(self.gather_all(own)):
            if name is not None:
                raise InputError(f"{name}: rank {rank} has another than the first rank; {remedy}")

    def broadcast(self, value: T, source: int = 0) -> T:
        return self._large_messages.bcast(value, source) if self.size > 1 else value

    def on_root(self, task: Callable[[], T]) -> T:
        """Run a task on the first rank; all ranks get its value, or raise its error."""
        if self.size == 1:
            return task()
        outcome: Any = None
        if self.is_root:
            try:
                outcome = task()
            except HpcinstError as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, HpcinstError):
            raise outcome
        return outcome

    def stream_to_root(self, value: T) -> Iterator[T]:
        """Yield each rank's value on the first rank, one at a time, and nothing elsewhere."""
        if not self.is_root:
            # Waiting for a request keeps unreceived blocks from piling up on the root.
            self.comm.recv(source=0)
            self._large_messages.send(value, dest=0)
            return
        yield value
        for rank in range(1, self.size):
            self.comm.send(None, dest=rank)
            yield self._large_messages.recv(source=rank)

    @functools.cached_property
    def _large_messages(self) -> Any:
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    @functools.cached_property
    def node(self) -> Group:
        """The ranks that share this rank's memory."""
        if self.size == 1:
            return self
        from mpi4py import MPI

        return Group(self.comm.Split_type(MPI.COMM_TYPE_SHARED))

    @functools.cached_property
    def allows_threads(self) -> bool:
        """Whether a second thread may call MPI while the first does not."""
        from mpi4py import MPI

        return all(self.gather_all(MPI.Query_thread() >= MPI.THREAD_SERIALIZED))

    def team(self, size: int) -> Group:
        """This rank's part when the group is cut into teams of `size` consecutive ranks."""
        if size == self.size:
            return self
        if size not in self._teams:
            self._teams[size] = Group(self.comm.Split(self.rank // size) if size > 1 else None)
        return self._teams[size]

    def process_grid(self, shape: tuple[int, int]) -> tuple[Group, Group]:
        """The groups along the two axes of a process grid of all ranks, or of each alone."""
        if math.prod(shape) == 1:
            return ALONE, ALONE
        if shape not in self._grids:
            from mpi4py_fft.pencil import Subcomm

            first, second = Subcomm(self.comm, list(shape), reorder=False)
            self._grids[shape] = Group(first), Group(second)
        return self._grids[shape]


ALONE = Group()
