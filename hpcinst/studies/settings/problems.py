"""From settings to the physical problem."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.problem import forcing, observables
from hpcinst.problem.dynamics import Dynamics, taylor_green
from hpcinst.problem.equation import Equation
from hpcinst.problem.equations import EQUATIONS, rotating
from hpcinst.problem.linear import WIDEST_FORCING
from hpcinst.problem.objective import FinalValues
from hpcinst.problem.observables import Observable
from hpcinst.problem.probes import Probe
from hpcinst.problem.problem import Problem
from hpcinst.problem.scales import fits_single_precision
from hpcinst.spectral.decomposition import highest_wavenumber
from hpcinst.spectral.sampled import Sampled
from hpcinst.storage.initial import InitialField, Reading
from hpcinst.studies.settings.declared import EQUATION_DEFAULTS, Settings

_SAMPLE_READINGS = (0.3, -1.1, 0.7, 0.9, 0.5, -0.2, -0.4, 1.3, -0.8)


def problem_of(settings: Settings) -> Problem:
    objective = FinalValues([observable_of(entry, settings) for entry in settings.observable])
    dynamics = Dynamics(
        equation_of(settings), settings.box, settings.duration, _initial_field(settings)
    )
    problem = Problem(dynamics, forcing_of(settings), objective)
    if "single" in (settings.precision, settings.wire) and not fits_single_precision(problem):
        raise InputError(
            "precision: in these units the fields leave the range of single precision; "
            "use double, or units in which the box and the duration are nearer to 1"
        )
    return problem


def forcing_of(settings: Settings) -> forcing.WhiteForcing:
    length = settings.correlation_length
    if table := spectrum_table(settings):
        spectrum, peak = forcing.tabulated(table, 2 * math.pi / settings.box), max(table[1:] or [0])
    else:
        spectrum, peak = forcing.mexican_hat(length), forcing.hat_peak(length)
    return forcing.WhiteForcing(spectrum, settings.box, peak)


def equation_of(settings: Settings) -> Equation:
    equation = settings.equation
    if isinstance(equation, str):
        own = {name: getattr(settings, name) for name in EQUATION_DEFAULTS.get(equation, ())}
        equation = EQUATIONS[equation](settings.viscosity, **own)
    return rotating(equation, settings.rotation)


def initial_source(settings: Settings) -> InitialField:
    s, others = settings, {f.name: f.vector for f in equation_of(settings).fields[1:]}
    reading = Reading(s.box, s.initial_time, s.initial_axes, s.initial_end_points)
    return InitialField(s.initial, reading, others)


def finest_k_max(settings: Settings) -> int:
    return highest_wavenumber(settings.n) if settings.n else WIDEST_FORCING


def has_own_field(settings: Settings) -> bool:
    return not isinstance(settings.initial, str) or settings.initial not in ("rest", "taylor-green")


def _initial_field(settings: Settings) -> Sampled | None:
    if not has_own_field(settings):
        periods = round(settings.box / (2 * math.pi))
        if settings.initial != "rest" and not math.isclose(
            settings.box, 2 * math.pi * periods, rel_tol=1e-6
        ):
            raise InputError(
                "initial: taylor-green has a period of 2 pi; give a --box like 4pi, or a file"
            )
        return None if settings.initial == "rest" else taylor_green(periods)
    source = initial_source(settings)
    source.check_reading()
    return Sampled(source.size, source.plane, source.origins)


def sample_reading(observable: Observable) -> np.ndarray:
    return np.resize(_SAMPLE_READINGS, np.shape(observable.probes))


def observable_of(entry: Any, settings: Settings) -> Observable:
    if isinstance(entry, str):
        return observables.named(
            entry, settings.radius or 0.0, settings.viscosity, settings.size or 1.0
        )
    given = {
        name: getattr(entry, name) for name in ("name", "radius", "probes") if hasattr(entry, name)
    }
    own = Observable(entry.value, entry.derivative, **given)
    if not np.ndim(own.probes) or not all(isinstance(p, Probe) for p in np.ravel(own.probes)):
        raise InputError("observable: its probes must be a list of hpcinst.Probe")
    reading = sample_reading(own)
    if np.shape(own.value(reading)) != () or np.shape(own.derivative(reading)) != reading.shape:
        raise InputError(
            "observable: value(G) must give a number, and derivative(G) a "
            f"{' x '.join(map(str, reading.shape))} array"
        )
    return replace(own, radius=own.radius or settings.radius or 0.0)


def spectrum_table(settings: Settings) -> tuple[float, ...] | None:
    """A user's spectrum as its values at k^2 = 0, 1, 2, ..., which a file can hold."""
    if not callable(settings.spectrum):
        return None if settings.spectrum is None else tuple(settings.spectrum)
    k = 2 * math.pi / settings.box * np.sqrt(np.arange(1, 3 * finest_k_max(settings) ** 2 + 1))
    values = np.array([settings.spectrum(one) for one in k], float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("spectrum: c(k) must be finite and not negative; check the function")
    forced = values > forcing.threshold_for(values.max())
    return (0.0, *np.trim_zeros(values * forced, "b").tolist())
