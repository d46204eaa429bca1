"""The folder of compiled code. Whatever happens to it costs only time."""

import contextlib
import dataclasses
import hashlib
import os
import sys
import tempfile
import types
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

_PACKAGE = Path(__file__).parent.parent
_KNOWN = "hpcinst", "builtins", "numpy"
_PLAIN = int, float, str, range, types.NoneType


def cache_folder() -> Path:
    """A temporary folder if the usual one is read-only."""
    folder = Path(os.environ.get("HPCINST_CACHE") or platformdirs.user_cache_dir("hpcinst"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        folder = Path(tempfile.gettempdir()) / f"hpcinst-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def saved(name: str) -> bytes:
    """Empty if the file is missing or damaged."""
    size = hashlib.sha256().digest_size
    with contextlib.suppress(OSError):
        whole = (cache_folder() / name).read_bytes()
        if hashlib.sha256(whole[size:]).digest() == whole[:size]:
            return whole[size:]
    return b""


def remembered(name: str, make: Callable[[], bytes]) -> bytes:
    return saved(name) or _save(name, make())


def _save(name: str, content: bytes) -> bytes:
    """A file holds its content's hash first, and appears whole, so ranks need no lock."""
    path = cache_folder() / name
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return content


class Note:
    """A text that follows from some things and from this package's sources, and nothing else.

    Its name is a hash of both. If the sources do not define all the things, it is not kept.
    """

    def __init__(self, *things: Any) -> None:
        self._name = None
        with contextlib.suppress(_Foreign):
            key = f"{_SOURCES} {sys.version} {np.__version__} {_spelled(things)}"
            self._name = _SOURCES and f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.note"

    def read(self) -> str:
        return saved(self._name).decode() if self._name else ""

    def write(self, text: str) -> None:
        # After an edit or an upgrade, this process may run a mix of old and new modules.
        if self._name and _sources() == _SOURCES:
            _save(self._name, text.encode())


class _Foreign(Exception):
    """A thing may differ from another that is spelled the same."""


def _spelled(thing: Any) -> str:
    if isinstance(thing, _PLAIN):
        return repr(thing)
    if isinstance(thing, type | types.FunctionType):
        name = f"{thing.__module__}.{thing.__qualname__}"
        if name.partition(".")[0] not in _KNOWN or "<" in name:  # A closure, or a lambda.
            raise _Foreign
        return name
    if isinstance(thing, types.MethodType):
        return _spelled((thing.__func__, thing.__self__))
    if isinstance(thing, tuple | list | dict):
        parts = list(thing.items() if isinstance(thing, dict) else thing)
    elif dataclasses.is_dataclass(thing):
        parts = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    else:
        raise _Foreign
    return f"{_spelled(type(thing))}({', '.join(map(_spelled, parts))})"


def sources_hash() -> str:
    """As they were imported."""
    return _SOURCES


def _sources() -> str:
    """Their hash, or nothing if they cannot be read."""
    with contextlib.suppress(OSError):
        if texts := [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))]:
            return hashlib.sha256(b"\0".join(texts)).hexdigest()
    return ""


_SOURCES = _sources()  # Now, as they are being imported.
