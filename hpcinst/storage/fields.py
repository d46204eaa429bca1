"""Reading saved fields a plane at a time, so that no large one is ever whole in memory."""

from pathlib import Path

import numpy as np

from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.waves import Sampled, Waves
from hpcinst.storage import hdf5


def saved_waves(path: Path, dataset: str, top: int | None = None) -> Waves:
    """On this rank alone, with the wavenumbers up to `top`."""
    with hdf5.open_own(path) as file:
        field = file[dataset]
        n, box = len(field), float(field.attrs.get("box", 2 * np.pi))
        grid = Grid(min((n - 1) // 3, top or n), Group(), Cpu(), box=box)
        # The file's planes are those of one z, so the field is first read with x and z swapped.
        source = Sampled(
            n, lambda z: np.moveaxis(field[z].reshape(n, n, -1), -1, 0), -(n // 2) * box / n
        )
        swapped = Waves.from_points(grid, source).components
    return Waves(
        grid,
        [{p & 2 | p >> 2 | (p & 1) << 2: a.swapaxes(1, 2) for p, a in f.items()} for f in swapped],
    )
