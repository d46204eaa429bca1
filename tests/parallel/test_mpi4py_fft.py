"""mpi4py-fft as the check on our transforms, as the baseline, and as the users' kind of array."""

import json

import pytest
from helpers import PROGRAMS, ROOT, command, python

AGAINST_PFFT = """
import json, sys
from hpcinst.flow.problem import Ranks
from hpcinst.parallel.select import select_device
from hpcinst.parallel.world import world
from hpcinst.studies.doctor import step_error
device = select_device(world(), sys.argv[1], exchange="staged")
errors = [step_error(Ranks(world(), device, tuple(shape))) for shape in json.loads(sys.argv[2])]
assert max(errors) < 1e-13, errors
"""


@pytest.mark.parametrize(
    ("device", "shapes"),
    [("cpu", [(3, 1), (1, 3)]), ("cpu", [(4, 1), (2, 2)]), ("gpu", [(2, 1), (1, 2)])],
)
def test_our_step_is_that_of_a_plain_solver_on_pfft(device, shapes):
    env, ranks = {"PYTHONPATH": str(ROOT / "tests" / "doubles")}, shapes[0][0]
    python("-c", AGAINST_PFFT, device, json.dumps(shapes), ranks=ranks, env=env)


@pytest.mark.parametrize("ranks", [1, 4])
def test_results_give_distributed_arrays_and_start_from_them(ranks, tmp_path):
    python(PROGRAMS / "distributed.py", tmp_path, ranks=ranks, cwd=tmp_path)
    assert not list(tmp_path.glob(".hpcinst-*"))


def test_bench_times_the_plain_step_too_unless_it_is_missing(tmp_path):
    flags = "bench", "--n", 12, "--seconds", 0
    command(*flags, "--out", tmp_path, ranks=2)
    figures = json.loads((tmp_path / "bench.json").read_text())
    ratio = figures["pfft_step_seconds"] / figures["step_seconds"]
    assert figures["speedup_over_pfft"] == pytest.approx(ratio)
    (tmp_path / "mpi4py_fft.py").write_text("raise ImportError('No module named mpi4py_fft')")
    printed = command(*flags, env={"PYTHONPATH": str(tmp_path)}).stdout
    assert "no plain step is timed" in printed and "step seconds" in printed
