"""The whole way to an instanton, as a composition of three algorithms.

    for each target of the homotopy:
        search for the lowest minimum, on a coarse mesh
        refine that minimum, as far as the policy asks

A fixed mesh has only the last target, and is searched on its first level.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcinst.adapt.adaptive import AdaptivePolicy
from hpcinst.adapt.descent import Descent, Guess
from hpcinst.adapt.driver import Lost, Refinement, refine, with_stable_steps
from hpcinst.errors import BlowUpError, NumericalError
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Goal
from hpcinst.optimize.tolerances import tolerance_for
from hpcinst.problem.groups import IDENTITY, INVERSION, Subgroup
from hpcinst.solver.homotopy import Homotopy, plan_way
from hpcinst.solver.outlook import BoxPolicy
from hpcinst.solver.search import Found, Search, Searching

_WAYPOINTS_WITH_STARTS = 3  # Further out, a random start only loses the event.


@dataclass
class Verdict:
    """That a solution is a minimum."""

    softest: float  # The largest eigenvalue of a mode that breaks a symmetry.
    mesh_error: float  # The relative error of the mesh on which that was found.


@dataclass
class Minimising:
    """All that a solve has done. A run saves it, and goes on from it."""

    refinement: Refinement = field(default_factory=Refinement)
    homotopy: Homotopy = field(default_factory=Homotopy)
    search: Searching = field(default_factory=Searching)
    verdict: Verdict | None = None  # At the present target.
    repeated: bool = False  # Whether a verdict is taken again, which needs no random starts.
    modes: Guess | None = None  # The softest ones of the last search, if the solution is still that.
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
            homotopy.advance(refinement)
        record.search, record.verdict, record.repeated = Searching(), None, False


def _minimise_here(
    policy: BoxPolicy, record: Minimising, goal: Goal, restarts: int | None
) -> Descent | None:
    """At the homotopy's present target."""
    homotopy, refinement, last = record.homotopy, record.refinement, record.homotopy.is_at_target
    coarse = policy.provisional() if isinstance(policy, AdaptivePolicy) else None
    policy, may_retreat = policy if last or not coarse else coarse, homotopy.may_retreat
    # Random starts are tried once: at the target, or at the last waypoint that allows them.
    left = _WAYPOINTS_WITH_STARTS - homotopy.reached
    with_starts = bool(restarts) and (left == 1 or (last and left > 0))
    # Within the inversion alone, a descent leaves a saddle by itself. The end is always checked.
    if restarts is None or not (last or with_starts or len(refinement.symmetry) > 2):
        return refine(policy, refinement, goal, may_retreat)
    while True:
        if not record.verdict:
            if coarse:
                refine(coarse, refinement, goal, may_retreat)
                if refinement.shortfall:
                    return None
            _search(policy, record, goal, restarts if with_starts and not record.repeated else 0)
        descent = refine(policy, refinement, goal, may_retreat)
        if refinement.shortfall or not (last and _is_doubtful(policy, record)):
            return descent
        refinement.levels, refinement.inherited = refinement.levels[-1:], 0
        record.verdict, record.repeated = None, True


def _search(policy: BoxPolicy, record: Minimising, goal: Goal, restarts: int) -> None:
    """On the refinement's mesh. The lowest minimum becomes its start."""
    refinement = record.refinement
    search = Search(policy.model, goal, restarts, policy.needs_steps)
    if policy.error:
        tol = tolerance_for(policy.error) / 2
        # Random starts keep the inversion, which halves their cost. The verdict has all sectors.
        kept = [e for e in (IDENTITY, INVERSION) if e in policy.model.symmetry.elements]
        search = replace(search, goal=replace(goal, tol=tol), slack=5 * tol, random_symmetry=kept)
        on_the_way = not record.homotopy.is_at_target
        known = record.modes if on_the_way or record.repeated else None
        search = replace(search, one_branch=not restarts, on_the_way=on_the_way, known=known)

    def attempt() -> Found:
        assert refinement.mesh
        try:
            return search(refinement.mesh, refinement.start, refinement.symmetry, record.search)
        except BlowUpError:
            record.search = Searching()  # Its candidates are of these steps.
            raise

    found = with_stable_steps(policy, refinement, attempt)
    mesh_error = refinement.levels[-1].relative_error if policy.error else 0.0
    record.search, record.verdict = Searching(), Verdict(found.softest, mesh_error)
    record.cut_short |= found.cut_short
    refinement.start, refinement.symmetry = found.guess, found.mirrors
    refinement.largest_eigenvalue, record.modes = found.largest, found.modes if policy.error else None
    if found.moved:
        refinement.begin(found.guess)


def _is_doubtful(policy: BoxPolicy, record: Minimising) -> bool:
    """Whether the verdict must be taken again, on the finer mesh that the solution now has.

    An eigenvalue is off by a few times its mesh's error. If that hides an instability, the action
    is too high by about the square of the amount.
    """
    levels = record.refinement.levels
    if not policy.error or not record.verdict or len(levels) == 1:
        return False
    coarseness = max(record.verdict.mesh_error, levels[0].relative_error)
    return record.verdict.softest + 10 * coarseness >= 1 and (3 * coarseness) ** 2 >= policy.error
