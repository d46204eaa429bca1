"""Solutions that are held at an orientation, by further constraints on the velocity gradient G."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcinst.flow.groups import mirrors_of
from hpcinst.flow.observables import Observable, linear
from hpcinst.optimize.iterate import best_slope
from hpcinst.optimize.state import Goal
from hpcinst.solver.descent import Attempt, Descent, Guess
from hpcinst.solver.model import SYMMETRY_TOLERANCE, FlowModel
from hpcinst.solver.modes import Point

_TOL = 2e-3


@dataclass
class Station:
    action: float
    slope: np.ndarray
    speed: float  # The volume that the control sweeps for each unit of the angles.
    control: Guess
    normal: Guess  # Of the last constraint, across all others.
    earlier_normals: list[Guess] = field(default_factory=list)


@dataclass
class Path(Attempt):
    stations: list[Station] = field(default_factory=list)


def constraints(model: FlowModel, weights: Sequence[np.ndarray]) -> list[Observable]:
    return [linear(w, "angle", model.physics.observables[0].radius) for w in weights]


def velocity_gradient(model: FlowModel, point: Point) -> np.ndarray:
    problem = model.holding(constraints(model, [np.eye(3)])).problem(
        model.reduced(point.mesh, point.kept)
    )[0]
    problem.evaluate(Guess.at(point.symmetries.layout, point.x).onto(problem.layout, problem.space))
    return problem.readings[-1]


def add_station(
    model: FlowModel,
    floor: Point,
    goal: Goal,
    path: Path,
    across: Sequence[np.ndarray],
    rates: np.ndarray,
) -> bool:
    """Hold the sum of G times each of `across` at 0. G times rates[a, b] is how fast turning about
    axis a changes constraint b. False if the descent fails."""
    assert goal.target is not None
    held = model.holding(constraints(model, across))
    symmetry = [element for element in mirrors_of(floor.kept) if element in held.elements]
    goal = replace(goal, target=np.r_[goal.target, np.zeros(len(across))], tol=max(goal.tol, _TOL))
    path.start = path.start or Guess.at(floor.symmetries.layout, floor.x)
    descent = Descent(held, floor.mesh, path, symmetry).reach(goal)
    state, space, count = descent.state, descent.space, len(model.physics.observables)
    if not state.converged:
        return False
    descent.problem.final_fields(state.x)
    speed = float(np.linalg.det(np.sum(rates * descent.problem.readings[-1], axis=(2, 3))))
    normals = []
    for index in range(count, len(state.gradients)):
        gradient, others = state.gradients[index], state.gradients[:index]
        normal = gradient - space.combine(best_slope(space, gradient, others), others)
        normals.append(Guess.at(descent.layout, normal))
        speed /= space.norm(normal)
    path.stations.append(
        Station(state.action, state.slope, speed, descent.guess(False), normals[-1], normals[:-1])
    )
    path.start = descent.guess()
    return True


def point_at(
    model: FlowModel, floor: Point, station: Station, across: Sequence[np.ndarray]
) -> Point:
    symmetries, vectors = (
        floor.symmetries,
        (station.control, *station.earlier_normals, station.normal),
    )
    x, *normals = (guess.onto(symmetries.layout, symmetries.space) for guess in vectors)
    kept, held = symmetries.kept_by(x, SYMMETRY_TOLERANCE), constraints(model, across)
    return Point(floor.mesh, symmetries, x, station.slope, [x, *normals], kept, held)
