"""The default optimiser: sequential quadratic programming with L-BFGS.

With H the inverse Hessian of the Lagrangian |x|^2 / 2 - slope.O and J the gradients of O,

    d = -H (x - slope.J),    with the slope for which    O + J d = a.

One adjoint run gives J for every slope, and the objective's own Hessian, Id, is where H starts.

Far out, the minimum lies in a curved valley with very steep walls, and one long step can lose the
event. So `bounded` steps stay within a trust radius. That starts small, and is then twice the last
step. A step that fails is shortened to the minimum of a parabola (Nocedal and Wright, Numerical
Optimization, 2006).

Further out still, the walls are so steep that every step leaves a large residual across the valley,
which costs no action. What counts there is the residual along it. So a long bounded descent also
measures that: a relative residual r gains the share 2 r d of the action over a distance d |x|.
"""

import functools

import numpy as np

from hpcinst.optimize.iterate import arrive, begin, correlations, finished, least_squares
from hpcinst.optimize.linesearch import Step, backtrack
from hpcinst.optimize.space import Functional, Space
from hpcinst.optimize.state import Goal, Observer, Outcome, State, unobserved
from hpcinst.parallel.device import Array

_SHORTEST_STEP = 1e-4
_PATIENCE = 8  # Iterations in which a large constraint error must halve.
_SINGLE_ROUNDING = 1e-6  # Of an action.
_LONG_WAY = 80  # Iterations, over which the noise of single steps averages out.
_LONGEST_MOVE = 0.5  # Relative to |x|.


def sqp(
    problem: Functional,
    state: State,
    goal: Goal,
    observe: Observer = unobserved,
    bounded: bool = False,
) -> None:
    assert goal.target is not None
    space = problem.space
    begin(problem, state, goal)
    since = len(state.history), state.x
    while True:
        if bounded and len(state.history) >= since[0] + _LONG_WAY:
            _judge_by_the_way(space, state, goal, since[1])
            since = len(state.history), state.x
        done = finished(state, goal)
        observe(state)
        if done:
            return
        if _is_lost(state) or (space.device.precision == "single" and _is_stuck(state)):
            state.stop_reason = Outcome.STALLED
            return
        x, error = state.x, state.values - goal.target
        gradients = state.gradients
        gram = space.dots(gradients, gradients)
        if np.linalg.matrix_rank(correlations(gram)[0], hermitian=True) < len(gram):
            state.stop_reason = Outcome.FLAT
            return
        direction, slope, penalty = _subproblem(space, state, error, gram)

        merit = functools.partial(constraint_terms, goal.target, slope, penalty)
        derivative = space.dot(x, direction) + slope @ error - error @ penalty @ error
        size, radius = space.norm(x), min(state.radius if bounded else np.inf, _LONGEST_MOVE)
        move = space.norm(direction)
        length = min(1.0, radius * size / move) if size else 1.0
        start = Step(length, x, state.values)
        step = backtrack(
            problem, start, direction, merit, derivative, _SHORTEST_STEP * length, bounded
        )
        if step is None:
            if len(state.memory) == 0:
                state.stop_reason = Outcome.STALLED
                return
            state.memory.clear()
            continue
        arrive(problem, state, goal, step.x, step.values)
        if not size:  # The first step from zero is too long to say anything about curvature.
            state.radius = _LONGEST_MOVE
            continue
        least = radius if step.length == length else 0.0
        state.radius = max(2 * step.length * move / size, least)
        learn(space, state, step.x - x, gradients, state.slope)


def _judge_by_the_way(space: Space, state: State, goal: Goal, start: Array) -> None:
    """If the residual along the way from `start` meets the goal, it stands for the whole one."""
    travelled = space.norm(state.x - start) / space.norm(state.x)
    gain = abs(state.history[-_LONG_WAY - 1][0] / state.action - 1) / 2
    if gain < goal.tol * travelled and state.history[-1][1] <= goal.tol < state.residual:
        state.residual, state.creeps = gain / travelled, True


def _is_lost(state: State) -> bool:
    """Far from the constraint and getting no closer, as when the time step is barely stable."""
    errors = [error for _, error, _ in state.history[-2 * _PATIENCE :]]
    if len(errors) < 2 * _PATIENCE or min(errors) < 0.1:
        return False
    return min(errors[_PATIENCE:]) > min(errors[:_PATIENCE]) / 2


def _is_stuck(state: State) -> bool:
    """Near a solution, and neither the distance nor the action falls any more."""
    if len(state.history) < 2 * _PATIENCE or not state.is_near:
        return False
    before, since = np.split(np.array(state.history[-2 * _PATIENCE :]), 2)
    gain = before[-1, 0] - since[-1, 0]
    is_closer = since[:, 1:].max(axis=1).min() < before[:, 1:].max(axis=1).min()
    return not is_closer and gain < _SINGLE_ROUNDING * abs(state.action)


def _subproblem(
    space: Space, state: State, error: np.ndarray, gram: np.ndarray
) -> tuple[Array, np.ndarray, np.ndarray]:
    """The step, its slope, and the penalty matrix of the merit function."""
    gradients = state.gradients
    residual = state.x - space.combine(state.slope, gradients)
    images = state.memory.apply(space.device.xp.concatenate([residual[None], gradients]))
    products = space.dots(gradients, images)
    stiffness = np.linalg.inv(products[:, 1:])
    change = stiffness @ (products[:, 0] - error)
    direction = space.combine(np.r_[-1.0, change], images)
    return direction, state.slope + change, stiffness + np.linalg.inv(gram)


def constraint_terms(
    target: np.ndarray, slope: np.ndarray, penalty: np.ndarray, values: np.ndarray
) -> float:
    """The augmented Lagrangian's terms. Unlike an l1 merit it accepts full steps near the end."""
    error = values - target
    return float(error @ penalty @ error / 2 - slope @ error)


def learn(space: Space, state: State, s: Array, old_gradients: Array, slope: np.ndarray) -> None:
    """Remember the curvature of the Lagrangian with this slope, along the step s."""
    gradients = state.gradients
    y = s - space.combine(slope, gradients - old_gradients)
    # The Lagrangian need be convex only along the constraint. Stiffening it across the constraint
    # leaves the step as it is.
    across = least_squares(space.dots(gradients, gradients), space.dots(gradients, s[None])[:, 0])
    y += space.combine(across, gradients)
    curvature, square = space.dot(s, y), space.dot(s, s)
    if curvature < 0:
        # Along a direction of negative curvature, keep going: mirror the curvature.
        y -= (2 * curvature / square) * s
    state.memory.add(s, y)
