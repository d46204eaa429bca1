"""Whether a coarse rung has steps enough for a control."""

import math

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.studies.descent import Guess
from hpcinst.studies.model import FlowModel, Rung

# Changes of the observable when the steps are doubled. Beyond the first, descents slow down.
# Beyond the second, the optimiser has gained from an unstable step, and its action is too low.
COMFORTABLE, TRUSTWORTHY = 0.006, 0.03


def doubling_change(model: FlowModel, rung: Rung, guess: Guess) -> float:
    """The relative change of the observables under this control, with twice the steps."""

    def values(nt: int) -> np.ndarray:
        problem = model.build(Rung(rung.n, nt))[0]
        return problem.evaluate(guess.onto(problem.layout, problem.space))

    try:
        coarse, fine = values(rung.nt), values(2 * rung.nt)
    except BlowUpError:
        return math.inf
    size = np.abs([coarse, fine]).max()
    return float(np.abs(fine - coarse).max() / size) if size else 0.0
