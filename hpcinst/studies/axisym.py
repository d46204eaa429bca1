"""Axisymmetric instantons: one, or a curve of them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.axisym.forcing import CylinderModes
from hpcinst.axisym.helmholtz import DirectSolver
from hpcinst.axisym.mesh import Mesh
from hpcinst.axisym.multigrid import MultigridSolver
from hpcinst.axisym.problem import AxisymmetricProblem
from hpcinst.errors import InputError
from hpcinst.flow.controls import Layout
from hpcinst.flow.forcing import mexican_hat
from hpcinst.flow.problem import FlowProblem
from hpcinst.storage import hdf5
from hpcinst.storage.files import make_folder, write_summary
from hpcinst.storage.result import RESULT_FILE, Result
from hpcinst.storage.settings import Settings
from hpcinst.storage.state import Spread
from hpcinst.studies import branches, ladder
from hpcinst.studies.descent import Guess, goal_of, snapshot
from hpcinst.studies.memory import Plan, Sizes, plan_memory
from hpcinst.studies.model import Rung, halvings
from hpcinst.studies.physics import physics_of, record_of
from hpcinst.studies.run import Run, Workplace
from hpcinst.studies.solve import is_finished, put_descent, summarise

_CELLS_PER_LENGTH = 8  # On the coarsest mesh, for each correlation length.
_COARSEST_STEPS = 128
_WORKING_STATES = 10


class CylinderModel:
    """A rung's n is nr; nz keeps its ratio to that."""

    def __init__(self, place: Workplace) -> None:
        self.place, self._physics = place, physics_of(place.settings)
        s = place.settings
        if s.radius and s.radius < 0.5 * max(s.r_max / s.nr, s.z_max / s.nz):
            raise InputError(
                "radius: it is less than half a cell; raise it, or raise --nr and --nz"
            )

    def rungs(self) -> list[Rung]:
        s = self.place.settings
        if not s.ladder:
            return [Rung(s.nr, s.nt)]
        fewest = max(s.r_max, s.z_max * s.nr / s.nz) * _CELLS_PER_LENGTH / s.correlation_length
        sizes, steps = halvings(s.nr, max(8, int(fewest))), halvings(s.nt, _COARSEST_STEPS)
        return [Rung(sizes[0], nt) for nt in steps] + [Rung(n, s.nt) for n in sizes[1:]]

    def plan(self, rung: Rung) -> Plan:
        place, mesh = self.place, self._mesh(rung)
        state = 32 * mesh.shape[0] * mesh.shape[1]
        control = (
            8 * (rung.nt + 1) * int(np.prod(CylinderModes(mesh, self._physics.spectrum).shape))
        )
        sizes = Sizes(state, control, _WORKING_STATES * state)
        plan = plan_memory(
            sizes, rung.nt, place.settings, place.memory, place.free_memory, place.settings.history
        )
        return replace(plan, schedule=replace(plan.schedule, keep_stages=False))

    def build(self, rung: Rung) -> tuple[AxisymmetricProblem, Plan]:
        settings, mesh, plan = self.place.settings, self._mesh(rung), self.plan(rung)
        solver = DirectSolver(mesh) if settings.helmholtz == "direct" else MultigridSolver(mesh)
        # A coarse mesh cannot resolve less than its cell.
        observables = [
            replace(o, radius=o.radius and max(o.radius, 0.5 * max(mesh.dr, mesh.dz)))
            for o in self._physics.observables
        ]
        physics = replace(self._physics, observables=observables)
        return AxisymmetricProblem(physics, mesh, solver, plan.schedule, self.place.poll), plan

    def restrict(self, problem: Any) -> tuple[Any, None]:
        return problem, None

    def truncation(self, problem: AxisymmetricProblem, x: np.ndarray) -> float:
        return (max(problem.mesh.dr, problem.mesh.dz) / self.place.settings.correlation_length) ** 2

    def name(self, rung: Rung) -> str:
        return f"{rung.n} x {self._mesh(rung).nz} x {rung.nt}"

    def _mesh(self, rung: Rung) -> Mesh:
        s = self.place.settings
        return Mesh(rung.n, max(4, round(s.nz * rung.n / s.nr)), s.r_max, s.z_max)


