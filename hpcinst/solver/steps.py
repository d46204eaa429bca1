"""Whether a coarse rung has steps enough for a control."""

import math
from collections.abc import Sequence

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.groups import IDENTITY, Subgroup
from hpcinst.flow.mesh import Mesh
from hpcinst.solver.descent import Descent, Guess
from hpcinst.solver.model import FlowModel
from hpcinst.solver.rungs import Rung

# Changes of the observable when the steps are doubled. Beyond the first, descents slow down.
# Beyond the second, the optimiser has gained from an unstable step, and its action is too low.
COMFORTABLE, TRUSTWORTHY = 0.006, 0.03


def doubling_change(
    model: FlowModel, meshes: Sequence[Mesh], guess: Guess, symmetry: Subgroup = (IDENTITY,)
) -> float:
    """The relative change of the observables under this control, from one mesh to another."""

    def values(mesh: Mesh) -> np.ndarray:
        problem = model.problem(model.reduced(mesh, symmetry))[0]
        return problem.evaluate(guess.onto(problem.layout, problem.space))

    try:
        coarse, fine = map(values, meshes)
    except BlowUpError:
        return math.inf
    size = np.abs([coarse, fine]).max()
    return float(np.abs(fine - coarse).max() / size) if size else 0.0


def doubled(model: FlowModel, rung: Rung) -> list[Mesh]:
    return [model.mesh(rung), model.mesh(Rung(rung.n, 2 * rung.nt))]


def needs_steps(model: FlowModel, descent: Descent, first: bool) -> bool:
    """For a search. Doubling must still leave the ladder two counts for its estimate."""
    rung, limit = Rung(descent.mesh.n, descent.mesh.nt), COMFORTABLE if first else TRUSTWORTHY
    spare = 2 * rung.nt < model.place.settings.nt and model.place.settings.ladder
    return (
        spare
        and doubling_change(model, doubled(model, rung), descent.guess(False), descent.symmetry)
        > limit
    )
