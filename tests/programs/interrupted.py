"""Runs a command, and at a given moment sends a signal to one rank, or fills its disk.

Arguments: SIGNAL or ENOSPC; step or write; how many of those come first; then the command.
"""

import errno
import itertools
import os
import signal
import sys

from hpcinst.cli.main import main
from hpcinst.parallel.launcher import launched
from hpcinst.runs.context import Context
from hpcinst.storage import hdf5


def run(fault, moment, count, *arguments):
    owner, name = (Context, "poll") if moment == "step" else (hdf5._QuietFile, "write")
    original, calls = getattr(owner, name), itertools.count()
    rank, size = launched()

    def interrupted(self, *rest):
        if next(calls) == int(count) and rank == (size - 1) * (moment == "step"):
            if fault == "ENOSPC":
                self.failure = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            else:
                os.kill(os.getpid(), getattr(signal, fault))
        return original(self, *rest)

    setattr(owner, name, interrupted)
    sys.exit(main(list(map(str, arguments))))


if __name__ == "__main__":
    run(*sys.argv[1:])
