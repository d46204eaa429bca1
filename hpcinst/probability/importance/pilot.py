"""Trial runs before the samples. They choose the time steps, and find a typical weight.

Steps of length h bias the logarithm of the probability by about

    bias = -2 (mean(d) + var(d) / 2 - (S_h - S_h/2) / eps),      d = (O_h/2 - O_h) slope / eps.

O_h and O_h/2 are the observable under one noise, on those steps and on their halves. S_h and S_h/2
are the instanton's actions there, whose part of the bias is corrected elsewhere. The first two
terms are log E[exp(d)] for a Gaussian d, and the factor 2 extrapolates an error of first order to h
= 0.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from hpcinst.adapt.descent import Attempt
from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError, NumericalError, Remedy
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import lift
from hpcinst.flow.stochastic import noisy_speed
from hpcinst.probability.importance.proposal import Proposal
from hpcinst.probability.importance.sampler import Sampler
from hpcinst.probability.laplace.formulas import RARE_ENOUGH, common_factor
from hpcinst.runs.report import Report
from hpcinst.solver.instanton import Instanton

_PAIRS, _SCOUTS = 24, 64  # Trial runs. Together they cost a twentieth of the default samples.
_COURANT = {"heun": 0.4, "rk4": 0.9}  # h k_max u_rms, of the flow that the noise alone makes.
_MOST_HALVINGS = 3  # After these, the bias is reported as it is.
_TOLERATED_BIAS = 0.05, 0.2  # Of the near and the far end of its interval.
_STANDARD_ERRORS = 2  # Half the width of that interval, which then holds about 95%.
# Keys that keep these draws apart from each other, and from the samples'.
_OF_PAIRS, _OF_SCOUTS, _BETWEEN_ROWS = 0, 3, 7


@dataclass
class Steps:
    """The time steps of the samples, and the bias that they leave."""

    nodes: list[float]
    action: float  # Of the instanton on these steps.
    bias: float  # In the probability's logarithm, beyond that of the action.
    bias_error: float


def lifted(proposal: Proposal, coarse: Mesh, fine: Mesh) -> Proposal:
    """Move a proposal from the steps of a coarse mesh to those of a fine one."""
    matrix = lift(coarse, fine)
    return replace(
        proposal, gaussians=[replace(g, shapes=matrix @ g.shapes) for g in proposal.gaussians]
    )


def choose_steps(
    model: Model, instanton: Instanton, base: Mesh, proposal: Proposal, noise: float
) -> Steps:
    """Cut the instanton's steps until the noise is stable on them and their bias is small."""
    mesh, steps = stable_mesh(model, base, noise), None
    for _ in range(_MOST_HALVINGS + 1):
        with contextlib.suppress(BlowUpError):
            steps = _compare(model, instanton, mesh, lifted(proposal, base, mesh), noise)
            ends = abs(steps.bias) - steps.bias_error, abs(steps.bias) + steps.bias_error
            if all(np.less(ends, _TOLERATED_BIAS)):
                break
        mesh = mesh.halved()
    if steps is None:
        raise NumericalError(
            f"samples blow up at noise {noise:g}, even on {mesh}", Remedy.SOLVE_WITH_MORE_STEPS
        )
    return steps


def typical_weight(sampler: Sampler, target: float, report: Report) -> float:
    """Guess the logarithm of the samples' mean weight, from the weights that trial draws promise.

    The largest is cut down to the next, so that one outlier does not decide.
    """
    promises = []
    for index in range(_SCOUTS):
        with contextlib.suppress(BlowUpError):
            drawn = sampler.mixture.draw(0, _OF_SCOUTS, index)
            promises.append(sampler.scout(*drawn, target).promise)
        report.progress((index + 1) / _SCOUTS, f"trial {index + 1} of {_SCOUTS}")
    return float(scipy.special.logsumexp(np.minimum(promises, sorted(promises)[-2]), b=1 / _SCOUTS))


def stable_mesh(model: Model, mesh: Mesh, noise: float) -> Mesh:
    """Cut each step that is too long for the speed of the flow that the noise alone makes."""
    rate = model.problem.unit * noisy_speed(model.problem, mesh.k_maxes[-1], noise)
    pieces = np.diff(mesh.nodes) * mesh.k_maxes * rate / _COURANT[mesh.scheme.name]
    cuts = (
        np.linspace(start, stop, math.ceil(count) + 1)[1:-1]
        for start, stop, count in zip(mesh.nodes, mesh.nodes[1:], pieces, strict=False)
    )
    return mesh.with_nodes(np.concatenate(list(cuts)))


def _compare(
    model: Model, instanton: Instanton, mesh: Mesh, proposal: Proposal, noise: float
) -> Steps:
    """Measure the bias of these steps, from the same noises on steps of half the length."""
    finer = mesh.halved()
    actions = [instanton.descend(model, each, Attempt()).state.action for each in (mesh, finer)]
    model.context.report.stage(f"{mesh}: the bias of the steps")
    coarse = Sampler(model, mesh, proposal, noise, float(instanton.slope[0]))
    fine = Sampler(model, finer, lifted(proposal, mesh, finer), noise, float(instanton.slope[0]))
    here, there, values = coarse.flow.space, fine.flow.space, []
    matrix, rare = lift(mesh, finer), instanton.action >= RARE_ENOUGH * noise
    for pair in range(_PAIRS):
        drawn = coarse.mixture.draw(0, _OF_PAIRS, pair)[0]
        rest = there.random_on_host(0, pair, _BETWEEN_ROWS)
        # The finer steps see the same noise, and more of it between the rows.
        shared = -matrix[there.own].T @ rest
        shared[here.own] += drawn
        same = rest + matrix[there.own] @ here.group.sum(shared)
        runs = (coarse, coarse.final_state(drawn)), (fine, fine.final_state(same))
        # A rare event is the peak of its field. A common one is not, and stays at the origin.
        values.append([s.peak(state)[0] if rare else s.at_origin(state) for s, state in runs])
        model.context.report.progress((pair + 1) / _PAIRS, f"{pair + 1} of {_PAIRS} pairs")
    before, after = np.transpose(values)
    # The tail over the density, in decay lengths. No tail falls faster than the values spread.
    fall = 1.0 if rare else max(common_factor(instanton.action / noise), before.std())
    changes, of_action = (after - before) / fall, (actions[0] - actions[1]) / (noise * fall)
    change = np.mean(changes) + np.var(changes, ddof=1) / 2 - of_action
    error = _STANDARD_ERRORS * np.std(changes, ddof=1) / _PAIRS**0.5
    # Noise makes any scheme's error of first order, so halving takes half of it away.
    return Steps(list(mesh.nodes), actions[0], float(-2 * change), float(2 * error))
