"""Choosing the device, once per run and alike on all ranks."""

import ctypes
import functools
import importlib.util
import os
import sys
from pathlib import Path

from hpcinst.errors import InputError
from hpcinst.parallel import launcher, machine
from hpcinst.parallel.device import Cpu, Device
from hpcinst.parallel.group import Group
from hpcinst.parallel.world import world

_MOST_DEFAULT_THREADS = 8  # Threads take turns at the interpreter; beyond this, use ranks.
_DEVICE_FILES = ("/dev/nvidiactl", "/dev/dxg")  # Of NVIDIA's driver, and of any GPU under WSL.
_NONE_FOUND, _NO_DRIVER = "CuPy finds no GPU", "CuPy cannot use the driver"
_NO_DEVICE = 100  # cudaErrorNoDevice


def why_no_gpu(group: Group) -> str | None:
    """The reason that some rank cannot use a GPU, or None if all can."""
    return next(filter(None, group.gather_all(_local_obstacle())), None)


def _lacks_driver() -> bool:
    """Whether CuPy, which is slow to load, is certain to find no GPU. In doubt it is asked."""
    if sys.platform != "linux" or "cupy" in sys.modules or any(map(os.path.exists, _DEVICE_FILES)):
        return False
    spec = importlib.util.find_spec("cupy")
    # Only the wheels for CUDA are known to need this driver. A build for ROCm does not.
    if not (spec and spec.origin and any(Path(spec.origin).parents[1].glob("cupy_cuda*-info"))):
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return True
    return False


@functools.cache
def _local_obstacle() -> str | None:
    if _lacks_driver():
        return _NONE_FOUND
    try:
        import cupy
    except ImportError:
        return 'CuPy is not installed (pip install ".[cuda12]" or ".[cuda13]")'
    try:  # `is_available` would swallow the cause.
        return None if cupy.cuda.runtime.getDeviceCount() else _NONE_FOUND
    except RuntimeError as error:
        if getattr(error, "status", 0) == _NO_DEVICE or not cupy.cuda.runtime.driverGetVersion():
            return _NONE_FOUND
        return (
            f"{_NO_DRIVER} ({error}); install the extra for the CUDA version that nvidia-smi shows"
        )


def _was_meant_for_a_gpu() -> bool:
    """Whether this process has CuPy and a card, or a driver that CuPy refuses."""
    return (_local_obstacle() or _NO_DRIVER).startswith(_NO_DRIVER)


def start_ranks(device: str) -> Group:
    """All ranks, for work on this device. Omni-Path needs the card chosen before MPI starts."""
    number = launcher.local_rank()
    if device != "cpu" and number is not None and not _local_obstacle():
        from hpcinst.parallel.gpu import use_card

        use_card(number)
    return world()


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
    if name == "auto" and any(group.gather_all(_was_meant_for_a_gpu())):
        device.warnings.append(f"this runs on the CPU, because on some rank {obstacle}")
    return device
