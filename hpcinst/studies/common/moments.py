"""Moments in a summary and in tables, for `distribution` and `dns`."""

from collections.abc import Mapping, Sequence
from typing import Any

from hpcinst.probability.moments import HIGHEST, Interval, Moments, local_exponents
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.storage.files import read_csv, write_csv
from hpcinst.storage.result import MOMENTS_FILE, Result, folder_of_noise
from hpcinst.studies.common.run import Run

_ENDS = "low", "high", "normalised", "normalised_low", "normalised_high"
_OF_MOMENTS = "observable", "noise", "taylor_reynolds", "order", "moment", *_ENDS
_OF_EXPONENTS = "observable", "from_noise", "to_noise", "order", "exponent", *_ENDS
_OF_A_FOLDER = "format_version", "settings", "warnings"


def moment_entries(moments: Moments) -> dict[str, Any]:
    """`moments` are by order from 0, and None where they are refused."""
    named = {
        "taylor_reynolds": moments.reynolds,
        "skewness": moments.skewness,
        "flatness": moments.flatness,
    }
    raw = [Interval(1.0, 1.0, 1.0), *map(moments.raw.get, range(1, HIGHEST + 1))]
    entries: dict[str, Any] = {}
    for name, each in named.items():
        entries |= {name: each and each.value, f"{name}_interval": each and each[1:]}
    return entries | {
        "highest_moment": max(moments.raw, default=0),
        "moments": [each and each.value for each in raw],
        "moment_intervals": [each and each[1:] for each in raw],
    }


def refusal(moments: Moments, remedy: Remedy) -> list[Notice]:
    if (highest := max(moments.raw, default=0)) == HIGHEST:
        return []
    return [Notice(f"the range does not hold the moments above order {highest}", remedy)]


def write_moments(run: Run, series: Mapping[str, Sequence[Moments]]) -> list[dict[str, Any]]:
    """Write both tables, from each observable's moments at all noises. Returns the exponents."""
    moments, exponents = [], []
    for name, all_noises in series.items():
        for each in all_noises:
            shared = name, each.noise, each.reynolds and each.reynolds.value
            rows = ((*shared, n, *each.raw[n], *each.normalised[n]) for n in each.raw)
            moments += [dict(zip(_OF_MOMENTS, row, strict=True)) for row in rows]
        rows = (
            (name, *e.noises, e.order, *e.raw, *e.normalised) for e in local_exponents(all_noises)
        )
        exponents += [dict(zip(_OF_EXPONENTS, row, strict=True)) for row in rows]

    def write() -> None:
        write_csv(run.folder / MOMENTS_FILE, _OF_MOMENTS, moments)
        if len(run.record["noise"]) > 1:
            write_csv(run.folder / "exponents.csv", _OF_EXPONENTS, exponents)
        else:
            (run.folder / "exponents.csv").unlink(missing_ok=True)

    run.group.on_root(write)
    return exponents


def publish_series(run: Run) -> None:
    """Sum up the ensembles of several noises, which have a folder each."""
    parts = [Result(folder_of_noise(run.folder, noise)) for noise in run.record["noise"]]
    series = {name: [_saved(part, name) for part in parts] for name in parts[0].observables}
    entries = [
        {"noise": part.settings["noise"][0]}
        | {key: value for key, value in part.summary.items() if key not in _OF_A_FOLDER}
        for part in parts
    ]
    last = {key: value for key, value in entries[-1].items() if key != "noise"}
    warnings = [
        f"at noise {e['noise']:g}, {w}"
        for e, p in zip(entries, parts, strict=True)
        for w in p.warnings
    ]
    run.warnings += warnings  # Each has been said.
    whole = {"converged": all(part.converged for part in parts), "noises": entries}
    run.finish(last | whole | {"exponents": write_moments(run, series)})


def _saved(ensemble: Result, name: str) -> Moments:
    rows = [row for row in read_csv(ensemble.folder / MOMENTS_FILE) if row["observable"] == name]
    raw, normalised = (
        {int(row["order"]): Interval(*(row[key] for key in keys)) for row in rows}
        for keys in (_OF_MOMENTS[-6:-3], _OF_MOMENTS[-3:])
    )
    ends = ensemble.taylor_reynolds_interval
    reynolds = Interval(ensemble.taylor_reynolds, *ends) if ends else None
    return Moments(ensemble.settings["noise"][0], reynolds, raw, normalised, None, None)
