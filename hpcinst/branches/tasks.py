"""The tasks of a sweep: what each reaches, which follow from it, and in what order they are taken.

This is continuation with branch switching (Keller, in Applications of Bifurcation Theory, 1977).
Branches that split off no other are found by random starts, and are then followed both ways.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hpcinst.branches.points import SYMMETRIC, BranchPoint
from hpcinst.problem.groups import IDENTITY, Element

_PREDICTOR_POINTS = 3  # A parabola. Higher orders amplify the corrector's tolerance.
_SCOUTING_STRIDE = 1.45  # Between targets with random starts. Minima last over a wider range.


@dataclass
class Task:
    """A point to reach from its `trail`, from its `parent`, or from rest."""

    target: float
    branch: str | None  # None for a new one, which starts from its `parent`.
    elements: list[Element]  # The symmetries that it keeps.
    trail: list[list[Any]] = field(default_factory=list)  # Earlier points: target and serial.
    parent: int | None = None  # The serial of a point, or of the task that scouted.
    kicks: list[int] = field(default_factory=list)  # The parent's unstable modes, from 1.
    below: float = 0.0  # A free descent is needed only while no minimum below this is known.
    scouts: bool = False  # Whether it makes random starts, in place of a point.
    found: int | None = None  # Which of the minima that its parent has scouted.
    inwards: bool = False  # Whether it goes towards rest.


@dataclass(frozen=True)
class Route:
    """The `targets` of a sweep, about the `origin` that needs no forcing."""

    targets: Sequence[float]
    origin: float
    switches: bool  # Whether it leaves the symmetric branch.
    restarts: int | None  # Random starts at each target, or None for enough at some.

    def next_batch(self, tasks: list[Task], teams: int) -> list[Task]:
        """Choose a task for each team, outwards and with known branches before new ones.

        So a solution is recognised when it is met again. For the same reason, tasks for one target
        wait for each other.
        """

        def order(t: Task) -> tuple[float, ...]:
            distance = abs(t.target - self.origin)
            return distance, t.target, t.scouts, not t.trail, -len(t.elements), t.below

        batch: dict[float, Task] = {}
        for task in sorted(tasks, key=order):
            batch.setdefault(task.target, task)
        return list(batch.values())[:teams]

    def sequels(
        self,
        task: Task,
        row: BranchPoint,
        previous: BranchPoint | None,
        kept: list[Element],
        unstable: int,
    ) -> list[Task]:
        """List what follows from a point: its next targets, switches, and a free descent."""
        trail = [*task.trail, [row.target, row.serial]][-_PREDICTOR_POINTS:]
        nearer, further = self._around(row.target)
        tasks = [Task(a, row.branch, kept, trail) for a in further[:1] if not task.inwards]
        # A branch that has split off another ends there, which a switch has just shown.
        is_isolated = task.inwards or task.found is not None or task.below
        if is_isolated and not row.unstable_directions:
            tasks += [Task(a, row.branch, kept, trail, inwards=True) for a in nearer[-1:]]
        if not self.switches or task.inwards:
            return tasks
        new = Task(row.target, None, [IDENTITY], parent=row.serial)
        kicks, symmetric = list(range(1, unstable + 1)), row.branch == SYMMETRIC
        before = (previous and previous.unstable_directions) or 0
        # Saddles that split off other saddles multiply without end, and are never the lowest.
        if (row.unstable_directions or 0) > before and (symmetric or (previous and not before)):
            tasks += [replace(new, kicks=[kick], elements=kept) for kick in kicks]
        if kicks:
            tasks.append(replace(new, kicks=kicks, below=row.tracked_action))
        return tasks

    def scouting(self, target: float) -> list[Task]:
        """The task that makes random starts there, if it is due."""
        if not self.switches or self.restarts == 0:
            return []
        last = None
        for a in self._around(target)[1][::-1] if self.restarts is None else ():
            last = a if last is None or self._is_far_inside(a, last) else last
        is_due = last is None or self._is_far_inside(target, last)
        return [Task(target, None, [IDENTITY], scouts=True)] if is_due else []

    def _is_far_inside(self, target: float, outer: float) -> bool:
        return (outer - self.origin) / (target - self.origin) >= _SCOUTING_STRIDE

    def _around(self, target: float) -> tuple[list[float], list[float]]:
        """The nearer and the further targets on its side, each from the origin outwards."""
        shares = {a: (a - self.origin) / (target - self.origin) for a in self.targets}
        outwards = sorted(shares, key=shares.__getitem__)
        return [a for a in outwards if 0 < shares[a] < 1], [a for a in outwards if shares[a] > 1]
