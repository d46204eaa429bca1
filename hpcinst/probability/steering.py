"""Building a proposal: where the event's likely noises lie, and how they spread around there."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hpcinst.errors import InputError, NumericalError
from hpcinst.flow.mesh import Mesh
from hpcinst.probability.determinant import require_minimum, valley_of
from hpcinst.probability.gaussians import LOST, LOST_SHARE, gaussian_at, widest_variance
from hpcinst.probability.proposal import SPACING, Gaussian, Proposal
from hpcinst.probability.stations import Path
from hpcinst.solver.descent import Attempt, Descent, Guess
from hpcinst.solver.model import FlowModel
from hpcinst.solver.modes import Point
from hpcinst.solver.saved import goal_for, reconverge
from hpcinst.storage.result import Result

_FARTHEST = 8.0  # The excess of a branch's action, over eps, up to which it is mixed in.
_LEAST_SHARE = 0.1
_APART = 1.6  # Of two Gaussians, in their largest standard deviation.


@dataclass
class Steering:
    solution: Attempt = field(default_factory=Attempt)
    is_minimum: bool = False
    valley: dict[str, Path] = field(default_factory=dict)
    gaussians: list[Gaussian] = field(default_factory=list)


def steer(model: FlowModel, result: Result, mesh: Mesh, noise: float, record: Steering) -> Proposal:
    floor = reconverge(model, result, mesh, record.solution)
    if not record.is_minimum:
        record.is_minimum = require_minimum(model, floor, result) is not None
    space = floor.symmetries.space
    size = space.norm(floor.x) / noise**0.5
    frame = Proposal(_steered_waves(model, floor, noise), [], _spacing(model, floor, noise))
    apart, centres = _APART * widest_variance(size) ** 0.5, list[Point]()
    for point in _candidates(model, result, floor, record):
        excess = (space.norm(point.x) ** 2 / noise - size**2) / 2
        gaps = (min(point.symmetries.distances(point.x, c.x).values()) * size for c in centres)
        if excess > _FARTHEST or any(gap < apart for gap in gaps):
            continue
        centres.append(point)
        if len(centres) > len(record.gaussians):
            share = max(np.exp(-max(excess, 0.0)), _LEAST_SHARE)
            record.gaussians.append(replace(gaussian_at(model, point, frame, noise), share=share))
            model.place.save_if_due()
    return replace(frame, gaussians=record.gaussians)


def _candidates(
    model: FlowModel, result: Result, floor: Point, record: Steering
) -> Iterator[Point]:
    """The minimum, its valley, the symmetric branch, and a sweep's other branches."""
    yield floor
    goal = goal_for(result, 1e-3)
    if valley := valley_of(model, floor, goal, record.valley):
        for point in (station() for station in valley.stations):
            yield point._replace(slope=point.slope[:1], normals=[point.x], held=())
    starts = (
        []
        if set(model.axial) <= set(floor.kept)
        else [(Guess.load(result, model.place), model.axial)]
    )
    for other in _rivals(result, 2 * _FARTHEST * model.place.settings.noise[0]):
        guess = Guess.load(other, model.place)
        starts.append((guess, model.kept_by(floor.mesh, guess)))
    for guess, symmetry in starts:
        model.place.report.stage(f"{floor.mesh}: another branch")
        with contextlib.suppress(NumericalError):  # The symmetry may forbid the event.
            descent = Descent(model, floor.mesh, Attempt(guess), symmetry)
            descent.reach(replace(goal, max_iterations=60)).release()
            if descent.state.converged:
                yield Point.of(model, descent)


def _rivals(result: Result, excess: float) -> list[Result]:
    """If the result is a point of a sweep, the other branches at its target."""
    with contextlib.suppress(InputError):
        sweep = Result(result.folder.resolve().parent.parent)
        rows = sorted(sweep.branch_table, key=lambda row: row["action"])
        if any((sweep.folder / row["folder"]) == result.folder.resolve() for row in rows):
            return [
                Result(sweep.folder / row["folder"])
                for row in rows
                if [row["target"]] == result.settings["target"]
                and 0 < abs(row["action"] - result.action) < excess
            ]
    return []


def _steered_waves(model: FlowModel, floor: Point, noise: float) -> np.ndarray:
    """Those within a sphere, which the symmetries keep."""
    forcing, space = model.physics.forcing, floor.symmetries.space
    squares = np.sum(floor.symmetries.layout.labels[:, :3] ** 2, axis=1)
    mean = space.group.sum(np.sum(space.device.to_host(floor.x) ** 2, axis=0)) / noise
    gradient = squares * forcing.strength(floor.symmetries.layout.labels[:, :3])
    beyond = [np.cumsum(np.bincount(squares, w)[::-1])[::-1] for w in (mean, gradient)]
    needed = (beyond[0] > LOST) | (beyond[1] > 5 * LOST_SHARE * beyond[1][0])
    labels = forcing.travelling_labels(floor.mesh.tops[-1])
    return np.asarray(labels[np.sum(labels[:, :3] ** 2, axis=1) <= np.flatnonzero(needed)[-1]])


def _spacing(model: FlowModel, floor: Point, noise: float) -> float:
    """Of the lattice. An initial field leaves no translations."""
    space, forcing = floor.symmetries.space, model.physics.forcing
    bending = np.mean((forcing.unit * floor.symmetries.layout.labels[:, :3]) ** 2, axis=1)
    bending = space.group.sum(np.sum(space.device.to_host(floor.x) ** 2 @ bending)) / noise
    return 0.0 if model.physics.initial else min(SPACING / bending**0.5, forcing.box / 8)
