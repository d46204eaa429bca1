"""Where two stable branches cross, and which tasks find them."""

import json

import h5py
import pytest

import hpcinst
from hpcinst.adapt.driver import Errors
from hpcinst.branches.crossings import crossings
from hpcinst.branches.points import BranchPoint
from hpcinst.branches.tasks import Route
from hpcinst.solver.multistart import Multistart

LAWS = {"a": lambda a: (a**2, 2 * a), "b": lambda a: (6 + abs(a), a / abs(a))}  # Equal at |a| = 3.


def rows_at(**targets):
    return [
        BranchPoint(
            name, a, "", 1e-4, unstable_directions=0, converged=True, errors=Errors(0.01),
            **dict(zip(("action", "slope"), LAWS[name](a), strict=True)),
        )
        for name in targets
        for a in targets[name]
    ]  # fmt: skip


@pytest.mark.parametrize("sign", [1, -1])
def test_two_branches_cross_where_their_actions_are_equal(sign):
    targets = [sign * a for a in (1, 2.5, 4, 5)]
    (found,) = crossings(rows_at(a=targets, b=targets))
    assert found.target == pytest.approx(3 * sign) and found.target_error < 0.01
    assert found.branches == ["a", "b"][::sign] and found.lowest


@pytest.mark.parametrize(("a", "b"), [([2, 4], [4]), ([2], [2, 4])])
def test_a_branch_that_ends_within_the_interval_crosses_within_the_error(a, b):
    (found,) = crossings(rows_at(a=a, b=b))
    assert abs(found.target - 3) < found.target_error < 1.5


def test_a_saddle_crosses_nothing_and_neither_do_the_two_sides_of_rest():
    rows = rows_at(a=[2, 4], b=[2, 4])
    rows[1].unstable_directions = rows[2].unstable_directions = 1
    assert not crossings(rows)
    assert not crossings(rows_at(a=[-2, 4], b=[-2, 4]))


def test_random_starts_are_made_at_the_furthest_targets_and_sparsely_within():
    targets = [-8, -4, *range(1, 11)]
    due = [a for a in targets if Route(targets, 0.0, True, None).scouting(a)]
    assert due == [-8, -4, 1, 2, 4, 6, 10]
    assert all(Route(targets, 0.0, True, 2).scouting(a) for a in targets)
    assert not any(Route(targets, 0.0, True, 0).scouting(a) for a in targets)


@pytest.mark.filterwarnings("ignore:.*periodic images")
def test_a_sweep_follows_an_isolated_minimum_inwards_to_where_it_crosses():
    """In a small box, a solution that splits off no other becomes the lowest."""
    case = {"observable": "strain", "box": 1.8, "max_error": 1e-2, "picture": False}
    sweep = hpcinst.sweep(**case, targets=[-1, -1.4, -1.8, -2.2, -2.6, -3])
    (crossing,) = [each for each in sweep.crossings if each["lowest"]]
    assert crossing["branches"][1] == "symmetric"
    first, second = hpcinst.solve(**case, target=crossing["target"]).minima[:2]
    assert first["action"] == pytest.approx(second["action"], rel=2e-2)


@pytest.mark.filterwarnings("ignore:.*periodic images")
def test_the_random_starts_of_a_sweep_go_on_after_a_stop(monkeypatch, tmp_path):
    case = {"observable": "strain", "box": 1.8, "max_error": 1e-2, "targets": [-3], "restarts": 3}
    go_on, made = Multistart._go_on, []

    def one_start_in_each_job(self, record, *rest):
        if record.ended > len(made):
            made.append(record.ended)
            raise hpcinst.Stopped
        go_on(self, record, *rest)

    monkeypatch.setattr(Multistart, "_go_on", one_start_in_each_job)
    for ended in (1, 2):
        with pytest.raises(hpcinst.Stopped):
            hpcinst.sweep(**case, out=tmp_path, picture=False)
        with h5py.File(tmp_path / "tracking" / "starts-0.h5") as file:
            assert json.loads(file["tree"][()])["population"]["ended"] == ended
    sweep = hpcinst.sweep(**case, out=tmp_path, picture=False)
    assert min(row["action"] for row in sweep.branch_table) == pytest.approx(15921, rel=1e-2)
    assert not list(tmp_path.glob("tracking/starts*"))
