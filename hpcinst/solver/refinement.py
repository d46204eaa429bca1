"""Reaching a requested error: descend, survey, choose a better mesh, and again.

A far target is approached in stages, each of which starts from the last one's control.
"""

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcinst.errors import BlowUpError, NumericalError, OutOfRoom
from hpcinst.flow.groups import Subgroup
from hpcinst.flow.linear import nonlinearity
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Goal, Outcome
from hpcinst.solver.descent import Attempt, Descent, Guess
from hpcinst.solver.meshing import first_mesh, next_mesh
from hpcinst.solver.model import FlowModel
from hpcinst.solver.search import Search, Searched
from hpcinst.solver.steps import TRUSTWORTHY, doubling_change
from hpcinst.solver.survey import finer, survey
from hpcinst.storage.settings import tolerance_for

COARSE = 5e-3  # The error at which far targets are approached, and branches are sought.
_NEAR = 3.5  # The nonlinearity up to which a target is taken at once.
_STRIDE = 1.6  # From one stage's target to the next.
_AIM = 0.6  # Of the request, since a new mesh's error is only expected.
_LONGEST_LEAP = 500  # The most by which one mesh aims below the last.
_MOST_ROUNDS, _MOST_HALVINGS = 14, 7


@dataclass
class Level:
    """A surveyed solution."""

    mesh: Mesh
    action: float
    gradient_evaluations: int
    action_error: float
    space_error: float
    time_error: float

    def meets(self, error: float) -> bool:
        return self.action_error <= error * abs(self.action)


@dataclass
class Refining(Searched):
    mesh: Mesh | None = None
    fitted: bool = True  # Whether the mesh is known to suit the start.
    shares: list[float] = field(default_factory=list)  # Of the way to the target, still to go.
    origin: np.ndarray = field(default_factory=lambda: np.zeros(1))  # The observables at rest.
    levels: list[Level] = field(default_factory=list)  # Of the present stage and branch.
    best: Guess | None = None  # The descent of the last level.
    halvings: int = 0
    verified: float = 1.0  # The error of the mesh on which the solution was seen to be a minimum.
    shortfall: str = ""  # Why the request is not met.

    def begin(self, start: Guess | None, fitted: bool = True) -> None:
        self.start, self.fitted, self.levels, self.best = start, fitted, [], None


def starting_from(model: FlowModel, guess: Guess, symmetry: Subgroup) -> Refining:
    """A record that goes straight for the target from a control that is near it."""
    space = model.space(guess.layout)
    strength = nonlinearity(model.physics, space.norm(guess.onto(guess.layout, space)))
    return Refining(
        guess,
        mesh=first_mesh(model.physics, strength),
        symmetry=list(symmetry),
        fitted=False,
        shares=[1.0],
    )


def first_look(model: FlowModel, goal: Goal, start: Guess | None, symmetry: Subgroup) -> Descent:
    """A gradient on the first mesh. An initial field can need shorter steps than that has."""
    mesh = first_mesh(model.physics, 0.0)
    for _ in range(_MOST_HALVINGS):
        with contextlib.suppress(BlowUpError):
            return Descent(model, mesh, Attempt(start), symmetry).look(goal)
        mesh = mesh.halved()
    raise _unstable(mesh)


def approach(model: FlowModel, goal: Goal, push: Guess | None, symmetry: Subgroup) -> Refining:
    """A record with the stages to a target, which the linear answer tells."""
    assert goal.target is not None
    descent = first_look(model, goal, push, symmetry)
    state, space = descent.state, descent.space
    gap, origin = goal.target - state.values, state.values * (push is None)
    size = math.sqrt(gap @ np.linalg.pinv(space.dots(state.gradients, state.gradients)) @ gap)
    if push:  # The observable is quadratic in the control.
        size = space.norm(state.x) * math.sqrt(
            np.linalg.norm(goal.target) / np.linalg.norm(state.values)
        )
    strength, power = nonlinearity(model.physics, size), 2 if push else 1
    stages = max(0, math.ceil(math.log(strength / _NEAR + 1e-9, _STRIDE)))
    first = min(1.0, _NEAR / (strength + 1e-9))
    shares = np.geomspace(first, 1, stages + 1) ** power
    mesh = descent.mesh if model.physics.initial else first_mesh(model.physics, strength * first)
    return Refining(push, mesh=mesh, symmetry=list(symmetry), shares=shares.tolist(), origin=origin)


def refine(
    model: FlowModel, record: Refining, goal: Goal, error: float, searching: bool = False
) -> None:
    """Leaves the answer as `record.best`, with a `shortfall` if it is not good enough."""
    assert goal.target is not None
    record.shortfall, restarts = "", model.place.settings.restarts
    while True:
        last = len(record.shares) == 1
        stage = replace(
            goal,
            target=goal.target
            if last
            else record.origin + record.shares[0] * (goal.target - record.origin),
        )
        if not last:
            model.place.report.note(f"on the way, at {np.array2string(stage.target, precision=4)}")
        if searching and not record.searched:
            resolve(model, record, stage, max(COARSE, error))
            if record.best is not None and not record.shortfall:
                _search(
                    model,
                    record,
                    stage,
                    error if last else COARSE,
                    restarts * (last and record.verified == 1),
                )
        if not record.shortfall:
            resolve(model, record, stage, error if last else max(COARSE, error))
        if not last and record.shortfall:
            raise NumericalError(
                f"the way to the target ends at {stage.target}: {record.shortfall}"
            )
        if not last:
            _next_stage(model, record, stage)
        elif searching and not record.shortfall and _verdict_is_doubtful(record, error):
            record.searched = False
        else:
            return


