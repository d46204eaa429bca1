"""One step along a branch: predict, correct, judge the stability, refine and save."""

import abc
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcinst.errors import NumericalError
from hpcinst.flow.groups import Subgroup, group_name
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Goal, Standing
from hpcinst.parallel.device import Array
from hpcinst.runs.identity import record_of
from hpcinst.solver import modes, results
from hpcinst.solver.descent import Descent, Guess
from hpcinst.solver.model import FlowModel
from hpcinst.storage.files import make_folder, write_summary
from hpcinst.storage.result import Result

SAME_SOLUTION = 0.05  # Relative distance between controls.
_CRITICAL_ACCURACY = 0.002  # Of the eigenvalue, and of the target.


class Tracked(NamedTuple):
    """A solution on a mesh on which branches are followed."""

    state: Standing
    guess: Guess  # With its curvature pairs.
    point: modes.Point

    @classmethod
    def of(cls, model: FlowModel, descent: Descent) -> "Tracked":
        return cls(descent.state, descent.guess(), modes.Point.of(model, descent))


class Tracker(abc.ABC):
    """Solutions are compared on its `mesh`. `origin` is the target that needs no forcing."""

    def __init__(self, model: FlowModel, mesh: Mesh, origin: float) -> None:
        self.model, self.place, self.mesh = model, model.place, mesh
        self.symmetries = model.symmetries(mesh)
        self.layout, self.space = self.symmetries.layout, self.symmetries.space
        self.origin = origin

    def control(self, guess: Guess) -> Array:
        return guess.onto(self.layout, self.space)

    def same(self, x: Array, other: Array) -> bool:
        return min(self.symmetries.distances(x, other).values()) < SAME_SOLUTION

    def goal(self, target: float) -> Goal:
        settings = self.place.settings
        return Goal(np.array([target]), tol=settings.tol, max_iterations=settings.max_iterations)

    def predict(self, known: Sequence[tuple[float, Guess]], target: float) -> Guess:
        """Extrapolate the control per unit target, which is constant in the linear limit."""
        targets, layout = np.array([a for a, _ in known]), known[-1][1].layout
        space, terms = self.model.space(layout), []
        for index, (a, guess) in enumerate(known):
            others = np.delete(targets, index)
            weight = (
                np.prod((target - others) / (a - others))
                * (target - self.origin)
                / (a - self.origin)
            )
            terms.append(float(weight) * guess.onto(layout, space))
        return Guess.at(layout, sum(terms[1:], terms[0]))

    @abc.abstractmethod
    def correct(self, guess: Guess | None, target: float, symmetry: Subgroup) -> Tracked | None:
        """Keeping these symmetries lets a branch be followed where it is a saddle."""

    def critical_target(
        self, stable: tuple[float, float], unstable: tuple[float, float], tracked: Tracked
    ) -> float:
        """Where the largest eigenvalue is 1, between two pairs (target, eigenvalue)."""
        from scipy.optimize import brentq  # It is slow to load.

        if stable[1] >= 1:  # Too little above 1 to count as unstable, so it is the place itself.
            return stable[0]
        known = dict([stable, unstable])

        def excess(target: float) -> float:
            if target not in known:
                guess = self.predict([(unstable[0], tracked.guess)], target)
                near = self.correct(
                    replace(guess, pairs=tracked.guess.pairs), target, tracked.point.kept
                )
                if near is None:
                    raise NumericalError
                known[target] = modes.leading_modes(self.model, near.point)[0].value
            return (known[target] - 1) * (abs(known[target] - 1) > _CRITICAL_ACCURACY)

        try:
            return float(brentq(excess, stable[0], unstable[0], rtol=_CRITICAL_ACCURACY))
        except NumericalError:
            low = max((a for a in known if known[a] < 1), key=known.__getitem__)
            high = min((a for a in known if known[a] > 1), key=known.__getitem__)
            self.place.warn(
                f"the critical target between {low:.4g} and {high:.4g} is only interpolated, as "
                "the branch did not converge there; raise --nt or --max-iterations"
            )
            return float(np.interp(1, [known[low], known[high]], [low, high]))

    def refine(
        self, tracked: Tracked, target: float, folder: Path, extras: dict[str, Any]
    ) -> results.Summary:
        """Go on to the resolution that was asked for, and save the point as a solve would."""
        place, model, kept = self.place, self.model, tracked.point.kept
        descent, summary = self._refined(tracked, target)
        symmetric = set(kept) == set(model.axial) and model.physics.initial is None
        branch = "symmetric" if symmetric else "lowest"
        saved = record_of(
            replace(
                place.settings, command="solve", target=(target,), out=str(folder), branch=branch
            )
        )
        place.group.on_root(lambda: make_folder(folder))
        results.save_instanton(model, folder, saved, descent)
        summary |= {"symmetry": group_name(kept)} | extras
        place.group.on_root(lambda: write_summary(folder, saved, summary))
        return summary

    @abc.abstractmethod
    def tighten(self, result: Result) -> tuple[Descent, results.Summary]:
        """A saved point, to a tighter request."""

    @abc.abstractmethod
    def _refined(self, tracked: Tracked, target: float) -> tuple[Descent, results.Summary]: ...
