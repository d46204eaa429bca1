"""A GPU's memory, driver and libraries, on the double."""

import json

import pytest
from helpers import PROGRAMS, ROOT, SMALL, command, python

DOUBLE = {"PYTHONPATH": f"{ROOT / 'tests' / 'doubles'}:{ROOT / 'tests'}"}
GRADIENTS = """
import json, cupy
from helpers import *
from hpcinst.parallel.select import select_device
def gradients(allowed):
    device = select_device(Group(), "gpu")
    device.allow_graphs(allowed)
    on_gpu, on_cpu = make_problem(n=4, nt=4, device=device), make_problem(n=4, nt=4)
    for _ in range(3):
        found = gradient(on_gpu, random_control(on_gpu, 9.0, 0)).get()
    error = relative(found, gradient(on_cpu, random_control(on_cpu, 9.0, 0)))
    return error, cupy._state.counts["graph"], cupy._memory.taken["card"]
"""


def test_the_double_fills_up_as_cupys_pool_does():
    program = """
import cupy, pytest
first = cupy.zeros(100_000)
with pytest.raises(MemoryError):
    cupy.zeros(50_000)
del first
small = cupy.zeros(10)  # It splits the block that the pool has kept.
with pytest.raises(MemoryError):
    cupy.zeros(110_000)
del small
cupy.zeros(110_000)
"""
    python("-c", program, env=DOUBLE | {"DOUBLE_GPU_BYTES": "1000000"})


def test_every_command_passes_on_the_smallest_card_that_it_accepts(tmp_path):
    report = json.loads(
        python(PROGRAMS / "tight_card.py", tmp_path, env=DOUBLE).stdout.split("\n")[-2]
    )
    for name in ("solve", "saved times", "stability", "prefactor", "sample", "sweep", "bench"):
        card, peak = report[name]
        assert 0.4 * card < peak <= card, name


def test_graphs_stay_within_their_allowance_and_go_with_their_problem():
    program = (
        GRADIENTS + "print(json.dumps([gradients(size) for size in (0, 2**23, 2**23, 2**30)]))"
    )
    errors, made, taken = zip(*json.loads(python("-c", program, env=DOUBLE).stdout), strict=True)
    assert max(errors) < 1e-12
    assert made[0] == 0 < made[1] < 8 and made[2] == 2 * made[1] and made[3] == made[2] + 8
    assert 2**21 < taken[1] - taken[0] <= 2**23


@pytest.mark.parametrize(
    "fault",
    [{"DOUBLE_GRAPHS": "refused"}, {"DOUBLE_GPU_BYTES": "1500000"}],
    ids=["capture", "room"],
)
def test_a_step_runs_without_a_graph_that_cannot_be_made(fault):
    done = python("-c", GRADIENTS + "print(json.dumps(gradients(2**30)))", env=DOUBLE | fault)
    error, made, _ = json.loads(done.stdout)
    assert error < 1e-12 and made == 0


def test_staged_messages_pin_only_what_they_send():
    program = """
import cupy
from hpcinst.parallel.select import select_device
from hpcinst.parallel.world import world
device, rank = select_device(world(), "gpu"), world().rank
for count in (600, 1100):
    blocks = [range(count), range(count, 2 * count)]
    send, receive = device.zeros(2 * count) + rank + 1, device.zeros(2 * count)
    device.exchange(world())(send, blocks, receive, blocks)
    assert receive.get().tolist() == [1] * count + [2] * count
    assert cupy._memory.taken["pinned"] == 2 * 8 * count
"""
    python("-c", program, env=DOUBLE, ranks=2)


def test_a_job_with_too_little_memory_on_the_host_is_refused(tmp_path):
    job = DOUBLE | {"SLURM_MEM_PER_NODE": "100", "DOUBLE_GPU_BYTES": str(2**36)}
    done = command(
        "solve",
        *SMALL,
        "--n",
        256,
        "--no-symmetry",
        "--max-walltime",
        0,
        "--out",
        tmp_path,
        env=job,
        status=2,
    )
    assert "of the host's, but 100.0 MB is free; ask the scheduler" in done.stderr


def test_an_old_driver_is_named_and_no_run_takes_the_cpu_in_silence(tmp_path):
    flags, old = ("solve", *SMALL, "--out", tmp_path), DOUBLE | {"DOUBLE_GPU_STATUS": "35"}
    assert "InsufficientDriver" in command(*flags, "--device", "gpu", env=old, status=2).stderr
    assert "warning: this runs on the CPU" in command(*flags, env=old).stderr
    none = command("doctor", "--out", tmp_path, env=DOUBLE | {"DOUBLE_GPU_STATUS": "100"})
    assert "CuPy finds no GPU" in none.stdout and not none.stderr


def test_a_missing_cublas_shows_at_the_start():
    program = """
import sys, cupy
from hpcinst.cli.main import main
def missing(*operands):
    raise ImportError("libcublas.so.13: cannot open shared object file")
cupy.ndarray.__matmul__ = missing
sys.exit(main(["doctor"]))
"""
    done = python("-c", program, env=DOUBLE, status=2)
    assert "libcublas" in done.stderr and "pip install" in done.stderr
