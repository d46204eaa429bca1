"""Checking an installation with real work: a transform, an exchange and a gradient."""

import platform
from collections.abc import Callable

import numpy as np

from hpcinst.flow.equations import navier_stokes
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.observables import named
from hpcinst.flow.physics import Physics, taylor_green
from hpcinst.flow.problem import FlowProblem, Ranks
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.optimize.taylor import taylor_order
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.exchange import consecutive
from hpcinst.parallel.group import Group
from hpcinst.parallel.select import why_no_gpu
from hpcinst.parallel.world import mpi_version
from hpcinst.runs.run import Workplace
from hpcinst.solver.model import FlowModel
from hpcinst.spectral.decomposition import process_grids
from hpcinst.storage.hdf5 import package_versions

_SHORT = 1e-6  # A time in which a flow changes as its first term says.


def doctor(place: Workplace, say: Callable[[str], None]) -> bool:
    group, device = place.group, place.device
    say(
        f"python {platform.python_version()}, "
        + ", ".join(f"{k} {v}" for k, v in package_versions().items())
    )
    say(f"MPI: {mpi_version() or 'not loaded, since this is one process'}; {group.size} rank(s)")
    for rank, (host, description) in enumerate(
        group.gather_all((platform.node(), device.describe()))
    ):
        say(f"rank {rank} on {host}: {description}")
    say(
        f"exchange: {device.exchange_name}"
        if device.name == "gpu"
        else f"GPU: {why_no_gpu(group) or 'not asked for'}"
    )
    for warning in device.warnings:
        place.warn(warning)

    n = next(n for n in range(8, 4096, 2) if process_grids(n, group.size))
    physics, schedule = Physics([named("strain")]), Schedule(2, 2)
    mesh, ranks = Mesh.stretched(n, 2, 0.1, 3.0), FlowModel(place, physics).ranks(n)
    problem, reference = (
        FlowProblem(physics, mesh, own, schedule) for own in (ranks, Ranks(Group(), Cpu()))
    )
    allowed = 1e-10 if device.precision == "double" else 1e-4
    x, direction = (size * reference.space.random(key) for key, size in enumerate((10.0, 0.1)))
    errors = {
        "transform against the closed form": _transform_error(ranks, n),
        "exchange between all ranks": _exchange_error(place),
        "gradient against one CPU process": _gradient_error(problem, reference, x),
        "Taylor test, distance from order 2": abs(taylor_order(reference, x, direction) - 2),
    }
    healthy = True
    for name, error in errors.items():
        worst = float(np.max(group.gather_all(error)))
        passed = worst <= (0.2 if name.startswith("Taylor") else allowed)
        say(f"{'ok    ' if passed else 'FAILED'} {name}: {worst:.1e}")
        healthy &= passed
    say(
        "verdict: ready"
        if healthy
        else "verdict: do not use this setup; try --exchange staged, then --device cpu"
    )
    return healthy


def _transform_error(ranks: Ranks, n: int) -> float:
    """Taylor-Green's vortex starts to rise with w = t (cos 2x + cos 2y) sin 2z / 8."""
    physics = Physics([named("strain")], equation=navier_stokes(0.0), initial=taylor_green())
    problem = FlowProblem(physics, Mesh((-_SHORT, 0.0), (n,)), ranks, Schedule(1, 1))
    return abs(float(problem.evaluate(problem.space.zeros())[0]) / (_SHORT / 2) - 1)


def _exchange_error(place: Workplace) -> float:
    group, device = place.group, place.device
    ranks, blocks = np.arange(group.size), consecutive([1] * group.size)
    send, receive = device.from_host(group.rank - ranks / 2, device.real), device.zeros(group.size)
    device.exchange(group)(send, blocks, receive, blocks)
    return float(np.abs(device.to_host(receive) - (ranks - group.rank / 2)).max())


def _gradient_error(problem: FlowProblem, reference: FlowProblem, x: np.ndarray) -> float:
    device, own = problem.grid.device, problem.space.own
    reference.evaluate(x)
    problem.evaluate(device.from_host(x[own]))
    expected, found = (p.gradients(np.ones((1, 1)))[0] for p in (reference, problem))
    return float(np.linalg.norm(device.to_host(found) - expected[own]) / np.linalg.norm(expected))