def axisym(run: Run) -> None:
    if run.group.size > 1:
        raise InputError("axisym is a serial solver; run it without mpiexec, or without -n")
    if run.settings.targets:
        _curve(run)
    elif not is_finished(run):
        run.resume()
        if not run.state:
            run.state["from"] = _given_start(run)
        summary = _solve(run, run.state, run.folder, run.record)
        run.save()
        run.finish(summary)


def _given_start(place: Workplace) -> dict[str, Any] | None:
    if place.settings.start is None:
        return None
    result = Result(place.settings.start)
    if result.settings["command"] != "axisym" or "action" not in result.summary:
        raise InputError(
            f"start: {result.folder} is not an axisymmetric instanton; name one, or leave it out"
        )
    return Guess.load(result, place).tree()


def _solve(
    place: Workplace, record: dict[str, Any], folder: Path, saved: Mapping[str, Any]
) -> dict[str, Any]:
    model = CylinderModel(place)
    rungs = model.rungs()
    model.plan(rungs[-1])
    problem, state = ladder.climb(model, record, rungs, goal_of(place.settings))
    fields = problem.final_fields(state.x)
    record["from"] = snapshot(state, problem.layout, with_pairs=False)
    with hdf5.create(folder / RESULT_FILE, place.group, saved) as writer:
        put_descent(writer, place, problem, state)
        for name, values in (fields | {"r": problem.mesh.r, "z": problem.mesh.z}).items():
            writer.put(name, values)
    return summarise(state, record["climbed"], rungs[-1], lambda coarse, fine: (coarse / fine) ** 2)


def _curve(run: Run) -> None:
    """Outwards from zero on each side, starting each point from the one before."""
    run.resume()
    rows = run.state.setdefault("rows", [])
    for target in sorted(filter(None, run.settings.targets), key=lambda a: (a > 0, abs(a))):
        known = next((row for row in rows if row["target"] == target), None)
        if known and known["converged"] and known["tol"] <= run.settings.tol:
            continue
        name = f"points/a{target:g}"
        settings: Settings = replace(
            run.settings, target=(target,), targets=(), out=str(run.folder / name)
        )
        place, record = (
            run.within(run.group, settings),
            run.state.setdefault("points", {}).setdefault(name, {}),
        )
        inner = [row for row in rows if 0 < row["target"] / target <= 1]
        if inner and not record:
            nearest = max(inner, key=lambda row: abs(row["target"]))
            guess = Guess.load(Result(run.folder / nearest["folder"]), place)
            guess.x.block *= target / nearest["target"]
            record["from"] = guess.tree()
        run.report.note(f"target {target:g}")
        make_folder(run.folder / name)
        summary = _solve(place, record, run.folder / name, record_of(settings))
        write_summary(run.folder / name, record_of(settings), summary)
        row = {key: summary.get(key) for key in branches.FROM_SOLVE} | {"symmetry": "axisymmetric"}
        rows[:] = [other for other in rows if other is not known]
        rows.append(
            row
            | {"branch": "axisymmetric", "target": target, "folder": name, "tol": run.settings.tol}
        )
        del run.state["points"][name]
        run.save()
    run.finish(branches.summarise(run, rows, []))


def revolved(result: Result, problem: FlowProblem) -> Guess:
    """An axisymmetric control, repeated periodically, as a guess in the box."""
    s, space = result.settings, problem.space
    mesh = Mesh(s["nr"], s["nz"], s["r_max"], s["z_max"])
    matrix = CylinderModes(mesh, mexican_hat(s["correlation_length"])).periodised(problem.modes)
    saved = Guess.read(result.folder / RESULT_FILE, space.group)
    return Guess(
        Layout(saved.layout.times, problem.layout.labels),
        Spread(saved.x.block @ matrix.T, saved.x.rows),
    )
