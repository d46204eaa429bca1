"""The driver, under a policy that computes nothing."""

from types import SimpleNamespace

import numpy as np
import pytest

from hpcinst.adapt.descent import Guess
from hpcinst.adapt.driver import Errors, Level, Refinement, refine, too_long
from hpcinst.errors import BlowUpError, OutOfRoom
from hpcinst.flow.controls import Layout
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Goal, Standing
from hpcinst.runs.notices import Notice
from hpcinst.runs.report import Report

GOAL = Goal(np.ones(1))


class Doubling:
    """It doubles the steps up to `wanted`. Fewer than `stable` blow up, and `most` fit."""

    def __init__(self, wanted, stable=1, most=1000):
        self.wanted, self.stable, self.most, self.tried = wanted, stable, most, []
        self.model = SimpleNamespace(context=SimpleNamespace(report=Report()), describe=str)

    def is_met(self, record, goal):
        return bool(record.levels) and record.levels[-1].mesh.nt >= self.wanted

    def take_level(self, record, goal, may_retreat):
        mesh = record.mesh
        self.tried.append(mesh.nt)
        if mesh.nt > self.most:
            raise OutOfRoom("no room")
        if mesh.nt < self.stable:
            raise too_long(mesh)
        record.levels.append(Level(mesh, 1.0, 1))
        record.best, record.mesh = record.start, mesh.halved()
        return f"descent on {mesh.nt}"

    def shorter_steps(self, record, error):
        if record.mesh.nt >= self.wanted:
            raise error
        return record.mesh.halved()


@pytest.fixture
def record():
    guess = Guess(Layout(np.zeros(1), np.zeros((1, 4))), "x", ["pair"], ["gradient"], Standing())
    return Refinement(guess, Mesh.stretched(8, 2, 1.0, 0.0))


def test_levels_are_taken_until_the_policy_is_met_and_never_twice(record):
    policy = Doubling(8)
    assert refine(policy, record, GOAL) == "descent on 8"
    assert refine(policy, record, GOAL) is None
    policy.wanted = 16
    assert refine(policy, record, GOAL) == "descent on 16"
    assert policy.tried == [level.mesh.nt for level in record.levels] == [2, 4, 8, 16]


def test_unstable_steps_leave_no_level_and_the_descent_begins_anew(record):
    policy = Doubling(16, stable=8)
    refine(policy, record, GOAL)
    assert [level.mesh.nt for level in record.levels] == [8, 16]
    assert record.halvings == 2
    assert (record.start.x, record.start.pairs) == ("x", ["pair"])
    assert record.start.rest is None and not record.start.gradients


def test_a_blow_up_that_the_policy_cannot_cure_reaches_the_caller(record):
    policy = Doubling(8, stable=16)
    with pytest.raises(BlowUpError):
        refine(policy, record, GOAL)
    assert policy.tried == [2, 4, 8] and record.mesh.nt == 8


def test_lack_of_room_is_a_shortfall_until_there_is_more(record):
    policy = Doubling(16, most=4)
    assert refine(policy, record, GOAL) is None
    assert record.shortfall == Notice("the next mesh, 8^3 x 8, does not fit: no room")
    policy.most = 16
    assert refine(policy, record, GOAL) == "descent on 16" and record.shortfall is None


def test_lack_of_room_is_an_error_while_there_is_no_answer(record):
    with pytest.raises(OutOfRoom):
        refine(Doubling(16, most=1), record, GOAL)


def test_a_level_without_an_estimate_meets_no_request(record):
    errors = [None, Errors(space=0.0), Errors(total=0.5)]
    found = [Level(record.mesh, -2.0, 1, each).relative_error for each in errors]
    assert found == [np.inf, np.inf, 0.25]
