"""Pointwise formulas, written once as plain Python and compiled for the CPU here.

A kernel is a function `body(m, l, *arguments)` that a device calls for every m in a range and
every l below a width, in any order. It may index arrays, do arithmetic and call other formulas.
Its literals must be exact in single precision, since CUDA reads them so.
"""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from hpcinst.parallel.machine import cache_folder, cache_lock

F = TypeVar("F", bound=Callable[..., Any])
Kernel = Callable[..., None]

FORMULAS: list[Callable[..., Any]] = []
# Without reference counts a kernel cannot allocate. The flags let "real times complex" cost two
# multiplications; no formula branches on a value, so overflow still reaches the result.
_OPTIONS = {
    "fastmath": {"contract", "nsz", "nnan", "ninf", "arcp"},
    "error_model": "numpy",
    "_nrt": False,
}


def formula(function: F) -> F:
    """Mark a kernel body, or a function that kernel bodies call."""
    FORMULAS.append(function)
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


def subroutine(function: F) -> F:
    """Mark a function that the CPU's compiled loops call."""
    register_jitable(**_OPTIONS)(function)
    return function


class _NoAliasCompiler(Compiler):
    """Promises that a store changes no other argument, which lets the loops vectorise.

    A kernel may still update an array in place, as it reads each entry before writing it.
    """

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


@contextlib.contextmanager
def _configured(**values: Any) -> Iterator[None]:
    """Numba has these as global settings only, and the caller may use Numba too."""
    previous = {name: getattr(numba.config, name) for name in values}
    vars(numba.config).update(values)
    try:
        yield
    finally:
        vars(numba.config).update(previous)


class Compiled:
    """A Numba function whose machine code is cached on disk and shared safely between ranks."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        with _configured(CACHE_DIR=str(cache_folder() / "kernels")):
            self.dispatcher = numba.njit(cache=True, nogil=True, **options)(function)
        self._name = function.__qualname__

    def __call__(self, *arguments: Any) -> Any:
        if self.dispatcher.overloads:
            return self.dispatcher(*arguments)
        # Lines too short for the loop vectoriser still gain from treating a complex as a pair.
        with cache_lock(self._name.partition("@")[0]), _configured(SLP_VECTORIZE=1):
            return self.dispatcher(*arguments)


def compiled(function: F) -> F:
    """For loops that run on the CPU only."""
    return Compiled(function, fastmath={"contract", "arcp"}, error_model="numpy")  # type: ignore[return-value]


@functools.cache
def cpu_loop(body: Kernel, precision: str) -> Compiled:
    """The loop `(start, stop, width, *arguments)` around a kernel body."""

    def loop(start: int, stop: int, width: int, *arguments: Any) -> None:
        # Known signs spare the compiler Python's negative indices, so it can vectorise.
        for m in range(max(start, 0), stop):
            for l in range(width):
                body(m, l, *arguments)

    return specialised(loop, body.__name__, precision, [body], pipeline_class=_NoAliasCompiler)


def specialised(
    loop: Callable[..., None], name: str, precision: str, sources: Sequence[Any], **options: Any
) -> Compiled:
    """Numba watches only the loop's own file, so those of its `sources` go into its name."""
    text = b"".join(Path(inspect.getfile(source)).read_bytes() for source in sources)
    loop.__qualname__ = f"{name}@{precision}-{hashlib.sha256(text).hexdigest()[:12]}"
    return Compiled(loop, **_OPTIONS, **options)
