"""Multistart: descents from independent random controls, at the target itself, on a cheap mesh.

Each start has the norm of a known solution, and descends with `optimize/elastic.py`. It ends as
soon as its fate is plain: it has come to a known minimum, or to rest, or cannot get low enough.

After n starts that met w different fates, the basins that none has met fill a share of about
w (w + 1) / (n (n - 1)) (Boender and Rinnooy Kan, Math. Program. 37, 59, 1987). A new minimum is the
lowest once in w + 1 times. So the chance that one more start finds a lower one is w / (n (n - 1)).
"""

import enum
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcinst.adapt.adaptive import AdaptivePolicy
from hpcinst.adapt.descent import Attempt, Descent
from hpcinst.adapt.driver import Refinement, too_long, with_stable_steps
from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.optimize.elastic import Spring, elastic_descent
from hpcinst.optimize.methods import Optimiser
from hpcinst.optimize.state import Goal, Outcome
from hpcinst.problem.groups import Subgroup, mirrors_of
from hpcinst.runs.memory import team_for
from hpcinst.solver.minima import Minimum, are_alike, signature_of
from hpcinst.solver.minimise import Minimising
from hpcinst.solver.outlook import BoxPolicy
from hpcinst.solver.teams import descend_in_teams

MARGIN = 0.1  # Twice the cheap mesh's error. A minimum that is higher by more is out of the race.
SURE = 0.02  # The chance of a lower minimum at which the starts end. That takes 8 at least.
_CONFIRMED = 3  # Starts that reach the lowest. With fewer, its neighbours' basins are small too.
_MOST_STARTS, _MOST_LOST = 40, 6  # They bound the work in a rugged landscape.
_TOL, _SETTLED = 3e-3, 3e-4  # A residual, and a change of the merit, at which a start is at rest.
_WINDOW = 16  # The iterations over which that change is taken.
_LOWER, _HIGHER = 2e-3, 5e-3  # A start that has a known signature may be off by so much in merit.
_ON_TARGET = 0.03  # A constraint's error below which the merit says something.
_LOOK = 2  # Iterations between two looks at a start.
_PATIENCE = 400  # Iterations. The paper's furthest events take half of them.
_SHRINKINGS = 4  # Of a random control that blows up, each by half.
_ENDS = Outcome.CONVERGED, Outcome.STALLED


class Fate(enum.Enum):
    AT_REST = enum.auto()
    HOPELESS = enum.auto()
    LOST = enum.auto()  # It says nothing of the minima.


@dataclass
class Scale:
    """What the known solution tells about all others."""

    spring: Spring
    size: float  # Of its control.
    merit: float


@dataclass
class Population:
    """All that the starts have done, but for their minima. A run saves it, and goes on from it."""

    scouting: Refinement = field(default_factory=Refinement)  # The known solution, on their mesh.
    scale: Scale | None = None
    queue: list[Attempt] = field(default_factory=list)  # The next starts, in order.
    ended: int = 0
    hopeless: int = 0
    lost: int = 0
    is_futile: bool = False  # Whether even the known solution misses the event on their mesh.


def chance_of_lower(population: Population, minima: Sequence[Minimum]) -> float:
    """For one more start. The hopeless ones count as one fate."""
    starts = sum(minimum.starts for minimum in minima) + population.hopeless
    fates = len(minima) + bool(population.hopeless)
    return min(1.0, fates / (starts * (starts - 1))) if starts > 1 else 1.0


