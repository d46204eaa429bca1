"""What a descent may have left of the action, where the minimum is flat.

At a relative residual r, the action S is r^2 S / (1 - lambda) above its minimum at most, where
lambda is the largest eigenvalue of the fluctuation operator. The optimiser's own estimate knows
only the directions that it has explored. An event that can turn almost freely has lambda = 1, and
may still lie a distance of about its own norm from the minimum. It then gains up to r S.
On the ridge between two such minima the residual vanishes too, and (lambda - 1) S is still to gain.
"""

import math

from hpcinst.adapt.driver import Refinement
from hpcinst.adapt.model import Model

_EIGENVALUE_ERROR = 0.05  # The accuracy to which a search finds lambda.
_FRAME = 8  # A group of this order leaves an event no turn.


def stiffness(model: Model, record: Refinement) -> float | None:
    """1 - lambda, or None if the symmetry leaves no direction to be flat.

    An observable that is not linear can have flat directions of its own, as dissipation has. So can
    a far event, as when a ring breaks into four.
    """
    is_held = len(record.symmetry) >= _FRAME and model.problem.objective.is_linear
    if is_held and not (record.levels and model.is_far(record.levels[-1].action)):
        return None
    return max(0.0, 1 - record.largest_eigenvalue - _EIGENVALUE_ERROR)


def share_left(residual: float, stiffness: float) -> float:
    return residual**2 / max(stiffness, residual) if residual else 0.0


def share_on_a_ridge(largest: float, error: float) -> float:
    """For an eigenvalue too near 1 to count as unstable.

    Half the requested `error` bounds it: a descent that meets the request leaves a higher ridge.
    """
    return min(max(0.0, largest - 1), error / 2)


def residual_for(share: float, stiffness: float) -> float:
    """The inverse of `share_left`."""
    return max(share, math.sqrt(share * stiffness))
