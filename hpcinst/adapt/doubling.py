"""Whether a mesh has steps enough for a control, from what doubling them does to the observables.

An optimiser can gain from a barely stable step. It then converges, to an action that is far too
low, so a converged descent is no proof that its steps will do.
"""

import math

import numpy as np

from hpcinst.adapt.descent import Guess
from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.flow.mesh import Mesh
from hpcinst.problem.groups import IDENTITY, Subgroup

# Relative changes. Beyond the first, descents slow down. Beyond the second, they have gained.
COMFORTABLE, TRUSTWORTHY = 0.006, 0.03


def doubling_change(
    model: Model, mesh: Mesh, doubled: Mesh, guess: Guess, symmetry: Subgroup = (IDENTITY,)
) -> float:
    """Return the relative change of the observables on the `doubled` mesh. A blow-up gives inf."""

    def values(mesh: Mesh) -> np.ndarray:
        flow = model.flow(model.symmetry.reduced(mesh, symmetry))[0]
        return flow.evaluate(guess.onto(flow.layout, flow.space))

    try:
        coarse, fine = values(mesh), values(doubled)
    except BlowUpError:
        return math.inf
    size = np.abs([coarse, fine]).max()
    return float(np.abs(fine - coarse).max() / size) if size else 0.0
