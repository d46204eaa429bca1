"""First-order transitions: targets at which two stable branches have the same action.

Between two targets, the difference of two actions is the cubic that has its values and its slopes
at both ends. Where the two are stable together at one end only, it is the tangent there.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcinst.branches.points import BranchPoint

Minima = dict[str, BranchPoint]  # The stable points at one target, by branch.


@dataclass
class Crossing:
    """Below the `target`, the first of the `branches` is the lower one."""

    target: float
    target_error: float | None
    branches: list[str]
    lowest: bool  # Whether no third branch is lower, so that the likeliest event jumps.


def crossings(rows: Sequence[BranchPoint], origin: float = 0.0) -> list[Crossing]:
    """`origin` is the target that needs no forcing, which no branch passes."""
    minima: dict[float, Minima] = {target: {} for target in sorted(row.target for row in rows)}
    for row in rows:
        if row.converged and row.unstable_directions == 0:
            minima[row.target][row.branch] = row
    intervals = [(a, b) for a, b in itertools.pairwise(minima) if (a - origin) * (b - origin) > 0]
    return [found for a, b in intervals for found in _between(a, b, minima[a], minima[b])]


def _between(low: float, high: float, left: Minima, right: Minima) -> Iterator[Crossing]:
    winners = [min(end, key=lambda name: end[name].action, default=None) for end in (left, right)]
    for names in itertools.product(left, right):
        ends = [[end[name] for name in names] for end in (left, right) if set(names) <= set(end)]
        gaps = [(a.action - b.action, a.slope - b.slope) for a, b in ends]
        is_lowest = list(names) == winners
        if len(ends) == 2 and gaps[0][0] < 0 < gaps[1][0]:
            target, rate = _root_of_cubic(low, high, *gaps)
            reach = 0.0
        elif len(ends) == 1 and is_lowest and gaps[0][1] > 0:
            known, (gap, rate) = ends[0][0].target, gaps[0]
            target = known - gap / rate
            reach = abs(target - known)  # A tangent is off by less than the way that it goes.
        else:
            continue
        errors = [row.errors.total for end in ends for row in end]
        error = None if None in errors else reach + sum(filter(None, errors)) / len(ends) / rate
        if low <= target <= high:
            yield Crossing(target, error, list(names), is_lowest)


def _root_of_cubic(
    low: float, high: float, left: tuple[float, float], right: tuple[float, float]
) -> tuple[float, float]:
    """From a value and a slope at each end. Also returns the mean slope."""
    from scipy.interpolate import CubicHermiteSpline  # It is slow to load.

    cubic = CubicHermiteSpline([low, high], *np.transpose([left, right]))
    return float(np.median(cubic.roots(extrapolate=False))), (right[0] - left[0]) / (high - low)
