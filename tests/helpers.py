import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hpcinst.flow.observables import named
from hpcinst.flow.problem import FlowProblem, Physics
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.optimize.lbfgs import Lbfgs
from hpcinst.optimize.sqp import sqp
from hpcinst.optimize.state import Goal, State
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.spectral.grid import Grid

ROOT = Path(__file__).parent.parent
PROGRAMS = ROOT / "tests" / "programs"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
MPIEXEC = shutil.which("mpiexec", path=PATH)
OPEN_MPI_CONSENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
SMALL = ["--observable", "strain", "--target", "-10", "--n", "12", "--nt", "8", "--no-picture"]
coarse_on_purpose = pytest.mark.filterwarnings("ignore:the grid is too coarse")


def make_problem(observable="strain", n=12, nt=6, copies=1, schedule=None, device=None, **physics):
    observables = [named(observable) if isinstance(observable, str) else observable]
    grid = Grid(n, Group(), device or Cpu())
    return FlowProblem(
        Physics(observables, **physics), grid, schedule or Schedule.within(nt, 99), copies
    )


def minimise(problem, target, tol=1e-8, start=None):
    state = State(problem.space.zeros() if start is None else start, Lbfgs(problem.space, 20))
    sqp(problem, state, Goal(np.atleast_1d(float(target)), tol=tol))
    assert state.converged, state.stop_reason
    return state


def gradient(problem, x):
    problem.evaluate(x)
    return problem.gradients(np.ones((1, 1)))[0]


def relative(found, expected):
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def start(*arguments, ranks=1, env=None, **options):
    """Python with these arguments, in a process group of its own."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        env=os.environ | OPEN_MPI_CONSENT | {"PATH": PATH} | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def finish(process, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"timed out: {process.args}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*arguments, status=0, **options):
    done = finish(start(*arguments, **options))
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def command(*arguments, **options):
    return python("-m", "hpcinst", *arguments, **options)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())
