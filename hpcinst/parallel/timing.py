"""Splitting wall time into transforms, exchange, kernels and reductions."""

import collections
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")
PARTS = ("transforms", "exchange", "kernels", "reductions")


class Timer:
    """Costs nothing unless `measuring`, which synchronises the device around each operation."""

    def __init__(self) -> None:
        self.running = False
        self._seconds: dict[str, float] = collections.defaultdict(float)
        self._synchronize: Callable[[], None] = lambda: None

    @contextlib.contextmanager
    def measuring(self, synchronize: Callable[[], None]) -> Iterator[dict[str, float]]:
        self._seconds, self._synchronize = dict.fromkeys(PARTS, 0.0), synchronize
        self.running = True
        try:
            yield self._seconds
        finally:
            self.running = False

    def call(self, part: str, operation: Callable[[], T]) -> T:
        if not self.running:
            return operation()
        self._synchronize()
        start = time.perf_counter()
        value = operation()
        self._synchronize()
        self._seconds[part] += time.perf_counter() - start
        return value
