"""Further work on the saved points of a sweep, by all ranks together."""

from functools import partial

import numpy as np

from hpcinst.errors import InputError
from hpcinst.storage.files import as_json, write_summary
from hpcinst.storage.result import Result
from hpcinst.studies import branches, ladder
from hpcinst.studies.continuation import Tracker
from hpcinst.studies.descent import Guess, goal_of
from hpcinst.studies.determinant import determinant, stored_determinant
from hpcinst.studies.model import FlowModel
from hpcinst.studies.physics import settings_from
from hpcinst.studies.prefactor import probabilities
from hpcinst.studies.run import Run
from hpcinst.studies.saved import settings_for
from hpcinst.studies.solve import save_instanton


def tighten(run: Run) -> None:
    """Converge again those points that had a looser tolerance, or ran out of iterations."""
    for row in run.state["rows"]:
        if row["converged"] and row["tol"] <= run.settings.tol:
            continue
        result = Result(run.folder / row["folder"])
        saved = result.settings | {"tol": run.settings.tol}
        place = run.within(run.group, settings_from(saved, result.folder, run.settings))
        model, guess = FlowModel(place), Guess.load(result, place)
        finest = model.rungs()[-1]
        model.imposed = Tracker(model).kept_by(guess)
        below = [list(rung.values()) for rung in result.ladder[:-1]]
        record = run.state.setdefault("tightening", {}).setdefault(
            row["folder"], {"from": guess.tree()}
        )
        problem, state = ladder.climb(model, record, [finest], goal_of(place.settings))
        summary = result.summary | save_instanton(
            place, result.folder, saved, problem, state, below
        )
        summary["settings"] = saved
        run.group.on_root(partial(write_summary, result.folder, saved, summary))
        row |= {key: summary[key] for key in branches.FROM_SOLVE} | {"tol": run.settings.tol}
        del run.state["tightening"], problem, state
        run.save()


def add_prefactors(run: Run) -> None:
    """At each minimum. The determinant stays with the point."""
    for row in run.state["rows"]:
        if row["unstable_directions"] or not row["converged"]:
            continue
        result = Result(run.folder / row["folder"])
        stored = stored_determinant(result, run.settings.accuracy)
        if not stored:
            run.report.note(f"prefactor at {row['target']:g} on branch {row['branch']}")
            place = run.within(run.group, settings_for(result, run.settings))
            place.state = run.state.setdefault("prefactor", {}).setdefault(row["folder"], {})
            try:
                stored = determinant(place, result)
            except InputError as error:  # A saddle on the finer grid, or a critical target.
                run.warn(str(error))
                stored = None
            del run.state["prefactor"]
        if not stored:
            continue
        added = as_json(probabilities(result.summary, stored, run.settings.noise))
        summary = result.summary | added
        run.group.on_root(partial(write_summary, result.folder, result.settings, summary))
        row |= {key: np.atleast_1d(added[key])[0].item() for key in branches.FROM_PREFACTOR}
        row["reliable"] = not added["caveats"]
    run.save()
