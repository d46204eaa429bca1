"""Runs CUDA source on the host, one thread at a time, and checks every index."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy

from cupy import _state
from cupy._array import raw

HEADER = """
#define __global__
struct Triple { unsigned int x; };
static Triple blockIdx, blockDim, threadIdx;
static int outside;
template <class T> struct Checked {
    T* data;
    long long size;
    T& operator[](long long index) const {
        static T nowhere;
        return 0 <= index && index < size ? data[index] : (outside = 1, nowhere);
    }
};
"""
# Backwards, since no kernel may rely on an order.
LAUNCH = """
extern "C" int launch(unsigned int blocks, unsigned int threads, char** given) {
    outside = 0, blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x--;)
        for (threadIdx.x = threads; threadIdx.x--;) run(%s);
    return outside;
}
"""
DTYPES = {"double": numpy.float64, "float": numpy.float32, "long long": numpy.int64}
MOST_BLOCKS, MOST_THREADS, MOST_PARAMETER_BYTES = 2**31 - 1, 1024, 4096


class RawKernel:
    def __init__(self, code, name):
        self._code = code
        self._parameters = re.findall(
            r"(double|float|long long)(\*?) v", re.search(rf"{name}\((.*)\)", code)[1]
        )
        assert 8 * len(self._parameters) <= MOST_PARAMETER_BYTES

    @functools.cached_property
    def _launch(self):
        kinds = [f"Checked<{kind}>" if pointer else kind for kind, pointer in self._parameters]
        arguments = ", ".join(f"*({kind}*)given[{index}]" for index, kind in enumerate(kinds))
        body = re.sub(r"(double|float|long long)\* v", r"Checked<\1> v", self._code)
        source = HEADER + body + LAUNCH % arguments
        folder = Path(tempfile.gettempdir(), f"cupy-double-{os.getuid()}")
        folder.mkdir(0o700, exist_ok=True)
        path = folder / f"{hashlib.sha256(source.encode()).hexdigest()}.so"
        if not path.exists():
            partial = path.with_suffix(f".{os.getpid()}")
            command = ["c++", "-x", "c++", "-shared", "-fPIC", "-nostdlib", "-o", partial, "-"]
            subprocess.run(command, input=source.encode(), check=True)
            partial.replace(path)
        return ctypes.CDLL(str(path)).launch

    def __call__(self, grid, block, args):
        assert 0 < grid[0] <= MOST_BLOCKS and 0 < block[0] <= MOST_THREADS
        held = []
        for (kind, pointer), host in zip(self._parameters, map(raw, args), strict=True):
            # CuPy passes the bytes of what it is given, whatever the kernel declares.
            if getattr(host, "dtype", None) != DTYPES[kind] or bool(pointer) != (host.ndim > 0):
                raise TypeError(f"{host!r} was passed for a {kind}{pointer}")
            if pointer:
                first, end = numpy.lib.array_utils.byte_bounds(host)
                host = numpy.array([first, (end - first) // host.itemsize], numpy.int64)
            held.append(numpy.asarray(host))
        addresses = (ctypes.c_void_p * len(held))(*(value.ctypes.data for value in held))
        _state.launches.add(self._code)

        def run(alive=(held, args)):
            if self._launch(grid[0], block[0], addresses):
                raise IndexError(f"an index is out of range in\n{self._code}")

        _state.work(run)
