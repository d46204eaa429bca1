"""The formulas of `kernels`, compiled for CUDA by CuPy."""

import functools
import inspect
import linecache
import types
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np
from cupyx import jit

from hpcinst.parallel.kernels import FORMULAS, Kernel

# CuPy reads a kernel's source and takes no *arguments, so each body gets a wrapper of its own.
# The cast is needed because thread indices are unsigned.
_WRAPPER = """\
def run_{name}(start_, count_, width_, {arguments}):
    index_ = int64(jit.blockIdx.x) * int64(jit.blockDim.x) + int64(jit.threadIdx.x)
    if index_ < count_:
        row_ = index_ // width_
        body_(start_ + row_, index_ - row_ * width_, {arguments})
"""


@functools.cache
def gpu_loop(body: Kernel) -> Any:
    """The CUDA kernel `(start, count, width, *arguments)` around a kernel body."""
    arguments = ", ".join(list(inspect.signature(body).parameters)[2:])
    source = _WRAPPER.format(name=body.__name__, arguments=arguments)
    filename = f"<hpcinst kernel {body.__module__}.{body.__name__}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    names = {"__name__": __name__, "jit": jit, "int64": np.int64, "body_": _on_device(body)}
    exec(compile(source, filename, "exec"), names)
    return jit.rawkernel()(names[f"run_{body.__name__}"])


@functools.cache
def _on_device(function: Callable[..., Any]) -> Any:
    """The same code, calling device versions of the formulas and ufuncs that it names."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        value = names.get(name)
        if isinstance(value, np.ufunc):
            names[name] = getattr(cupy, value.__name__)
        elif any(value is known for known in FORMULAS):
            names[name] = _on_device(value)
    return jit.rawkernel(device=True)(types.FunctionType(function.__code__, names))
