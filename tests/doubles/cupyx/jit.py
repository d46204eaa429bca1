import inspect as _inspect
import types as _types

import numpy as _numpy
from cupy import _state
from cupy._array import raw as _raw

blockIdx, blockDim, threadIdx = (_types.SimpleNamespace(x=0) for _ in range(3))


class _Memory:
    """CUDA has no negative indices and checks no bounds."""

    def __init__(self, host):
        self._host = host

    def _checked(self, key):
        parts = key if type(key) is tuple else (key,)
        if len(parts) != self._host.ndim or min(parts) < 0:
            raise IndexError(f"index {key} in a kernel")
        return key

    def __getitem__(self, key):
        return self._host[self._checked(key)]

    def __setitem__(self, key, value):
        self._host[self._checked(key)] = value


def rawkernel(*, device=False):
    def decorate(function):
        _inspect.getsource(function)  # The real one needs it.
        return (
            function if device else lambda grid, block, args: _launch(function, grid, block, args)
        )

    return decorate


def _launch(function, grid, block, args):
    assert grid[0] > 0 and 0 < block[0] <= 1024
    hosts = [_raw(argument) for argument in args]
    if not all(isinstance(host, _numpy.ndarray | _numpy.generic) for host in hosts):
        raise TypeError("a Python number would be passed in 32 bits")
    body = function.__globals__["body_"]
    kinds = tuple((host.dtype.name, host.ndim, bool(host.flags.c_contiguous)) for host in hosts)
    _state.launches.add((body.__module__, body.__name__, kinds))
    arguments = [_Memory(host) if host.ndim else host for host in hosts]
    blockDim.x = block[0]
    # Backwards, since no kernel may rely on an order. One thread past the end tests the guard.
    for index in reversed(range(min(grid[0] * block[0], int(args[1]) + 1))):
        blockIdx.x, threadIdx.x = divmod(index, block[0])
        function(*arguments)
    _state.work()
