"""Planned FFTW transforms, with the plans cached on disk."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyfftw
from llvmlite.binding import get_host_cpu_name

from hpcinst.parallel.machine import cache_folder, cache_lock

_PATIENT_FROM = 32
_SECONDS_PER_PLAN = 1.0


def plan(source: np.ndarray, target: np.ndarray, sign: int) -> Callable[[], None]:
    """Plan unscaled transforms along axis 0. Planning overwrites both arrays."""
    effort = "FFTW_PATIENT" if len(source) >= _PATIENT_FROM else "FFTW_MEASURE"

    def attempt(*flags: str) -> Callable[[], None]:
        direction = "FFTW_FORWARD" if sign < 0 else "FFTW_BACKWARD"
        return pyfftw.FFTW(
            source, target, (0,), direction, (effort, *flags), 1, _SECONDS_PER_PLAN
        ).execute

    path = _wisdom_file()
    with contextlib.suppress(RuntimeError):
        return attempt("FFTW_WISDOM_ONLY")
    with cache_lock("plans"):
        _load(path)  # Another rank may have planned it meanwhile.
        execute = attempt()
        with contextlib.suppress(OSError):  # A full disk costs only the cache.
            partial = path.with_suffix(f".{os.uname().nodename}-{os.getpid()}")
            partial.write_text(json.dumps([part.decode() for part in pyfftw.export_wisdom()]))
            partial.replace(path)
    return execute


@functools.cache
def _wisdom_file() -> Path:
    machine = hashlib.sha256(f"{get_host_cpu_name()} {pyfftw.__version__}".encode())
    path = cache_folder() / f"plans-{machine.hexdigest()[:12]}.json"
    _load(path)
    return path


def _load(path: Path) -> None:
    with contextlib.suppress(OSError, ValueError, IndexError):
        pyfftw.import_wisdom([part.encode() for part in json.loads(path.read_text())])
