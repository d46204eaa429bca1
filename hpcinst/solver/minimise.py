"""The whole way to an instanton, as a composition of three algorithms.

    for each target of the homotopy:
        search for the lowest minimum, on a coarse mesh
        refine that minimum, as far as the policy asks

A fixed mesh has only the last target, and is searched on its first level.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hpcinst.adapt.adaptive import COARSE, AdaptivePolicy
from hpcinst.adapt.descent import Descent, Guess
from hpcinst.adapt.driver import Lost, Refinement, refine, with_stable_steps
from hpcinst.errors import BlowUpError, NumericalError
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Goal
from hpcinst.optimize.tolerances import tolerance_for
from hpcinst.problem.groups import IDENTITY, INVERSION, QUARTER_TURN, Subgroup
from hpcinst.solver.homotopy import Homotopy, plan_way
from hpcinst.solver.outlook import BoxPolicy
from hpcinst.solver.search import Found, Search, Searching
from hpcinst.solver.stability import EIGENVALUE_ERROR

_SLACK = 5  # Tolerances. The eigenvalue of a free turn is off from 1 by a few of them.
_WAYPOINTS_WITH_STARTS = 3  # Further out, a random start only loses the event.


@dataclass
class Verdict:
    """That a solution is a minimum."""

    softest: float  # The largest eigenvalue of a mode that breaks a symmetry.
    level: int = 0  # The index of that on whose mesh it was found.


@dataclass
class Minimising:
    """All that a solve has done. A run saves it, and goes on from it."""

    refinement: Refinement = field(default_factory=Refinement)
    homotopy: Homotopy = field(default_factory=Homotopy)
    search: Searching = field(default_factory=Searching)
    verdict: Verdict | None = None  # At the present target.
    search_error: float = COARSE  # Of the chosen mesh on which the search is made.
    repeated: bool = False  # Whether a verdict is taken again, which needs no random starts.
    modes: Guess | None = None  # The softest ones that the last search found.
    cut_short: bool = False  # Whether the iteration limit ended a search, perhaps on a saddle.


def from_guess(
    policy: BoxPolicy, guess: Guess, symmetry: Subgroup, own: Mesh | None = None
) -> Minimising:
    """From a control that is near the solution, and had its `own` mesh."""
    if isinstance(policy, AdaptivePolicy):
        return Minimising(policy.record_from(guess, symmetry, own))
    return Minimising(policy.record_from(guess, symmetry))


def from_rest(
    policy: BoxPolicy, goal: Goal, push: Guess | None, symmetry: Subgroup, searching: bool = False
) -> Minimising:
    if isinstance(policy, AdaptivePolicy):
        return Minimising(*plan_way(policy, goal, push, symmetry, searching))
    return Minimising(policy.record_from(push, symmetry))


def minimise(
    policy: BoxPolicy, record: Minimising, goal: Goal, restarts: int | None = None
) -> Descent | None:
    """Returns what `refine` does. Without a count of `restarts`, there is no search."""
    context, homotopy, refinement = policy.model.context, record.homotopy, record.refinement
    while True:
        near = homotopy.goal_on_the_way(goal)
        if not homotopy.is_at_target:
            context.report.note(
                f"on the way, at {np.array2string(np.asarray(near.target), precision=4)}"
            )
        try:
            descent = _minimise_here(policy, record, near, restarts)
        except Lost:
            homotopy.retreat(refinement)
        else:
            if homotopy.is_at_target:
                return descent
            if refinement.shortfall:
                reason = context.advise(refinement.shortfall)
                raise NumericalError(f"the way to the target ends at {near.target}: {reason}")
            assert isinstance(policy, AdaptivePolicy)
            homotopy.advance(policy, refinement)
        record.search, record.verdict, record.repeated = Searching(), None, False


def _minimise_here(
    policy: BoxPolicy, record: Minimising, goal: Goal, restarts: int | None
) -> Descent | None:
    """At the homotopy's present target."""
    homotopy, refinement, last = record.homotopy, record.refinement, record.homotopy.is_at_target
    if isinstance(policy, AdaptivePolicy) and not last:
        policy = policy.on_the_way()
    # Random starts are tried once: at the target, or at the last waypoint that allows them.
    left = _WAYPOINTS_WITH_STARTS - homotopy.reached
    starts = (restarts or 0) if left == 1 or (last and left > 0) else 0
    # Within the inversion alone, a descent leaves a saddle by itself. The end is always checked.
    searching = restarts is not None and (last or starts or len(refinement.symmetry) > 2)
    while searching:
        if isinstance(policy, AdaptivePolicy) and not (record.verdict and refinement.best):
            refine(policy.provisional(record.search_error), refinement, goal, homotopy.may_retreat)
            if refinement.shortfall:
                return None
        if not record.verdict:
            _search(policy, record, goal, 0 if record.repeated else starts)
        elif last and (error := _error_for_verdict(policy, record)):
            record.verdict, record.repeated, record.search_error = None, True, error
        else:
            break
    return refine(policy, refinement, goal, homotopy.may_retreat)


def _search(policy: BoxPolicy, record: Minimising, goal: Goal, restarts: int) -> None:
    """On the refinement's mesh. The lowest minimum becomes its start."""
    refinement = record.refinement
    search = _search_for(policy, record, goal, restarts)

    def attempt() -> Found:
        assert refinement.mesh
        try:
            return search(refinement.mesh, refinement.start, refinement.symmetry, record.search)
        except BlowUpError:
            record.search = Searching()  # Its candidates are of these steps.
            raise

    found = with_stable_steps(policy, refinement, attempt)
    level = 0 if found.moved else max(0, len(refinement.levels) - 1)
    record.search, record.verdict = Searching(), Verdict(found.softest, level)
    record.cut_short |= found.cut_short
    refinement.start, refinement.symmetry = found.guess, found.mirrors
    refinement.largest_eigenvalue = found.largest
    record.modes = found.modes if policy.error else None
    if found.moved:
        refinement.begin(found.guess)


def _search_for(policy: BoxPolicy, record: Minimising, goal: Goal, restarts: int) -> Search:
    """A chosen mesh has its own tolerance, and allows shortcuts that a fixed one does not."""
    if not policy.error:
        return Search(policy.model, goal, restarts, policy.needs_steps)
    elements, on_the_way = policy.model.symmetry.elements, not record.homotopy.is_at_target
    # An eigenvalue needs a little more than the action does, unless it only guides the way.
    tol = tolerance_for(policy.error) / (1 if on_the_way else 2)
    return Search(
        policy.model,
        replace(goal, tol=tol),
        restarts,
        policy.needs_steps,
        slack=_SLACK * tol,
        # Random starts keep the inversion, which halves their cost. The verdict has all sectors.
        random_symmetry=[e for e in (IDENTITY, INVERSION) if e in elements],
        one_branch=not restarts,
        turns=QUARTER_TURN in elements and not on_the_way and not record.repeated,
        on_the_way=on_the_way,
        known=record.modes if on_the_way or record.repeated else None,
    )


def _error_for_verdict(policy: BoxPolicy, record: Minimising) -> float | None:
    """That of a mesh on which the verdict must be taken again. None if it stands.

    It stands if the softest eigenvalue is further from 1 than its error. Or else if that error is
    small enough: a hidden instability would lower the action by about its square.
    """
    if not policy.error or not record.verdict or record.search_error <= policy.error:
        return None
    allowed = max(1 - record.verdict.softest, math.sqrt(policy.error)) / EIGENVALUE_ERROR
    if record.refinement.levels[record.verdict.level].mesh_error <= allowed:
        return None
    return min(allowed, record.search_error / 2)
