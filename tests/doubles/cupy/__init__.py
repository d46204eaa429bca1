import numpy as _numpy

from cupy import _memory, _state, cuda
from cupy._array import ndarray
from cupy._array import ready as _raw
from cupy._array import wrap as _wrap
from cupy._kernel import RawKernel

__all__ = ["RawKernel", "cuda", "ndarray"]


def zeros(shape, dtype=float):
    return _wrap(_numpy.zeros(shape, dtype))


def empty(shape, dtype=float):
    return _wrap(_numpy.full(shape, _numpy.nan, dtype), launched=False)


def asarray(a):
    if isinstance(a, ndarray):
        return a
    _state.counts["upload"] += 1
    return _wrap(_numpy.array(a))


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else _numpy.asarray(a)


def ascontiguousarray(a):
    return a if _raw(a).flags.c_contiguous else a.copy()


def concatenate(tup, axis=0):
    return _wrap(_numpy.concatenate([_raw(part) for part in tup], axis))


def stack(tup):
    return _wrap(_numpy.stack([_raw(part) for part in tup]))


def get_default_memory_pool():
    return _memory.pool


def get_default_pinned_memory_pool():
    return _memory.pinned_pool
