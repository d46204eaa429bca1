"""What a launcher tells a process before MPI starts, and starting MPI so that it cannot abort."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcinst.errors import InputError

# Size and rank variables of Open MPI, MPICH and Intel MPI, MVAPICH, srun, and Cray's PALS.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("PALS_LOCAL_SIZE", "PALS_RANKID"),
)
# SLURM's comes last. Under mpirun in a job, it is that of mpirun's own daemon.
_LOCAL_RANKS = (
    "OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "MV2_COMM_WORLD_LOCAL_RANK",
    "PALS_LOCAL_RANKID", "SLURM_LOCALID",
)  # fmt: skip
_UNDER_SRUN = (
    "give srun --mpi=pmix for Open MPI, or --mpi=pmi2 for MPICH (srun --mpi=list shows what your "
    "site has). In a shell from srun --pty, start the ranks with srun --overlap, or unset "
    "SLURM_STEP_NUM_TASKS to run one process"
)
LOADED_LIBRARIES = Path("/proc/self/maps")


def launched() -> tuple[int, int]:
    """The (rank, size) that a launcher announces; (0, 1) without one."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, "0")), int(os.environ[size])
    return 0, 1


def local_rank() -> int | None:
    """This process's number on its node, if the launcher announces it."""
    numbers = (os.environ.get(name, "") for name in _LOCAL_RANKS)
    return next((int(number) for number in numbers if number.isdigit()), None)


def may_have_ranks() -> bool:
    """MPI is loaded only under a launcher, or if the caller did."""
    return launched()[1] > 1 or "mpi4py.MPI" in sys.modules or "PMIX_RANK" in os.environ


def is_worker() -> bool:
    """Whether multiprocessing started this process. It may still be unpickling its task."""
    starting = getattr(multiprocessing.current_process(), "_inheriting", False)
    return starting or multiprocessing.parent_process() is not None


def has_loaded(library: str) -> bool | None:
    """Whether this process has a shared library with this in its name. None if nothing tells."""
    with contextlib.suppress(OSError):
        return library in LOADED_LIBRARIES.read_text()
    return None


def start_mpi() -> Any:
    """Return mpi4py's MPI, started."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    from mpi4py import MPI

    if not MPI.Is_initialized():
        _refuse_what_would_abort(MPI)
        # One thread at a time calls it. For more, Open MPI drops a UCX that has no threads.
        with _ended_by_sigterm():
            MPI.Init_thread(MPI.THREAD_SERIALIZED)
    return MPI


@contextlib.contextmanager
def _ended_by_sigterm() -> Iterator[None]:
    """No Python runs while MPI starts, and that waits for ever if a rank is missing."""
    handler = signal.getsignal(signal.SIGTERM)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)


def _refuse_what_would_abort(mpi: Any) -> None:
    vendor, version = mpi.get_vendor()
    has_plugin = any(
        name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK")
    )
    if (
        vendor == "Open MPI"
        and version < (5,)
        and "SLURM_STEP_NUM_TASKS" in os.environ
        and not has_plugin
    ):
        raise InputError(f"Open MPI 4 cannot start under a bare srun; {_UNDER_SRUN}")
    if "OMPI_COMM_WORLD_SIZE" in os.environ and vendor == "MPICH":
        raise InputError(
            "started by Open MPI's launcher, but mpi4py loads MPICH; if this Python environment "
            "has the mpich package, run pip uninstall mpich, or else use MPICH's own mpiexec"
        )
    if asks_cray_for_gpus(mpi) and has_loaded("libmpi_gtl") is False:
        raise InputError(
            "MPICH_GPU_SUPPORT_ENABLED is 1, but mpi4py is not linked with Cray's GTL library; "
            "unset it, add libmpi_gtl_cuda.so to LD_PRELOAD, or build mpi4py with the craype-accel "
            'module loaded and MPICC="cc -shared"'
        )


def asks_cray_for_gpus(mpi: Any) -> bool:
    is_asked = os.environ.get("MPICH_GPU_SUPPORT_ENABLED") == "1"
    return is_asked and "CRAY" in mpi.Get_library_version().upper()


def missing_mpi(size: int, error: Exception) -> InputError:
    remedy = 'install it with pip install ".[mpi]"'
    if "CRAY_MPICH_DIR" in os.environ and "libmpi" in str(error):
        remedy = "on a Cray, mpi4py's wheel needs module load cray-mpich-abi"
    return InputError(
        f"started as {size} processes, but MPI does not load ({str(error).splitlines()[0]}); "
        f"{remedy}, or run without the launcher"
    )


def wrong_launcher(size: int, found: int) -> InputError:
    remedy = "use the launcher of the MPI library that mpi4py loads"
    if os.environ.get("SLURM_STEP_NUM_TASKS") == str(size):
        remedy = _UNDER_SRUN
    return InputError(f"the launcher started {size} processes, but MPI sees {found}; {remedy}")
