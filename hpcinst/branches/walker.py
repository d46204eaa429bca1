"""What a team of ranks does with one task of a sweep.

A task reaches one point, or scouts for minima, and may add further tasks. Controls pass between
tasks through small files, so any team can take any.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.adapt.descent import Guess
from hpcinst.adapt.driver import Solution
from hpcinst.adapt.symmetry import KEPT_WITHIN
from hpcinst.branches.continuation import Tracked, Tracker
from hpcinst.branches.points import SYMMETRIC, BranchPoint, Critical
from hpcinst.branches.tasks import Route, Task
from hpcinst.errors import InputError, Stopped
from hpcinst.problem.groups import IDENTITY, Element, group_name
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.solver.lowest import Seeking
from hpcinst.solver.outlook import first_guess
from hpcinst.solver.stability import UNSTABLE_ABOVE, distinct_unstable, leading_modes
from hpcinst.solver.starts import KICK
from hpcinst.storage import hdf5
from hpcinst.storage.files import make_folder
from hpcinst.storage.records import from_tree, to_tree
from hpcinst.storage.state import StateFile

_CURVATURES_KEPT = 6  # For so many branches. Each takes as much memory as a descent's history.
_SAME_ACTION = 0.02  # Two tracking meshes give one solution actions within this share.
_LOWER_BY = 0.005  # Beyond the errors of both. One shape can gain 2% by lying otherwise in the box.


@dataclass(frozen=True)
class SweepPlan:
    """What a sweep is asked. `save` writes a point, and is told if it keeps the axial symmetry."""

    route: Route
    folder: Path
    record: Mapping[str, Any]  # What each of its files says about the run.
    save: Callable[[BranchPoint, Solution, bool], None]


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
        targets = [a for a in self._plan.route.targets if abs(a - origin) > tol * abs(origin)]
        if not targets:
            raise InputError(
                f"targets: there is only {origin:.4g}, which needs no forcing; give a range"
            )
        below, above = [a for a in targets if a < origin], [a for a in targets if a > origin]
        return [
            Task(a, SYMMETRIC, self._tracker.model.symmetry.axial) for a in below[-1:] + above[:1]
        ]

    def take(self, task: Task | None, serial: int, rows: list[BranchPoint]) -> Findings:
        """Do a task. It adds a point unless it is needless, fails, or ends on a known solution."""
        context, limits = self._context, self._context.limits_reached
        rivals = [row for row in rows if task and row.target == task.target]
        if task is None or any(
            not r.unstable_directions and r.tracked_action < task.below for r in rivals
        ):
            return Findings()
        if task.scouts:
            findings = self._scout(task, serial, rivals)
        else:
            findings = self._reach(task, serial, rows, rivals)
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
        tasks = self._plan.route.sequels(task, row, previous, point.kept, len(unstable))
        return Findings(tasks, [row], critical)

    def _scout(self, task: Task, serial: int, rivals: list[BranchPoint]) -> Findings:
        """Make random starts beside the lowest known point. Each new minimum gets a task."""
        context, route = self._context, self._plan.route
        context.report.stage(f"target {task.target:g}, random starts")
        known = self._load(min(rivals, key=lambda row: row.tracked_action).serial)
        key = route.targets.index(task.target)
        # They take as long as many points, so the team keeps them over a stop.
        file = StateFile(
            self._plan.folder / "tracking", f"starts-{key}", context.group, context.device
        )
        path = file.find(context.add_warning)
        record = from_tree(Seeking, file.load(path) if path else {})
        try:
            new = self._tracker.scout(known, task.target, route.restarts, key, record)
        except Stopped:
            file.save(to_tree(record), self._plan.record)
            file.tidy()
            raise
        file.discard()
        if new:
            self._store(serial, new)
        sequel = Task(task.target, None, [IDENTITY], parent=serial)
        return Findings([replace(sequel, found=index) for index in range(len(new))])

    def _reach(
        self, task: Task, serial: int, rows: list[BranchPoint], rivals: list[BranchPoint]
    ) -> Findings:
        context, limits = self._context, self._context.limits_reached
        branch = task.branch or f"broken-{serial}"
        context.report.stage(f"target {task.target:g}, branch {branch}")
        guess, symmetry = self._guess(task)
        tracked = self._tracker.correct(guess, task.target, symmetry)
        if tracked and guess and not task.trail and task.parent is None:
            tracked = self._tracker.with_better_sign(tracked, task.target, symmetry)
        if tracked is None and context.limits_reached > limits:
            fact = f"a branch ran out of iterations at {task.target:g}"
            context.warn(Notice(fact, Remedy.MORE_ITERATIONS))
        elif tracked is None and task.branch and not task.inwards:
            fact = f"branch {branch} did not converge at {task.target:g} and ends there"
            context.warn(Notice(fact, Remedy.MORE_STEPS))
        if not tracked or any(self._is_known(row, tracked, task) for row in rivals):
            return Findings()
        previous = next((r for r in rows if task.trail and r.serial == task.trail[-1][1]), None)
        findings = self._add_point(replace(task, branch=branch), serial, tracked, previous)
        findings.tasks += [] if rivals else self._plan.route.scouting(task.target)
        return findings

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
        parent = self._load(task.parent, task.found or 0)
        mesh, symmetries = tracker.mesh, tracker.symmetries
        layout, space = symmetries.layout, symmetries.space
        x = parent.onto(layout, space)
        size = KICK * space.norm(x)
        if not task.kicks:
            return parent, symmetries.kept_by(x, KEPT_WITHIN)
        first, *rest = (self._load(task.parent, k).onto(layout, space) / k for k in task.kicks)
        push = sum(rest, first)
        x = x + size / space.norm(push) * push
        if task.below:
            noise = tracker.model.random_control(mesh, size / 2, seed).onto(layout, space)
            return Guess.at(layout, x + noise), symmetry
        return Guess.at(layout, x), symmetries.kept_by(x, KEPT_WITHIN)

    def _is_known(self, row: BranchPoint, tracked: Tracked, task: Task) -> bool:
        if not np.isclose(row.tracked_action, tracked.state.action, rtol=_SAME_ACTION, atol=0):
            return False
        # What a random start has found lies at any angle, and hardly turns from there.
        lies_anyhow = (task.inwards or task.found is not None) and not row.unstable_directions
        is_lower = tracked.state.action < (1 - _LOWER_BY) * row.tracked_action
        compare = (
            self._tracker.are_alike if lies_anyhow and not is_lower else self._tracker.are_same
        )
        return compare(tracked.guess, self._load(row.serial))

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
