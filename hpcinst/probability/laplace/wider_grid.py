"""What a wider grid would do to a determinant, from the same random probes on both grids.

To first order, log det(Id - A) changes by -E[w.(A' - A) z], with w = (Id - A)^-1 z. That scatters
far less than two determinants would. z fills the wider grid, whose further forced modes count.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from hpcinst.flow.controls import Transfer
from hpcinst.flow.symmetry import Symmetries
from hpcinst.parallel.device import Array
from hpcinst.solver.stability import Eigensolver, Point
from hpcinst.storage.state import Spread

_FEWEST_PROBES, _MOST_PROBES = 4, 48  # Each waits in memory as a whole control.
_PROBES_BY_ACCURACY = 0.8  # Their count times the accuracy. It keeps their scatter below that.
_FURTHER_SHELLS = 1.5  # The whole error, in units of the change to the wider grid.
_SIGMAS = 2.5  # Of the scatter, which so few probes know only roughly.


@dataclass
class Pairs:
    """Only one grid's problem is in memory at a time, so w waits here for the wider one."""

    weighted: list[Spread] = field(default_factory=list)
    narrow: list[float] = field(default_factory=list)  # w.Az
    wide: list[float] = field(default_factory=list)


def probe_narrow(
    solver: Eigensolver, point: Point, wider: Symmetries, pairs: Pairs, accuracy: float, seed: int
) -> None:
    """Draw probes z on the wider grid, and record w and w.Az on the narrow one."""
    operator, bases = solver.operator, solver.krylov.bases
    down = Transfer(wider.layout, point.symmetries.layout, point.symmetries.space)
    up = Transfer(point.symmetries.layout, wider.layout, wider.space)
    wanted = max(_FEWEST_PROBES, math.ceil(_PROBES_BY_ACCURACY / accuracy))
    count = min(wanted, _MOST_PROBES, solver.capacity)
    while batch := range(len(pairs.narrow), count)[: operator.batch]:
        whole = [_probe(wider, seed, index) for index in batch]
        probes = [_across(solver, down(z)) for z in whole]
        for z, parts, product in zip(whole, probes, operator.multiply(probes), strict=True):
            gain = operator.join([b.gain(part) for b, part in zip(bases, parts, strict=True)])
            pairs.weighted.append(Spread(z + up(gain), wider.space.rows))
            pairs.narrow.append(
                operator.space.dot(operator.join(parts) + gain, operator.join(product))
            )
        solver.krylov.products += len(batch)
        solver.report(len(pairs.narrow) / count, "probes for a wider grid")


def probe_wide(solver: Eigensolver, point: Point, pairs: Pairs, seed: int) -> None:
    """Record w.A'z for the same probes, where A' is the operator on the wider grid."""
    operator, count = solver.operator, len(pairs.narrow)
    while batch := range(len(pairs.wide), count)[: operator.batch]:
        probes = [_across(solver, _probe(point.symmetries, seed, index)) for index in batch]
        for index, product in zip(batch, operator.multiply(probes), strict=True):
            w = _across(solver, operator.space.device.xp.asarray(pairs.weighted[index].block))
            pairs.wide.append(operator.space.dot(operator.join(w), operator.join(product)))
        solver.krylov.products += len(batch)
        solver.report(len(pairs.wide) / count, "the same probes")


def error_of_grid(pairs: Pairs, narrow: Point, wide: Point) -> float:
    """Estimate the grid's error in the prefactor's logarithm, from the probes on both grids."""
    shifts = np.subtract(pairs.wide, pairs.narrow) / 2
    before, after = (point.symmetries.space.norm(point.x) for point in (narrow, wide))
    scatter = shifts.std(ddof=1) / len(shifts) ** 0.5
    shift = shifts.mean() + math.log(before / after)
    return math.hypot(_FURTHER_SHELLS * shift, _SIGMAS * scatter)


def _probe(symmetries: Symmetries, seed: int, index: int) -> Array:
    return symmetries.space.random(seed, 4, index)


def _across(solver: Eigensolver, vector: Array) -> list[Array]:
    """Split a vector into its sectors, without the directions that change the constraints."""
    parts = zip(solver.krylov.bases, solver.operator.split(vector), strict=True)
    return [basis.remove_span(part, basis.first)[0] for basis, part in parts]
