"""The group of all ranks, and how they end together."""

import functools
import os
import sys
import time
from typing import Any

from hpcinst.parallel import launcher

_SECONDS_TO_AGREE = 15.0
_ending: list[Any] = []


@functools.cache
def world() -> Any:
    """The group of all ranks."""
    from hpcinst.parallel.group import Group

    if not launcher.may_have_ranks():
        return Group()
    size = launcher.launched()[1]
    try:
        everyone = launcher.start_mpi().COMM_WORLD
        if everyone.Get_size() > 1:
            import mpi4py_fft.pencil  # noqa: F401
    except (ImportError, RuntimeError, OSError) as error:
        if size == 1:
            return Group()
        raise launcher.missing_mpi(size, error) from error
    if everyone.Get_size() < size:
        raise launcher.wrong_launcher(size, everyone.Get_size())
    if everyone.Get_size() == 1:
        return Group()
    _ending.append(everyone.Dup())
    _abort_on_uncaught_errors()
    group = Group(everyone.Dup())
    Group.crowded = any(group.gather_all(group.node.size > (os.cpu_count() or 1)))
    return group


def has_other_ranks() -> bool:
    return bool(_ending) or launcher.launched()[1] > 1


def speaks() -> bool:
    """Whether this is the one rank that prints."""
    return (_ending[0].Get_rank() if _ending else launcher.launched()[0]) == 0


def all_ranks_arrive() -> bool:
    """Whether every rank reaches this call soon, as they do after an error that all share."""
    if not _ending:
        return True
    request = _ending[0].Ibarrier()
    deadline = time.monotonic() + _SECONDS_TO_AGREE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def wait_for_the_speaker() -> None:
    """Launchers kill all ranks when one fails, so none may leave before the message is out."""
    if _ending:
        _ending[0].Barrier()
    elif not speaks():
        time.sleep(2.0)


def abort(status: int) -> None:
    """End all ranks now."""
    sys.stdout.flush()
    sys.stderr.flush()
    if _ending:
        from mpi4py import MPI

        time.sleep(0.2)  # Launchers drop output that they have not forwarded yet.
        MPI.COMM_WORLD.Abort(status)


def _abort_on_uncaught_errors() -> None:
    previous = sys.excepthook

    def hook(*failure: Any) -> None:
        previous(*failure)
        abort(1)

    sys.excepthook = hook


def mpi_version() -> str | None:
    if "mpi4py.MPI" not in sys.modules:
        return None
    return " ".join(sys.modules["mpi4py.MPI"].Get_library_version().splitlines()[0].split())
