"""The optimiser for random starts, on problems whose minima are known."""

import numpy as np
import pytest
import toys

from hpcinst.optimize.elastic import Spring, elastic_descent
from hpcinst.optimize.lbfgs import Lbfgs
from hpcinst.optimize.state import Goal, State

WEIGHTS = np.array([[1.0], [0.5], [0.2], [0.1]])


def descend(problem, spring, goal, start):
    state = State(start, Lbfgs(problem.space, 10))
    elastic_descent(spring, problem, state, goal)
    return state


def quadratic():
    """At O = a, the least action is a / 2, along the first axis."""

    return toys.Toy(WEIGHTS.shape, lambda x: np.sum(WEIGHTS * x**2), lambda x: 2 * WEIGHTS * x)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("slope", [0.2, 0.5, 1.5])
def test_it_reaches_the_constrained_minimum_from_anywhere_with_a_wrong_slope(seed, slope):
    start = np.random.default_rng(seed).standard_normal(WEIGHTS.shape)
    spring = Spring(np.array([slope]), np.array([[0.3]]))
    state = descend(quadratic(), spring, Goal(np.array([4.0]), tol=1e-7), start)
    assert state.converged
    assert state.action == pytest.approx(2, rel=1e-6)
    assert np.abs(state.x[:, 0]) == pytest.approx([2, 0, 0, 0], abs=1e-5)


def test_at_a_fixed_slope_it_minimises_the_legendre_transform():
    linear = toys.Toy(WEIGHTS.shape, lambda x: np.sum(WEIGHTS * x), lambda x: WEIGHTS)
    slope = np.array([3.0])
    goal, spring = Goal(None, slope, tol=1e-8), Spring(slope, np.zeros((1, 1)))
    state = descend(linear, spring, goal, np.ones(WEIGHTS.shape))
    assert state.x == pytest.approx(3 * WEIGHTS)
    assert state.action == pytest.approx(-4.5 * np.sum(WEIGHTS**2))
