"""Converging on coarse grids first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from hpcinst.errors import BlowUpError
from hpcinst.flow.groups import IDENTITY, Element
from hpcinst.optimize.state import Goal, Outcome
from hpcinst.solver.descent import Descent, Model
from hpcinst.solver.rungs import Rung
from hpcinst.solver.search import Searched

_TIGHTEST_COARSE_TOL, _LOOSEST_COARSE_TOL = 1e-5, 2e-3


class Climbed(NamedTuple):
    n: int
    nt: int
    action: float
    gradient_evaluations: int


@dataclass
class Climb(Searched):
    rungs: list[Rung] = field(default_factory=list)  # Those that lie ahead.
    climbed: list[Climbed] = field(default_factory=list)  # Those below the last.


class Ladder(Model, Protocol):
    def mesh(self, rung: Rung) -> Any: ...

    def truncation(self, descent: Descent) -> float: ...


def climb(
    model: Ladder,
    record: Climb,
    goal: Goal,
    symmetry: Sequence[Element] = (IDENTITY,),
    search: Callable[[Any, Searched], Outcome] | None = None,
) -> Descent:
    """Solve on each rung in turn. A search of the first chooses the start and the symmetry."""
    while True:
        rung, finest = record.rungs[0], record.rungs[-1]
        try:
            if search and not record.searched:
                if search(model.mesh(rung), record) is Outcome.NEEDS_STEPS:
                    _refine_steps(model, record)
                continue
            descent = _solve_rung(model, record, goal, record.symmetry or symmetry)
        except BlowUpError:
            if rung == finest:
                raise
            _refine_steps(model, record)
            continue
        if rung == finest:
            return descent
        record.start, state = descent.guess(), descent.state
        if state.stop_reason is Outcome.STALLED:  # An unstable time step also shows so.
            _refine_steps(model, record)
        else:
            record.climbed += [
                Climbed(*rung, state.action, state.gradient_evaluations)
            ] * state.converged
            record.rungs.pop(0)
        del descent, state


def _solve_rung(model: Ladder, record: Climb, goal: Goal, symmetry: Sequence[Element]) -> Descent:
    rung, finest = record.rungs[0], record.rungs[-1]
    descent = Descent(model, model.mesh(rung), record, symmetry)
    model.place.report.stage(f"{descent.mesh} ({descent.plan.schedule.describe()})")
    descent.reach(goal if rung == finest else replace(goal, tol=max(goal.tol, _LOOSEST_COARSE_TOL)))
    if rung != finest and descent.state.converged:
        # Converging further than the next grid will move the solution is wasted.
        foreseen = model.truncation(descent) if rung.n < finest.n else 0.0
        tol = max(foreseen, _TIGHTEST_COARSE_TOL, goal.tol)
        if max(descent.state.history[-1][1:]) > tol:
            descent.reach(replace(goal, tol=tol))
    return descent


def _refine_steps(model: Ladder, record: Climb) -> None:
    """Double the steps of a coarse rung, or skip it if it has all."""
    failed, finest = record.rungs[0], record.rungs[-1].nt
    steps, rest = min(2 * failed.nt, finest), record.rungs[failed.nt == finest :]
    record.rungs = list(dict.fromkeys(Rung(rung.n, max(rung.nt, steps)) for rung in rest))
    model.place.report.note(
        f"the time step is unstable on {model.mesh(failed)}; "
        f"going on with {model.mesh(record.rungs[0])}"
    )
    record.restart()