def resolve(model: FlowModel, record: Refining, goal: Goal, error: float) -> None:
    """Until the last level meets this error, or `record.shortfall` says why none does."""
    tol = tolerance_for(error)
    goal = replace(goal, tol=min(tol, goal.tol) if error == model.place.settings.max_error else tol)
    while not _is_met(record, goal, error):
        assert record.mesh
        try:
            model.plan(model.reduced(finer(record.mesh), record.symmetry), pairs=0)
            _take_round(model, record, goal, error)
        except BlowUpError:
            _halve(model, record)
        except OutOfRoom as lack:
            if not record.levels:
                raise
            record.shortfall = f"the next mesh, {record.mesh}, does not fit: {lack}"
        if len(record.levels) >= _MOST_ROUNDS:
            record.shortfall = "the error has stopped falling; ask for a larger one"
        if record.shortfall:
            return


def _is_met(record: Refining, goal: Goal, error: float) -> bool:
    rest = record.best and record.best.rest
    return bool(rest and record.levels[-1].meets(error) and max(rest.history[-1][1:]) <= goal.tol)


def _take_round(model: FlowModel, record: Refining, goal: Goal, error: float) -> None:
    assert record.mesh
    level, report = record.levels[-1] if record.levels else None, model.place.report
    descent = Descent(model, record.mesh, record, record.symmetry)
    report.stage(f"{record.mesh} ({descent.plan.schedule.describe()})")
    state = (descent.reach(goal) if record.fitted else descent.look(goal)).state
    if record.fitted and state.stop_reason is Outcome.STALLED and max(state.history[-1][1:]) > 0.01:
        raise BlowUpError(0.0, record.mesh.nt)
    found, size = survey(model, descent, goal), descent.space.dot(state.x, state.x) / 2
    if not record.fitted:
        record.fitted = found.mesh_error <= 4 * COARSE * size
        record.mesh, record.start = (
            next_mesh(model.physics, found, _AIM * COARSE * size),
            descent.guess(),
        )
        return
    errors = found.error, found.space_error, found.time_error
    if not np.isfinite(errors).all():
        raise BlowUpError(0.0, record.mesh.nt)
    record.levels.append(Level(record.mesh, state.action, state.gradient_evaluations, *errors))
    record.best, record.halvings = descent.snapshot(pairs=False), 0
    report.note(f"action {state.action:.9g}, with an error of {found.error / (size or 1):.1e}")
    if not state.converged:
        record.shortfall = state.stop_reason.value
    elif not record.levels[-1].meets(error):
        # Each mesh that falls short, although it aimed at the request, lowers the aim.
        misses = sum(a.meets(_LONGEST_LEAP * error) for a in record.levels[:-1]) if level else 0
        aim = max(_AIM * error * size / 1.5**misses, found.error / _LONGEST_LEAP)
        record.mesh, record.start = next_mesh(model.physics, found, aim), descent.guess()


def _halve(model: FlowModel, record: Refining) -> None:
    assert record.mesh
    if record.halvings == _MOST_HALVINGS:
        raise _unstable(record.mesh)
    model.place.report.note(f"the time step is unstable on {record.mesh}; halving it")
    record.mesh, record.halvings = record.mesh.halved(), record.halvings + 1
    record.restart()


def _unstable(mesh: Mesh) -> NumericalError:
    return NumericalError(
        f"the flow blows up even on {mesh}; check the equation, the initial field and the target"
    )


def _search(model: FlowModel, record: Refining, goal: Goal, error: float, restarts: int) -> None:
    def needs_steps(descent: Descent, first: bool) -> bool:
        return (
            not first
            and doubling_change(
                model, [descent.mesh, descent.mesh.halved()], descent.guess(False), descent.symmetry
            )
            > TRUSTWORTHY
        )

    level, tol = record.levels[-1], tolerance_for(error) / 2
    search = Search(model, replace(goal, tol=tol), restarts, needs_steps, slack=5 * tol)
    while record.mesh and search(record.mesh, record) is Outcome.NEEDS_STEPS:
        _halve(model, record)
    record.verified = level.action_error / (abs(level.action) or 1.0)
    if record.moved:
        record.begin(record.start)


def _verdict_is_doubtful(record: Refining, error: float) -> bool:
    """An eigenvalue is off by a few times its mesh's error, and costs its square in the action."""
    first = record.levels[0]
    coarseness = max(record.verified, first.action_error / (abs(first.action) or 1.0))
    if (
        record.softest + 10 * coarseness < 1
        or (3 * coarseness) ** 2 < error
        or len(record.levels) == 1
    ):
        return False
    record.levels, record.verified = record.levels[-1:], 0.0
    return True


def _next_stage(model: FlowModel, record: Refining, reached: Goal) -> None:
    assert record.start and record.best and record.best.rest and reached.target is not None
    rest, ratio, start = record.best.rest, record.shares[1] / record.shares.pop(0), record.start
    exponent = float(rest.slope @ (reached.target - record.origin)) / rest.action
    # Short of the power law, since too strong a control costs more to resolve than too weak a one.
    x = start.onto(start.layout, model.space(start.layout)) * ratio ** (0.45 * min(exponent, 2.5))
    record.begin(replace(Guess.at(start.layout, x), pairs=start.pairs), fitted=False)
    record.searched, record.verified = False, 1.0


def describe(mesh: Mesh) -> dict[str, Any]:
    """As a summary holds it."""
    return {"scheme": mesh.scheme.name, "times": mesh.nodes, "n": mesh.sizes}
