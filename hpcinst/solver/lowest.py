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
from hpcinst.problem.groups import IDENTITY
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.solver.minima import Minimum
from hpcinst.solver.minimise import Minimising, locate
from hpcinst.solver.multistart import SURE, Multistart, Population, chance_of_lower
from hpcinst.solver.outlook import BoxPolicy
from hpcinst.solver.race import Race

_THIN = 0.2  # A chance of a lower minimum that is worth a warning, though the user set the count.


@dataclass
class Seeking:
    """All that a solve has done. A run saves it, and goes on from it."""

    minima: list[Minimum] = field(default_factory=lambda: [Minimum()])  # The best one first.
    population: Population = field(default_factory=Population)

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
        if self.starts != 0:
            self._scout(record)
        return self._race(record)(record.minima)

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
        for rival in others:
            action = race.action_of(rival)
            if rival.failure and race.overlap(best, rival) | (action < race.action_of(best)):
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
            if not self._needs_starts(record.best.refinement):
                return
        symmetry = [IDENTITY] if self.free else self.policy.model.symmetry.axial
        Multistart(self.policy, self.goal, symmetry, self.starts)(record.population, record.minima)

    def _needs_starts(self, known: Refinement) -> bool:
        model, levels = self.policy.model, known.levels
        if known.shortfall or (levels and not levels[-1].action):
            return False
        # An observable that is flat at rest has two symmetric minima at least, of opposite sign.
        is_far = bool(self.policy.error and model.is_far(levels[-1].action))
        return self.free or any(model.linear.flat) or is_far

    def _race(self, record: Seeking) -> Race:
        return Race(self.policy, self.goal, self.free, record.population.scouting.mesh)
