"""From settings to the physical problem, and to the record that identifies it in files."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow import fields, forcing, observables
from hpcinst.flow.observables import Observable
from hpcinst.flow.problem import Physics
from hpcinst.spectral.decomposition import highest_wavenumber
from hpcinst.storage.files import as_json
from hpcinst.storage.initial import InitialField
from hpcinst.storage.result import RESULT_FILE
from hpcinst.storage.settings import DECLARED, Settings, names_for

_TAYLOR_GREEN_POINTS = 4
_SAMPLE_GRADIENT = np.array([[0.3, -1.1, 0.7], [0.9, 0.5, -0.2], [-0.4, 1.3, -0.8]])


def physics_of(settings: Settings) -> Physics:
    initial: Any = None
    if not isinstance(settings.initial, str) or settings.initial not in ("rest", "taylor-green"):
        source = InitialField(settings)
        source.check_reading()
        initial = source.size, source.plane, source.origins
    elif settings.initial == "taylor-green":
        initial = _TAYLOR_GREEN_POINTS, lambda x: fields.taylor_green_plane(_TAYLOR_GREEN_POINTS, x)
    table = _spectrum_table(settings)
    return Physics(
        observables=[_observable(entry, settings) for entry in settings.observable],
        spectrum=forcing.tabulated(table)
        if table
        else forcing.mexican_hat(settings.correlation_length),
        viscosity=settings.viscosity,
        duration=settings.duration,
        stretch=settings.stretch,
        initial=initial,
    )


def _observable(entry: Any, settings: Settings) -> Observable:
    if isinstance(entry, str):
        return observables.named(entry, settings.radius or 0.0, settings.viscosity)
    value, derivative = entry.value(_SAMPLE_GRADIENT), entry.derivative(_SAMPLE_GRADIENT)
    if np.shape(value) != () or np.shape(derivative) != (3, 3):
        raise InputError("observable: value(G) must give a number, and derivative(G) a 3 x 3 array")
    radius = getattr(entry, "radius", 0.0) or settings.radius or 0.0
    return Observable(entry.value, entry.derivative, getattr(entry, "name", "custom"), radius)


def _spectrum_table(settings: Settings) -> tuple[float, ...] | None:
    """A user's spectrum as its values at k^2 = 0, 1, 2, ..., which a file can hold."""
    if not callable(settings.spectrum):
        return None if settings.spectrum is None else tuple(settings.spectrum)
    k = np.sqrt(np.arange(1, 3 * highest_wavenumber(settings.n) ** 2 + 1))
    values = np.array([settings.spectrum(one) for one in k], float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("spectrum: c(k) must be finite and not negative; check the function")
    return (0.0, *np.trim_zeros(values * (values > forcing.THRESHOLD), "b").tolist())


def _observable_record(entry: Any, settings: Settings) -> str:
    if isinstance(entry, str):
        return entry
    own = _observable(entry, settings)
    values = [f"{own.value(scale * _SAMPLE_GRADIENT):.9g}" for scale in (1, -30)]
    digest = hashlib.sha256(f"{values} {own.radius}".encode()).hexdigest()
    return f"{own.name} (your own, {digest[:8]})"


def record_of(settings: Settings) -> dict[str, Any]:
    """The settings as JSON. Fields and functions are identified by their content."""
    record = {name: getattr(settings, name) for name in ("command", *names_for(settings.command))}
    if "observable" in record:
        record["observable"] = [
            _observable_record(entry, settings) for entry in settings.observable
        ]
    if "spectrum" in record:
        record["spectrum"] = _spectrum_table(settings)
    if not isinstance(settings.initial, str) or settings.initial not in ("rest", "taylor-green"):
        record["initial"] = InitialField(settings).record()
    return dict(as_json(record))


def settings_from(record: Mapping[str, Any], folder: Path, request: Settings) -> Settings:
    """The physics of a saved result, with the rest of the settings from a new request."""
    saved: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in record.items()
        if name in DECLARED and name not in ("observable", "noise", "seed")
        if DECLARED[name].metadata["fixed"] or name == "tol"
    }
    if saved.get("initial", "").startswith("field "):
        saved["initial"] = f"{folder / RESULT_FILE}:initial_velocity"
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
