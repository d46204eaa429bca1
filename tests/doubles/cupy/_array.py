import operator
import types

import numpy

from cupy import _state


def raw(value):
    """The host array behind an operand. Host arrays and lists are not operands."""
    if isinstance(value, ndarray):
        return value._host
    if isinstance(value, numpy.ndarray | list | range):
        raise TypeError(f"Unsupported type {type(value)}: a host operand on the device")
    return value


def wrap(value, launched=True):
    if launched:
        _state.work()
    return ndarray(numpy.asarray(value))


def _index(key):
    parts = tuple(map(raw, key)) if isinstance(key, tuple) else (raw(key),)
    if any(numpy.asarray(part).dtype.kind == "b" for part in parts):
        raise TypeError("a boolean mask synchronises")
    return parts


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host):
        self._host = host

    shape = property(lambda self: self._host.shape)
    dtype = property(lambda self: self._host.dtype)
    ndim = property(lambda self: self._host.ndim)
    size = property(lambda self: self._host.size)
    nbytes = property(lambda self: self._host.nbytes)
    itemsize = property(lambda self: self._host.itemsize)
    flags = property(lambda self: self._host.flags)
    T = property(lambda self: ndarray(self._host.T))
    strides = property(lambda self: self._host.strides)
    data = property(lambda self: types.SimpleNamespace(ptr=self._host.ctypes.data))

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key):
        return wrap(self._host[_index(key)], launched=False)

    def __setitem__(self, key, value):
        self._host[_index(key)] = raw(value)
        _state.work()

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __float__(self):
        raise TypeError("float() synchronises")

    __bool__ = __float__

    def __dlpack_device__(self):
        return self._host.__dlpack_device__()

    def __dlpack__(self, **options):
        """How mpi4py reaches the memory."""
        if _state.queued[0]:
            raise RuntimeError("a buffer went to MPI before the stream was synchronised")
        return self._host.__dlpack__(**options)

    def reshape(self, *shape):
        return ndarray(self._host.reshape(*shape))

    def view(self, dtype):
        return ndarray(self._host.view(dtype))

    def astype(self, dtype):
        return wrap(self._host.astype(dtype))

    def take(self, indices, axis=None):
        return wrap(self._host.take(raw(indices), axis))

    def copy(self):
        return wrap(self._host.copy())

    def sum(self, axis=None):
        return wrap(self._host.sum(axis))

    def fill(self, value):
        self[...] = value

    def get(self, out=None):
        _state.wait("download")
        if out is None:
            return self._host.copy()
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        out[...] = self._host
        return out

    def set(self, arr):
        assert type(arr) is numpy.ndarray and self.flags.c_contiguous
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        self._host[...] = arr
        _state.counts["upload"] += 1
        _state.work()


def _add_operator(name):
    apply, update = getattr(operator, name), getattr(operator, f"i{name}")

    def in_place(self, other):
        update(self._host, raw(other))
        _state.work()
        return self

    setattr(ndarray, f"__{name}__", lambda self, other: wrap(apply(self._host, raw(other))))
    setattr(ndarray, f"__r{name}__", lambda self, other: wrap(apply(raw(other), self._host)))
    setattr(ndarray, f"__i{name}__", in_place)


for _name in ("add", "sub", "mul", "truediv", "matmul"):
    _add_operator(_name)
ndarray.__neg__ = lambda self: wrap(-self._host)
