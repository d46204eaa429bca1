"""What each command runs, and what it prints at the end."""

import contextlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hpcinst import api
from hpcinst.cli.progress import reporter
from hpcinst.parallel.world import world
from hpcinst.runs.report import Report, Silent
from hpcinst.runs.run import Workplace
from hpcinst.storage.files import make_folder, write_json
from hpcinst.storage.result import Result
from hpcinst.storage.settings import Settings
from hpcinst.storage.values import format_bytes

NOT_CONVERGED = 3
_INSTANTON = (
    "action slope observable_value action_error space_error time_error gradient_evaluations "
    "stop_reason"
)
_ENSEMBLE = (
    "samples energy magnetic_energy scalar_energy enstrophy dissipation taylor_reynolds "
    "turnover_time kmax_eta"
)
_SAMPLES = (
    "sampled_noise sampled_tail_probability sampled_tail_interval sampled_time_bias samples "
    "effective_samples largest_weight_share sampled_over_prefactor sampled_density"
)
_SHOWN = {
    "solve": _INSTANTON,
    "axisym": f"{_INSTANTON} points",
    "sweep": "critical_targets branches points",
    "stability": "verdict largest_eigenvalue eigenvalues symmetry",
    "prefactor": "noise prefactor prefactor_error tail_probability density",
    "dns": _ENSEMBLE,
    "sample": _SAMPLES,
}


def run_command(settings: Settings, folders: list[str]) -> int:
    """The exit status."""
    group = world()
    say: Callable[[str], None] = (
        (lambda text: print(text, flush=True)) if group.is_root else (lambda text: None)
    )
    with contextlib.closing(reporter(settings.quiet or not group.is_root)) as own:
        report: Report = own if group.is_root else Silent()
        if settings.command == "doctor":
            from hpcinst.studies.doctor import doctor

            return 0 if doctor(Workplace(settings, group, report), say) else 1
        if settings.command == "plot":
            say("\n".join(map(str, api.plot(*folders, out=settings.out))))
            return 0
        if settings.command == "bench" or settings.dry_run:
            say(_table(_measure(settings, report)))
            return 0
        if settings.command == "merge":
            result = api.merge(folders, str(settings.out))
        else:
            result = api.execute(settings, report, Result(folders[0]) if folders else None)
    kind = settings.command
    if kind == "merge":
        kind = "dns" if result.settings["command"] == "dns" else "sample"
    shown = {key: result.summary[key] for key in _SHOWN[kind].split() if key in result.summary}
    say(_table(shown | {"results in": result.folder}))
    good = not result.sampled_caveats if kind == "sample" else result.converged
    return 0 if good else NOT_CONVERGED


def _measure(settings: Settings, report: Report) -> dict[str, Any]:
    from hpcinst.studies.bench import bench
    from hpcinst.studies.dry_run import dry_run

    group = world()
    if settings.dry_run:
        return dry_run(settings, settings.ranks or group.size)
    if settings.out:
        group.on_root(lambda: make_folder(Path(str(settings.out))))
    figures = bench(Workplace(settings, group, report))
    if settings.out:
        group.on_root(lambda: write_json(Path(str(settings.out), "bench.json"), figures))
    return figures


def _table(entries: Mapping[str, Any]) -> str:
    def show(key: str, value: Any) -> str:
        if isinstance(value, list | tuple):
            return ", ".join(show(key, item) for item in value) or "none"
        if key.startswith("memory"):
            return format_bytes(value)
        if isinstance(value, float):
            digits = 2 if key.endswith(("error", "bias")) else 7 if key in _INSTANTON else 4
            return f"{value:.{digits}g}"
        return "not estimated" if value is None else str(value)

    width = max(map(len, entries))
    return "\n".join(
        f"{key.replace('_', ' '):{width}}  {show(key, value)}" for key, value in entries.items()
    )
