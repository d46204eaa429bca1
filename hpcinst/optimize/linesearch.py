"""Armijo backtracking, with the constants of the paper's table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.optimize.space import Functional
from hpcinst.parallel.device import Array

SUFFICIENT_DECREASE = 1e-2
BACKTRACKING = 0.5
_DEEPEST_CUT = 0.2  # The walls of a curved valley are steeper than a parabola.
_NEARBY = 0.5  # Relative to |x|.


class Step(NamedTuple):
    length: float
    x: Array
    values: np.ndarray


def backtrack(
    problem: Functional,
    start: Step,
    direction: Array,
    constraint_term: Callable[[np.ndarray], float],
    derivative: float,
    shortest: float,
    interpolate: bool = False,
) -> Step | None:
    """Shorten `start.length` until |x|^2 / 2 + constraint_term(O) falls enough.

    It is halved, or with `interpolate` cut to the minimum of a parabola, if that is shorter.

    A step that overflows counts as too long; if even the shortest does, that error is raised,
    unless that step leads far from x: then the direction is at fault, and not the time step.
    """
    space, length = problem.space, start.length
    along, square = space.dot(start.x, direction), space.dot(direction, direction)
    x_square = space.dot(start.x, start.x)
    leads_far = 0 < _NEARBY**2 * x_square <= shortest**2 * square
    # Near the solution the decrease is below what rounding does to O.
    noise = 10 * float(np.finfo(space.device.real).eps) * x_square
    while True:
        x, factor = start.x + float(length) * direction, BACKTRACKING
        try:
            values = problem.evaluate(x)
            with np.errstate(over="ignore", invalid="ignore"):
                change = constraint_term(values) - constraint_term(start.values)
            change += length * along + length**2 * square / 2
            if change <= SUFFICIENT_DECREASE * length * derivative + noise:
                return Step(length, x, values)
            if interpolate and 0 < (excess := change - length * derivative) < np.inf:
                factor = float(np.clip(-length * derivative / (2 * excess), _DEEPEST_CUT, factor))
        except BlowUpError:
            if length < shortest and not leads_far:
                raise
        if length < shortest:
            return None
        length *= factor
