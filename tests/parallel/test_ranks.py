import json
import sys

import numpy as np
import pytest
from helpers import PROGRAMS, SMALL, command, python, relative

import hpcinst


@pytest.mark.parametrize(
    ("ranks", "n", "layouts"),
    [(2, 12, "slab 1x2"), (3, 13, "slab 1x3"), (4, 13, "slab 2x2"), (6, 10, "3x2 2x3")],
)
def test_any_decomposition_gives_the_serial_derivatives(ranks, n, layouts):
    cases = [f"{layout}/{way}" for layout in layouts.split() for way in ("auto", "staged")]
    report = json.loads(
        python(PROGRAMS / "derivatives.py", n, "cpu", "double", *cases, ranks=ranks).stdout
    )
    for case in cases:
        assert report[case]["error"] < 1e-12
        assert report[case]["share"] < 1.8 / ranks


@pytest.mark.parametrize(("ranks", "layouts"), [(3, "slab 1x3"), (4, "2x2")])
def test_small_grids_on_the_first_rank_give_the_same_derivatives(ranks, layouts):
    cases = [f"{layout}/{way}/alone" for layout in layouts.split() for way in ("auto", "staged")]
    report = json.loads(
        python(PROGRAMS / "derivatives.py", 13, "cpu", "double", *cases, ranks=ranks).stdout
    )
    assert all(report[c]["error"] < 1e-12 and report[c]["first grid"] == [1, 1] for c in cases)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shares memory")
def test_ranks_share_an_array_only_if_all_can_and_leave_nothing_open():
    program = """
import json, os
from hpcinst.parallel.shared import shared_zeros
from hpcinst.parallel.world import world
group = world()
files, array = os.listdir("/proc/self/fd"), shared_zeros(group, 3, complex)
array[group.rank] = group.rank + 1
group.wait_for_all()
seen = array.real.tolist()
del array
if group.rank == 1:
    os.readlink = lambda path: "a file of some other process"
refused = shared_zeros(group, 3, complex)
reports = group.gather_all([seen, refused, len(os.listdir("/proc/self/fd")) - len(files)])
if group.is_root:
    print(json.dumps(reports))
"""
    assert json.loads(python("-c", program, ranks=2).stdout) == [[[1, 2, 0], None, 0]] * 2


@pytest.mark.parametrize(("ranks", "layout"), [(2, "auto"), (3, "auto"), (4, "2x2")])
def test_any_rank_count_gives_the_same_result(ranks, layout, small_solve, tmp_path):
    flags = ["--tol", "1e-8", "--branch", "symmetric", "--decomposition", layout]
    done = command("solve", *SMALL, *flags, "--out", tmp_path, ranks=ranks)
    assert done.stdout.count("results in") == 1
    result = hpcinst.load(tmp_path)
    assert result.action == pytest.approx(small_solve.action, rel=1e-10)
    assert relative(result.vorticity, small_solve.vorticity) < 1e-6


def test_products_spread_over_ranks_give_the_same_prefactor(small_solve, tmp_path):
    for name, ranks in (("one", 1), ("two", 2)):
        small_solve.save(tmp_path / name)
        command("prefactor", tmp_path / name, "--noise", "20", ranks=ranks)
    one, two = (hpcinst.load(tmp_path / name) for name in ("one", "two"))
    assert abs(two.prefactor / one.prefactor - 1) < np.hypot(
        one.prefactor_error, two.prefactor_error
    )


def test_bad_input_is_reported_once(tmp_path):
    done = command("solve", *SMALL, "--tol", "0", "--out", tmp_path, ranks=3, status=2)
    assert (done.stdout + done.stderr).count("hpcinst: tol:") == 1


def test_too_many_ranks_is_bad_input(tmp_path):
    done = command("solve", *SMALL, "--n", "4", "--out", tmp_path, ranks=5, status=2)
    assert done.stderr.count("use 2, 3, 4, 6 ranks") == 1


@pytest.mark.parametrize("through", ["command", "library"])
def test_an_exception_on_one_rank_ends_all(through, tmp_path):
    program = f"""
import hpcinst, hpcinst.cli.main, hpcinst.flow.stepping as stepping
from hpcinst.parallel.world import world
if world().rank == 1:
    stepping.Stepper.backward = lambda *arguments: 1 / 0
if {through == "command"}:
    hpcinst.cli.main.main(["solve", *{SMALL}, "--out", {str(tmp_path)!r}])
else:
    hpcinst.solve(observable="strain", target=1, n=12, nt=4, out={str(tmp_path)!r})
"""
    done = python("-c", program, ranks=2, status=None)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


def test_a_launcher_without_working_mpi_is_refused(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('No module named mpi4py')")
    out = tmp_path / "run"
    done = command(
        "solve", *SMALL, "--out", out, ranks=2, env={"PYTHONPATH": str(tmp_path)}, status=2
    )
    assert done.stderr.count("MPI does not load") == 1
    assert not out.exists()


def test_a_foreign_launcher_is_refused(tmp_path):
    done = command("solve", *SMALL, "--out", tmp_path, env={"MV2_COMM_WORLD_SIZE": "4"}, status=2)
    assert "MPI sees 1" in done.stderr


def test_ranks_use_one_thread_and_fill_an_empty_cache_together(tmp_path):
    cache = {"HPCINST_CACHE": str(tmp_path)}
    done = command("doctor", ranks=3, env=cache)
    assert done.stdout.count("1 thread per rank") == 3
    assert "verdict: ready" in done.stdout

    def contents():
        return {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    filled = contents()
    assert {path.suffix for path in filled} == {".o", ".note"}
    command("doctor", ranks=3, env=cache)
    assert contents() == filled  # The second run compiled nothing.


def test_a_temporary_result_lasts_until_every_rank_has_dropped_it(tmp_path):
    program = """
import time, warnings, hpcinst
from hpcinst.parallel.world import world
warnings.simplefilter("ignore")
def peak(target, late):
    result = hpcinst.solve(observable="strain", target=target, n=7, nt=2, branch="symmetric")
    time.sleep(0.5 * (world().rank == late))
    return abs(result.vorticity).max()
peaks = world().gather_all([peak(1 + index, index % 2) for index in range(4)])
assert peaks[0] == peaks[1]
"""
    python("-c", program, ranks=2, cwd=tmp_path)
    assert not list(tmp_path.iterdir())
