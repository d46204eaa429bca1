"""A saved instanton's fields at any time, from its control. One rank computes them alone."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow.forcing import STANDING, standing_amplitudes
from hpcinst.flow.groups import mirrors_of
from hpcinst.flow.problem import FlowProblem
from hpcinst.flow.stepping import Force
from hpcinst.optimize.checkpoints import Schedule, logarithmic_slots
from hpcinst.parallel.group import Group
from hpcinst.runs.identity import settings_from
from hpcinst.runs.physics import physics_of
from hpcinst.runs.report import Silent
from hpcinst.runs.run import Workplace
from hpcinst.solver.descent import Guess
from hpcinst.solver.model import FlowModel
from hpcinst.solver.results import with_curls
from hpcinst.solver.rungs import Rung
from hpcinst.solver.saved import chosen_mesh
from hpcinst.spectral.grid import AXIS_BITS
from hpcinst.spectral.product import play
from hpcinst.spectral.waves import Waves
from hpcinst.storage.result import Result
from hpcinst.storage.settings import make_settings


def require_instanton(result: Result) -> None:
    if result.settings["command"] != "solve":
        raise InputError(
            f"{result.folder} was made by {result.settings['command']}, but fields at any time "
            "and place need a 3D instanton; name a solve or a point of a sweep "
            "(solve --start takes an axisymmetric result)"
        )


class Replay:
    """On the solve's own mesh. A time between two nodes takes a shorter step from the first."""

    def __init__(self, result: Result, equation: Any = None) -> None:
        require_instanton(result)
        request = make_settings("stability", {"equation": equation, "device": "cpu"})
        settings = settings_from(result.settings | {"observable": []}, result.folder, request)
        self._model = model = FlowModel(
            Workplace(settings, Group(), Silent()), physics_of(settings)
        )
        self._control, last = Guess.load(result, model.place), result.ladder[-1]
        mesh = (
            chosen_mesh(last["mesh"]) if "mesh" in last else model.mesh(Rung(last["n"], last["nt"]))
        )
        self._mesh = model.reduced(mesh, mirrors_of(model.kept_by(mesh, self._control, 1e-9)))

    def start_of(self, share: float) -> float:
        """The time from which this share of the action is spent."""
        spent = np.cumsum(np.sum(self._control.x.block[::-1] ** 2, axis=1))
        return float(self._control.layout.times[::-1][np.searchsorted(spent, share * spent[-1])])

    def fields(self, times: Sequence[float] | np.ndarray) -> Iterator[dict[str, Waves]]:
        """At times in ascending order: the state's, their curls, and the forcing."""
        model, mesh = self._model, self._mesh
        if times[0] < -model.physics.duration or times[-1] > 0:
            raise InputError(
                f"time: the instanton runs from {-model.physics.duration:g} to the event at 0; "
                "give times within that"
            )
        schedule = Schedule(mesh.nt, logarithmic_slots(mesh.nt))
        problem = FlowProblem(model.physics, mesh, model.ranks(mesh.n), schedule)
        x = self._control.onto(problem.layout, problem.space)
        problem.drives[0].set(x)
        node, state = 0, model.physics.initial_state(problem.steppers[0].grid, problem.slots)
        for time in times:
            while time > mesh.nodes[node + 1]:
                reached, node = _step(problem, node, state, mesh.nodes[node + 1]), node + 1
                before, after = (stepper.grid for stepper in problem.steppers[node - 1 : node + 1])
                state = after.zeros(len(problem.slots))
                before.resize(reached, after, state)
            # An endless instanton is at rest before its mesh begins.
            now = _step(problem, node, state, time) if time > mesh.nodes[0] else state
            fields = model.physics.fields(problem.steppers[node].grid, problem.slots, now)
            whitened = _between(problem, x / problem.layout.weights[:, None] ** 0.5, [time])[0]
            yield with_curls(fields) | {"forcing": self._forcing(problem, whitened)}

    def _forcing(self, problem: FlowProblem, whitened: np.ndarray) -> Waves:
        forcing, grid, labels = self._model.physics.forcing, problem.grid, problem.layout.labels
        sizes = whitened * np.sqrt(forcing.strength(labels[:, :3]) / forcing.box**3)
        amplitudes = standing_amplitudes(labels) * sizes[:, None]
        modes = np.zeros((8, *[grid.top + 1] * 3, 3))
        np.add.at(modes, ((labels[:, 3] - STANDING) // 2, *labels.T[[1, 0, 2]]), amplitudes)
        return Waves(
            grid,
            [{s ^ bit: modes[s, ..., c] for s in grid.sectors} for c, bit in enumerate(AXIS_BITS)],
        )


def _between(problem: FlowProblem, rows: np.ndarray, times: Any) -> np.ndarray:
    """Of rows at the control's times."""
    near, weights = problem.mesh.scheme.interpolation(problem.layout.times, np.asarray(times))
    return np.asarray(np.einsum("tr,trc->tc", weights, rows[near]))


def _step(problem: FlowProblem, node: int, state: np.ndarray, end: float) -> np.ndarray:
    stepper, drive, start = problem.steppers[node], problem.drives[0], problem.mesh.nodes[node]
    times = start + (end - start) * np.array(problem.mesh.scheme.fractions)
    force, out = (
        Force(drive.injection, _between(problem, drive.forces, times)),
        np.zeros_like(state),
    )
    play(
        stepper.forward(float(end - start), state, stepper.stages, out, [force]),
        stepper.grid.device,
    )
    return out
