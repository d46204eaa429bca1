"""The tasks of a sweep, and what a team of ranks does with one.

This is continuation with branch switching (Keller, in Applications of Bifurcation Theory, 1977).
Each task reaches one point and may add further tasks: the next target of its branch, a switch
along each unstable mode, or a free descent off a saddle. Controls pass between tasks through small
files, so any team can take any.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.adapt.descent import Guess
from hpcinst.adapt.driver import Solution
from hpcinst.adapt.symmetry import KEPT_WITHIN
from hpcinst.branches.continuation import Tracked, Tracker
from hpcinst.branches.points import SYMMETRIC, BranchPoint, Critical
from hpcinst.errors import InputError
from hpcinst.parallel.device import Array
from hpcinst.problem.groups import IDENTITY, Element, group_name
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.solver.outlook import first_guess
from hpcinst.solver.stability import UNSTABLE_ABOVE, distinct_unstable, leading_modes
from hpcinst.solver.starts import KICK
from hpcinst.storage import hdf5
from hpcinst.storage.files import make_folder

_PREDICTOR_POINTS = 3  # A parabola. Higher orders amplify the corrector's tolerance.
_CURVATURES_KEPT = 6  # For so many branches. Each takes as much memory as a descent's history.
_SAME_ACTION = 0.02  # Two tracking meshes give one solution actions within this share.


@dataclass(frozen=True)
class SweepPlan:
    """What a sweep is asked. `save` writes a point, and is told if it keeps the axial symmetry."""

    targets: Sequence[float]
    switches: bool  # Whether it leaves the symmetric branch.
    restarts: int  # Random starts at each target.
    folder: Path
    record: Mapping[str, Any]  # What each of its files says about the run.
    save: Callable[[BranchPoint, Solution, bool], None]


@dataclass
class Task:
    """A point to reach from its `trail`, from its `parent` by a kick or noise, or from rest."""

    target: float
    branch: str | None  # None for a new one, which starts from its `parent`.
    elements: list[Element]  # The symmetries that it keeps.
    trail: list[list[Any]] = field(default_factory=list)  # Earlier points: target and serial.
    parent: int | None = None  # The serial of a point.
    kicks: list[int] = field(default_factory=list)  # The parent's unstable modes, from 1.
    random: int | None = None  # The number of a random start.
    below: float = 0.0  # A free descent is needed only while no minimum below this is known.


@dataclass
class Findings:
    """What one task adds to the sweep."""

    tasks: list[Task] = field(default_factory=list)
    rows: list[BranchPoint] = field(default_factory=list)
    critical: list[Critical] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    limited: bool = False  # Whether a descent ran out of iterations.


class Walker:
    """It takes a sweep's tasks, on one team of ranks."""

    def __init__(self, tracker: Tracker, plan: SweepPlan) -> None:
        self._tracker, self._context, self._plan = tracker, tracker.model.context, plan
        self._curvature: dict[int, Guess] = {}  # For the branches that this team took last.

    def first_tasks(self) -> list[Task]:
        """Start the symmetric branch on each side of the target that needs no forcing."""
        origin, tol = self._tracker.origin, self._tracker.goal(0.0).tol
        targets = [a for a in self._plan.targets if abs(a - origin) > tol * abs(origin)]
        if not targets:
            raise InputError(
                f"targets: there is only {origin:.4g}, which needs no forcing; give a range"
            )
        below, above = [a for a in targets if a < origin], [a for a in targets if a > origin]
        return [
            Task(a, SYMMETRIC, self._tracker.model.symmetry.axial) for a in below[-1:] + above[:1]
        ]

    def next_batch(self, tasks: list[Task], teams: int) -> list[Task]:
        """Choose a task for each team, outwards and with known branches before new ones.

        So a solution is recognised when it is met again. For the same reason, tasks for one target
        wait for each other.
        """

        def order(t: Task) -> tuple[float, ...]:
            distance = abs(t.target - self._tracker.origin)
            return distance, t.target, not t.trail, -len(t.elements), t.below

        batch: dict[float, Task] = {}
        for task in sorted(tasks, key=order):
            batch.setdefault(task.target, task)
        return list(batch.values())[:teams]

    def take(self, task: Task | None, serial: int, rows: list[BranchPoint]) -> Findings:
        """Do a task. It adds a point unless it is needless, fails, or ends on a known solution."""
        context, limits = self._context, self._context.limits_reached
        rivals = [row for row in rows if task and row.target == task.target]
        if task is None or any(
            not r.unstable_directions and r.tracked_action < task.below for r in rivals
        ):
            return Findings()
        branch = task.branch or f"broken-{serial}"
        context.report.stage(f"target {task.target:g}, branch {branch}")
        guess, symmetry = self._guess(task)
        tracked, findings = self._tracker.correct(guess, task.target, symmetry), Findings()
        if tracked is None and context.limits_reached > limits:
            fact = f"a branch ran out of iterations at {task.target:g}"
            context.warn(Notice(fact, Remedy.MORE_ITERATIONS))
        elif tracked is None and task.branch:
            fact = f"branch {branch} did not converge at {task.target:g} and ends there"
            context.warn(Notice(fact, Remedy.MORE_STEPS))
        elif tracked and not any(self._is_known(row, tracked) for row in rivals):
            previous = next((r for r in rows if task.trail and r.serial == task.trail[-1][1]), None)
            findings = self._add_point(replace(task, branch=branch), serial, tracked, previous)
        return replace(findings, warnings=context.warnings, limited=context.limits_reached > limits)

    def _add_point(
        self, task: Task, serial: int, tracked: Tracked, previous: BranchPoint | None
    ) -> Findings:
        """Find a new point's unstable modes and any critical target before it, refine it and save
        it.
        """
        tracker, target, point = self._tracker, task.target, tracked.point
        found = leading_modes(tracker.model, point)
        unstable, largest = distinct_unstable(point, found), found[0].value
        count = sum(mode.value > UNSTABLE_ABOVE for mode in found)
        row = BranchPoint(
            str(task.branch), target, f"points/{serial:03d}_a{target:g}", tracker.goal(target).tol,
            serial, tracked.state.action, tracked.state.gradient_evaluations, largest, count,
            group_name(point.kept),
        )  # fmt: skip
        kicks = (Guess.at(point.symmetries.layout, mode.direction) for mode in unstable)
        self._store(serial, [tracked.guess, *kicks])
        critical = []
        # Before its first target, the symmetric branch starts from the stable linear limit.
        if unstable and (not previous.unstable_directions if previous else row.branch == SYMMETRIC):
            before = tracker.origin, 0.0
            if previous:
                before = previous.target, previous.largest_eigenvalue or 0.0
            place = tracker.critical_target(before, (target, largest), tracked)
            critical.append(Critical(row.branch, place, row.symmetry))
        solution = tracker.refined(tracked.guess, point.mesh, point.kept, target)
        row = row.solved(solution)
        self._plan.save(row, solution, set(point.kept) == set(tracker.model.symmetry.axial))
        self._curvature = dict(list(self._curvature.items())[1 - _CURVATURES_KEPT :])
        self._curvature[serial] = tracked.guess
        self._curvature.pop(previous.serial if previous else -1, None)
        tasks = self._next_tasks(task, row, previous, point.kept, len(unstable))
        return Findings(tasks, [row], critical)

    def _next_tasks(
        self,
        task: Task,
        row: BranchPoint,
        previous: BranchPoint | None,
        kept: list[Element],
        unstable: int,
    ) -> list[Task]:
        """List a point's sequels: its next target, switches, a free descent and random starts."""
        plan, origin, tasks = self._plan, self._tracker.origin, []
        if further := [a for a in plan.targets if (a - origin) / (row.target - origin) > 1]:
            trail = [*task.trail, [row.target, row.serial]][-_PREDICTOR_POINTS:]
            tasks.append(Task(min(further, key=lambda a: abs(a - origin)), row.branch, kept, trail))
        if plan.switches:
            new = Task(row.target, None, [IDENTITY], parent=row.serial)
            kicks, symmetric = list(range(1, unstable + 1)), row.branch == SYMMETRIC
            before = (previous and previous.unstable_directions) or 0
            # Saddles that split off other saddles multiply without end, and are never the lowest.
            if (row.unstable_directions or 0) > before and (symmetric or (previous and not before)):
                tasks += [replace(new, kicks=[kick], elements=kept) for kick in kicks]
            if kicks:
                tasks.append(replace(new, kicks=kicks, below=row.tracked_action))
            if symmetric:
                tasks += [replace(new, random=index) for index in range(plan.restarts)]
        return tasks

    def _guess(self, task: Task) -> tuple[Guess | None, list[Element]]:
        """Return the control from which a task starts, and the symmetry that it keeps."""
        tracker, seed, symmetry = self._tracker, self._context.options.seed, task.elements
        if task.trail:
            known = [(a, self._load(serial)) for a, serial in task.trail]
            guess = tracker.predict(known, task.target)
            last = self._curvature.get(task.trail[-1][1])
            return replace(guess, pairs=last.pairs) if last else guess, symmetry
        if task.parent is None:
            return first_guess(tracker.model, tracker.mesh, tracker.goal(task.target)), symmetry
        parent = self._load(task.parent)
        mesh, symmetries = tracker.mesh, tracker.symmetries
        layout, space = symmetries.layout, symmetries.space
        x = parent.onto(layout, space)
        size = KICK * space.norm(x)

        def noise(size: float, *key: int) -> Array:
            return tracker.model.random_control(mesh, size, seed, *key).onto(layout, space)

        if task.random is not None:
            key = task.random, self._plan.targets.index(task.target)
            return Guess.at(layout, x + noise(2 * size, *key)), symmetry
        first, *rest = (self._load(task.parent, k).onto(layout, space) / k for k in task.kicks)
        push = sum(rest, first)
        x = x + size / space.norm(push) * push
        if task.below:
            return Guess.at(layout, x + noise(size / 2)), symmetry
        return Guess.at(layout, x), symmetries.kept_by(x, KEPT_WITHIN)

    def _is_known(self, row: BranchPoint, tracked: Tracked) -> bool:
        alike = np.isclose(row.tracked_action, tracked.state.action, rtol=_SAME_ACTION, atol=0)
        return bool(alike) and self._tracker.are_same(tracked.guess, self._load(row.serial))

    def _path(self, serial: int) -> Path:
        return self._plan.folder / "tracking" / f"{serial}.h5"

    def _store(self, serial: int, controls: list[Guess]) -> None:
        path = self._path(serial)
        self._context.group.on_root(lambda: make_folder(path.parent))
        with hdf5.create(path, self._context.group, self._plan.record) as writer:
            for index, control in enumerate(controls):
                control.put(writer, self._context, f"{index}/")

    def _load(self, serial: int, index: int = 0) -> Guess:
        return Guess.read(self._path(serial), self._context.group, f"{index}/")
