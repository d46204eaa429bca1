"""Compares products on grids with three different sizes with plain sums at their points.

Arguments: the device, then any number of ROWSxCOLUMNS/EXCHANGE. Prints JSON.
"""

import itertools
import json
import sys

import numpy as np

from hpcinst.parallel.select import select_device
from hpcinst.parallel.world import world
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.product import Call, Product, play
from hpcinst.spectral.slabs import Workspace
from hpcinst.spectral.transform import make_transform
from hpcinst.spectral.truncation import Truncation

TRUNCATIONS = [
    Truncation((3, 5, 9)),
    Truncation((3, 5, 9), (4, 6, 10)),
    Truncation((17, 4, 2), (18, 6, 0)),
    Truncation((2, 19, 6), (0, 24, 8)),
    Truncation((4, 1, 2), (6, 2, 4)),  # The third row of ranks has no k_y.
    Truncation((2, 3, 1), (4, 4, 2)),  # The third column has no k_z.
]
SECTORS = [(0,), (0, 5), (0, 3, 5, 6), tuple(range(8))]
INPUTS, OUTPUTS = (1, 2, 4), (3, 0)  # Their parities.


def formula(v):
    return [v[0] * v[1], v[1] * v[1] - v[2] * v[2]]


def load(mode, product, u):
    slots = itertools.count()
    return [{p ^ s: u[*mode[:2], next(slots), mode[2]] for s in product.sectors} for p in INPUTS]


def keep(mode, fields, product, out):
    pairs = zip(fields, OUTPUTS, strict=True)
    for slot, value in enumerate(f[p ^ s] for f, p in pairs for s in product.sectors):
        out[*mode[:2], slot, mode[2]] = value


def waves(truncation, parity):
    """(point, wavenumber) for each axis. Without aliasing, any points that suffice will do."""
    for axis, (k_max, points) in enumerate(zip(*truncation, strict=True)):
        count, k = 2 * points or 3 * k_max + 2, np.arange(k_max + 1)
        phases = np.outer(2 * np.pi * (np.arange(count) + 0.5) / count, k)
        yield (np.sin if parity >> axis & 1 else np.cos)(phases) * np.where(k, 2**0.5, 1)


def by_numpy(truncation, sectors, u):
    """Both have the axes (k_y, k_x, slot, k_z)."""

    def summed(subscripts, f, parity):
        return np.einsum(subscripts, f, *waves(truncation, parity), optimize=True)

    slots = iter(np.moveaxis(u, 2, 0))
    values = [sum(summed("bac,xa,yb,zc", next(slots), p ^ s) for s in sectors) for p in INPUTS]
    products = zip(formula(values), OUTPUTS, strict=True)
    parts = [summed("xyz,xa,yb,zc->bac", f / f.size, p ^ s) for f, p in products for s in sectors]
    return np.stack(parts, axis=2)


def error_of(grid, product):
    device, sectors, (x, y, z) = grid.device, grid.sectors, np.add(grid.truncation.k_max, 1)
    whole = np.random.default_rng(0).standard_normal((y, x, 3 * len(sectors), z))
    u, found = np.zeros(grid.shape(3 * len(sectors))), grid.zeros(2 * len(sectors))
    u[..., : len(grid.kz)] = whole[grid.ky][..., grid.kz]
    transform = make_transform(grid, product, Workspace(device))
    given = device.from_host(u, device.real)
    play(transform.program(Call(load, (product, given)), Call(keep, (product, found))), device)
    expected = by_numpy(grid.truncation, sectors, whole)
    own = device.to_host(found)[..., : len(grid.kz)] / len(sectors)
    return np.abs(own - expected[grid.ky][..., grid.kz]).max(initial=0) / np.abs(expected).max()


def report(name, case):
    (layout, exchange), group = case.split("/"), world()
    shape, errors, empty = tuple(map(int, layout.split("x"))), {}, False
    for precision, sectors in [*(("double", s) for s in SECTORS), ("single", SECTORS[2])]:
        device = select_device(group, name, precision, exchange)
        product = Product(formula, (INPUTS, OUTPUTS), sectors)
        for truncation in TRUNCATIONS:
            grid = Grid(truncation, group, device, shape, sectors)
            roundings = error_of(grid, product) / np.finfo(device.real).eps
            errors[f"{precision} {sectors} {truncation}"] = np.max(group.gather_all(roundings))
            empty |= any(group.gather_all(not len(grid.ky) * len(grid.kz)))
    return {"roundings": errors, "a rank is empty": empty}


if __name__ == "__main__":
    reports = {case: report(sys.argv[1], case) for case in sys.argv[2:]}
    if world().is_root:
        print(json.dumps(reports))
