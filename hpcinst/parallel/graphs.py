"""CUDA graphs, which replay a step's launches as one, within an allowance of memory."""

import contextlib
import weakref
from collections.abc import Sequence
from typing import Any

from hpcinst.parallel.device import Operation, in_turn

# Before CUDA 12.4 a captured launch takes 64 KB of the card, and an operation may be two.
_MOST_BYTES_PER_OPERATION = 2**17


class Graphs:
    """Those of one card. They are captured on a `stream` that is idle meanwhile."""

    def __init__(self, card: Any, stream: Any) -> None:
        self.allowed = 0  # Bytes.
        self._card, self._stream, self._taken = card, stream, 0

    def replay(self, operations: Sequence[Operation]) -> Operation:
        """The first call runs them plainly, which compiles and loads their kernels.

        The second makes a graph. If there is no room for one, or CUDA refuses, they stay plain.
        """
        plain, calls, graph = in_turn(operations), 0, None

        def run() -> None:
            nonlocal calls, graph
            calls += 1
            if graph:
                graph.launch()
            elif calls != 2 or not (graph := self._launched(plain, len(operations))):
                plain()

        return run

    def _launched(self, plain: Operation, count: int) -> "_Held | None":
        """A new graph, which has run once. What it takes is known only after that."""
        if self._taken + count * _MOST_BYTES_PER_OPERATION > self.allowed:
            return None
        free = self._card.mem_info[0]
        try:
            held = _Held(self._captured(plain))
            held.launch()
        except (RuntimeError, MemoryError):  # CUDA's errors are of the first kind.
            self.allowed = 0
            return None
        size = max(0, free - self._card.mem_info[0])
        self._count(size)
        weakref.finalize(held, self._count, -size)
        return held

    def _captured(self, plain: Operation) -> Any:
        with self._stream:
            self._stream.begin_capture()
            try:
                plain()
            except BaseException:
                with contextlib.suppress(RuntimeError):  # Or the stream would go on capturing.
                    self._stream.end_capture()
                raise
            return self._stream.end_capture()

    def _count(self, size: int) -> None:
        self._taken += size


class _Held:
    """CuPy's graphs allow no weak reference, which tells when one is dropped."""

    def __init__(self, graph: Any) -> None:
        self.launch = graph.launch
