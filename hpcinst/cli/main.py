"""The entry point: one line for a failure, and an exit status that all ranks share."""

import contextlib
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, TextIO

from hpcinst.cli.arguments import parse
from hpcinst.errors import HpcinstError
from hpcinst.parallel import launcher, world
from hpcinst.runs.stopping import catching_signals


class _Unheeded:
    """A stream whose reader may leave, as `head` does. The run then goes on without a word."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


def main(arguments: Sequence[str] | None = None) -> int:
    streams: list[Any] = [stream and _Unheeded(stream) for stream in (sys.stdout, sys.stderr)]
    with contextlib.redirect_stdout(streams[0]), contextlib.redirect_stderr(streams[1]):
        return _explaining_failures(arguments)


def _explaining_failures(arguments: Sequence[str] | None) -> int:
    # BLAS threads would only compete with our own threads and ranks.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        with catching_signals(since_launch=arguments is None):
            return _run(sys.argv[1:] if arguments is None else arguments)
    except HpcinstError as error:
        return _fail(str(error), error.exit_status)
    except MemoryError as error:
        return _fail(f"out of memory ({error}); lower --memory, or use more nodes", 1)
    except Exception:
        traceback.print_exc()
        world.abort(1)
        return 1


def _run(arguments: Sequence[str]) -> int:
    settings = None
    try:
        with (
            contextlib.redirect_stdout(sys.stdout if world.speaks() else None),
            warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts,
        ):
            settings, folders = parse(arguments)
    finally:  # So that even a bad flag ends all ranks in step.
        if launcher.launched()[1] > 1:
            from hpcinst.parallel.select import start_ranks

            start_ranks(settings.device if settings else "cpu")
    if world.speaks():
        for doubt in doubts:
            print(f"hpcinst: warning: {doubt.message}", file=sys.stderr)
    gc.disable()  # Loading the numerics makes many objects that last, and no garbage.
    try:
        from hpcinst.cli.commands import run_command
    finally:
        gc.freeze()
        gc.enable()

    return run_command(settings, folders)


def _fail(message: str, status: int) -> int:
    shared = world.all_ranks_arrive()
    if world.speaks() or not shared:
        print(f"hpcinst: {message}", file=sys.stderr, flush=True)
    if shared:
        world.wait_for_the_speaker()
    else:
        world.abort(status)
    return status
