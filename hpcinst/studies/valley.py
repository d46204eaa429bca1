"""The nearly flat valley that turning a broken solution about the z axis traces out.

The angle of a solution is read off its velocity gradient G at the origin: the tilt of its
vorticity, which turns once with it, or its strain in the plane, which turns twice. Holding that
angle is one more linear constraint, so the valley is a series of ordinary solves. A marker can
fail: the solution may shed it rather than turn, which meets the constraint at every angle.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcinst.errors import NumericalError
from hpcinst.flow import symmetry
from hpcinst.flow.controls import Layout
from hpcinst.flow.observables import Observable, linear
from hpcinst.flow.problem import FlowProblem
from hpcinst.flow.symmetry import Symmetries
from hpcinst.optimize.iterate import best_slope
from hpcinst.optimize.state import Goal
from hpcinst.parallel.device import Array
from hpcinst.studies.descent import Guess, descend
from hpcinst.studies.model import FlowModel
from hpcinst.studies.modes import SYMMETRY_TOLERANCE, Point
from hpcinst.studies.run import Workplace

_STATIONS = 12  # In a quarter turn, after which the cube repeats.
_WEAKEST_MARKER = 0.01
_FADED = 0.25  # Of a marker's size at the solution.
_TOL = 2e-3
# Weights on G for the cosine and the sine part of each marker, by its order.
_MARKERS = {
    1: np.array([[[0, 0, 0], [0, 0, -1], [0, 1, 0]], [[0, 0, 1], [0, 0, 0], [-1, 0, 0]]], float),
    2: np.array([[[1, 0, 0], [0, -1, 0], [0, 0, 0]], [[0, 1, 0], [1, 0, 0], [0, 0, 0]]], float),
}


class Valley(NamedTuple):
    lengths: list[float]  # Of its pieces, all round and over all its symmetric copies.
    excess_actions: list[float]
    points: list[Point]  # One for each piece, with the angle as a further constraint.


def trace_valley(
    model: FlowModel, symmetries: Symmetries, point: Point, goal: Goal, record: dict[str, Any]
) -> Valley | None:
    """None if no marker lasts through a quarter turn, as when the solution keeps that turn."""
    if symmetry.QUARTER_TURN not in model.elements:
        return None
    problem, plan = model.build(point.rung)
    problem.evaluate(point.x)
    gradient = problem.velocity_gradients[0].copy()
    radius = model.physics.observables[0].radius
    for order, weights in _MARKERS.items():
        marker = complex(*np.sum(weights * gradient, axis=(1, 2)))
        if abs(marker) <= _WEAKEST_MARKER * np.linalg.norm(gradient):
            continue
        phases = np.angle(marker) + order * np.arange(_STATIONS) * (np.pi / 2) / _STATIONS
        turned = np.multiply.outer(np.exp(-1j * phases), weights[0] + 1j * weights[1])
        angles = [linear(across, "angle", radius) for across in turned.imag]
        turn = record.setdefault(f"order {order}", {"stations": []})
        turn.setdefault("from", Guess.at(problem.layout, point.x).tree())
        stations = turn["stations"]
        while all(station["speed"] > _FADED * stations[0]["speed"] for station in stations):
            if (index := len(stations)) == _STATIONS:
                return _valley_through(symmetries, problem.layout, point, stations, angles)
            model.place.report.stage(f"{model.name(point.rung)}: angle {index + 1} of {_STATIONS}")
            problem.observe([*model.physics.observables, angles[index]])
            _add_station(model.place, turn, problem, plan.pairs, goal, order * turned[index].real)
    return None


def _add_station(
    place: Workplace,
    record: dict[str, Any],
    problem: FlowProblem,
    pairs: int,
    goal: Goal,
    turning: np.ndarray,
) -> None:
    """Hold the last observable at 0. `turning` weighs G to give its change with the angle."""
    assert goal.target is not None
    held = replace(goal, target=np.r_[goal.target, 0.0], tol=max(goal.tol, _TOL))
    state = descend(place, record, problem, problem.layout, held, pairs)
    if not state.converged:
        raise NumericalError(f"the solution cannot be turned about the z axis: {state.stop_reason}")
    problem.velocity_for(state.x)
    normal = _normal_part(problem, state.gradients)
    rate = float(np.sum(turning * problem.velocity_gradients[0]))
    record["stations"].append(
        {
            "action": state.action,
            "slope": state.slope,
            "speed": rate / problem.space.norm(normal),
            "control": Guess.at(problem.layout, state.x).tree(),
            "normal": Guess.at(problem.layout, normal).tree(),
        }
    )
    record["from"] = Guess.at(problem.layout, state.x, state.memory).tree()


def _valley_through(
    symmetries: Symmetries,
    layout: Layout,
    floor: Point,
    stations: list[dict[str, Any]],
    angles: list[Observable],
) -> Valley:
    points = []
    for station, angle in zip(stations, angles, strict=True):
        x, normal = (
            Guess.from_tree(station[key]).onto(layout, symmetries.space)
            for key in ("control", "normal")
        )
        points.append(Point(floor.rung, x, station["slope"], [x, normal], [angle]))
    # Two turns of the marker are one turn of the solution, unless it keeps the half turn.
    kept = symmetries.kept_by(floor.x, SYMMETRY_TOLERANCE)
    quarters = 4 // sum(turn in kept for turn in symmetry.TURNS)
    circles = _count_circles(symmetries, [point.x for point in points])
    return Valley(
        [quarters * circles * (np.pi / 2) / _STATIONS * station["speed"] for station in stations],
        [station["action"] - stations[0]["action"] for station in stations],
        points,
    )


def _normal_part(problem: FlowProblem, gradients: Array) -> Array:
    """The last gradient, without its part along the others."""
    space = problem.space
    return gradients[-1] - space.combine(
        best_slope(space, gradients[-1], gradients[:-1]), gradients[:-1]
    )


def _count_circles(symmetries: Symmetries, controls: list[Array]) -> int:
    """Mirrors map the valley onto itself or onto another one."""
    space = symmetries.space
    near = 0.75 * space.norm(controls[1] - controls[0]) / space.norm(controls[0])
    circle = [symmetries.apply(turn, x) for turn in symmetry.TURNS for x in controls]
    staying = {
        e
        for x in circle
        for e, distance in symmetries.distances(controls[0], x).items()
        if distance < near
    }
    return round(len(symmetries.elements) / len(staying))
