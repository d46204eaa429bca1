"""The nearly flat valley that turning a broken solution about the problem's axis traces out.

The angle of a solution is read off its velocity gradient G at the origin: the tilt of its
vorticity, which turns once with it, or its strain in the plane, which turns twice. Holding that
angle is one more linear constraint, so the valley is a series of ordinary solves. A marker can
fail: the solution may shed it rather than turn, which meets the constraint at every angle.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcinst.errors import NumericalError
from hpcinst.flow.groups import Subgroup, turns_about
from hpcinst.optimize.state import Goal
from hpcinst.probability.stations import Path, add_station, point_at, velocity_gradient
from hpcinst.solver.model import FlowModel
from hpcinst.solver.modes import Point

SECTIONS = 6  # The places along a valley at which the determinant is taken.
_STATIONS = 48  # In a whole turn. The cube repeats after a part of one.
_WEAKEST_MARKER = 0.01
_FADED = 0.25  # Of a marker's size at the solution.
# Weights on G for the cosine and the sine part of each marker about z, by its order.
_MARKERS = {
    1: np.array([[[0, 0, 0], [0, 0, -1], [0, 1, 0]], [[0, 0, 1], [0, 0, 0], [-1, 0, 0]]], float),
    2: np.array([[[1, 0, 0], [0, -1, 0], [0, 0, 0]], [[0, 1, 0], [1, 0, 0], [0, 0, 0]]], float),
}


class Valley(NamedTuple):
    sections: list[Point]  # Each with its orientation as further constraints. The floor is first.
    shape: dict[str, Any]  # What its integral needs.
    stations: Sequence[Callable[[], Point]]  # All that were traced, made when they are needed.


def trace_valley(
    model: FlowModel, point: Point, goal: Goal, axis: np.ndarray, record: dict[str, Path]
) -> Valley | None:
    """None if no marker lasts through the turn, as when the solution is axisymmetric."""
    if len(turns_about(axis, point.kept)) > 2:
        return None
    turns, gradient = turns_about(axis, model.elements), velocity_gradient(model, point)
    first = np.cross(np.roll(np.eye(3)[np.argmax(np.abs(axis))], -1), axis)
    frame = np.array([first, np.cross(axis, first), axis * np.linalg.norm(first)]) / np.linalg.norm(
        first
    )
    count = SECTIONS * -(-_STATIONS // (len(turns) * SECTIONS))
    step = 2 * np.pi / (len(turns) * count)
    for order, upright in _MARKERS.items():
        weights = frame.T @ upright @ frame
        marker = complex(*np.sum(weights * gradient, axis=(1, 2)))
        if abs(marker) <= _WEAKEST_MARKER * np.linalg.norm(gradient):
            continue
        phases = np.angle(marker) + order * step * np.arange(count)
        turned = np.multiply.outer(np.exp(-1j * phases), weights[0] + 1j * weights[1])
        path = record.setdefault(f"order {order}", Path())
        while all(station.speed > _FADED * path.stations[0].speed for station in path.stations):
            if (index := len(path.stations)) == count:
                points = [
                    point_at(model, point, s, [w.imag])
                    for s, w in zip(path.stations, turned, strict=True)
                ]
                # Two turns of a marker are one of the solution, unless that keeps the half turn.
                repeats = (
                    len(turns) // len(turns_about(axis, point.kept)) * _count_circles(points, turns)
                )
                shape = {
                    "lengths": [repeats * step * station.speed for station in path.stations],
                    "excess_actions": [s.action - path.stations[0].action for s in path.stations],
                }
                return Valley(points[:: count // SECTIONS], shape, [p._replace for p in points])
            model.place.report.stage(f"{point.mesh}: angle {index + 1} of {count}")
            weight = turned[index]
            if not add_station(
                model, point, goal, path, [weight.imag], order * weight.real[None, None]
            ):
                raise NumericalError(
                    "the solution cannot be turned about its axis; solve more finely"
                )
    return None


def _count_circles(points: list[Point], turns: Subgroup) -> int:
    """Mirrors map the valley onto itself or onto another one."""
    symmetries, first = points[0].symmetries, points[0].x
    near = 0.75 * symmetries.space.norm(points[1].x - first) / symmetries.space.norm(first)
    circle = (symmetries.apply(turn, point.x) for turn in turns for point in points)
    staying = {e for x in circle for e, gap in symmetries.distances(first, x).items() if gap < near}
    return round(len(symmetries.elements) / len(staying))
