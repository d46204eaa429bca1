"""Noticing signals and the wall-time limit."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import psutil

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
_received: list[str] = []
_starts: list[float] = []


@contextlib.contextmanager
def catching_signals(since_launch: bool = False) -> Iterator[None]:
    """Turn signals into a request to stop. Only the outermost use counts, and starts the clock."""
    if _starts:
        yield
        return

    def receive(number: int, frame: Any) -> None:
        _received.append(signal.Signals(number).name)

    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, receive) for number in _SIGNALS if in_main}
    age = time.time() - psutil.Process().create_time() if since_launch else 0.0
    _starts.append(time.monotonic() - age)
    try:
        yield
    finally:
        _starts.clear()
        _received.clear()
        for number, handler in previous.items():
            signal.signal(number, handler)


def reason_to_stop(max_walltime: float | None) -> str | None:
    """As this rank sees it."""
    if _received:
        return _received[0]
    if max_walltime is not None and time.monotonic() - _starts[0] > max_walltime:
        return "the wall-time limit"
    return None
