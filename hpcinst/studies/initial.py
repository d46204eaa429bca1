"""Telling the user what the grid made of an initial field."""

import numpy as np

from hpcinst.flow.problem import Physics
from hpcinst.spectral.grid import Grid
from hpcinst.studies.run import Workplace

_NOTICEABLE = 1e-10  # Of the energy; single precision loses 1e-14.


def check_initial_field(place: Workplace, physics: Physics) -> float:
    """Warn if part of the field is lost. Returns the mean square of what is kept."""
    if physics.initial is None:
        return 0.0
    size, plane = physics.initial[:2]
    grid = Grid(place.settings.n, place.group, place.device, place.settings.decomposition)
    given = sum(float(np.sum(plane(x) ** 2)) for x in range(size)) / size**3
    on_grid = grid.from_planes(*physics.initial)
    solenoidal = place.device.to_host(physics.initial_field(grid))
    kept, divergent = grid.mean_product(on_grid, on_grid), on_grid - solenoidal
    removed = grid.mean_product(divergent, divergent)
    if given - kept > _NOTICEABLE * given:
        place.warn(
            f"initial: {1 - kept / given:.2g} of the field's energy lies beyond |k_i| = {grid.top} "
            "and was cut; raise --n to keep it"
        )
    if removed > _NOTICEABLE * given:
        place.warn(
            f"initial: the field was not divergence-free, so it was projected, which removed "
            f"{removed / given:.2g} of its energy; if that is large, check its components' order"
        )
    return kept - removed
