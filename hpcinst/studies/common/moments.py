"""Moments in a summary and in tables, for `distribution` and `dns`."""

from collections.abc import Mapping, Sequence
from typing import Any

from hpcinst.probability.moments import HIGHEST, Interval, Moments, local_exponents
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.storage.files import write_csv
from hpcinst.studies.common.run import Run

_ENDS = "low", "high", "normalised", "normalised_low", "normalised_high"
_OF_MOMENTS = "observable", "noise", "taylor_reynolds", "order", "moment", *_ENDS
_OF_EXPONENTS = "observable", "from_noise", "to_noise", "order", "exponent", *_ENDS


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
        write_csv(run.folder / "moments.csv", _OF_MOMENTS, moments)
        write_csv(run.folder / "exponents.csv", _OF_EXPONENTS, exponents)

    run.group.on_root(write)
    return exponents
