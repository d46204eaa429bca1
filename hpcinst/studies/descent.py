"""One run of an optimiser on one grid, which can be saved, resumed and carried to another grid."""

import math
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.flow.controls import Layout, Transfer
from hpcinst.optimize import paper
from hpcinst.optimize.lbfgs import Lbfgs
from hpcinst.optimize.space import Problem, Space
from hpcinst.optimize.sqp import sqp
from hpcinst.optimize.state import Goal, Observer, State
from hpcinst.parallel.device import Array
from hpcinst.parallel.group import Group
from hpcinst.storage import hdf5
from hpcinst.storage.result import RESULT_FILE, Result
from hpcinst.storage.settings import Settings
from hpcinst.storage.state import Spread, put_spread, read_spread
from hpcinst.studies.run import Workplace

_PLAIN_FIELDS = [f.name for f in fields(State) if f.name not in ("x", "memory", "gradients")]


@dataclass
class Guess:
    """A control with the curvature pairs around it, on any grid."""

    layout: Layout
    x: Spread
    pairs: list[list[Spread]] = field(default_factory=list)

    @classmethod
    def at(cls, layout: Layout, x: Array, memory: Lbfgs | None = None) -> "Guess":
        rows = len(layout.times)
        pairs = [[Spread(s, rows), Spread(y, rows)] for s, y in memory.pairs()] if memory else []
        return cls(layout, Spread(x, rows), pairs)

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Guess":
        return cls(Layout(*tree["layout"]), tree["x"], tree["pairs"])

    @classmethod
    def read(cls, path: Path, group: Group, prefix: str = "") -> "Guess":
        with hdf5.open_own(path) as file:
            layout = Layout(file[f"{prefix}times"][...], file[f"{prefix}control_labels"][...])
            return cls(layout, read_spread(file[f"{prefix}control"], group))

    @classmethod
    def load(cls, result: Result, place: Workplace) -> "Guess":
        return cls.read(result.folder / RESULT_FILE, place.group)

    def tree(self) -> dict[str, Any]:
        return {"layout": self.layout, "x": self.x, "pairs": self.pairs}

    def put(self, writer: hdf5.Writer, place: Workplace, prefix: str = "") -> None:
        put_spread(writer, f"{prefix}control", self.x, place.group, place.device)
        writer.put(f"{prefix}times", self.layout.times)
        writer.put(f"{prefix}control_labels", self.layout.labels)

    def onto(
        self, layout: Layout, space: Space, memory: Lbfgs | None = None, project: Any = None
    ) -> Array:
        """The control in another space. The newest pairs go into `memory`."""
        transfer = Transfer(self.layout, layout, space)

        def carry(vector: Spread) -> Array:
            carried = transfer(space.device.xp.asarray(vector.block))
            return project(carried) if project else carried

        if memory is not None and memory.capacity:
            for s, y in self.pairs[-memory.capacity :]:
                memory.add(carry(s), carry(y))
        return carry(self.x)


def goal_of(settings: Settings) -> Goal:
    target = np.array(settings.target) if settings.target else None
    slope = -np.array(settings.multiplier) if settings.multiplier else None
    return Goal(target, slope, settings.tol, settings.max_iterations)


def optimise(method: str, problem: Problem, state: State, goal: Goal, observe: Observer) -> None:
    if method == "sqp":
        sqp(problem, state, goal, observe)
    elif method == "cs-damped":
        paper.damped_iteration(problem, state, goal, observe)
    else:
        paper.staged_descent(
            problem, state, goal, observe, augmented=method.startswith("augmented")
        )


def new_memory(method: str, space: Space, pairs: int) -> Lbfgs:
    return Lbfgs(space, 0 if method.endswith(("gd", "damped")) else pairs, classic=method != "sqp")


def snapshot(state: State, layout: Layout, with_pairs: bool = True) -> dict[str, Any]:
    gradients = (
        [] if state.gradients is None else [Spread(g, len(layout.times)) for g in state.gradients]
    )
    guess = Guess.at(layout, state.x, state.memory if with_pairs else None)
    return guess.tree() | {
        "gradients": gradients,
        "rest": {name: getattr(state, name) for name in _PLAIN_FIELDS},
    }


def descend(
    place: Workplace,
    record: dict[str, Any],
    problem: Problem,
    layout: Layout,
    goal: Goal,
    pairs: int,
    project: Any = None,
) -> State:
    """Optimise from `record["from"]`, the tree of a guess or of a snapshot, or else from zero.

    While it runs, that entry follows the optimiser, so that saving the record saves it.
    """
    method, space = place.settings.method, problem.space
    state = State(space.zeros(), new_memory(method, space, pairs))
    tree = record.get("from")
    if tree:
        tree = tree() if callable(tree) else tree
        state.x = Guess.from_tree(tree).onto(layout, space, state.memory, project)
        if tree.get("gradients"):
            xp = space.device.xp
            state.gradients = xp.stack([xp.asarray(g.block) for g in tree["gradients"]])
            vars(state).update(tree["rest"])
    del tree
    record["from"] = lambda: snapshot(state, layout)
    go_on(place, problem, state, goal)
    return state


def go_on(place: Workplace, problem: Problem, state: State, goal: Goal) -> None:
    """Carry a descent on to this goal."""

    def observe(state: State) -> None:
        action, error, residual = state.history[-1]
        worst = max(error, residual, goal.tol)
        first = max(*state.history[0][1:], 2 * goal.tol)
        place.report.progress(
            max(0.0, math.log(first / worst) / math.log(first / goal.tol)),
            f"gradient {state.gradient_evaluations}: action {action:.7g}, "
            f"constraint {error:.0e}, residual {residual:.1e}",
        )
        place.save_if_due()

    optimise(place.settings.method, problem, state, goal, observe)
