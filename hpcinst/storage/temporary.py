"""Keeping a temporary folder for as long as it is needed, and no longer."""

import contextlib
import multiprocessing.util
import os
import shutil
import signal
import tempfile
import threading
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from hpcinst.parallel.group import Group
from hpcinst.parallel.launcher import is_worker
from hpcinst.storage.files import writing

_PREFIX = ".hpcinst-"
_held: dict[Path, int] = {}  # This process's folders, each with the rank that it has there.
os.register_at_fork(after_in_child=_held.clear)  # They stay the parent's.


class TemporaryFolder:
    """Removed when the last rank drops it. Ranks drop it at any time, so they count in files."""

    def __init__(self, group: Group) -> None:
        def make() -> Path:
            # The working folder is the one that all nodes are sure to share.
            home = os.getcwd() if group.size > 1 else None
            with writing(Path(home or tempfile.gettempdir(), "a temporary result")):
                path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=home))
                for rank in range(group.size):
                    (path / f".held-by-{rank}").touch()
            return path

        if is_worker():
            _replace_handler(signal.SIG_DFL, _release_and_end)
        self.path = group.on_root(make)
        _held[self.path] = group.rank
        weakref.finalize(self, _release, self.path)
        if is_worker():  # A forked one leaves without Python's exit handlers.
            multiprocessing.util.Finalize(self, _release, (self.path,), exitpriority=-100)

    @classmethod
    def holding(cls, files: Mapping[str, bytes]) -> Self:
        """For this process alone, with what `files_in` gave."""
        folder = cls(Group())
        for name, content in files.items():
            with writing(path := folder.path / name):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        return folder


def is_temporary(folder: Path) -> bool:
    """Also true within such a folder, as for a point of a sweep."""
    return any(part.startswith(_PREFIX) for part in folder.parts)


def files_in(folder: Path) -> dict[str, bytes]:
    paths = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def _release(folder: Path) -> None:
    if (rank := _held.get(folder)) is None:
        return
    with contextlib.suppress(OSError):
        (folder / f".held-by-{rank}").unlink(missing_ok=True)
        if not any(folder.glob(".held-by-*")):
            shutil.rmtree(folder, ignore_errors=True)
    _held.pop(folder, None)  # Last, so that a signal in between still finds it.
    if not _held:
        _replace_handler(_release_and_end, signal.SIG_DFL)


def _release_and_end(number: int, frame: Any) -> None:
    """A pool ends its workers by SIGTERM, often while they are dropping their last result."""
    for folder in list(_held):
        _release(folder)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _replace_handler(old: Any, new: Any) -> None:
    """Of SIGTERM. One that the program has set stays."""
    in_main = threading.current_thread() is threading.main_thread()
    if in_main and signal.getsignal(signal.SIGTERM) is old:
        signal.signal(signal.SIGTERM, new)
