"""Whether a coarse rung has steps enough for a control."""

import math

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.groups import IDENTITY, Subgroup
from hpcinst.solver.descent import Descent, Guess
from hpcinst.solver.model import FlowModel
from hpcinst.solver.rungs import Rung

# Changes of the observable when the steps are doubled. Beyond the first, descents slow down.
# Beyond the second, the optimiser has gained from an unstable step, and its action is too low.
COMFORTABLE, TRUSTWORTHY = 0.006, 0.03


def doubling_change(
    model: FlowModel, rung: Rung, guess: Guess, symmetry: Subgroup = (IDENTITY,)
) -> float:
    """The relative change of the observables under this control, with twice the steps."""

    def values(nt: int) -> np.ndarray:
        problem = model.problem(model.reduced(model.mesh(Rung(rung.n, nt)), symmetry))[0]
        return problem.evaluate(guess.onto(problem.layout, problem.space))

    try:
        coarse, fine = values(rung.nt), values(2 * rung.nt)
    except BlowUpError:
        return math.inf
    size = np.abs([coarse, fine]).max()
    return float(np.abs(fine - coarse).max() / size) if size else 0.0


def needs_steps(model: FlowModel, descent: Descent, first: bool) -> bool:
    """For a search. Doubling must still leave the ladder two counts for its estimate."""
    rung, limit = Rung(descent.mesh.n, descent.mesh.nt), COMFORTABLE if first else TRUSTWORTHY
    spare = 2 * rung.nt < model.place.settings.nt and model.place.settings.ladder
    return spare and doubling_change(model, rung, descent.guess(False), descent.symmetry) > limit
