"""All branches of instantons over a range of targets. Teams of ranks take a task each."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpcinst.branches import table
from hpcinst.branches.continuation import Tracker, tracking_rungs
from hpcinst.branches.table import Critical, Row
from hpcinst.branches.walker import Task, Walker
from hpcinst.errors import InputError
from hpcinst.probability.determinant import Determining, determinant, stored_determinant
from hpcinst.probability.formulas import probabilities
from hpcinst.runs.identity import settings_from
from hpcinst.runs.run import Run
from hpcinst.solver import results
from hpcinst.solver.descent import Guess, goal_of
from hpcinst.solver.initial import check_initial_field
from hpcinst.solver.ladder import Climb, Climbed, climb
from hpcinst.solver.model import FlowModel
from hpcinst.solver.saved import settings_for
from hpcinst.storage.files import as_json, write_summary
from hpcinst.storage.result import Result


@dataclass
class Sweep:
    rows: list[Row] = field(default_factory=list)
    tasks: list[Task] = field(default_factory=list)
    critical: list[Critical] = field(default_factory=list)
    serial: int = 0
    whole: bool = True  # Unless the iteration limit cost a point.
    # Further work on a point, by its folder.
    tightening: dict[str, Climb] = field(default_factory=dict)
    prefactor: dict[str, Determining] = field(default_factory=dict)


def sweep(run: Run) -> None:
    model = FlowModel.of(run.within(run.team(run.group.size)))
    model.plan(model.reduced(model.mesh(model.rungs()[-1]), model.elements))
    run.announce()
    check_initial_field(model)
    state = run.resume(Sweep)
    walker = Walker(Tracker(model, model.mesh(tracking_rungs(model)[0])), run.folder, run.record)
    if not state.serial and not state.tasks:
        state.tasks = walker.first_tasks()
    while state.tasks:
        _take_batch(run, walker, state, model.place.group.size)
    _tighten(run, state)
    if run.settings.noise:
        _add_prefactors(run, state)
    run.finish(table.summarise(run, state.rows, state.critical, state.whole))


def _take_batch(run: Run, walker: Walker, state: Sweep, team_size: int) -> None:
    batch, own = (
        walker.next_batch(state.tasks, run.group.size // team_size),
        run.group.rank // team_size,
    )
    task = batch[own] if own < len(batch) else None
    outcomes, failure = run.in_teams(partial(walker.take, task, state.serial + own, state.rows))
    done = [(t, found) for t, found in zip(batch, outcomes[::team_size], strict=False) if found]
    if any(found.limited for _, found in done):
        run.reach_limit()
    state.serial += len(batch) * bool(done)
    for task, found in done:
        state.tasks.remove(task)
        state.tasks += found.tasks
        state.rows += found.rows
        state.critical += found.critical
        state.whole &= bool(found.rows) or not found.limited
        for warning in found.warnings:
            run.warn(warning)
    if failure:
        raise failure
    run.save()  # The state is small; the controls are in their own files.
    table.write_table(run, state.rows)


def _tighten(run: Run, state: Sweep) -> None:
    """Converge again those points that had a looser tolerance, or did not converge."""
    for index, row in enumerate(state.rows):
        if row.converged and row.tol <= run.settings.tol:
            continue
        result = Result(run.folder / row.folder)
        saved = result.settings | {"tol": run.settings.tol}
        place = run.within(run.group, settings_from(saved, result.folder, run.settings))
        model, guess = FlowModel.of(place), Guess.load(result, place)
        finest, below = model.rungs()[-1], [Climbed(**rung) for rung in result.ladder[:-1]]
        record = state.tightening.setdefault(row.folder, Climb(guess))
        record.rungs = [finest]
        descent = climb(
            model, record, goal_of(place.settings), model.kept_by(model.mesh(finest), guess)
        )
        summary = (
            result.summary | results.summarise_ladder(model, descent, below) | {"settings": saved}
        )
        results.save_instanton(model, result.folder, saved, descent)
        run.group.on_root(partial(write_summary, result.folder, saved, summary))
        row.tol = run.settings.tol
        state.rows[index], state.tightening = row.solved(summary), {}
        del descent
        run.save()


def _add_prefactors(run: Run, state: Sweep) -> None:
    """At each minimum. The determinant stays with the point."""
    for row in (row for row in state.rows if row.converged and not row.unstable_directions):
        result = Result(run.folder / row.folder)
        stored = stored_determinant(result, run.settings.accuracy)
        if not stored:
            run.report.note(f"prefactor at {row.target:g} on branch {row.branch}")
            model = FlowModel.of(run.within(run.group, settings_for(result, run.settings)))
            try:
                stored = determinant(
                    model, result, state.prefactor.setdefault(row.folder, Determining())
                )
            except InputError as error:  # A saddle on the finer grid, or a critical target.
                run.warn(str(error))
            state.prefactor = {}
        if stored:
            added = as_json(probabilities(result.summary, stored, run.settings.noise))
            run.group.on_root(
                partial(write_summary, result.folder, result.settings, result.summary | added)
            )
            row.probabilities = {
                key: np.atleast_1d(added[key])[0].item() for key in table.FROM_PREFACTOR
            }
            row.probabilities["reliable"] = not added["caveats"]
    run.save()
