"""What makes two runs the same: the record of their settings, and the way back from it."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow.probes import VELOCITY_GRADIENT
from hpcinst.runs.physics import (
    equation_of,
    has_own_field,
    initial_source,
    observable_of,
    sample_reading,
    spectrum_table,
)
from hpcinst.storage.files import as_json
from hpcinst.storage.result import RESULT_FILE
from hpcinst.storage.settings import DECLARED, Settings, flag, names_for


def _observable_record(entry: Any, settings: Settings) -> str:
    if isinstance(entry, str):
        return entry
    own = observable_of(entry, settings)
    values = [f"{own.value(scale * sample_reading(own)):.9g}" for scale in (1, -30)]
    if own.probes is not VELOCITY_GRADIENT:
        equation = equation_of(settings)
        waves = equation.structure.random_waves(2)
        values += [f"{p.on_plane_waves(equation, *waves).sum():.9g}" for p in np.ravel(own.probes)]
    digest = hashlib.sha256(f"{values} {own.radius}".encode()).hexdigest()
    return f"{own.name} (your own, {digest[:8]})"


def _equation_record(equation: Any) -> str:
    if isinstance(equation, str):
        return equation
    digest = hashlib.sha256(f"{equation.fields} {sorted(equation.structure.terms)}".encode())
    return f"{equation.name} (your own, {digest.hexdigest()[:8]})"


def record_of(settings: Settings) -> dict[str, Any]:
    """The settings as JSON. Fields and functions are identified by their content."""
    record = {name: getattr(settings, name) for name in ("command", *names_for(settings.command))}
    if "observable" in record:
        record["observable"] = [
            _observable_record(entry, settings) for entry in settings.observable
        ]
    if "equation" in record:
        record["equation"] = _equation_record(settings.equation)
    if settings.max_error:
        record |= dict.fromkeys(("n", "nt", "scheme"))  # They are chosen, and in the summary.
    if math.isinf(settings.duration):
        record["duration"] = "inf"  # JSON has no such number.
    if "spectrum" in record:
        record["spectrum"] = spectrum_table(settings)
    if has_own_field(settings):
        record["initial"] = initial_source(settings).record()
    return dict(as_json(record))


def settings_from(record: Mapping[str, Any], folder: Path, request: Settings) -> Settings:
    """The physics of a saved result, with the rest of the settings from a new request."""
    saved: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in record.items()
        if name in DECLARED and name not in ("observable", "noise", "seed")
        if DECLARED[name].metadata["fixed"] or name in ("tol", "max_error")
    }
    saved["duration"] = float(saved["duration"])
    if saved.get("max_error"):
        saved |= {"n": 0, "nt": 0, "scheme": "rk4"}
    if saved.get("initial", "").startswith("field "):
        saved |= {"initial": f"{folder / RESULT_FILE}:initial_velocity", "initial_time": None}
    if "(" in saved["equation"] or request.equation != "navier-stokes":
        if _equation_record(request.equation) != saved["equation"]:
            raise InputError(
                f"equation: {folder} was computed for {saved['equation']}; "
                "pass that one, as equation= if it is your own"
            )
        saved["equation"] = request.equation
    settings = replace(request, **saved, out=str(folder))
    if request.observable:
        if [_observable_record(entry, settings) for entry in request.observable] != record[
            "observable"
        ]:
            raise InputError(
                f"observable: {folder} was computed for {record['observable']}; pass that one"
            )
        return settings
    if any("(" in name for name in record["observable"]):
        raise InputError(
            f"observable: {folder} has one of your own; pass it again, from Python, as observable="
        )
    return replace(settings, observable=tuple(record["observable"]))


def differing_settings(
    saved: Mapping[str, Any], wanted: Mapping[str, Any], ignored: tuple[str, ...] = ()
) -> list[str]:
    names = ["command", *(name for name, entry in DECLARED.items() if entry.metadata["fixed"])]
    if wanted["command"] != "dns":
        ignored = (*ignored, "noise")  # A stored determinant serves every noise level.
    if wanted["command"] == "sample":
        ignored = (*ignored, "seed", "first_sample")  # Each pair has a tally of its own.
    if saved.get("command") != wanted["command"]:
        names = ["command"]

    def identity(record: Mapping[str, Any], name: str) -> Any:
        """A field is the same wherever its file lies."""
        return record[name].partition(" from ")[0] if name == "initial" else record[name]

    def short(value: Any) -> str:
        return str(value[0] if isinstance(value, list) and len(value) == 1 else value)[:60]

    return [
        f"{flag(name)} is {short(saved[name])} there and {short(wanted[name])} here"
        for name in names
        if name not in ignored
        and name in wanted
        and identity(saved, name) != identity(wanted, name)
    ]
