"""The public functions. Their keywords are the settings of the command of the same name."""

import importlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcinst.errors import InputError
from hpcinst.flow.observables import Observable
from hpcinst.optimize.taylor import taylor_order
from hpcinst.parallel.world import world
from hpcinst.storage.folder import TemporaryFolder
from hpcinst.storage.result import Result
from hpcinst.storage.settings import Settings, make_settings
from hpcinst.studies.model import FlowModel, Rung
from hpcinst.studies.report import Report, Silent
from hpcinst.studies.run import Workplace, open_run
from hpcinst.studies.saved import settings_for
from hpcinst.studies.search import random_control
from hpcinst.studies.stopping import catching_signals

__all__ = ["Observable", "Result"]
Folder = str | os.PathLike[str] | Result
_MODULES = {"dns": "ensemble"}


def solve(**settings: Any) -> Result:
    """The most likely way for `observable` to reach `target`."""
    return execute(make_settings("solve", settings))


def sweep(**settings: Any) -> Result:
    """All branches of instantons over `targets`, with their stability."""
    return execute(make_settings("sweep", settings))


def axisymmetric(**settings: Any) -> Result:
    """The axisymmetric instanton, in (r, z): the command `axisym`."""
    return execute(make_settings("axisym", settings))


def dns(**settings: Any) -> Result:
    """An ensemble of `samples` direct simulations at strength `noise`."""
    return execute(make_settings("dns", settings))


def stability(result: Folder, **settings: Any) -> Result:
    """Add the leading eigenvalues and a verdict to a solve's result."""
    return execute(make_settings("stability", settings), source=_result(result))


def prefactor(result: Folder, **settings: Any) -> Result:
    """Add the tail probability and the density at `noise` to a solve's result."""
    return execute(make_settings("prefactor", settings), source=_result(result))


def merge(ensembles: Sequence[Folder], out: str | os.PathLike[str]) -> Result:
    """Join ensembles of the same physics and different samples."""
    from hpcinst.studies import ensemble

    ensemble.merge(
        [_result(each) for each in ensembles], os.fspath(out), world(), _default_report()
    )
    return Result(out)


def load(folder: str | os.PathLike[str]) -> Result:
    """Read the result of any command."""
    return Result(folder)


def plot(*results: Folder, out: str | os.PathLike[str] | None = None) -> list[Path]:
    """Draw all that these results allow, into `out` or the first one's folder."""
    from hpcinst.plots.gallery import draw_all

    loaded = [_result(each) for each in results]
    if not loaded:
        raise InputError("there is nothing to plot; name at least one result")
    return world().on_root(lambda: draw_all(loaded, Path(out or loaded[0].folder)))


def check_gradient(observable: Any, **settings: Any) -> float:
    """The order of a Taylor test of the whole gradient on a small grid, the worse of two controls.

    It is 2 if the observable's derivative is right, and 1 or less if it is not.
    """
    defaults = {
        "n": 12,
        "nt": 8,
        "target": [1.0] * (len(observable) if isinstance(observable, list | tuple) else 1),
    }
    chosen = make_settings(
        "solve", defaults, settings, {"observable": observable, "precision": "double"}
    )
    with catching_signals():
        problem = FlowModel(Workplace(chosen, world(), _default_report())).build(
            Rung(chosen.n, chosen.nt)
        )[0]
        controls = [
            [random_control(problem, size, chosen.seed, i, j) for j, size in enumerate((30, 0.01))]
            for i in (0, 1)
        ]
        return min(taylor_order(problem, x, direction) for x, direction in controls)


def execute(
    settings: Settings, report: Report | None = None, source: Result | None = None
) -> Result:
    """Run a study, or go on with it. Without `out`, it lives in a temporary folder."""
    group, command = world(), settings.command
    if settings.dry_run:
        raise InputError("dry-run: this is for the command line; run hpcinst solve --dry-run")
    if source:
        settings = settings_for(source, settings)
    temporary = settings.out is None
    keeper = TemporaryFolder(group) if temporary else None
    if keeper:
        settings = replace(settings, out=str(keeper.path))
    study = getattr(
        importlib.import_module(f"hpcinst.studies.{_MODULES.get(command, command)}"), command
    )
    with open_run(
        settings, group, report or _default_report(), f"{command}-state" if source else "state"
    ) as run:
        before = run.summary
        study(run)
        result = Result(run.folder)
        fresh = run.summary is not before or not any(run.folder.glob("*.png"))
        if settings.picture and fresh and not source and not temporary:
            group.on_root(lambda: _draw_first(result))
    result._keep_alive = source._keep_alive if source else keeper
    return result


def _draw_first(result: Result) -> None:
    from hpcinst.plots.gallery import draw_first

    draw_first(result)


def _result(source: Folder) -> Result:
    if not isinstance(source, Result):
        return Result(source)
    source.summary = Result(source.folder).summary  # A study may have added to it.
    return source


def _default_report() -> Report:
    return Report() if world().is_root else Silent()
