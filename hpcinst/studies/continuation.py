"""One step along a branch: predict, correct, judge the stability, refine and save."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.symmetry import Element, Symmetries, group_name
from hpcinst.optimize.space import Space
from hpcinst.optimize.state import Goal, State
from hpcinst.parallel.device import Array
from hpcinst.storage.files import make_folder, write_summary
from hpcinst.studies import ladder, modes
from hpcinst.studies.descent import Guess, descend
from hpcinst.studies.model import FlowModel, Rung
from hpcinst.studies.physics import record_of
from hpcinst.studies.solve import save_instanton
from hpcinst.studies.steps import COMFORTABLE, TRUSTWORTHY, doubling_change

SAME_SOLUTION = 0.05  # Relative distance between controls.
_CRITICAL_ACCURACY = 0.004  # Of the target.


class Tracked(NamedTuple):
    """A solution on the grid on which branches are followed."""

    state: State
    guess: Guess  # With its curvature pairs.
    kept: list[Element]


class Tracker:
    def __init__(self, model: FlowModel) -> None:
        self.model, self.place = model, model.place
        rungs = model.rungs()
        # Eigenvalues are wanted to a percent, which the coarsest grid of the ladder does not give.
        first = next((rung for rung in rungs if rung.n >= 32), rungs[-1])
        self._attempts = sorted({Rung(first.n, rung.nt) for rung in rungs})
        self.rung = self._attempts[0]
        problem = model.build(self.rung)[0]
        self.layout, self.space = problem.layout, problem.space
        self.symmetries: Symmetries = model.symmetries(problem)

    def control(self, guess: Guess) -> Array:
        return guess.onto(self.layout, self.space)

    def kept_by(self, guess: Guess) -> list[Element]:
        return self.symmetries.kept_by(self.control(guess), modes.SYMMETRY_TOLERANCE)

    def predict(self, known: Sequence[tuple[float, Guess]], target: float) -> Guess:
        """Extrapolate the control per unit target, which is constant in the linear limit."""
        targets = np.array([a for a, _ in known])
        weights = [
            np.prod((target - np.delete(targets, i)) / (a - np.delete(targets, i)))
            for i, a in enumerate(targets)
        ]
        layout = known[-1][1].layout
        space = Space(len(layout.times), self.space.columns, self.space.group, self.space.device)
        terms = zip(weights, known, strict=True)
        x = sum(float(w * target / a) * guess.onto(layout, space) for w, (a, guess) in terms)
        return Guess.at(layout, x)

    def correct(
        self, guess: Guess | None, target: float, elements: list[Element]
    ) -> Tracked | None:
        """Keeping these symmetries lets a branch be followed where it is a saddle."""
        model = self.model
        for rung in self._attempts:
            last = rung == self._attempts[-1]
            if not last and guess and doubling_change(model, rung, guess) > COMFORTABLE:
                continue
            with contextlib.suppress(BlowUpError):
                state, found = self._descend(rung, guess, target, elements)
                if state.converged and (last or doubling_change(model, rung, found) < TRUSTWORTHY):
                    return Tracked(state, found, self.kept_by(found))
        return None

    def _descend(
        self, rung: Rung, guess: Guess | None, target: float, elements: list[Element]
    ) -> tuple[State, Guess]:
        problem, plan = self.model.build(rung)
        restricted, project = self.model.restrict(problem, elements)
        record, goal = {"from": guess and guess.tree()}, self.goal(target)
        state = descend(self.place, record, restricted, problem.layout, goal, plan.pairs, project)
        return state, Guess.at(problem.layout, state.x, state.memory)

    def modes_of(self, tracked: Tracked, accuracy: float = 0.02) -> list[modes.Mode]:
        rung = self._rung_of(tracked)
        problem = self.model.build(rung)[0]
        symmetries, layout = self.model.symmetries(problem), problem.layout
        del problem
        krylov = modes.krylov_at(
            self.model, symmetries, modes.Point.of(rung, tracked.state), 120, tracked.kept
        )
        found = modes.leading_modes(self.model, krylov, accuracy)
        return [
            modes.Mode(mode.value, self.control(Guess.at(layout, mode.direction))) for mode in found
        ]

    def same(self, x: Array, other: Array) -> bool:
        return min(self.symmetries.distances(x, other).values()) < SAME_SOLUTION

    def critical_target(
        self, stable: tuple[float, float], unstable: tuple[float, float], tracked: Tracked
    ) -> float:
        """Where the largest eigenvalue is 1, between two pairs (target, eigenvalue)."""
        if stable[1] >= 1:  # Too little above 1 to count as unstable, so it is the place itself.
            return stable[0]
        known = dict([stable, unstable])

        def excess(target: float) -> float:
            if target not in known:
                guess = replace(
                    tracked.guess,
                    x=Guess.at(tracked.guess.layout, target / unstable[0] * tracked.state.x).x,
                )
                near = self.correct(guess, target, tracked.kept)
                known[target] = (
                    self.modes_of(near)[0].value
                    if near
                    else np.interp(
                        abs(target), np.abs([stable[0], unstable[0]]), [stable[1], unstable[1]]
                    )
                )
            return known[target] - 1

        # Regula falsi ends on the eigenvalue, which is nearly linear in the target.
        low, high = stable[0], unstable[0]
        for _ in range(6):
            root = low - excess(low) * (high - low) / (excess(high) - excess(low))
            miss = excess(root)
            low, high = (root, high) if miss < 0 else (low, root)
            if abs(miss) < 5 * _CRITICAL_ACCURACY:
                break
        return float(low - excess(low) * (high - low) / (excess(high) - excess(low)))

    def refine(
        self, tracked: Tracked, target: float, folder: Path, extras: dict[str, Any]
    ) -> dict[str, Any]:
        """Climb to the grid that was asked for, and save the point as a solve would."""
        place, model = self.place, self.model
        start = self._rung_of(tracked)
        rungs = sorted({rung for rung in (*self._attempts, *model.rungs()) if rung >= start})
        climbed = [[*start, tracked.state.action, tracked.state.gradient_evaluations]]
        record: dict[str, Any] = {
            "from": tracked.guess.tree(),
            "climbed": climbed[: len(rungs) - 1],
        }
        model.imposed = tracked.kept
        try:
            problem, state = ladder.climb(model, record, rungs[1:] or rungs, self.goal(target))
        finally:
            model.imposed = None
        symmetric = len(tracked.kept) == len(model.elements)
        settings = replace(
            place.settings,
            command="solve",
            target=(target,),
            out=str(folder),
            branch="symmetric" if symmetric else "lowest",
        )
        saved = record_of(settings)
        place.group.on_root(lambda: make_folder(folder))
        summary = save_instanton(place, folder, saved, problem, state, record["climbed"])
        summary |= {"symmetry": group_name(tracked.kept)} | extras
        place.group.on_root(lambda: write_summary(folder, saved, summary))
        return summary

    def _rung_of(self, tracked: Tracked) -> Rung:
        return Rung(self.rung.n, len(tracked.guess.layout.times) - 1)

    def goal(self, target: float) -> Goal:
        settings = self.place.settings
        return Goal(np.array([target]), tol=settings.tol, max_iterations=settings.max_iterations)