@dataclass(frozen=True)
class Multistart:
    """Its starts keep only this `symmetry`. Without a `count`, it goes on until it is sure."""

    policy: BoxPolicy
    goal: Goal
    symmetry: Subgroup
    count: int | None = None
    key: tuple[int, ...] = ()  # For draws that differ from those of another search.

    def __call__(self, record: Population, minima: list[Minimum]) -> None:
        """The first of the `minima` is the known solution. New ones join them."""
        if not record.scouting.mesh:
            record.scouting = self._scouting(minima[0].work.refinement)

        def attempt() -> None:
            try:
                while left := self._starts_left(record, minima):
                    self._go_on(record, minima, left)
            except BlowUpError:  # What was found on these steps may owe its merit to them.
                record.scale, record.queue = None, []
                record.ended = record.hopeless = record.lost = 0
                minima[:] = [Minimum(minima[0].work)]
                raise

        with_stable_steps(self.policy, record.scouting, attempt)
        record.queue = []

    def _scouting(self, known: Refinement) -> Refinement:
        if isinstance(self.policy, AdaptivePolicy):
            assert known.estimate
            mesh = self.policy.scouting_mesh(known.estimate, MARGIN / 2)
        else:
            assert known.mesh
            mesh = known.levels[0].mesh if known.levels else known.mesh
        return Refinement(known.start and known.start.fresh(), mesh, known.symmetry)

    def _starts_left(self, record: Population, minima: list[Minimum]) -> int:
        """At most."""
        if record.is_futile:
            return 0
        if self.count is not None:
            return max(0, self.count - record.ended)
        lowest = min(minima, key=lambda each: math.inf if each.merit is None else each.merit)
        is_sure = chance_of_lower(record, minima) <= SURE and lowest.starts >= _CONFIRMED
        is_stuck = record.lost >= _MOST_LOST and 2 * record.lost > record.ended
        return 0 if is_sure or is_stuck else max(0, _MOST_STARTS - record.ended)

    def _go_on(self, record: Population, minima: list[Minimum], left: int) -> None:
        """Starts are judged in order, so that any number of teams finds the same."""
        model, mesh = self.policy.model, record.scouting.mesh
        assert mesh
        if not record.scale:
            record.scale = self._place_known(record.scouting, minima)
            record.is_futile = not record.scale
            return
        if not record.queue:
            self._draw(record, minima, left)
        model.context.report.stage(f"{mesh}: random start {record.ended + 1}")
        fate, descent = self._descend(model, record, minima, record.queue[0])
        if isinstance(fate, Minimum):
            fate.starts += 1
        elif fate is Fate.AT_REST:
            assert descent
            self._add(descent, minima, descent.state.action)
        record.hopeless += fate is Fate.HOPELESS
        record.lost += fate is Fate.LOST
        record.queue, record.ended = record.queue[1:], record.ended + 1

    def _place_known(self, scouting: Refinement, minima: list[Minimum]) -> Scale | None:
        """Converge the known solution on the cheap mesh, where it may slide into another."""
        model, mesh, known = self.policy.model, scouting.mesh, minima[0]
        assert mesh
        model.context.report.stage(f"{mesh}: setting out the random starts")
        descent = Descent(model, mesh, scouting, scouting.symmetry)
        state = descent.reach(self._loose_goal, _PATIENCE // 4).state
        if state.history[-1][1] > _ON_TARGET or state.stop_reason is Outcome.FLAT:
            return None
        merit, best = self.goal.merit(state), known.work.refinement.best
        spring = Spring.like(descent.space, state, self.goal)
        scale = Scale(spring, descent.space.norm(state.x), merit)
        descent.release()
        if self.policy.starts_need_steps(descent):
            raise too_long(mesh)
        found = signature_of(model, mesh, descent.guess(False))
        if not best or are_alike(found, signature_of(model, mesh, best)):
            known.action, known.merit, known.signature = state.action, merit, found
        else:
            self._add(descent, minima, merit).starts = 0
        scouting.start = descent.guess(False)
        return scale

    def _draw(self, record: Population, minima: list[Minimum], left: int) -> None:
        """Queue a start for each team, and let the teams descend side by side."""
        model, mesh = self.policy.model, record.scouting.mesh
        assert mesh and record.scale
        reduced = model.symmetry.reduced(mesh, self.symmetry)
        team = team_for(model.context, model.problem, reduced, False, left)
        count = min(left, model.context.group.size // team.size)
        size, seed = record.scale.size, model.context.options.seed
        record.queue = [
            Attempt(model.random_control(mesh, size, seed, index, *self.key))
            for index in range(record.ended, record.ended + count)
        ]

        def descend(apart: Model, index: int, attempt: Attempt) -> None:
            self._descend(apart, record, minima, attempt)

        descend_in_teams(model, team, mesh, record.queue, descend)

    def _descend(
        self, model: Model, record: Population, minima: list[Minimum], attempt: Attempt
    ) -> tuple[Minimum | Fate, Descent | None]:
        """Until the start's fate is plain."""
        mesh, scale = record.scouting.mesh, record.scale
        assert mesh and scale
        optimiser = Optimiser(functools.partial(elastic_descent, scale.spring), classic=False)
        descent = Descent(model, mesh, attempt, self.symmetry, optimiser)
        state = descent.state
        if not state.history:
            state.x = state.x * (scale.size / descent.space.norm(state.x))
        for _ in range(_SHRINKINGS):
            try:
                while not (fate := self._fate(model, descent, scale, minima)):
                    descent.reach(self._loose_goal, _LOOK)
            except BlowUpError:
                if state.history:
                    break
                state.x = state.x / 2
            else:
                descent.release()
                return fate, descent
        return Fate.LOST, None

    def _fate(
        self, model: Model, descent: Descent, scale: Scale, minima: list[Minimum]
    ) -> Minimum | Fate | None:
        state = descent.state
        has_ended = state.stop_reason in _ENDS or len(state.history) >= _PATIENCE
        if not has_ended and len(state.history) > self.goal.max_iterations:
            return Fate.LOST
        if not state.history or state.history[-1][1] > _ON_TARGET:
            return Fate.LOST if has_ended else None
        signature = signature_of(model, descent.mesh, descent.guess(False))
        for known in minima:
            excess = (state.action - known.merit) / abs(known.merit) if known.merit else math.inf
            if -_LOWER < excess < _HIGHER and are_alike(signature, known.signature):
                return known
        change = math.inf
        if len(state.history) > _WINDOW:
            change = np.ptp([merit for merit, *_ in state.history[-_WINDOW - 1 :]])
        # Even a slow descent has had most of its gain within a few such windows.
        lowest = state.action if has_ended else state.action - 4 * change
        if lowest > scale.merit + MARGIN * abs(scale.merit):
            return Fate.HOPELESS
        return Fate.AT_REST if has_ended or change < _SETTLED * abs(state.action) else None

    def _add(self, descent: Descent, minima: list[Minimum], merit: float) -> Minimum:
        model, mesh, state = self.policy.model, descent.mesh, descent.state
        if self.policy.needs_steps(descent, False):
            raise too_long(mesh)
        # Curvature pairs fill the memory and the saved state, so only a favourite keeps them.
        is_favourite = all(each.merit is None or merit < each.merit for each in minima)
        guess = descent.guess(pairs=is_favourite)
        mirrors = mirrors_of(model.symmetry.kept_by(mesh, guess))
        work = Minimising(Refinement(guess, mesh, max(list(self.symmetry), mirrors, key=len)))
        action = descent.space.norm(state.x) ** 2 / 2 if self.goal.target is None else merit
        minima.append(Minimum(work, 1, action, merit, signature_of(model, mesh, guess)))
        model.context.report.note(f"a new minimum, with an action of about {action:.5g}")
        return minima[-1]

    @property
    def _loose_goal(self) -> Goal:
        return replace(self.goal, tol=_TOL)
