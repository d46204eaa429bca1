"""The policy for a requested error: estimate it on each mesh, and choose the next to meet it.

`residuals.py` gives the estimate and says where the error is made, `meshing.py` chooses the mesh,
and `flatness.py` adds what a descent may have left.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcinst.adapt import flatness
from hpcinst.adapt.descent import Attempt, Descent, Guess
from hpcinst.adapt.doubling import TRUSTWORTHY, doubling_change
from hpcinst.adapt.driver import (
    Errors,
    Level,
    Lost,
    Refinement,
    Solution,
    has_stalled_far_out,
    new_descent,
    too_long,
)
from hpcinst.adapt.estimate import ErrorEstimate
from hpcinst.adapt.fixed import face_shares
from hpcinst.adapt.first_mesh import first_mesh
from hpcinst.adapt.meshing import next_mesh
from hpcinst.adapt.model import Model
from hpcinst.adapt.residuals import estimate_errors, finer
from hpcinst.errors import BlowUpError, NumericalError
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Goal
from hpcinst.optimize.tolerances import tolerance_for
from hpcinst.problem.groups import Subgroup
from hpcinst.runs.notices import Notice, Remedy

import os
COARSE = float(os.environ.get("COARSE",1.5e-2))  # The error at which far targets are approached, and minima are sought.
_TRACKING_ERROR = 2e-3  # Eigenvalues are then good to about a percent.
_FAR = 5.0  # The nonlinearity beyond which no first mesh holds an event.
_AIM = 0.6  # Of the request, since a new mesh's error is only expected.
_UNFINISHED = 0.25  # Of the request, for what the optimiser leaves at a flat minimum.
_LONGEST_LEAP = 500  # The most by which one mesh aims below the last, as its trends are fits.
_ROUNDING = 5e-6  # The least aim for single precision, which gives actions to about 1e-6.
_MOST_LEVELS = 14  # An error that is still not met has stopped falling.
_MOST_HALVINGS = 7  # Steps that are 128 times shorter than foreseen point to another fault.
_HALVINGS_FOR_A_STALL = 2  # An unstable step stalls a descent too, so that cure is tried first.
_FAR_FROM_CONVERGED = 0.03  # Further from a minimum, the estimate measures nothing.


@dataclass(frozen=True)
class AdaptivePolicy:
    """It seeks the action to this relative `error`."""

    model: Model
    error: float
    symmetric: bool = False  # Whether the user has imposed the symmetry, and could drop it.
    asked: bool = True  # Whether the error is the user's, and so the goal's tolerance counts too.
    final: bool = True  # Whether the answer must also hold where the minimum is flat.

    @property
    def first_mesh(self) -> Mesh:
        return first_mesh(self.model, 0.0)

    def record_from(self, guess: Guess, symmetry: Subgroup, own: Mesh | None = None) -> Refinement:
        """From a control near the solution. A far event keeps the mesh that was its `own`."""
        space = self.model.space(guess.layout)
        strength = self.model.linear.nonlinearity(space.norm(guess.onto(guess.layout, space)))
        if own and strength > _FAR:
            return Refinement(guess, own, list(symmetry))
        return Refinement(guess, first_mesh(self.model, strength), list(symmetry), fitted=False)

    def provisional(self) -> "AdaptivePolicy":
        """For a solution that only leads to another."""
        return replace(self._no_tighter_than(COARSE), final=False)

    def for_tracking(self) -> "AdaptivePolicy":
        return self._no_tighter_than(_TRACKING_ERROR)

    def is_met(self, record: Refinement, goal: Goal) -> bool:
        if not record.best or not record.best.rest:
            return False
        self._allow_for_flatness(record)
        converged = record.best.rest.distance <= self._tolerance(record, goal)
        return converged and record.levels[-1].relative_error <= self.error

    def take_level(self, record: Refinement, goal: Goal, may_retreat: bool) -> Descent:
        assert record.mesh
        self.model.require_room(finer(self.model, record.mesh), record.symmetry)
        goal, descent = (
            replace(goal, tol=self._tolerance(record, goal)),
            new_descent(self.model, record),
        )
        state = (descent.reach(goal) if record.fitted else descent.look(goal)).state
        if has_stalled_far_out(state):
            self._after_a_stall(record, descent, may_retreat)
            return descent
        found = estimate_errors(self.model, descent, goal, self.error)
        size = descent.space.dot(state.x, state.x) / 2
        if not record.fitted:  # Fit the mesh to the start, before a descent can gain from it.
            record.fitted = found.mesh_error <= 4 * COARSE * size
            record.mesh = self._next_mesh(found, _AIM * COARSE * size, size)
            record.start = descent.guess()
            return descent
        errors = Errors(found.error, found.space_error, found.time_error)
        if not np.isfinite([found.error, found.space_error, found.time_error]).all():
            raise too_long(record.mesh)
        level = Level(
            descent.mesh, state.action, state.gradient_evaluations, errors, found.unfinished
        )
        if may_retreat and not record.best and level.relative_error > 1:
            raise Lost  # It has found a solution of the mesh, and not of the flow.
        record.levels.append(level)
        record.best, record.halvings = descent.snapshot(pairs=False), 0
        self._allow_for_flatness(record)
        self.model.context.report.note(
            f"action {state.action:.9g}, with an error of {level.relative_error:.1e}"
        )
        if not state.converged:
            record.shortfall = Notice(state.stop_reason.value)
        elif level.relative_error <= self.error:
            if not self.final:
                record.leanest = self._next_mesh(found, _AIM * self.error * size, size)
        elif len(record.levels) - record.inherited >= _MOST_LEVELS:
            record.shortfall = Notice("the error has stopped falling", Remedy.LARGER_ERROR)
        else:
            record.mesh = self._next_mesh(found, self._aim(record, found, size), size)
            record.start = descent.guess()
        return descent

    def shorter_steps(self, record: Refinement, error: BlowUpError) -> Mesh:
        assert record.mesh
        if record.halvings >= _MOST_HALVINGS:
            raise NumericalError(
                f"the flow blows up even on {record.mesh}; "
                "check the equation, the initial field and the target"
            )
        return record.mesh.halved()

    def needs_steps(self, descent: Descent, first: bool) -> bool:
        """For a search. Its first descent is on a mesh that was chosen for it."""
        return not first and self._steps_matter(descent)

    def solution(self, record: Refinement, descent: Descent | None) -> Solution:
        """The last level's. Estimating its errors has released its descent, so that is rebuilt."""
        level, doubts = record.levels[-1], []
        descent = Descent(
            self.model, replace(level.mesh, single=False), Attempt(record.best), record.symmetry
        )
        errors = level.errors or Errors()
        if record.shortfall:
            fact = (
                f"the error reached is {level.relative_error:.1e}, for a request of {self.error:g}"
            )
            if not descent.state.converged and descent.state.distance > _FAR_FROM_CONVERGED:
                errors = Errors()
                fact = "the error has no estimate, as the descent is far from converged"
            elif level.relative_error <= self.error:
                fact = "the error may exceed its estimate, as the descent has not converged"
            doubts.append(replace(record.shortfall, fact=f"{fact}: {record.shortfall.fact}"))
        tail = float(face_shares(descent)[-1])
        return Solution(descent, record.levels, errors, doubts, tail, record.shortfall)

    def _next_mesh(self, found: ErrorEstimate, aim: float, size: float) -> Mesh:
        single = aim > _ROUNDING * size and self.model.may_round(math.sqrt(2 * size))
        return replace(next_mesh(self.model, found, aim), single=single)

    def _no_tighter_than(self, error: float) -> "AdaptivePolicy":
        return self if self.error >= error else replace(self, error=error, asked=False)

    def _stiffness(self, record: Refinement) -> float | None:
        if not self.final:
            return None
        return flatness.stiffness(self.model.problem, record.symmetry, record.largest_eigenvalue)

    def _tolerance(self, record: Refinement, goal: Goal) -> float:
        tol = tolerance_for(self.error)
        if (stiffness := self._stiffness(record)) is not None:
            tol = min(tol, flatness.residual_for(_UNFINISHED * self.error, stiffness))
        return min(tol, goal.tol) if self.asked else tol

    def _allow_for_flatness(self, record: Refinement) -> None:
        """Raise the last level's error by what the optimiser's own estimate may have missed."""
        stiffness, level = self._stiffness(record), record.levels[-1]
        assert record.best and record.best.rest and level.errors and level.errors.total is not None
        if stiffness is not None:
            share = flatness.share_left(record.best.rest.residual, stiffness)
            share += flatness.share_on_a_ridge(record.largest_eigenvalue, self.error)
            left = abs(level.action) * share
            level.errors.total += max(0.0, left - level.unfinished)
            level.unfinished = max(level.unfinished, left)

    def _aim(self, record: Refinement, found: ErrorEstimate, size: float) -> float:
        """The absolute error that the next mesh is chosen for."""
        # Each mesh that fell short, although it aimed at the request, lowers the aim.
        misses = sum(
            a.relative_error <= _LONGEST_LEAP * self.error
            for a in record.levels[record.inherited : -1]
        )
        # The weighted residuals place only the first order of the error.
        error = self.error * np.clip(2 * found.mesh_error / found.error, 0.05, 1) ** 0.5
        aim = max(_AIM * error * size / 1.5**misses, found.error / _LONGEST_LEAP)
        return float(min(0.8 * found.mesh_error, aim))

    def _after_a_stall(self, record: Refinement, descent: Descent, may_retreat: bool) -> None:
        if may_retreat and not record.best:
            raise Lost
        if record.halvings < _HALVINGS_FOR_A_STALL or self._steps_matter(descent):
            raise too_long(descent.mesh)
        record.shortfall = Notice(
            f"the descent stalls on {descent.mesh}, and shorter steps do not help",
            Remedy.NO_SYMMETRY if self.symmetric else Remedy.NEARER_START,
        )
        if not record.best:
            raise NumericalError(self.model.context.advise(record.shortfall))

    def _steps_matter(self, descent: Descent) -> bool:
        mesh, guess = descent.mesh, descent.guess(False)
        return (
            doubling_change(self.model, mesh, mesh.halved(), guess, descent.symmetry) > TRUSTWORTHY
        )
