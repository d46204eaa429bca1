"""Choosing the device, once per run and alike on all ranks."""

import functools

from hpcinst.errors import InputError
from hpcinst.parallel import machine
from hpcinst.parallel.device import Cpu, Device
from hpcinst.parallel.group import Group

_MOST_DEFAULT_THREADS = 8  # Threads take turns at the interpreter; beyond this, use ranks.


def why_no_gpu(group: Group) -> str | None:
    """The reason that some rank cannot use a GPU, or None if all can."""
    return next(filter(None, group.gather_all(_local_obstacle())), None)


@functools.cache
def _local_obstacle() -> str | None:
    try:
        import cupy
    except ImportError:
        return 'CuPy is not installed (pip install ".[cuda12]" or ".[cuda13]")'
    try:
        return None if cupy.cuda.is_available() else "CuPy finds no GPU"
    except RuntimeError as error:
        return f"CuPy cannot reach the driver ({error})"


@functools.cache
def select_device(
    group: Group,
    name: str = "cpu",
    precision: str = "double",
    exchange: str = "auto",
    threads: int | None = None,
) -> Device:
    obstacle = "the CPU was asked for" if name == "cpu" else why_no_gpu(group)
    if obstacle is None:
        from hpcinst.parallel.gpu import Gpu

        return Gpu(group, precision, exchange)
    if name == "gpu":
        raise InputError(f"device: {obstacle}; run on a node with a GPU, or use --device cpu")
    if threads is None:
        threads = min(machine.usable_cores(), _MOST_DEFAULT_THREADS) if group.size == 1 else 1
    device = Cpu(precision, threads, group.node.size, shares=exchange == "auto")
    device.width = min(group.gather_all(device.width))  # The ranks exchange padded fields.
    return device
