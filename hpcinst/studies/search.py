"""Seeking the least action on a coarse grid, from several starts, and never ending on a saddle."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.problem import FlowProblem
from hpcinst.flow.symmetry import Element
from hpcinst.optimize.state import Goal, State
from hpcinst.parallel.device import Array
from hpcinst.studies import modes
from hpcinst.studies.descent import Guess, descend, snapshot
from hpcinst.studies.model import FlowModel, Rung
from hpcinst.studies.steps import COMFORTABLE, TRUSTWORTHY, doubling_change

KICK = 0.3  # Along an unstable mode, relative to the control.
_RANDOM_KICK = 0.5
_SCOUTING_TOL = 3e-3
_POLISHING_TOL = 1e-4
_MOST_ESCAPES = 6
_MOST_MODES = 3


def random_control(problem: FlowProblem, size: float, *key: int) -> Array:
    """Smooth in time, and on the scales and at the times that matter to the observable."""
    space, modes = problem.space, problem.modes
    shapes = np.random.default_rng([*key, 3]).standard_normal((3, space.columns))
    shapes *= np.repeat(np.sqrt(modes.strength) * np.linalg.norm(modes.k, axis=1), 4)
    times = problem.times[space.own] / problem.physics.duration
    x = space.device.from_host(np.exp(np.outer(times, [3.0, 6.0, 12.0])) @ shapes)
    return (size / space.norm(x)) * x


def merit(state: State, goal: Goal) -> float:
    """What is minimised: the action, or at a fixed slope its Legendre transform."""
    return state.action if goal.slope is None else state.action - float(goal.slope @ state.values)


class Search:
    """Tries the starts in `record["queue"]`, keeping the best, until that one is a minimum."""

    def __init__(self, model: FlowModel, goal: Goal, start: dict[str, Any] | None) -> None:
        self._model, self._start, self._goal = model, start, goal
        self._place = model.place

    def __call__(self, rung: Rung, record: dict[str, Any]) -> Guess:
        model, place = self._model, self._place
        problem, plan = model.build(rung)
        self._rung, self._record, self._pairs = rung, record, plan.pairs
        if not record:
            first = (
                {"title": "symmetric start", "symmetric": True}
                if self._start is None
                else {"title": "given start", "from": self._start}
            )
            record.update(queue=[first], best=None, escapes=0, restarted=False)
        while True:
            while record["queue"]:
                self._try_first(problem)
            best = self._polish(problem)
            if not best.converged or not problem.space.norm(best.x):
                break
            if not record["restarted"]:
                record.update(restarted=True, queue=self._random_starts(problem, best.x))
                continue
            symmetries, layout = model.symmetries(problem), problem.layout
            kept = symmetries.kept_by(best.x, modes.SYMMETRY_TOLERANCE)
            del problem  # The second-order problem needs the memory.
            place.report.stage(f"{model.name(rung)}: stability")
            found = modes.leading_modes(
                model,
                modes.krylov_at(model, symmetries, modes.Point.of(rung, best), 120, kept),
                0.05,
            )
            unstable = modes.distinct_unstable(symmetries, kept, found)[:_MOST_MODES]
            if not unstable:
                break
            if record["escapes"] == _MOST_ESCAPES:
                place.warn(
                    "the search found only saddles; raise --restarts, "
                    "and check with hpcinst stability"
                )
                break
            place.report.note(
                f"action {best.action:.7g} is a saddle (eigenvalue {found[0].value:.3f}); "
                "leaving it"
            )
            size = KICK * symmetries.space.norm(best.x)
            kicked = [Guess.at(layout, best.x + size * mode.direction).tree() for mode in unstable]
            # A saddle is no answer, even if rounding should make it look the lowest.
            record.update(
                escapes=record["escapes"] + 1,
                queue=[{"title": "off the saddle", "from": k} for k in kicked],
            )
            record["best"]["merit"] += 1e-4 * abs(record["best"]["merit"])
            problem = model.build(rung)[0]
        return Guess.from_tree(record["best"]["from"]())

    def _try_first(self, problem: FlowProblem) -> None:
        record, entry = self._record, self._record["queue"][0]
        self._place.report.stage(f"{self._model.name(self._rung)}: {entry['title']}")
        elements: list[Element] | None = self._model.elements if entry.get("symmetric") else None
        restricted, project = self._model.restrict(problem, elements)
        try:
            goal = replace(self._goal, tol=_SCOUTING_TOL)
            state = descend(
                self._place, entry, restricted, problem.layout, goal, self._pairs, project
            )
        except BlowUpError:
            if record["best"] is None:
                raise
        else:
            limit = COMFORTABLE if record["best"] is None else TRUSTWORTHY
            self._check_steps(Guess.at(problem.layout, state.x), limit)
            value = merit(state, goal)
            best = record["best"]
            if best is None or (state.converged and value < best["merit"] - 3e-5 * abs(value)):
                record["best"] = {"from": snapshot(state, problem.layout), "merit": value}
        record["queue"].pop(0)

    def _check_steps(self, found: Guess, limit: float) -> None:
        """Have the ladder double the steps, if that still leaves two counts for its estimate."""
        rung, spare = self._rung, 2 * self._rung.nt < self._place.settings.nt
        if spare and doubling_change(self._model, rung, found) > limit:
            raise BlowUpError(0.0, rung.nt)

    def _polish(self, problem: FlowProblem) -> State:
        best = self._record["best"]
        goal = replace(self._goal, tol=max(_POLISHING_TOL, min(self._goal.tol, _SCOUTING_TOL)))
        state = descend(self._place, best, problem, problem.layout, goal, self._pairs)
        best["merit"] = merit(state, goal)
        return state

    def _random_starts(self, problem: FlowProblem, x: Array) -> list[dict[str, Any]]:
        settings, size = self._place.settings, _RANDOM_KICK * problem.space.norm(x)
        return [
            {
                "title": f"random start {index + 1}",
                "from": Guess.at(
                    problem.layout, x + random_control(problem, size, settings.seed, index)
                ).tree(),
            }
            for index in range(settings.restarts)
        ]


def first_guess(model: FlowModel, rung: Rung, goal: Goal) -> dict[str, Any] | None:
    """None for zero. An observable that is flat at rest, like dissipation, needs a push."""
    flat = any(not np.any(o.derivative(np.zeros((3, 3)))) for o in model.physics.observables)
    if (
        not flat
        or model.physics.initial is not None
        or (goal.target is not None and not goal.target.any())
    ):
        return None
    problem = model.build(rung)[0]
    return Guess.at(problem.layout, random_control(problem, 30.0, model.place.settings.seed)).tree()
