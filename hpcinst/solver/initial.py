"""Telling the user what the grid made of an initial field."""

import numpy as np

from hpcinst.solver.model import FlowModel
from hpcinst.spectral.waves import Waves

_NOTICEABLE = 1e-10  # Of the energy; single precision loses 1e-14.


def check_initial_field(model: FlowModel) -> float:
    """Warn if part of the field is lost. Returns the mean square of what is kept."""
    place, source = model.place, model.physics.initial
    if source is None:
        return 0.0
    grid = model.initial_grid()
    given = sum(float(np.sum(source.plane(x) ** 2)) for x in range(source.size)) / source.size**3
    on_grid = Waves.from_points(grid, source)
    kept = on_grid.mean_square()
    removed = kept - sum(
        waves.mean_square() for waves in model.physics.initial_fields(grid).values()
    )
    for name in list(model.physics.equation.components)[len(model.physics.initial_fields(grid)) :]:
        place.report.note(f"initial: it has no field named {name}, so that starts from zero")
    if given - kept > _NOTICEABLE * given:
        place.warn(
            f"initial: {1 - kept / given:.2g} of the field's energy lies beyond |k_i| = {grid.top} "
            "and was cut; "
            + ("raise --n to keep it" if place.settings.n else "save it on a finer grid")
        )
    if removed > _NOTICEABLE * given:
        place.warn(
            f"initial: the field was not divergence-free, so it was projected, which removed "
            f"{removed / given:.2g} of its energy; if that is large, check its components' order"
        )
    return kept - removed
