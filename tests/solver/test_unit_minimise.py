"""The outlook, the search and the replay, on tiny grids."""

import numpy as np
import pytest
from models import policy_for

from hpcinst.optimize.state import Goal
from hpcinst.problem.groups import IDENTITY
from hpcinst.solver.minimise import from_rest, minimise
from hpcinst.solver.outlook import first_guess, first_look, linear_size
from hpcinst.solver.replay import Replay
from hpcinst.solver.stability import Point, leading_modes


def minimum(policy, target, checked=False):
    symmetry = [IDENTITY] if checked else policy.model.symmetry.axial
    goal = Goal(np.array([target]), tol=1e-6)
    return minimise(policy, from_rest(policy, goal, None, symmetry), goal, checked)


def test_one_gradient_tells_the_size_of_a_weak_event():
    policy, goal = policy_for(n=8, nt=4, ladder=False), Goal(np.array([1e-5]))
    assert first_guess(policy.model, policy.first_mesh, goal) is None
    size = linear_size(first_look(policy, goal, None, [IDENTITY]), goal.target)
    assert size**2 / 2 == pytest.approx(minimum(policy, 1e-5).state.action, rel=1e-5)


def test_the_push_for_a_weak_quadratic_event_reaches_its_target():
    policy = policy_for(observable="dissipation", n=8, nt=4, ladder=False)
    goal = Goal(np.array([1e-8]))
    push = first_guess(policy.model, policy.first_mesh, goal)
    assert first_look(policy, goal, push, [IDENTITY]).state.values == pytest.approx(1e-8, rel=1e-2)


def test_the_search_leaves_a_saddle_for_a_lower_minimum():
    policy = policy_for(n=10, nt=8, ladder=False)
    saddle, lowest = minimum(policy, 16.0), minimum(policy, 16.0, checked=True)
    before, after = (
        leading_modes(policy.model, Point.of(policy.model, each))[0] for each in (saddle, lowest)
    )
    assert before.value > 1.01 > after.value and before.breaks_symmetry
    assert lowest.state.action < 0.999 * saddle.state.action
    assert lowest.state.values == pytest.approx(16, rel=1e-6)


def test_a_replay_gains_the_energy_that_the_forcing_gives_and_viscosity_leaves():
    policy = policy_for(n=8, nt=24, scheme="rk4", ladder=False)
    descent = minimum(policy, -5.0)
    times = -(np.linspace(1, 0, 101) ** 2)
    energies, rates = [], []
    for fields in Replay(policy.model, descent.mesh, descent.guess()).fields(times):
        u, f = (fields[name].low_modes(2) for name in ("velocity", "forcing"))
        square = fields["velocity"].mean_square()
        power = np.vdot(u, f) * square / np.vdot(u, u) if square else 0.0
        energies.append(square / 2)
        rates.append(power - fields["vorticity"].mean_square())
    assert np.trapezoid(rates, times) == pytest.approx(energies[-1], rel=2e-3)
