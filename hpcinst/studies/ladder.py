"""Converging on coarse grids first, and what their actions say about the discretisation error."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from hpcinst.errors import BlowUpError
from hpcinst.optimize.state import STALLED, Goal, State
from hpcinst.studies.descent import Guess, descend, go_on
from hpcinst.studies.model import Model, Rung

# Given the coarsest rung and a record of its own, find the guess to climb from.
Search = Callable[[Rung, dict[str, Any]], Guess]
# The factor by which the error in space falls from one grid size to another.
Decay = Callable[[int, int], float]
_TIGHTEST_COARSE_TOL, _LOOSEST_COARSE_TOL = 1e-5, 2e-3
_SLOWEST_DECAY = 0.75


def climb(
    model: Model,
    record: dict[str, Any],
    rungs: Sequence[Rung],
    goal: Goal,
    search: Search | None = None,
) -> tuple[Any, State]:
    """Solve on each rung in turn. `record["from"]` is the first guess, and `record["climbed"]`
    gets (n, nt, action, gradients) for each rung below the last."""
    record.setdefault("rungs", [list(rung) for rung in rungs])
    record.setdefault("climbed", [])
    while True:
        ahead = [Rung(*rung) for rung in record["rungs"]]
        try:
            if search and not record.get("searched"):
                found = search(ahead[0], record.setdefault("search", {}))
                record.update({"from": found.tree(), "searched": True, "search": {}})
                del found
            problem, state = _solve_rung(model, record, ahead[0], goal, ahead[-1])
        except BlowUpError:
            if not _refine_steps(model, record, ahead):
                raise
            continue
        if len(ahead) == 1:
            return problem, state
        record["from"] = Guess.at(problem.layout, state.x, state.memory).tree()
        # An unstable time step also shows as a line search that finds nothing.
        if state.stop_reason != STALLED or not _refine_steps(model, record, ahead):
            if state.converged:
                record["climbed"].append([*ahead[0], state.action, state.gradient_evaluations])
            record["rungs"].pop(0)
        del problem, state


def _solve_rung(
    model: Model, record: dict[str, Any], rung: Rung, goal: Goal, finest: Rung
) -> tuple[Any, State]:
    problem, plan = model.build(rung)
    model.place.report.stage(f"{model.name(rung)} ({plan.schedule.describe()})")
    restricted, project = model.restrict(problem)

    loose = goal if rung == finest else replace(goal, tol=max(goal.tol, _LOOSEST_COARSE_TOL))
    state = descend(model.place, record, restricted, problem.layout, loose, plan.pairs, project)
    if rung != finest and state.converged:
        # Converging further than the next grid will move the solution is wasted.
        foreseen = model.truncation(problem, state.x) if rung.n < finest.n else 0.0
        tol = max(foreseen, _TIGHTEST_COARSE_TOL, goal.tol)
        if max(state.history[-1][1:]) > tol:
            go_on(model.place, restricted, state, replace(goal, tol=tol))
    return problem, state


def _refine_steps(model: Model, record: dict[str, Any], ahead: list[Rung]) -> bool:
    """Double the steps of a coarse rung, or skip it if it has all. False on the last rung."""
    if len(ahead) == 1:
        return False
    failed, finest = ahead[0], ahead[-1].nt
    steps = min(2 * failed.nt, finest)
    rest = ahead[1:] if failed.nt == finest else ahead
    refined = list(dict.fromkeys(Rung(rung.n, max(rung.nt, steps)) for rung in rest))
    model.place.report.note(
        f"the time step is unstable on {model.name(failed)}; going on with {model.name(refined[0])}"
    )
    tree = record.get("from")
    tree = tree() if callable(tree) else tree
    record.update({"rungs": [list(rung) for rung in refined], "search": {}})
    record["from"] = tree and Guess.from_tree(tree).tree()
    return True


def time_error(climbed: Sequence[Sequence[float]]) -> float | None:
    """Richardson's estimate, from the last two rungs that differ in nt only."""
    for (n0, nt0, coarse, *_), (n1, nt1, fine, *_) in reversed(list(pairwise(climbed))):
        if n0 == n1 and nt0 < nt1:
            return abs(fine - coarse) / ((nt1 / nt0) ** 2 - 1) * (nt1 / climbed[-1][1]) ** 2
    return None


def space_error(climbed: Sequence[Sequence[float]], decay: Decay) -> float | None:
    """The change between the last two grids, continued as a geometric series."""
    if len(climbed) < 2 or climbed[-2][1] != climbed[-1][1] or climbed[-2][0] == climbed[-1][0]:
        return None
    (n0, _, coarse, *_), (n1, _, fine, *_) = climbed[-2:]
    ratio = min(decay(int(n0), int(n1)), _SLOWEST_DECAY)
    return abs(fine - coarse) * ratio / (1 - ratio)
