"""Compares a problem on all ranks and a device with the same one on one CPU process.

Arguments: n, device, precision, then any number of DECOMPOSITION/EXCHANGE. Prints JSON.
"""

import json
import sys

import numpy as np

from hpcinst.flow.fields import taylor_green_plane
from hpcinst.flow.observables import named
from hpcinst.flow.problem import FlowProblem, Physics
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.parallel.select import select_device
from hpcinst.parallel.world import world
from hpcinst.spectral.grid import Grid
from hpcinst.storage.values import decomposition
from hpcinst.studies.search import random_control

n, name, precision, *cases = sys.argv[1:]
group = world()
physics = Physics([named("strain")], duration=0.3, initial=(4, lambda x: taylor_green_plane(4, x)))


def derivatives(grid):
    problem, pair = (FlowProblem(physics, grid, Schedule(3, 2), copies) for copies in (1, 2))
    x = random_control(problem, 90.0, 1)
    value = problem.evaluate(x)
    vectors = problem.gradients(np.ones((1, 1)))[0], pair.hessian_product(x, np.ones(1), x)
    return [
        value,
        *(np.concatenate(grid.group.gather_all(grid.device.to_host(v))) for v in vectors),
    ]


expected, report = derivatives(Grid(int(n), Group(), Cpu())), {}
for case in cases:
    layout, exchange = case.split("/")
    grid = Grid(
        int(n), group, select_device(group, name, precision, exchange), decomposition(layout)
    )
    grid.device.tile = 150  # Several tiles, of unequal sizes.
    if name == "cpu":
        grid.device.cache = 0  # As for a large grid.
    errors = [
        np.linalg.norm(a - b) / np.linalg.norm(b)
        for a, b in zip(derivatives(grid), expected, strict=True)
    ]
    share = max(group.gather_all(grid.lines * grid.depth)) / (len(grid.axis) ** 2 * (grid.top + 1))
    report[case] = {"error": max(errors), "share": share, "exchange": grid.device.exchange_name}
if group.is_root:
    print(json.dumps(report))
