"""The least action of all, as a composition of three algorithms.

    follow one branch from rest to the target (`minimise.py`)
    let independent random starts find other minima (`multistart.py`)
    refine those that may be the lowest, until one is (`race.py`)

Nothing proves that the winner is the global minimum. The count of starts says how likely that is.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hpcinst.adapt.descent import Descent
from hpcinst.adapt.driver import Refinement
from hpcinst.optimize.state import Goal
from hpcinst.problem.groups import IDENTITY, QUARTER_TURN
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.solver.minima import Minimum
from hpcinst.solver.minimise import Minimising, locate
from hpcinst.solver.multistart import SURE, Multistart, Population, chance_of_lower
from hpcinst.solver.outlook import BoxPolicy
from hpcinst.solver.race import Race
from hpcinst.solver.starts import other_arms

_IMPARTIAL = 5e-3  # The error of a mesh that no longer forces an orientation on an event.
_THIN = 0.2  # A chance of a lower minimum that is worth a warning, though the user set the count.


@dataclass
class Seeking:
    """All that a solve has done. A run saves it, and goes on from it."""

    minima: list[Minimum] = field(default_factory=lambda: [Minimum()])  # The best one first.
    population: Population = field(default_factory=Population)
    turned: bool = False  # Whether the best symmetric one has met its twins.

    @property
    def best(self) -> Minimising:
        return self.minima[0].work

    def forget_curvature(self) -> None:
        """Its pairs would fill the saved state of a run that has ended."""
        for record in (minimum.work.refinement for minimum in self.minima):
            record.start = record.start and replace(record.start, pairs=[])


class Entry(NamedTuple):
    """A minimum as the user sees it."""

    action: float
    error: float | None  # Absolute.
    starts: int


class Evidence(NamedTuple):
    """That the first of the `minima` is the lowest."""

    minima: list[Entry]
    random_starts: int
    dropped: int  # Those that were given up before they reached a minimum.
    chance_of_lower: float  # For one more start.
    doubts: list[Notice]


@dataclass(frozen=True)
class Seeker:
    """It makes so many random `starts`, or by default as many as it needs to be sure.

    If it is `free`, the answer may break any symmetry. If not, it keeps the axial one.
    """

    policy: BoxPolicy
    goal: Goal
    free: bool
    starts: int | None

    def __call__(self, record: Seeking) -> Descent | None:
        """Returns what `refine` does for the best minimum."""
        # An observable that is flat at rest has two symmetric minima at least, of opposite sign.
        if self.starts != 0 and (self.free or any(self.policy.model.linear.flat)):
            self._scout(record)
        descent = self._race(record)(record.minima)
        if twins := self._twins(record):
            descent = None  # The next flow needs its memory.
            record.minima += twins
            record.turned = True
            descent = self._race(record)(record.minima)
        return descent

    def has_answer(self, record: Seeking) -> bool:
        """Whether the best minimum so far has an error estimate, and is checked if it must be."""
        best = record.best
        is_checked = best.verdict or not self.free
        return bool(best.homotopy.is_at_target and best.refinement.best and is_checked)

    def evidence(self, record: Seeking) -> Evidence:
        race, population, (best, *others) = self._race(record), record.population, record.minima
        chance, doubts = chance_of_lower(population, record.minima), list(record.best.doubts)
        if population.ended and (best.starts < 2 or chance > (_THIN if self.starts else SURE)):
            fact = (
                f"a lower minimum may have been missed: {best.starts} of {population.ended + 1} "
                f"starts reached this one, and they found {len(record.minima)} in all"
            )
            doubts.append(Notice(fact, Remedy.STARTS_ABOVE, population.ended))
        if population.is_futile and not record.best.refinement.shortfall:
            fact = f"no random starts were made, as the event is lost on {population.scouting.mesh}"
            doubts.append(Notice(fact, Remedy.FINER_SOLVE))
        for rival in others:
            action = race.action_of(rival)
            if rival.failure and (race.overlap(best, rival) or action < race.action_of(best)):
                fact = f"a minimum near {action:.5g} may be lower, but {rival.failure.fact}"
                doubts.append(Notice(fact, rival.failure.remedy, rival.failure.amount))

        def entry(minimum: Minimum) -> Entry:
            levels = minimum.work.refinement.levels
            errors = levels[-1].errors if levels else None
            return Entry(race.action_of(minimum), errors.total if errors else None, minimum.starts)

        entries = [entry(best), *sorted(map(entry, others), key=lambda each: each.action)]
        dropped = population.hopeless + population.lost
        return Evidence(entries, population.ended, dropped, chance, doubts)

    def _scout(self, record: Seeking) -> None:
        if not record.population.scouting.mesh:
            locate(self.policy, record.best, self.goal, self.free)
            known = record.best.refinement
            if known.shortfall or record.best.cut_short or self._needs_no_forcing(known):
                return
        symmetry = [IDENTITY] if self.free else self.policy.model.symmetry.axial
        Multistart(self.policy, self.goal, symmetry, self.starts)(record.population, record.minima)

    def _needs_no_forcing(self, known: Refinement) -> bool:
        if not known.start:
            return True
        space = self.policy.model.space(known.start.layout)
        return not space.norm(known.start.onto(known.start.layout, space))

    def _twins(self, record: Seeking) -> list[Minimum]:
        """A far symmetric event may have four arms, along the box's axes or along its diagonals."""
        model, best = self.policy.model, record.best.refinement
        if self.free or record.turned or not self.policy.error or best.shortfall:
            return []
        if QUARTER_TURN not in best.symmetry or not model.is_far(best.levels[-1].action):
            return []
        assert best.start
        level = next((e for e in best.levels if e.relative_error <= _IMPARTIAL), best.levels[-1])
        return [
            Minimum(Minimising(Refinement(guess, level.mesh, best.symmetry)), 1, level.action)
            for guess in other_arms(model, level.mesh, best.start)
        ]

    def _race(self, record: Seeking) -> Race:
        return Race(self.policy, self.goal, self.free)
