"""What the host offers: cores and memory."""

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MAPPED_LATER = 2**28  # Address space for threads, and for the libraries that load late.


def usable_cores() -> int:
    """The physical cores that this process may run on, within its container's quota."""
    cores = psutil.cpu_count(logical=False) or 1
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    with contextlib.suppress(OSError, ValueError):
        quota, period = (CGROUPS / "cpu.max").read_text().split()
        cores = min(cores, max(1, int(quota) // int(period)))
    return cores


def free_memory(neighbours: int = 1) -> int:
    """Bytes for each of so many processes on this node, within every limit that the job has."""
    shared = min([int(psutil.virtual_memory().available), *_cgroup_limits(), *_slurm_limits()])
    return min([shared // neighbours, *_process_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and all above it, in either version."""
    with contextlib.suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(own), *Path(own).parents):
                    with contextlib.suppress(OSError, ValueError):
                        yield int(
                            (CGROUPS / controllers / level.relative_to("/") / name).read_text()
                        )


def _slurm_limits() -> Iterator[int]:
    """A site may enforce these by watching, with no cgroup. 0 stands for the whole node."""
    names = "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"
    node, each, cores = (int(v) if v.isdigit() else 0 for v in (os.getenv(n, "") for n in names))
    if megabytes := node or each * cores:
        yield megabytes * 2**20


def _process_limits() -> Iterator[int]:
    """ulimit -v and -d count what is mapped, of which the libraries use only a part."""
    used = psutil.Process().memory_info()
    for kind, mapped in (
        (resource.RLIMIT_AS, used.vms),
        (resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(0, limit - max(0, mapped - used.rss) - _MAPPED_LATER)
