"""What all optimisers do at a new point: take gradients, and judge it."""

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.optimize.space import Functional, Space
from hpcinst.optimize.state import Goal, Outcome, State
from hpcinst.parallel.device import Array


def arrive(problem: Functional, state: State, goal: Goal, x: Array, values: np.ndarray) -> None:
    """Move to the point that was evaluated last. Nothing changes if this is interrupted."""
    gradients = problem.gradients(np.eye(len(values)))
    space = problem.space
    with np.errstate(over="ignore", invalid="ignore"):  # A flow may end just short of overflowing.
        gram = space.dots(gradients, gradients)
        if not np.isfinite([*values, *gram.flat]).all():
            raise BlowUpError(0.0, space.rows - 1)
    state.x, state.values, state.gradients = x, values, gradients
    state.gradient_evaluations += 1
    state.slope = best_slope(space, x, gradients) if goal.slope is None else goal.slope
    square = space.dot(x, x)
    mismatch = space.norm(x - space.combine(state.slope, gradients))
    state.residual = mismatch / square**0.5 if square else float(mismatch > 0)
    state.action, state.creeps = square / 2, False
    if goal.target is not None:
        state.action += float(state.slope @ (goal.target - values))
    error = goal.constraint_error(values, np.sqrt(np.diag(gram)), square**0.5)
    state.history.append([state.action, error, state.residual])


def begin(problem: Functional, state: State, goal: Goal) -> None:
    if not len(state.gradients):
        arrive(problem, state, goal, state.x, problem.evaluate(state.x))


def best_slope(space: Space, x: Array, gradients: Array) -> np.ndarray:
    """The slope that makes the residual x - slope . grad O smallest."""
    gram, overlap = space.dots(gradients, gradients), space.dots(gradients, x[None])[:, 0]
    return least_squares(gram, overlap)


def correlations(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix of gradients scaled to length 1, and their lengths, as units may differ."""
    lengths = np.sqrt(np.diag(gram))
    lengths = np.where(lengths > 0, lengths, 1.0)
    return gram / lengths / lengths[:, None], lengths


def least_squares(gram: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The mix of the gradients that has these inner products with them."""
    scaled, lengths = correlations(gram)
    return np.asarray(np.linalg.lstsq(scaled, overlap / lengths)[0] / lengths)


def finished(state: State, goal: Goal) -> bool:
    if state.distance <= goal.tol:
        state.stop_reason = Outcome.CONVERGED
    else:
        state.stop_reason = (
            Outcome.OUT_OF_ITERATIONS
            if len(state.history) > goal.max_iterations
            else Outcome.UNDER_WAY
        )
    return state.stop_reason is not Outcome.UNDER_WAY or len(state.history) >= goal.pause
