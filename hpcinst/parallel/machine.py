"""What the host offers: cores, memory, and a folder for caches."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock
import platformdirs
import psutil


def usable_cores() -> int:
    """The physical cores that this process may run on, within its container's quota."""
    cores = psutil.cpu_count(logical=False) or 1
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, max(1, int(quota) // int(period)))
    return cores


def free_memory() -> int:
    """Bytes that the processes on this node can still take, within a job's or container's limit."""
    free = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError):
        own = Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":")[-1]
        folder = Path("/sys/fs/cgroup" + own)
        for level in (folder, *folder.parents):
            with contextlib.suppress(OSError, ValueError):
                free = min(free, int((level / "memory.max").read_text()))
    return free


def cache_folder() -> Path:
    """Where FFT plans and compiled kernels are kept; a temporary folder if that is read-only."""
    folder = Path(os.environ.get("HPCINST_CACHE") or platformdirs.user_cache_dir("hpcinst"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        folder = Path(tempfile.gettempdir()) / f"hpcinst-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
    return folder


@contextlib.contextmanager
def cache_lock(name: str) -> Iterator[None]:
    """Let one process at a time fill a cache, where the file system has locks."""
    with contextlib.ExitStack() as stack:
        # Some versions of filelock raise NotImplementedError on a file system without flock.
        with contextlib.suppress(NotImplementedError, OSError):
            stack.enter_context(filelock.FileLock(cache_folder() / f"{name}.lock"))
        yield
