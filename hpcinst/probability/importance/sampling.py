"""Importance sampling at one noise level: its preparation, and one sample's part of the sums.

The tail probability is the mean of 1[O beyond a] p / q over noises that are drawn from a proposal
q, where p is their true density. It has no bias for any q, and little scatter if q is the law of
those noises that make the event. `steering.py` builds q from the instanton.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.flow.mesh import Mesh
from hpcinst.probability.importance.pilot import Steps, choose_steps, lifted, typical_weight
from hpcinst.probability.importance.proposal import Proposal
from hpcinst.probability.importance.sampler import Sampler
from hpcinst.probability.importance.steering import Steering, steer
from hpcinst.probability.importance.weights import Tally, bin_weights
from hpcinst.probability.laplace.formulas import RARE_ENOUGH
from hpcinst.probability.laplace.meshes import coarsest_good_mesh
from hpcinst.solver.instanton import Instanton
from hpcinst.spectral.shifts import moved_sum

AVERAGED_K_MAX = 21  # The average of the events keeps the modes of a 64^3 grid.
_LARGEST_LOGARITHM = 300.0  # Of a weight, so that its square does not overflow.


@dataclass
class Sampling:
    """All that has been done at one noise. A run saves it, and goes on from it."""

    steering: Steering = field(default_factory=Steering)
    proposal: Proposal | None = None
    steps: Steps | None = None
    typical: float | None = None  # The logarithm of a weight.
    tallies: dict[str, Tally] = field(default_factory=dict)  # By seed and first sample.
    components: dict[str, list[int]] = field(default_factory=dict)  # Of each field.
    width: float = 1.0  # Of a bin, in decay lengths. Below 1, the samples are plain draws.


def bin_width(exponent: float) -> float:
    """Choose a bin's width in decay lengths, for this `exponent` S / eps.

    A decay length grows without bound against the standard deviation as the exponent falls. So a
    common event takes the same share of a standard deviation as the least rare one does.
    """
    return min(1.0, math.sqrt(exponent / RARE_ENOUGH))


def prepare(
    model: Model, instanton: Instanton, rivals: Sequence[Instanton], noise: float, record: Sampling
) -> tuple[Mesh, Proposal]:
    """Do what the record lacks. Returns the samples' mesh, and the proposal on it."""
    base = coarsest_good_mesh(model, instanton)
    if record.proposal is None:
        record.proposal = steer(model, instanton, rivals, base, noise, record.steering)
        record.steering = Steering()
    if record.steps is None:
        record.steps = choose_steps(model, instanton, base, record.proposal, noise)
        record.width = bin_width(instanton.action / noise)
        record.components = {k: list(v) for k, v in model.problem.equation.components.items()}
    mesh = base.with_nodes(record.steps.nodes)
    proposal = lifted(record.proposal, base, mesh)
    if record.typical is None and record.width == 1:
        model.context.report.stage(f"{mesh}: a typical weight")
        sampler = Sampler(model, mesh, proposal, noise, float(instanton.slope[0]))
        record.typical = typical_weight(sampler, float(instanton.target[0]), model.context.report)
    return mesh, proposal


def one_sample(
    sampler: Sampler, record: Sampling, target: float, noise: float, seed: int, number: int
) -> Tally:
    """Take the sample with this seed and number. One that blows up counts as no event."""
    assert record.steps
    before, unit = sampler.simulations, record.steps.action / noise
    empty = Tally([[seed, number, number + 1]], np.zeros((1, *Tally().weights.shape[1:])))
    one = replace(empty, weights=empty.weights.copy())
    if record.typical is None:
        members = sampler.take_plain(target, seed, 1, number)
    else:
        members = sampler.take(target, record.typical, seed, 1, number)
    try:
        for excess, log_weights, flow in members:
            weights = np.exp(np.minimum(log_weights + unit, _LARGEST_LOGARITHM))
            one.weights[0] += bin_weights(excess, weights, record.width)
            if (beyond := weights * (excess >= 0)).any():
                one.spectral_tails += beyond.sum() * flow.face_shares()[-1]
                event = moved_sum(flow, beyond, sampler.places).low_modes(AVERAGED_K_MAX)
                one.events = event + (0.0 if one.events is None else one.events)
    except BlowUpError:
        one = replace(empty, blown_up=1)
    return replace(one, simulations=sampler.simulations - before)
