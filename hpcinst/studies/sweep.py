"""All branches of instantons over a range of targets.

The work is a list of tasks, each of which reaches one point and may add further tasks: the next
target of its branch, a switch along each unstable mode, or a free descent off a saddle. Teams of
ranks take a task each. Controls pass between tasks through small files, so any team can take any.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow.symmetry import IDENTITY, Element, group_name
from hpcinst.parallel.device import Array
from hpcinst.storage import hdf5
from hpcinst.storage.files import as_json, make_folder
from hpcinst.studies import branches, modes, points
from hpcinst.studies.continuation import Tracked, Tracker
from hpcinst.studies.descent import Guess
from hpcinst.studies.model import FlowModel
from hpcinst.studies.run import Run
from hpcinst.studies.search import KICK, first_guess, random_control

# target, branch, elements, trail (earlier points); a new branch has `kicks` or `random`.
Task = dict[str, Any]
Row = dict[str, Any]
_PREDICTOR_POINTS = 3


def sweep(run: Run) -> None:
    settings = run.settings
    walker = Walker(run)
    run.announce()
    run.resume()
    state = run.state
    if not state:
        state.update(rows=[], tasks=walker.first_tasks(), critical=[], serial=0)
    teams, own = (
        run.group.size // walker.place.group.size,
        run.group.rank // walker.place.group.size,
    )
    leaders = slice(None, None, walker.place.group.size)
    while state["tasks"]:
        batch = _next_batch(state["tasks"], teams)
        first = state["serial"]
        own_task = batch[own] if own < len(batch) else None
        outcomes, failure = run.in_teams(partial(walker.take, own_task, first + own, state["rows"]))
        state["serial"] += len(batch)
        for task, outcome in zip(batch, outcomes[leaders], strict=False):
            if outcome is not None:
                state["tasks"].remove(task)
                state["tasks"] += outcome["tasks"]
                state["rows"] += outcome["rows"]
                state["critical"] += outcome["critical"]
                for warning in outcome["warnings"]:
                    run.warn(warning)
        if failure:
            raise failure
        run.save()  # The state is small; the controls are in their own files.
        branches.write_table(run, state["rows"])
    points.tighten(run)
    if settings.noise:
        points.add_prefactors(run)
    run.finish(branches.summarise(run, state["rows"], state["critical"]))


def _next_batch(tasks: list[Task], teams: int) -> list[Task]:
    """Outwards, and known branches before new ones, so that a solution is recognised when it is
    met again. Tasks for one target wait for each other, for the same reason."""
    batch: dict[float, Task] = {}

    def order(t: Task) -> tuple[float, ...]:
        return abs(t["target"]), t["target"], not t["trail"], -len(t["elements"]), t.get("below", 0)

    for task in sorted(tasks, key=order):
        if len(batch) < teams:
            batch.setdefault(task["target"], task)
    return list(batch.values())


def _is_superseded(task: Task, rows: list[Row]) -> bool:
    """A free descent from a saddle is needed only while no minimum below it is known."""
    minima = [r for r in rows if r["target"] == task["target"] and not r["unstable_directions"]]
    return any(row["tracked_action"] < task.get("below", 0) for row in minima)


class Walker:
    """What one team does."""

    def __init__(self, run: Run) -> None:
        self.place = run.within(run.team(run.group.size))
        self._folder, self._record = run.folder, run.record
        self._model = FlowModel(self.place)
        self._model.plan(self._model.rungs()[-1])
        self._tracker = Tracker(self._model)
        self._curvature: dict[int, Guess] = {}  # For the branches that this team took last.

    def first_tasks(self) -> list[Task]:
        settings, tasks = self.place.settings, []
        targets = [target for target in settings.targets if target]
        if not targets:
            raise InputError("targets: there is only 0, which needs no forcing; give a range")
        for side in (-1, 1):
            if first := min((t for t in targets if t * side > 0), key=abs, default=None):
                tasks.append(
                    {
                        "target": first,
                        "branch": "symmetric",
                        "elements": self._model.elements,
                        "trail": [],
                    }
                )
        return list(as_json(tasks))

    def take(self, task: Task | None, serial: int, rows: list[Row]) -> dict[str, Any]:
        outcome: dict[str, Any] = {"tasks": [], "rows": [], "critical": [], "warnings": []}
        if task is None or _is_superseded(task, rows):
            return outcome
        tracker, target = self._tracker, task["target"]
        branch = task["branch"] or f"broken-{serial}"
        self.place.report.stage(f"target {target:g}, branch {branch}")
        guess, elements = self._guess(task)
        tracked = tracker.correct(guess, target, elements)
        if tracked is None:
            if task["branch"]:
                outcome["warnings"].append(
                    f"branch {branch} did not converge at {target:g} and ends there; raise --nt"
                )
            return outcome
        x = tracker.control(tracked.guess)
        if any(row["target"] == target and self._is_known(row, tracked, x) for row in rows):
            return outcome

        found = tracker.modes_of(tracked)
        unstable = modes.distinct_unstable(tracker.symmetries, tracked.kept, found)
        row = {
            "branch": branch, "target": target, "serial": serial, "tol": self.place.settings.tol,
            "tracked_action": tracked.state.action, "largest_eigenvalue": found[0].value,
            "tracking_gradients": tracked.state.gradient_evaluations,
            "unstable_directions": sum(mode.value > modes.UNSTABLE_ABOVE for mode in found),
            "folder": f"points/{serial:03d}_a{target:g}",
        }  # fmt: skip
        self._store(
            serial, [tracked.guess, *(Guess.at(tracker.layout, m.direction) for m in unstable)]
        )
        previous = next(
            (r for r in rows if task["trail"] and r["serial"] == task["trail"][-1][1]), None
        )
        # Before its first target, the symmetric branch starts from the stable linear limit.
        before = (previous["target"], previous["largest_eigenvalue"]) if previous else (0.0, 0.0)
        was_stable = not previous["unstable_directions"] if previous else branch == "symmetric"
        if unstable and was_stable:
            place = tracker.critical_target(before, (target, found[0].value), tracked)
            outcome["critical"].append(
                {"branch": branch, "target": place, "symmetry": group_name(tracked.kept)}
            )
        extras = {key: row[key] for key in ("largest_eigenvalue", "unstable_directions")}
        summary = tracker.refine(tracked, target, self._folder / row["folder"], extras)
        outcome["rows"].append(row | {key: summary[key] for key in branches.FROM_SOLVE})
        outcome["tasks"] = self._next_tasks(task, row, previous, tracked, len(unstable))
        self._curvature = dict(list(self._curvature.items())[-5:]) | {serial: tracked.guess}
        self._curvature.pop(previous["serial"] if previous else -1, None)
        return dict(as_json(outcome))

    def _next_tasks(
        self, task: Task, row: Row, previous: Row | None, tracked: Tracked, unstable: int
    ) -> list[Task]:
        settings, target, serial = self.place.settings, row["target"], row["serial"]
        tasks = []
        further = [t for t in settings.targets if t / target > 1]
        if further:
            trail = [*task["trail"], [target, serial]][-_PREDICTOR_POINTS:]
            tasks.append(
                {
                    "target": min(further, key=abs),
                    "branch": row["branch"],
                    "elements": tracked.kept,
                    "trail": trail,
                }
            )
        if settings.branch == "lowest":
            new: Task = {
                "target": target,
                "branch": None,
                "elements": [IDENTITY],
                "trail": [],
                "parent": serial,
            }
            kicks, symmetric = list(range(1, unstable + 1)), row["branch"] == "symmetric"
            before = previous["unstable_directions"] if previous else 0
            # Saddles that split off other saddles multiply without end, and are never the lowest.
            if row["unstable_directions"] > before and (symmetric or (previous and not before)):
                tasks += [new | {"kicks": [kick], "elements": tracked.kept} for kick in kicks]
            if kicks:
                tasks.append(new | {"kicks": kicks, "below": row["tracked_action"]})
            if symmetric:
                tasks += [new | {"random": index} for index in range(settings.restarts)]
        return tasks

    def _guess(self, task: Task) -> tuple[Guess | None, list[Element]]:
        tracker, target = self._tracker, task["target"]
        elements: list[Element] = [tuple(element) for element in task["elements"]]
        if task["trail"]:
            known = [(a, self._load(serial)) for a, serial in task["trail"]]
            guess, last = tracker.predict(known, target), self._curvature.get(task["trail"][-1][1])
            return replace(guess, pairs=last.pairs) if last else guess, elements
        if "parent" not in task:
            tree = first_guess(self._model, tracker.rung, tracker.goal(target))
            return Guess.from_tree(tree) if tree else None, elements
        x = tracker.control(self._load(task["parent"]))
        size = KICK * tracker.space.norm(x)
        if "random" in task:
            problem = self._model.build(tracker.rung)[0]
            key = (
                self.place.settings.seed,
                task["random"],
                self.place.settings.targets.index(target),
            )
            return Guess.at(tracker.layout, x + random_control(problem, 2 * size, *key)), elements
        push = sum(tracker.control(self._load(task["parent"], k)) / k for k in task["kicks"])
        x = x + size / tracker.space.norm(push) * push
        if "below" in task:
            problem = self._model.build(tracker.rung)[0]
            x = x + random_control(problem, size / 2, self.place.settings.seed)
            return Guess.at(tracker.layout, x), elements
        return Guess.at(tracker.layout, x), tracker.symmetries.kept_by(x, modes.SYMMETRY_TOLERANCE)

    def _is_known(self, row: Row, tracked: Tracked, x: Array) -> bool:
        if not np.isclose(row["tracked_action"], tracked.state.action, rtol=0.02):
            return False
        return self._tracker.same(x, self._tracker.control(self._load(row["serial"])))

    def _path(self, serial: int) -> Path:
        return self._folder / "tracking" / f"{serial}.h5"

    def _store(self, serial: int, controls: list[Guess]) -> None:
        path = self._path(serial)
        self.place.group.on_root(lambda: make_folder(path.parent))
        with hdf5.create(path, self.place.group, self._record) as writer:
            for index, control in enumerate(controls):
                control.put(writer, self.place, f"{index}/")

    def _load(self, serial: int, index: int = 0) -> Guess:
        return Guess.read(self._path(serial), self.place.group, f"{index}/")
