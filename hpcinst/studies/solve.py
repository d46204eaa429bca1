"""One instanton."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow import fields
from hpcinst.flow.problem import FlowProblem
from hpcinst.optimize.state import State
from hpcinst.spectral.decomposition import highest_wavenumber
from hpcinst.storage import hdf5, xdmf
from hpcinst.storage.result import RESULT_FILE, Result
from hpcinst.studies import ladder
from hpcinst.studies.descent import Guess, goal_of, snapshot
from hpcinst.studies.initial import check_initial_field
from hpcinst.studies.model import FlowModel, Rung
from hpcinst.studies.run import Run, Workplace
from hpcinst.studies.search import Search, first_guess

HISTORY_FILE = "history.h5"
UNRESOLVED_TAIL = 1e-4  # The action is then off by about a percent.


def solve(run: Run) -> None:
    settings = run.settings
    if is_finished(run):
        return
    model, goal = FlowModel(run), goal_of(settings)
    if settings.branch == "symmetric" and model.physics.initial is not None:
        raise InputError("branch: an initial field breaks the symmetry; use --branch lowest")
    rungs = model.rungs()
    model.plan(rungs[-1])  # Refuse what cannot fit before any work is done.
    run.announce()
    check_initial_field(run, model.physics)
    run.resume()
    record = run.state
    if not record:
        record["from"] = starting_guess(model, rungs[0])
    search = Search(model, goal, record["from"]) if settings.branch == "lowest" else None
    problem, state = ladder.climb(model, record, rungs, goal, search)
    record["from"] = snapshot(state, problem.layout, with_pairs=False)
    run.save()

    summary = save_instanton(run, run.folder, run.record, problem, state, record["climbed"])
    warn_if_unresolved(run, summary)
    run.finish(summary)


def is_finished(run: Run) -> bool:
    """Whether the folder already holds what is asked for."""
    summary = run.summary
    finished = bool(
        summary
        and summary["converged"]
        and max(summary["residual"], summary["constraint_error"]) <= run.settings.tol
        and run.record.get("save_times", []) in ([], summary["settings"].get("save_times"))
        and run.group.on_root(lambda: hdf5.is_intact(run.folder / RESULT_FILE))
    )
    if finished:
        run.report.note(f"{run.folder} already holds this result")
    return finished


def starting_guess(model: FlowModel, rung: Rung) -> dict[str, Any] | None:
    place = model.place
    if place.settings.start is None:
        return first_guess(model, rung, goal_of(place.settings))
    result = Result(place.settings.start)
    if "action" not in result.summary:
        raise InputError(
            f"start: {result.folder} is not a single instanton; name a solve, or a point of a sweep"
        )
    if result.settings["command"] == "axisym":
        from hpcinst.studies.axisym import revolved  # It builds on this module.

        return revolved(result, model.build(rung)[0]).tree()
    return Guess.load(result, place).tree()


def summarise(
    state: State, climbed: list[list[float]], rung: Rung, decay: ladder.Decay
) -> dict[str, Any]:
    def plain(values: np.ndarray) -> Any:
        return float(values[0]) if len(values) == 1 else values.tolist()

    climbed = [*climbed, [*rung, state.action, state.gradient_evaluations]]
    return {
        "action": state.action,
        "slope": plain(state.slope),
        "observable_value": plain(state.values),
        "converged": state.converged,
        "stop_reason": state.stop_reason,
        "gradient_evaluations": state.gradient_evaluations,
        "constraint_error": state.history[-1][1],
        "residual": state.residual,
        "space_error": ladder.space_error(climbed, decay),
        "time_error": ladder.time_error(climbed),
        "ladder": [
            dict(zip(("n", "nt", "action", "gradient_evaluations"), row, strict=True))
            for row in climbed
        ],
    }


def warn_if_unresolved(place: Workplace, summary: Mapping[str, Any]) -> None:
    if summary["spectral_tail"] > UNRESOLVED_TAIL:
        place.warn(
            f"the grid is too coarse: its outermost modes hold {summary['spectral_tail']:.2%} of "
            f"the enstrophy; raise --n to {3 * place.settings.n // 2} or more"
        )


def put_descent(writer: hdf5.Writer, place: Workplace, problem: Any, state: State) -> None:
    Guess.at(problem.layout, state.x).put(writer, place)
    for name, column in zip(
        ("action", "constraint_error", "residual"), np.transpose(state.history), strict=True
    ):
        writer.put(f"history/{name}", column)


def put_flow(
    writer: hdf5.Writer, problem: FlowProblem, u_hat: np.ndarray, prefix: str = ""
) -> dict[str, str]:
    names = {"velocity": f"{prefix}velocity", "vorticity": f"{prefix}vorticity"}
    xdmf.put_field(writer, names["velocity"], problem.heun.transform, u_hat)
    xdmf.put_field(
        writer, names["vorticity"], problem.heun.transform, fields.curl(problem.grid, u_hat)
    )
    return names


def save_instanton(
    place: Workplace,
    folder: Path,
    record: Mapping[str, Any],
    problem: FlowProblem,
    state: State,
    climbed: list[list[float]],
) -> dict[str, Any]:
    """Write the fields, and return the summary."""
    grid, device = problem.grid, place.device
    u_hat = device.to_host(problem.velocity_for(state.x))
    with hdf5.create(folder / RESULT_FILE, place.group, record) as writer:
        put_descent(writer, place, problem, state)
        names = put_flow(writer, problem, u_hat)
        writer.put("coordinates", xdmf.coordinates(grid.n))
        writer.put("energy_spectrum", grid.shell_spectrum(u_hat))
        if problem.physics.initial is not None:
            first = device.to_host(problem.physics.initial_field(grid))
            xdmf.put_field(writer, "initial_velocity", problem.heun.transform, first)
    place.group.on_root(
        lambda: xdmf.write_xdmf(folder / RESULT_FILE, grid.n, device.precision, [(0.0, names)])
    )
    faces = fields.face_shares(grid, u_hat)

    def decay(coarse: int, fine: int) -> float:
        """The observable misses the modes beyond the grid, so the error goes as their amplitude."""
        return float(np.sqrt(faces[-1] / (faces[highest_wavenumber(coarse)] or 1.0)))

    summary = summarise(state, climbed, Rung(grid.n, problem.schedule.steps), decay)
    summary |= {"spectral_tail": faces[-1], "process_grid": grid.process_grid}
    if place.settings.save_times:
        _save_history(place, folder / HISTORY_FILE, record, problem, state)
    return summary


def _save_history(
    place: Workplace, path: Path, record: Mapping[str, Any], problem: FlowProblem, state: State
) -> None:
    wanted = {int(np.argmin(np.abs(problem.times - time))) for time in place.settings.save_times}
    frames: list[tuple[float, Mapping[str, str]]] = []
    with hdf5.create(path, place.group, record) as writer:
        for node, u_hat in problem.trajectory(state.x):
            if node in wanted:
                names = put_flow(
                    writer, problem, place.device.to_host(u_hat), f"frames/{len(frames)}/"
                )
                frames.append((problem.times[node], names))
        writer.put("times", [time for time, _ in frames])
    place.group.on_root(
        lambda: xdmf.write_xdmf(path, problem.grid.n, place.device.precision, frames)
    )
