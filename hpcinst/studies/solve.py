"""One instanton."""

from functools import partial

from hpcinst.errors import InputError
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Outcome
from hpcinst.runs.run import Run
from hpcinst.solver import results
from hpcinst.solver.descent import Guess, goal_of
from hpcinst.solver.initial import check_initial_field
from hpcinst.solver.ladder import Climb, climb
from hpcinst.solver.model import FlowModel
from hpcinst.solver.search import Search, first_guess
from hpcinst.solver.steps import needs_steps
from hpcinst.storage.result import Result


def solve(run: Run) -> None:
    if results.is_finished(run):
        return
    settings, model, goal = run.settings, FlowModel.of(run), goal_of(run.settings)
    rungs = model.rungs()
    # Refuse what cannot fit before any work is done.
    model.plan(model.reduced(model.mesh(rungs[-1]), model.elements))
    run.announce()
    check_initial_field(model)
    record = run.resume(Climb)
    if not record.rungs:
        record.rungs, record.start = rungs, _starting_guess(model, model.mesh(rungs[0]))
    search = Search(model, goal, settings.restarts, partial(needs_steps, model))
    descent = climb(
        model, record, goal, model.imposed, search if settings.branch == "lowest" else None
    )
    record.start = descent.snapshot(pairs=False)
    run.save()

    summary = results.summarise_ladder(model, descent, record.climbed)
    if record.cut_short:
        summary |= {"converged": False, "stop_reason": Outcome.OUT_OF_ITERATIONS.value}
    results.save_instanton(model, run.folder, run.record, descent)
    run.finish(summary)


def _starting_guess(model: FlowModel, mesh: Mesh) -> Guess | None:
    place = model.place
    if place.settings.start is None:
        return first_guess(model, mesh, goal_of(place.settings))
    result = Result(place.settings.start)
    if "action" not in result.summary:
        raise InputError(
            f"start: {result.folder} is not a single instanton; name a solve, or a point of a sweep"
        )
    if result.settings["command"] == "axisym":
        from hpcinst.solver.cylinder import revolved  # It loads Numba.

        return revolved(result, model.physics.forcing, mesh.tops[-1], place.group)
    return Guess.load(result, place)
