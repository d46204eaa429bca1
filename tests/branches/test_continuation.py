"""Following branches, and finding where they turn unstable."""

import numpy as np
import pytest
from helpers import coarse_on_purpose, command

import hpcinst
from hpcinst.branches.continuation import Tracker

pytestmark = coarse_on_purpose
SWEEP = {"observable": "strain", "n": 10, "nt": 8}


def test_the_slope_is_the_derivative_along_a_branch():
    sweep = hpcinst.sweep(targets="-5.2:-4.8:0.1", branch="symmetric", tol=1e-7, **SWEEP)
    rows = sweep.branch_table
    actions = [row["action"] for row in rows]
    assert np.dot([1, -8, 0, 8, -1], actions) / 1.2 == pytest.approx(rows[2]["slope"], rel=1e-6)
    assert rows[2]["exponent"] == pytest.approx(-5 * rows[2]["slope"] / actions[2])
    assert rows[0]["tracking_gradients"] <= rows[-1]["tracking_gradients"] / 2
    assert hpcinst.load(sweep.folder / rows[2]["folder"]).action == actions[2]


def test_a_sweep_goes_on_to_a_tighter_tolerance(tmp_path):
    for tol in (1e-2, 1e-8):
        (row,) = hpcinst.sweep(
            targets=[-5], tol=tol, out=tmp_path, picture=False, **SWEEP
        ).branch_table
    assert hpcinst.load(tmp_path / row["folder"]).residual < 1e-8
    assert row["action"] == pytest.approx(hpcinst.solve(target=-5, **SWEEP).action, rel=1e-7)


@pytest.mark.xdist_group("sweep")
def test_a_sweep_finds_the_critical_target_and_the_broken_branch(small_sweep):
    (critical,) = small_sweep.critical_targets
    at_critical = hpcinst.solve(target=critical, branch="symmetric", **SWEEP)
    assert hpcinst.stability(at_critical, eigenvalues=1).largest_eigenvalue == pytest.approx(
        1, abs=5e-3
    )
    for row in small_sweep.branch_table:
        if row["branch"] == "symmetric":
            assert row["stable"] == (row["target"] < critical)
    lowest = min(
        (r for r in small_sweep.branch_table if r["target"] == 16), key=lambda r: r["action"]
    )
    assert lowest["stable"] and lowest["symmetry"] != "D4h"
    assert lowest["action"] == pytest.approx(
        hpcinst.solve(target=16, ladder=False, **SWEEP).action, rel=1e-5
    )


@pytest.mark.xdist_group("sweep")
def test_a_critical_target_is_found_when_a_point_falls_on_it(small_sweep, monkeypatch):
    for module in ("solver.stability", "branches.walker"):
        monkeypatch.setattr(f"hpcinst.{module}.UNSTABLE_ABOVE", 1.05)  # A wider band to hit.
    on_it = small_sweep.critical_targets[0] + 0.1
    sweep = hpcinst.sweep(targets=[on_it, 16], branch="symmetric", **SWEEP)
    assert 1 < sweep.branch_table[0]["largest_eigenvalue"] < 1.05
    assert sweep.critical_targets == [on_it]


@pytest.mark.xdist_group("sweep")
def test_groups_of_ranks_find_the_same_branches_and_restarts_add_no_copies(small_sweep, tmp_path):
    flags = "--observable strain --n 10 --nt 8 --targets 8:16:4 --group-size 1 --restarts 1"
    command("sweep", *flags.split(), "--no-ladder", "--no-picture", "--out", tmp_path, ranks=2)
    found, expected = (
        sorted(row["action"] for row in sweep.branch_table)
        for sweep in (hpcinst.load(tmp_path), small_sweep)
    )
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_critical_target_is_not_passed_off_as_computed(monkeypatch):
    correct = Tracker.correct
    monkeypatch.setattr(
        Tracker,
        "correct",
        lambda self, guess, a, *rest: correct(self, guess, a, *rest) if a in (8, 16) else None,
    )
    with pytest.warns(UserWarning, match="between 8 and 16 is only interpolated"):
        sweep = hpcinst.sweep(targets=[8, 16], branch="symmetric", **SWEEP)
    assert 8 < sweep.critical_targets[0] < 16
