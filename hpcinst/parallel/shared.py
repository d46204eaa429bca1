"""One array in the memory of all the ranks of a node.

It is an anonymous file rather than an MPI window: each rank drops it on its own like any array,
a killed run leaves nothing behind, and a container's small /dev/shm does not limit it.
"""

import contextlib
import mmap
import os
import sys
import uuid
from typing import Any

import numpy as np

from hpcinst.parallel.group import Group


def shared_zeros(group: Group, count: int, dtype: Any) -> np.ndarray | None:
    """Collective. None on all ranks if they span nodes, or the system keeps any of them out."""
    if sys.platform != "linux" or not count or not 1 < group.size == group.node.size:
        return None
    size, offer, mapping = count * np.dtype(dtype).itemsize, None, None
    with contextlib.ExitStack() as open_files:
        if group.is_root:
            with contextlib.suppress(OSError, AttributeError):  # Some builds have no memfd_create.
                name = f"hpcinst-{uuid.uuid4()}"
                descriptor = os.memfd_create(name)
                open_files.callback(os.close, descriptor)
                os.ftruncate(descriptor, size)
                offer = f"/proc/{os.getpid()}/fd/{descriptor}", name
        if offer := group.broadcast(offer):
            with contextlib.suppress(OSError):
                mapping = _attach(*offer, size)
        everywhere = all(group.gather_all(mapping is not None))
    return np.frombuffer(mapping, dtype) if mapping is not None and everywhere else None


def _attach(path: str, name: str, size: int) -> mmap.mmap | None:
    if name not in os.readlink(path):  # Ranks in separate containers have their own process ids.
        return None
    with open(path, "r+b") as file:
        return mmap.mmap(file.fileno(), size)
