"""The job scripts against stand-ins for SLURM, and the tools that drive them."""

import csv
import json
import os
import shutil
import subprocess

import pytest
from helpers import MPIEXEC, OPEN_MPI_CONSENT, PATH, ROOT, SMALL, coarse_on_purpose, python, summary

import hpcinst
from hpcinst.cli.arguments import parse

STAND_INS = {
    "srun": f'while [[ $1 == --* ]]; do shift; done\nexec {MPIEXEC} -n "$SLURM_NTASKS" "$@"',
    "sbatch": 'export SLURM_NTASKS=${1#--ntasks=}\nexec bash "${@:2}"',
    "scontrol": 'echo "scontrol $*"',
}


@pytest.fixture
def job(tmp_path):
    folder = tmp_path / "bin"
    folder.mkdir()
    for name, body in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)

    def run(script, *arguments, status=0, **variables):
        slurm = {"PATH": f"{folder}:{PATH}", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
        done = subprocess.run(
            ["bash", script, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True,
            env=os.environ | OPEN_MPI_CONSENT | slurm | variables, timeout=200,
        )  # fmt: skip
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout

    return run


def test_shellcheck():
    scripts = [*ROOT.glob("jobs/*.s*"), ROOT / ".ci/run", ROOT / "tools/environment.sh"]
    scripts += [ROOT / "tools" / name for name in ("run", "test", "reproduce")]
    check = [shutil.which("shellcheck", path=PATH), "--external-sources", *scripts]
    done = subprocess.run(check, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("path", sorted(ROOT.glob("jobs/**/*.toml")), ids=lambda path: path.stem)
def test_run_files_are_valid(path):
    command = "solve" if path.parent.name == "jobs" else path.stem.partition("-")[0]
    assert parse([command, str(path), "--out", "x"])[0].command == command


def test_the_cpu_job_requeues_itself_and_goes_on(job, small_solve, tmp_path):
    arguments = ["jobs/cpu.sbatch", "solve", *SMALL, "--out", tmp_path / "my run"]
    assert "scontrol requeue 7" in job(*arguments, "--max-walltime", 0, status=75)
    assert "scontrol" not in job(*arguments)
    assert summary(tmp_path / "my run")["action"] == pytest.approx(small_solve.action)


def test_a_job_finds_a_plugin_where_srun_has_no_default(job, tmp_path):
    (tmp_path / "bin/srun").write_text(
        f"""#!/bin/bash
plugin=${{SLURM_MPI_TYPE:-none}}
while [[ $1 == --* ]]; do [[ $1 == --mpi=* ]] && plugin=${{1#*=}}; shift; done
[[ $plugin == pmi2 ]] && exec {MPIEXEC} -n 2 "$@"
SLURM_STEP_NUM_TASKS=2 exec "$@"
"""
    )
    assert "2 ranks" in job("jobs/cpu.sbatch", "solve", *SMALL, "--out", tmp_path / "run")


def test_the_gpu_jobs(job, tmp_path):
    double = {"PYTHONPATH": f"{ROOT}/tests/doubles:{ROOT}"}
    tiny = ["--n", 4, "--nt", 2, "--branch", "symmetric", "--target", 0.1, "--no-picture"]
    printed = job(
        "jobs/gpus.sbatch", "solve", "jobs/strain-512.toml", *tiny, "--out", tmp_path, **double
    )
    assert "verdict: ready" in printed and "device: gpu" in printed
    assert summary(tmp_path)["converged"]
    stopped = ["--only", "axisym-strain", "--max-walltime", 0, "--out", tmp_path / "paper"]
    assert "scontrol requeue 7" in job(
        "jobs/paper.sbatch", *stopped, status=75, SLURM_NTASKS="1", **double
    )


@coarse_on_purpose
def test_the_parts_of_an_array_merge(job, tmp_path):
    (tmp_path / "dns.toml").write_text("noise = 1\nn = 10\nnt = 8\npicture = false")
    for task in "01":
        job("jobs/dns-array.sbatch", tmp_path / "dns.toml", tmp_path, 3, SLURM_ARRAY_TASK_ID=task)
    merged = hpcinst.merge(list(tmp_path.glob("part-*")), tmp_path / "all")
    assert merged.energy == pytest.approx(hpcinst.dns(noise=1, n=10, nt=8, samples=6).energy)


@pytest.mark.filterwarnings("ignore:at noise 1, ")
def test_the_parts_of_an_array_of_a_distribution_merge(job, tmp_path):
    lines = 'observable = "vorticity"', "noise = 1", "spectrum = [0, 1]", "down-to = 1e-2"
    (tmp_path / "pdf.toml").write_text("\n".join([*lines, "picture = false"]))
    for task in "01":
        arguments = "jobs/distribution-array.sbatch", tmp_path / "pdf.toml", tmp_path, 32
        job(*arguments, SLURM_ARRAY_TASK_ID=task, SLURM_NTASKS="1")
    merged = hpcinst.merge(list(tmp_path.glob("part-*")), tmp_path / "all")
    assert merged.converged
    assert merged.sample_ranges == [[0, 0, 64]]


@pytest.mark.filterwarnings("ignore:the (grid|time steps|bias)")
def test_the_parts_of_an_array_of_steered_samples_merge(job, tmp_path):
    weak = hpcinst.solve(observable="strain", target=1e-3, n=7, nt=4, ladder=False)
    noise = weak.action / 20
    for task in "01":
        arguments = weak.folder, noise, tmp_path, 100
        job("jobs/sample-array.sbatch", *arguments, SLURM_ARRAY_TASK_ID=task, SLURM_NTASKS="1")
    merged = hpcinst.merge(list(tmp_path.glob("part-*")), tmp_path / "all")
    whole = hpcinst.sample(weak, noise=noise, samples=200)
    assert merged.sampled_tail_interval == pytest.approx(whole.sampled_tail_interval)


def test_a_scaling_study_through_its_jobs(job, tmp_path):
    study = ["--weak", "--n", 12, "--out", tmp_path, "--seconds", 0]
    python(ROOT / "tools/scaling.py", "jobs", *study)
    job(tmp_path / "submit.sh")
    python(ROOT / "tools/scaling.py", "report", "--out", tmp_path)
    with (tmp_path / "scaling.csv").open() as file:
        one, two = csv.DictReader(file)
    assert (one["n"], two["n"], one["efficiency"]) == ("12", "15", "1.0")
    assert float(one["share_exchange"]) == 0 < float(two["share_exchange"])
    assert (tmp_path / "scaling.png").exists() and float(two["pfft_step_seconds"]) > 0


def test_the_cost_model_counts_what_a_step_sends():
    program = """
import json, cost_model
from hpcinst.flow.problem import Ranks
from hpcinst.problem.problem import Problem
from hpcinst.flow.stochastic import Simulation
from hpcinst.parallel.gpu_exchange import StagedExchange
from hpcinst.parallel.select import select_device
from hpcinst.parallel.world import world
sizes = []
def record(self, send, blocks, *rest):
    sizes.extend(8 * len(block) for block in blocks if block)
StagedExchange._transfer = record
ranks = Ranks(world(), select_device(world(), "gpu"), (2, 2))
Simulation(Problem.of(), 5, ranks, 1, 0.0, 0).sample(0)
real = world().sum([sum(sizes), len(sizes)]) / 4
if world().is_root:
    print(json.dumps([real.tolist(), cost_model.count(cost_model.Truncation.cube(5), 2, 2)[:2]]))
"""
    path = f"{ROOT}/tools/benchmarks:{ROOT}/tests/doubles"
    done = python("-c", program, ranks=4, env={"PYTHONPATH": path})
    real, counted = json.loads(done.stdout)
    assert counted == real
