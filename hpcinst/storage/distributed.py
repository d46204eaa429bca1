"""An initial field that the ranks hold in parts, as mpi4py-fft's `DistArray`."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from hpcinst.parallel import pfft
from hpcinst.parallel.group import Group
from hpcinst.storage import hdf5
from hpcinst.storage.temporary import TemporaryFolder


@contextlib.contextmanager
def readable_by_all(initial: Any, group: Group) -> Iterator[Any]:
    """Each distributed array of a field, or of a dict of them, becomes one in a temporary file.

    Teams of ranks need the field at times of their own, so it cannot be fetched from its owners.
    """
    with contextlib.ExitStack() as stack:

        def opened(array: Any) -> Any:
            if not pfft.is_distributed(array):
                return array
            if array.pencil is None or math.prod(array.commsizes) == 1:
                return np.asarray(array)
            return stack.enter_context(_in_a_file(array, group))

        is_dict = isinstance(initial, dict)
        yield {name: opened(a) for name, a in initial.items()} if is_dict else opened(initial)


@contextlib.contextmanager
def _in_a_file(array: Any, group: Group) -> Iterator[Any]:
    corner, folder = [part.start for part in pfft.block_of(array, group)], TemporaryFolder(group)
    with hdf5.create(folder.path / "initial.h5", group, {}) as writer:
        writer.put_blocks("field", array.global_shape, [(corner, np.asarray(array))])
    with h5py.File(folder.path / "initial.h5", "r", locking=False) as file:
        yield file["field"]
