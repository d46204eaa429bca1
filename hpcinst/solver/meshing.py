"""Choosing steps and grids: at first from the linear limit, and then from a survey."""

import functools
import math

import numpy as np

from hpcinst.flow.linear import forced_frequency, forced_reach, memory_time, slowest_decay
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.physics import Physics
from hpcinst.flow.schemes import RK4
from hpcinst.solver.survey import Survey
from hpcinst.spectral.lines import points_for

_LINEAR_HORIZON = 25  # Memory times, before which a first mesh has no forcing.
_SHARES = {"time": 0.45, "space": 0.5, "earlier": 0.03}  # Of the error that is aimed for.
_MOST_GROWTH, _MOST_STEP_GROWTH, _LEAST_STEP_GROWTH = 1.8, 4.0, 0.6
_LEAST_TOP = 2
_SPEED_MARGIN = 1.15


def first_mesh(physics: Physics, nonlinearity: float) -> Mesh:
    """Good to about a percent, if the `nonlinearity` is a few at most."""
    memory, start, rate = memory_time(physics), physics.duration, slowest_decay(physics)
    if physics.initial is None:
        start = min(start, _LINEAR_HORIZON * memory)
    waves = forced_frequency(physics)
    sharp, before = max(1.0, nonlinearity / 2), [0.0]
    while before[-1] < start:
        step = min(0.3 * memory / sharp + 0.45 * before[-1], start / 4, 2 / (waves + 1e-30))
        before.append(
            before[-1]
            + (min(step, 1 / rate) if before[-1] < _LINEAR_HORIZON * memory and rate else step)
        )
    nodes = -np.array(before[::-1]) * (start / before[-1]) + 0.0
    nodes[0] = -start
    growth = 0.75 * math.sqrt(nonlinearity / 2.5) * np.exp(nodes[1:] / (2 * memory))
    return _mesh(nodes, np.ceil(forced_reach(physics) * (1 + growth)))


def next_mesh(physics: Physics, survey: Survey, aim: float) -> Mesh:
    """The cheapest on which the survey expects this absolute error, with stable steps."""
    nodes, spans = np.array(survey.mesh.nodes), np.diff(survey.mesh.nodes)
    tops, order = _tops(survey, _SHARES["space"] * aim), survey.mesh.scheme.order
    errors = np.nan_to_num(np.abs(survey.steps), nan=abs(survey.action), posinf=abs(survey.action))
    errors *= _uncancelled(survey.steps.sum(), errors.sum())
    # An error that passes through zero says nothing of its step.
    errors = np.maximum(
        errors,
        0.3
        * np.minimum(np.r_[errors[1:], np.inf], np.r_[np.inf, errors[:-1]]).clip(max=errors.max()),
    )
    # The least work at a given sum of errors[i] / counts[i]^order.
    counts = (errors / (tops + 3.0) ** 3 + 1e-300) ** (1 / (order + 1))
    counts *= (np.sum(errors / counts**order) / (_SHARES["time"] * aim)) ** (1 / order)
    counts = np.clip(counts, _LEAST_STEP_GROWTH, _MOST_STEP_GROWTH)
    speeds = _SPEED_MARGIN * np.maximum(survey.speeds, np.r_[survey.speeds[1:], 0.0])
    frequency, unit = functools.cache(physics.equation.structure.frequency), physics.forcing.unit
    speeds += [frequency(unit * top) / (unit * top) for top in tops]
    counts = np.maximum(counts, spans * frequency(unit) / 2)
    counts = np.maximum(counts, spans / _stable_steps(physics, tops, speeds))
    edges = np.r_[0.0, np.cumsum(counts)]
    new = np.interp(np.linspace(0, edges[-1], math.ceil(edges[-1]) + 1), edges, nodes)
    # A step takes the grid of the old one in which most of it has passed.
    tops = tops[np.searchsorted(nodes, new[1:] - np.diff(new) / 4) - 1]

    if survey.earlier > _SHARES["earlier"] * aim:
        rate = slowest_decay(physics)
        further = math.log(survey.earlier / (_SHARES["earlier"] * aim)) / (2 * rate) + 0.2 / rate
        start = max(-physics.duration, new[0] - further)
        count = math.ceil((new[0] - start) / min(1 / rate, 2 * (new[1] - new[0]) + 0.2 / rate))
        new, tops = (
            np.r_[np.linspace(start, new[0], count + 1)[:-1], new],
            np.r_[[tops[0]] * count, tops],
        )
    return _mesh(new, tops)


def sharpened(mesh: Mesh, factor: float) -> Mesh:
    """For an event that is stronger by this factor, and so faster and thinner."""
    growth = factor**0.6
    places = np.linspace(0, mesh.nt, math.ceil(growth * mesh.nt) + 1)
    tops = np.array(mesh.tops)[np.ceil(places[1:] - 1e-9).astype(int) - 1]
    return _mesh(np.interp(places, range(mesh.nt + 1), mesh.nodes), np.ceil(growth * tops))


def _tops(survey: Survey, allowed: float) -> np.ndarray:
    """The least work at a given sum of the steps' errors."""
    old = np.array(survey.mesh.tops)
    limits = np.ceil(_MOST_GROWTH * old + 2).astype(int)
    options = np.arange(limits[-1] + 1)
    tails = np.nan_to_num([survey.tail(step, len(options)) for step in range(len(old))], nan=1e100)
    steps = np.arange(len(old))
    tails *= _uncancelled(survey.space_error, tails[steps, old].sum())
    usable = (options >= np.maximum(_LEAST_TOP, 0.6 * old)[:, None]) & (options <= limits[:, None])
    work = np.where(usable, [points_for(int(top)) ** 2 * (top + 3.0) for top in options], np.inf)
    for price in np.geomspace(10, 1e-12, 150) * allowed / 1e3:
        tops = np.maximum.accumulate(np.argmin(tails + price * work, axis=1))
        if tails[steps, tops].sum() <= allowed:
            break
    return np.asarray(tops)


def _uncancelled(net: float, gross: float) -> float:
    """The share of a sum of sizes that is expected to be left, once their signs have cancelled."""
    return float(np.clip(np.nan_to_num(abs(net) / gross if gross else 1.0, nan=1.0), 0.3, 1.0))


def _stable_steps(physics: Physics, tops: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """The longest in which diffusion makes up for what RK4 gains on any carried wave."""
    k = physics.forcing.unit * tops[:, None, None] * np.linspace(0.4, 1.3, 10)[:, None]
    phases = np.geomspace(2.8, 30, 60)
    lengths = phases / (k[:, -1:] * np.maximum(speeds, 1e-30)[:, None, None])
    turns = 1j * phases * k / k[:, -1:]
    gains = np.log(np.abs(1 + turns + turns**2 / 2 + turns**3 / 6 + turns**4 / 24))
    diffusivity = min(field.diffusivity for field in physics.equation.fields)
    stable = np.cumprod(np.all(gains <= diffusivity * k**2 * lengths, axis=1), axis=1)
    return np.asarray(lengths[np.arange(len(tops)), 0, np.maximum(stable.sum(axis=1) - 1, 0)])


def _mesh(nodes: np.ndarray, tops: np.ndarray) -> Mesh:
    return Mesh(tuple(nodes.tolist()), tuple(3 * int(top) + 1 for top in tops), RK4)
