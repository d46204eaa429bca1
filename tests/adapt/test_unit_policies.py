"""Both policies and their parts, for an event so weak that the flow is linear."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from models import policy_for

from hpcinst.adapt.doubling import doubling_change
from hpcinst.adapt.driver import refine, too_long
from hpcinst.adapt.levels import Resolution, halvings
from hpcinst.adapt.linear_errors import step_error
from hpcinst.errors import BlowUpError, NumericalError
from hpcinst.flow.schemes import HEUN
from hpcinst.optimize.state import Goal
from hpcinst.problem.groups import IDENTITY
from hpcinst.solver.minimise import from_rest

WEAK = Goal(np.array([1e-5]), tol=1e-6)


def solved(**settings):
    policy = policy_for(correlation_length=2, **settings)
    record = from_rest(policy, WEAK, None, policy.model.symmetry.axial).refinement
    return policy, policy.solution(record, refine(policy, record, WEAK))


@pytest.fixture(scope="module")
def exact():
    return solved(n=16, nt=96, scheme="rk4", ladder=False)[1].descent.state.action


@pytest.mark.parametrize("error", [1e-2, 1e-4])
def test_a_requested_error_is_met_and_true(error, exact):
    solution = solved(max_error=error)[1]
    assert abs(solution.descent.state.action - exact) <= solution.errors.total <= error * exact


def test_a_fixed_mesh_is_reached_through_its_levels_with_a_true_error(exact):
    policy, solution = solved(n=16, nt=32)
    assert [Resolution.of(level.mesh) for level in solution.levels] == policy.resolutions
    assert len(solution.levels) > 2 and solution.levels[-1].mesh == policy.fixed.finest
    assert 1 <= solution.errors.total / abs(solution.descent.state.action - exact) < 2


@pytest.mark.parametrize("scheme", ["heun", "rk4"])
def test_the_linear_limit_foresees_the_error_of_the_steps(scheme, exact):
    policy, solution = solved(n=16, nt=4, scheme=scheme, ladder=False)
    foreseen = step_error(policy.fixed.finest, policy.model.linear)
    assert foreseen == pytest.approx(exact / solution.descent.state.action - 1, rel=1e-3)


@pytest.mark.parametrize("finest", [8, 63, 64, 100, 1001])
def test_steps_about_double_from_level_to_level(finest):
    counts = halvings(finest, 32)
    assert counts[-1] == finest and len(counts) > 1 and counts[0] < 64
    assert all(2 * few - many in (0, 1) for few, many in pairwise(counts))


def test_unstable_levels_get_more_steps_and_then_the_next_grid():
    policy = policy_for(n=32, nt=100)
    record, met = policy.record_from(None, [IDENTITY]), []
    with pytest.raises(BlowUpError):
        for _ in range(5):
            met.append(Resolution.of(record.mesh))
            record.mesh = policy.shorter_steps(record, too_long(record.mesh))
    assert met == [(24, 50), (24, 100), (32, 100)]


def test_a_chosen_mesh_is_not_halved_for_ever():
    policy = policy_for(max_error=1e-2)
    record = from_rest(policy, WEAK, None, policy.model.symmetry.axial).refinement
    assert policy.shorter_steps(record, too_long(record.mesh)).nt == 2 * record.mesh.nt
    record.halvings = 20
    with pytest.raises(NumericalError, match="blows up even on"):
        policy.shorter_steps(record, too_long(record.mesh))


def test_the_change_of_doubling_has_the_order_of_the_scheme_and_tells_a_blow_up():
    policy, solution = solved(n=8, nt=32, scheme="rk4", ladder=False)
    model, at = policy.model, replace(policy.fixed, scheme=HEUN).at
    weak, wild = solution.descent.guess(), model.random_control(at(8, 16), 1e9, 0)
    coarse, fine = (doubling_change(model, at(8, nt), at(8, 2 * nt), weak) for nt in (32, 64))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.2)
    assert doubling_change(model, at(8, 16), at(8, 32), wild) == math.inf


def test_a_solution_keeps_the_symmetries_of_strain_and_a_random_control_none():
    policy, solution = solved(n=8, nt=4, ladder=False)
    model, mesh = policy.model, policy.fixed.finest
    # Those of a square prism, which are all that leave the z axis on itself.
    assert len(model.symmetry.kept_by(mesh, solution.descent.guess())) == 16
    assert model.symmetry.kept_by(mesh, model.random_control(mesh, 1.0, 0)) == [IDENTITY]
