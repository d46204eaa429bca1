"""Taking up a saved instanton again."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcinst.errors import InputError, NumericalError
from hpcinst.optimize.state import Goal
from hpcinst.storage.result import Result
from hpcinst.storage.settings import Settings
from hpcinst.studies.descent import Guess, descend
from hpcinst.studies.model import FlowModel, Rung
from hpcinst.studies.modes import Point
from hpcinst.studies.physics import settings_from


def settings_for(result: Result, request: Settings) -> Settings:
    """The result's physics, with the request's devices, memory and limits."""
    if result.settings["command"] != "solve":
        raise InputError(
            f"{result.folder} was made by {result.settings['command']}, "
            f"but {request.command} needs a 3D instanton; "
            "name a solve or a point of a sweep (solve --start takes an axisymmetric result)"
        )
    if not result.converged:
        raise InputError(
            f"{result.folder} has not converged ({result.stop_reason}); finish that solve first"
        )
    if not result.action:
        raise InputError(
            f"{result.folder} has no forcing at all, so the event is not rare; "
            "choose another target"
        )
    return replace(
        settings_from(result.settings, result.folder, request), method="sqp", multiplier=()
    )


def goal_for(result: Result, tol: float) -> Goal:
    return Goal(np.atleast_1d(result.settings["target"] or result.observable_value), tol=tol)


def reconverge(
    model: FlowModel, result: Result, rung: Rung, record: dict[str, Any]
) -> tuple[Point, Any]:
    """The saved solution on a grid: the point, and the symmetries there."""
    problem, plan = model.build(rung)
    record.setdefault("from", Guess.load(result, model.place).tree())
    restricted, project = model.restrict(problem)
    goal = goal_for(
        result, max(result.settings["tol"], result.residual, result.constraint_error) * 1.001
    )
    model.place.report.stage(f"{model.name(rung)}: taking up the solution")
    state = descend(model.place, record, restricted, problem.layout, goal, plan.pairs, project)
    if not state.converged:
        raise NumericalError(
            f"the solution does not converge on {model.name(rung)}: {state.stop_reason}"
        )
    record["from"] = Guess.at(problem.layout, state.x).tree()
    return Point.of(rung, state), model.symmetries(problem)
