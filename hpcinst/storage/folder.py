"""Claiming a run's folder, and keeping a temporary one for as long as it is needed."""

import contextlib
import errno
import fcntl
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path

from hpcinst.errors import InputError
from hpcinst.parallel.group import Group
from hpcinst.storage.files import writing


@contextlib.contextmanager
def claimed(folder: Path, group: Group, warn: Callable[[str], None]) -> Iterator[None]:
    """Make the folder, check that it takes data, and lock it.

    The kernel releases the lock when the process dies, so a killed run blocks nothing.
    """
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryFile(dir=folder) as probe:
                    probe.write(bytes(4096))
                lock = stack.enter_context((folder / ".lock").open("a"))
            except OSError as error:
                raise InputError(
                    f"out: cannot write to {folder} ({error.strerror}); "
                    "choose a writable folder with free space"
                ) from None
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise InputError(
                        f"out: another run is using {folder}; wait for it, or choose another folder"
                    ) from None
                warn(f"{folder} is on a file system without locks; do not start a second run in it")

        group.on_root(claim)
        if not all(group.gather_all(folder.is_dir())):
            raise InputError(f"out: not every rank sees {folder}; choose a shared file system")
        yield


class TemporaryFolder:
    """Removed when the last rank drops it. Ranks drop it at any time, so they count in files."""

    def __init__(self, group: Group) -> None:
        def make() -> Path:
            # The working folder is the one that all nodes are sure to share.
            home = os.getcwd() if group.size > 1 else None
            with writing(Path(home or tempfile.gettempdir(), "a temporary result")):
                path = Path(tempfile.mkdtemp(prefix=".hpcinst-", dir=home))
                for rank in range(group.size):
                    (path / f".held-by-{rank}").touch()
            return path

        self.path = group.on_root(make)
        weakref.finalize(self, _release, self.path, group.rank)


def _release(folder: Path, rank: int) -> None:
    with contextlib.suppress(OSError):
        (folder / f".held-by-{rank}").unlink()
        if not any(folder.glob(".held-by-*")):
            shutil.rmtree(folder, ignore_errors=True)
