"""Checking an installation with real work: a transform, an exchange and a gradient."""

import platform
from collections.abc import Callable

import numpy as np

from hpcinst.flow import fields
from hpcinst.flow.observables import named
from hpcinst.flow.problem import FlowProblem, Physics
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.optimize.taylor import taylor_order
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.exchange import consecutive
from hpcinst.parallel.group import Group
from hpcinst.parallel.select import why_no_gpu
from hpcinst.parallel.world import mpi_version
from hpcinst.spectral.decomposition import process_grids
from hpcinst.spectral.grid import Grid
from hpcinst.storage.hdf5 import package_versions
from hpcinst.studies.run import Workplace
from hpcinst.studies.search import random_control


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
    physics, schedule = Physics([named("strain")], duration=0.1), Schedule.within(2, 2)
    problem = FlowProblem(physics, Grid(n, group, device, place.settings.decomposition), schedule)
    reference = FlowProblem(physics, Grid(n, Group(), Cpu()), schedule)
    allowed = 1e-10 if device.precision == "double" else 1e-4
    x = random_control(reference, 100.0, 0)
    errors = {
        "transform against the closed form": _transform_error(problem),
        "exchange between all ranks": _exchange_error(place),
        "gradient against one CPU process": _gradient_error(problem, reference, x),
        "Taylor test, distance from order 2": abs(
            taylor_order(reference, x, random_control(reference, 1.0, 1)) - 2
        ),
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


def _transform_error(problem: FlowProblem) -> float:
    grid = problem.grid
    u_hat = grid.from_planes(grid.n, lambda x: fields.taylor_green_plane(grid.n, x))
    block = problem.heun.transform.to_physical(grid.device.from_host(u_hat, grid.device.complex))
    planes = np.array([fields.taylor_green_plane(grid.n, x) for x in grid.x_blocks[grid.rows.rank]])
    return float(
        np.abs(block - np.moveaxis(planes, 1, -1)[:, grid.y_blocks[grid.columns.rank]]).max()
    )


def _exchange_error(place: Workplace) -> float:
    group, device = place.group, place.device
    ranks, blocks = np.arange(group.size), consecutive([1] * group.size)
    send, receive = (
        device.from_host(group.rank + 1j * ranks, device.complex),
        device.zeros(group.size, device.complex),
    )
    device.exchange(group)(send, blocks, receive, blocks)
    return float(np.abs(device.to_host(receive) - (ranks + 1j * group.rank)).max())


def _gradient_error(problem: FlowProblem, reference: FlowProblem, x: np.ndarray) -> float:
    device, own = problem.grid.device, problem.space.own
    reference.evaluate(x)
    problem.evaluate(device.from_host(x[own]))
    expected, found = (p.gradients(np.ones((1, 1)))[0] for p in (reference, problem))
    return float(np.linalg.norm(device.to_host(found) - expected[own]) / np.linalg.norm(expected))
