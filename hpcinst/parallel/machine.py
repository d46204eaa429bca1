"""What the host offers: cores and memory."""

import contextlib
import os
from pathlib import Path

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
