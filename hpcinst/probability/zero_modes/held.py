"""Solutions that are held at an orientation, by further constraints on the velocity gradient G.

Turning a solution that breaks a rotation symmetry costs almost no action, as only the box resists.
A Gaussian is no model of such a quasi-zero mode. So its angles become collective coordinates, which
are integrated over exactly, and only the directions across them stay Gaussian (Gervais and Sakita,
Phys. Rev. D 11, 2943, 1975). An angle is held by a linear constraint on G at the origin, so each
solution on the orbit is an ordinary solve.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hpcinst.adapt.descent import Attempt, Descent, Guess
from hpcinst.adapt.model import Model
from hpcinst.adapt.symmetry import KEPT_WITHIN
from hpcinst.optimize.iterate import best_slope
from hpcinst.optimize.state import Goal
from hpcinst.problem.groups import mirrors_of
from hpcinst.problem.observables import Observable, linear
from hpcinst.solver.stability import Point

_TOL = 2e-3  # It gives each action to a few parts in a million, which is far below the noise.
SECTIONS = 6  # The places on an orbit at which the determinant is taken.


@dataclass
class OrbitShape:
    """What the integral over an orbit needs. The first of each list is at the minimum."""

    excess_actions: list[float]  # Of the held solutions, over the minimum.
    lengths: list[float] | None = None  # About one axis: the length that each stands for.
    # About all axes: each one's frame and its volume of controls, and which have a section.
    frames: list[Any] | None = None
    volumes: list[float] | None = None
    section_places: list[int] | None = None

    @property
    def dimensions(self) -> int:
        """This is the count of quasi-zero modes."""
        return 1 if self.frames is None else 2 if len(self.frames[0]) == 1 else 3


class Orbit(NamedTuple):
    sections: list[Point]  # Each with its orientation as further constraints. The minimum is first.
    shape: OrbitShape
    solutions: Iterable[Point]  # All that were held. They may be made one at a time, and only once.
    rates: list[np.ndarray]  # For each section, as `hold` takes them.


@dataclass
class Held:
    """A solution at one orientation."""

    action: float
    slope: np.ndarray
    speed: float  # The volume that the control sweeps for each unit of the angles.
    control: Guess
    normals: list[Guess]  # Of each constraint on an angle, across those before it.
    gradients: list[Guess] = field(default_factory=list)  # Of the observables, if several.


@dataclass
class Walk(Attempt):
    """The held solutions along one path from the minimum. Each starts from the last."""

    solutions: list[Held] = field(default_factory=list)


def constraints(model: Model, weights: Sequence[np.ndarray]) -> list[Observable]:
    """Make an observable of each array of weights on G."""
    return [linear(w, "angle", model.problem.observables[0].radius) for w in weights]


def velocity_gradient(model: Model, point: Point) -> np.ndarray:
    """Compute a solution's G, at the origin and the final time."""
    reading = model.holding(constraints(model, [np.eye(3)]))  # Any constraint reads all of G.
    flow = reading.flow(model.symmetry.reduced(point.mesh, point.kept))[0]
    flow.evaluate(Guess.at(point.symmetries.layout, point.x).onto(flow.layout, flow.space))
    return flow.readings[-1]


def hold(
    model: Model,
    minimum: Point,
    goal: Goal,
    walk: Walk,
    across: Sequence[np.ndarray],
    rates: np.ndarray,
) -> bool:
    """Add to the walk the solution at which G has no part along any of `across`. False if it fails.

    The sum of G times rates[a, b] is how fast a turn about axis a changes constraint b.
    """
    assert goal.target is not None
    holding = model.holding(constraints(model, across))
    symmetry = [e for e in mirrors_of(minimum.kept) if e in holding.symmetry.elements]
    goal = replace(goal, target=np.r_[goal.target, np.zeros(len(across))], tol=max(goal.tol, _TOL))
    walk.start = walk.start or Guess.at(minimum.symmetries.layout, minimum.x)
    descent = Descent(holding, minimum.mesh, walk, symmetry).reach(goal)
    state, space, count = descent.state, descent.space, len(model.problem.observables)
    if not state.converged:
        return False
    descent.flow.final_fields(state.x)
    speed = turning_speed(rates, descent.flow.readings[-1])
    normals = []
    for index in range(count, len(state.gradients)):
        gradient, others = state.gradients[index], state.gradients[:index]
        normal = gradient - space.combine(best_slope(space, gradient, others), others)
        normals.append(Guess.at(descent.layout, normal))
        speed /= space.norm(normal)
    own = [Guess.at(descent.layout, g.copy()) for g in state.gradients[:count] if count > 1]
    held = Held(state.action, state.slope, speed, descent.guess(False), normals, own)
    walk.solutions.append(held)
    walk.start = descent.guess()
    return True


def turning_speed(rates: np.ndarray, gradient: np.ndarray) -> float:
    """Return the Jacobian from the angles to their constraints, in a flow with this G."""
    return float(np.linalg.det(np.sum(rates * gradient, axis=(2, 3))))


def point_at(model: Model, minimum: Point, held: Held, across: Sequence[np.ndarray]) -> Point:
    """Put a held solution on the minimum's layout, with its angles as further constraints."""
    symmetries = minimum.symmetries
    # The gradient of a single observable is parallel to the control.
    vectors = held.control, *(held.gradients or [held.control]), *held.normals
    x, *normals = (guess.onto(symmetries.layout, symmetries.space) for guess in vectors)
    kept, further = symmetries.kept_by(x, KEPT_WITHIN), constraints(model, across)
    return Point(minimum.mesh, symmetries, x, held.slope, normals, kept, further)
