"""Where a search goes from a solution: controls around it, from which a descent may end lower."""

import numpy as np

from hpcinst.adapt.descent import Guess
from hpcinst.adapt.model import Model
from hpcinst.flow.mesh import Mesh
from hpcinst.parallel.device import Array
from hpcinst.problem.groups import INVERSION
from hpcinst.solver.stability import Mode, Point

# Relative to the control. A smaller kick leaves a saddle slowly, and a larger loses the event.
KICK = 0.3


def kicked(point: Point, direction: Array) -> Guess:
    """Along a direction of norm 1."""
    layout, space = point.symmetries.layout, point.symmetries.space
    return Guess.at(layout, point.x + KICK * space.norm(point.x) * direction)


def turned_start(model: Model, point: Point) -> Guess:
    """A flat event can lie along an axis of the box or along a diagonal, and both may be minima."""
    return model.turned(point.mesh, Guess.at(point.symmetries.layout, point.x), np.pi / 4)


def other_arms(model: Model, mesh: Mesh, guess: Guess) -> list[Guess]:
    """For a control that keeps the quarter turn. A turn by 45 degrees reverses its four arms.

    If those are faint, it may be a saddle, so they are made strong with either sign.
    """
    turned, space = model.turned(mesh, guess, np.pi / 4), model.space(guess.layout)
    x = guess.onto(guess.layout, space)
    change, kick = turned.onto(guess.layout, space) - x, KICK * space.norm(x)
    if (size := space.norm(change)) > kick:
        return [turned]
    return [Guess.at(guess.layout, x + sign * kick / size * change) for sign in (1, -1) if size]


def common_direction(point: Point, unstable: list[Mode]) -> Array:
    """Along all these modes at once. It keeps the inversion if it can, which halves the cost."""
    symmetries, space = point.symmetries, point.symmetries.space
    directions = [mode.direction for mode in unstable]
    if INVERSION in point.kept:
        even = [d for d in directions if space.dot(symmetries.apply(INVERSION, d), d) > 0]
        directions = even or directions
    total = sum((each / rank for rank, each in enumerate(directions[1:], 2)), directions[0])
    return total / space.norm(total)
