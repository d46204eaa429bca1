import os as _os

from cupy import _state
from cupy.cuda import runtime

__all__ = ["runtime"]


def is_available():
    return True


class Device:
    def __init__(self, device=None):
        assert 0 <= device < runtime.getDeviceCount()
        self._id = device

    id = property(lambda self: self._id)
    pci_bus_id = property(lambda self: f"0000:{self._id:02x}:00.0")
    mem_info = property(lambda self: (int(_os.environ.get("DOUBLE_GPU_BYTES", 2**32)), 2**33))

    def use(self):
        _state.counts[f"device {self._id}"] += 1


class Stream:
    ptr = 0

    def synchronize(self):
        _state.wait("synchronize")


def get_current_stream():
    return Stream()
