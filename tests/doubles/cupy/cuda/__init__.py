import contextlib as _contextlib
import os as _os

from cupy import _memory, _state
from cupy.cuda import runtime

__all__ = ["runtime"]


@_contextlib.contextmanager
def using_allocator(allocator=None):
    assert allocator is None
    _memory.pooled.append(False)
    try:
        yield
    finally:
        _memory.pooled.pop()


class PinnedMemory:
    def __init__(self, size):
        self._size = size
        _memory.pin(self, size)


def PinnedMemoryPointer(mem, offset):
    pointer = _Bytes(b"\xff" * (mem._size - offset))
    pointer.mem = mem
    return pointer


class _Bytes(bytearray):
    pass


class Device:
    def __init__(self, device=None):
        assert 0 <= device < runtime.getDeviceCount()
        self._id = device

    id = property(lambda self: self._id)
    pci_bus_id = property(lambda self: f"0000:{self._id:02x}:00.0")
    mem_info = property(lambda self: (_memory.CAPACITY - _memory.taken["card"], _memory.CAPACITY))

    def use(self):
        _state.counts[f"device {self._id}"] += 1


class Event:
    _place = None  # A queue, and how much of it comes before.


class Graph:
    _tasks = ()

    def launch(self, stream=None):
        assert stream is None
        _state.work(lambda: [task() for task in self._tasks])


class Stream:
    def __init__(self, null=False, non_blocking=False):
        assert null != non_blocking, "a blocking stream would wait for the default one"
        self._queue, self._null = _state.Queue(), null

    ptr = property(lambda self: 0 if self._null else id(self))

    def __enter__(self):
        _state.current.append(self)

    def __exit__(self, *failure):
        _state.current.pop()

    def synchronize(self):
        _state.counts["synchronize"] += 1
        self._queue.run()

    def record(self):
        event = Event()
        event._place = self._queue, self._queue.done + len(self._queue.waiting)
        return event

    def wait_event(self, event):
        queue, until = event._place
        queue.run(until)

    def begin_capture(self):
        assert not self._null and self._queue.captured is None
        self._queue.captured = []

    def end_capture(self):
        graph = Graph()
        graph._tasks, self._queue.captured = self._queue.captured, None
        if _os.environ.get("DOUBLE_GRAPHS") == "refused":
            raise runtime.CUDARuntimeError(900)
        _memory.take(graph, 2**16 * len(graph._tasks))  # As before CUDA 12.4.
        _state.counts["graph"] += 1
        return graph


_state.current.append(Stream(null=True))


def get_current_stream():
    return _state.current[-1]
