"""Noticing signals and the wall-time limit."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import psutil

from hpcinst.parallel.launcher import is_worker, launched
from hpcinst.parallel.watchdog import watching
from hpcinst.parallel.world import has_other_ranks

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
_SECONDS_TO_EXIT = 60
_received: list[str] = []
_starts: list[float] = []
_previous: dict[int, Any] = {}


@contextlib.contextmanager
def catching_signals(since_launch: bool = False) -> Iterator[None]:
    """Turn signals into a request to stop. Only the outermost use counts, and starts the clock.

    A worker of multiprocessing stops and saves as usual, and then SIGTERM takes its course:
    whoever sent it waits for the worker to end. With `since_launch` the process ends afterwards.
    """
    if _starts:
        yield
        return

    def receive(number: int, frame: Any) -> None:
        _received.append(signal.Signals(number).name)

    in_main = threading.current_thread() is threading.main_thread()
    _previous.update({number: signal.signal(number, receive) for number in _SIGNALS if in_main})
    age = time.time() - psutil.Process().create_time() if since_launch else 0.0
    _starts.append(time.monotonic() - age)
    try:
        with watching() if in_main and has_other_ranks() else contextlib.nullcontext():
            yield
    finally:
        if since_launch and in_main and launched()[1] > 1:
            # A launcher may signal the others when the first rank exits, and that would replace
            # their status. The alarm ends a rank that hangs on its way out.
            _previous.update(dict.fromkeys(_SIGNALS, signal.SIG_IGN))
            signal.alarm(_SECONDS_TO_EXIT)
        if "SIGTERM" in _stop_catching() and is_worker():
            signal.raise_signal(signal.SIGTERM)


def _stop_catching() -> list[str]:
    """Returns the signals that came."""
    while _previous:
        signal.signal(*_previous.popitem())
    received = list(_received)
    _starts.clear()
    _received.clear()
    return received


# A child that is forked during a run has no part in it, and must not swallow signals.
os.register_at_fork(after_in_child=_stop_catching)


def reason_to_stop(max_walltime: float | None) -> str | None:
    """As this rank sees it."""
    if _received:
        return _received[0]
    if max_walltime is not None and time.monotonic() - _starts[0] > max_walltime:
        return "the wall-time limit"
    return None
