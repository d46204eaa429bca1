"""Numba, with a cache that survives upgrades and damage."""

import contextlib
import functools
import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

from hpcinst.parallel.cache import cache_folder

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"contract", "arcp"}, "error_model": "numpy"}


def helper(function: F) -> F:
    """Mark a function that compiled loops call."""
    register_jitable(forceinline=True, **_OPTIONS)(function)
    return function


def compiled(function: F) -> F:
    dispatchers: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not dispatchers:
            dispatchers.append(_load(function, arguments))
        return dispatchers[0](*arguments)

    return call  # type: ignore[return-value]


def _load(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    # Numba watches only the function's own file, and trusts whatever its cache holds.
    version = _digest(sorted(Path(__file__).parent.glob("*.py")))[:12]
    folder = cache_folder() / f"{function.__name__.strip('_')}-{version}"
    seal, previous = folder / "contents.sha256", numba.config.CACHE_DIR
    try:
        if seal.read_bytes() != _digest(sorted(folder.rglob("*.nb?"))).encode():
            raise FileNotFoundError
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
    except Exception:  # A full disk, or another process that is filling the folder.
        return numba.njit(nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous
    with contextlib.suppress(OSError):
        seal.write_text(_digest(sorted(folder.rglob("*.nb?"))))
    return dispatcher


def _digest(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
