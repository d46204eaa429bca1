"""Trial runs that choose the scout's mesh, and find a typical promise.

The same noises run on the samples' mesh and on coarser ones. A scout is off by a mean, which is
added back, and by a scatter delta in decay lengths. That scatter multiplies the weights' mean
square by about exp(delta^2), so the cheapest mesh with a small delta is taken.
"""

import math
from dataclasses import replace

import numpy as np

from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.flow.controls import match_rows
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import Bridge, lift
from hpcinst.probability.importance.event import Event
from hpcinst.probability.importance.meshes import scout_meshes
from hpcinst.probability.importance.proposal import Proposal, mixture_on
from hpcinst.probability.importance.scout import Scout, Scouting
from hpcinst.probability.importance.simulator import Simulator
from hpcinst.runs.report import Report

_COMPARED, _PROMISES = 16, 256  # Trial runs. They cost a few percent of the default samples.
_LARGEST_SCATTER = 0.7  # It costs a factor of 1.6 in the last simulations, which are few.
_OF_COMPARED, _OF_PROMISES = (0, 4), (0, 3)  # Keys that keep these draws apart from all others.


def choose_scout(
    model: Model, base: Mesh, mesh: Mesh, proposal: Proposal, noise: float, event: Event
) -> Scouting:
    """Find the cheapest mesh that foretells the samples' `mesh` well."""
    model.context.report.stage(f"{mesh}: choosing a scout")
    exact, mixture = Simulator(model, mesh, noise, event), mixture_on(model, base, proposal, mesh)
    widened = Bridge(mesh, mixture.layout, mesh, exact.layout)
    axes = exact.window(proposal.spacing, rough=True).axes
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
    for each in scout_meshes(model, base, mesh, proposal, noise):
        rough, matrix = Simulator(model, each, noise, event, scouting=True), lift(each, mesh).T
        columns = match_rows(rough.layout.labels, mixture.layout.labels)
        try:
            errors = [
                excess - rough.run_stably(matrix @ drawn[:, columns], axes).excess[:, peak]
                for drawn, peak, excess in trials
            ]
        except BlowUpError:
            continue
        scatter = np.linalg.norm(np.std(errors, axis=0, ddof=1) / event.depths)
        # Rounded, so that single precision leaves no trace of the ranks in the samples.
        offsets = [round(float(mean), 1) for mean in np.mean(errors, axis=0)]
        scatter, offsets = model.context.group.broadcast((scatter, offsets))
        if scatter < _LARGEST_SCATTER:
            return Scouting(each, offsets)
    return Scouting(replace(proposal.steered(mesh), single=False), [0.0] * len(event.targets))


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
