"""Trial runs that choose the scout's mesh, and find a typical promise.

The same noises run on the samples' mesh and on coarser ones. A scout is off by a mean, which is
added back, and by a scatter delta in decay lengths. That scatter multiplies the weights' mean
square by about exp(delta^2), so the cheapest mesh with a small delta is taken.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.flow.controls import match_rows
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import Bridge, lift
from hpcinst.probability.importance.event import Event
from hpcinst.probability.importance.proposal import Proposal
from hpcinst.probability.importance.scout import Scout, Scouting, mixture_on
from hpcinst.probability.importance.simulator import Simulator
from hpcinst.probability.importance.steps import stable_mesh
from hpcinst.runs.report import Report

_COMPARED, _PROMISES = 16, 256  # Trial runs. They cost a few percent of the default samples.
_LARGEST_SCATTER = 0.7  # It costs a factor of 1.6 in the last simulations, which are few.
_SLACKS = 2.0, 1.0  # Of the Courant number. A scout that is unstable only halves its steps.
_GROWTH = 1.2  # Of k_max, from one grid that is tried to the next.
_OF_COMPARED, _OF_PROMISES = (0, 4), (0, 3)  # Keys that keep these draws apart from all others.


def choose_scout(
    model: Model, base: Mesh, mesh: Mesh, proposal: Proposal, noise: float, event: Event
) -> Scouting:
    """Find the cheapest mesh that foretells the samples' `mesh` well."""
    model.context.report.stage(f"{mesh}: choosing a scout")
    exact, mixture = Simulator(model, mesh, noise, event), mixture_on(model, base, proposal, mesh)
    widened, axes = (
        Bridge(mesh, mixture.layout, mesh, exact.layout),
        exact.window(proposal.spacing, rough=True).axes,
    )
    trials = []
    for index in range(_COMPARED):
        generator = np.random.default_rng([*_OF_COMPARED, index])
        drawn = mixture.draw(generator, centred=True)
        try:
            excess = exact.run_stably(widened(drawn, generator), axes).excess
        except BlowUpError:
            continue
        peak = np.argmax(event.widths @ excess)
        trials.append((drawn, peak, excess[:, peak]))
    for each in _candidates(model, base, mesh, proposal, noise):
        rough, matrix = Simulator(model, each, noise, event), lift(each, mesh).T
        columns = match_rows(rough.layout.labels, mixture.layout.labels)
        try:
            errors = [
                excess - rough.run_stably(matrix @ drawn[:, columns], axes).excess[:, peak]
                for drawn, peak, excess in trials
            ]
        except BlowUpError:
            continue
        scatter = np.linalg.norm(np.std(errors, axis=0, ddof=1) / event.depths)
        if model.context.group.broadcast(scatter < _LARGEST_SCATTER):
            return Scouting(each, model.context.group.broadcast(np.mean(errors, axis=0).tolist()))
    return Scouting(proposal.steered(mesh), [0.0] * len(event.targets))


def typical_promise(scout: Scout, report: Report) -> float:
    """Guess the logarithm of the mean promise.

    The largest is cut down to the next, so that one outlier does not decide.
    """
    report.stage(f"{scout.simulator.mesh}: a typical weight")
    promises = []
    for index in range(_PROMISES):
        promises.append(scout.draw(np.random.default_rng([*_OF_PROMISES, index])).promise)
        report.progress((index + 1) / _PROMISES, f"trial {index + 1} of {_PROMISES}")
    total = np.logaddexp.reduce(np.minimum(promises, sorted(promises)[-2]))
    return float(total - math.log(_PROMISES))


def _shrunk(mesh: Mesh, k_max: int) -> Mesh:
    """Shrink all grids of a mesh alike, so that the last has this k_max."""
    ratio = k_max / mesh.k_maxes[-1]
    return replace(mesh, sizes=tuple(3 * max(round(ratio * k), 1) + 1 for k in mesh.k_maxes))


def _candidates(
    model: Model, base: Mesh, mesh: Mesh, proposal: Proposal, noise: float
) -> list[Mesh]:
    """List coarser meshes by their cost, from grids that just hold the steered waves."""
    k_maxes = [int(proposal.labels[:, :3].max())]
    while k_maxes[-1] < base.k_maxes[-1]:
        k_maxes.append(min(math.ceil(_GROWTH * k_maxes[-1]), base.k_maxes[-1]))
    meshes = [
        stable_mesh(model, _shrunk(base, k_max), noise, slack)
        for k_max, slack in itertools.product(k_maxes, _SLACKS)
    ]
    meshes += [_shrunk(mesh, k_max) for k_max in k_maxes]
    ordered = sorted(
        dict.fromkeys(meshes), key=lambda each: sum((k + 1) ** 3 for k in each.k_maxes)
    )
    return [proposal.steered(each) for each in ordered]
