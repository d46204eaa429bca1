"""The folder of compiled code. Whatever happens to it costs only time."""

import contextlib
import hashlib
import os
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """A temporary folder if the usual one is read-only."""
    folder = Path(os.environ.get("HPCINST_CACHE") or platformdirs.user_cache_dir("hpcinst"))
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        folder = Path(tempfile.gettempdir()) / f"hpcinst-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
    return folder


def remembered(name: str, make: Callable[[], bytes]) -> bytes:
    """A file holds its content's hash first, and appears whole, so ranks need no lock."""
    path, size = cache_folder() / name, hashlib.sha256().digest_size
    with contextlib.suppress(OSError):
        saved = path.read_bytes()
        if hashlib.sha256(saved[size:]).digest() == saved[:size]:
            return saved[size:]
    content, partial = make(), path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    return content
