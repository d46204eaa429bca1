"""Letting SIGTERM end a rank that waits for ever.

Python runs a signal's handler only between two calls, so a rank that hangs in MPI would never see
it. A second thread hears of the signal through a pipe, and looks at where the first one is.
"""

import contextlib
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType

PATIENCE = 15.0  # Seconds in one call. SLURM sends SIGKILL after 30.
_PATIENCE_WITH_DISKS = 40  # Times as long, while the first rank may be writing a large file.
_SECONDS_BETWEEN_LOOKS = 0.1
_factors = [1]


@contextlib.contextmanager
def watching() -> Iterator[None]:
    """For the main thread, while SIGTERM has a handler."""
    heard, told = os.pipe()
    os.set_blocking(told, False)
    previous = signal.set_wakeup_fd(told, warn_on_full_buffer=False)
    watcher = threading.Thread(target=_watch, args=(heard, previous), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        os.set_blocking(told, True)
        os.write(told, bytes([0]))  # No signal has that number.
        watcher.join()
        os.close(told)
        os.close(heard)


@contextlib.contextmanager
def waiting_for_a_disk() -> Iterator[None]:
    _factors.append(_PATIENCE_WITH_DISKS)
    try:
        yield
    finally:
        _factors.pop()


def _watch(pipe: int, programs_own: int) -> None:
    """Signals are passed on to the program's own pipe, which an event loop may have set."""
    place: tuple[FrameType, int] | None = None  # Of the main thread, once SIGTERM has come.
    since = 0.0
    while True:
        if select.select([pipe], [], [], _SECONDS_BETWEEN_LOOKS if place else None)[0]:
            if not (number := os.read(pipe, 1))[0]:
                return
            if programs_own >= 0:
                with contextlib.suppress(OSError):
                    os.write(programs_own, number)
            if not place and number[0] != signal.SIGTERM:
                continue
        frame = sys._current_frames()[threading.main_thread().ident or 0]
        if (frame, frame.f_lasti) != place:
            place, since = (frame, frame.f_lasti), time.monotonic()
        elif time.monotonic() - since > PATIENCE * _factors[-1]:
            _end(frame)


def _end(frame: FrameType) -> None:
    text = (
        f"hpcinst: ended by SIGTERM, as this rank does not return from {frame.f_code.co_qualname}; "
        "run the same command to go on from the last save\n"
    )
    with contextlib.suppress(OSError):
        os.write(2, text.encode())
    os._exit(128 + signal.SIGTERM)
