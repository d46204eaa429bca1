"""Trial runs before the samples: the steps to take, their bias, and a typical weight."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from hpcinst.adapt.descent import Attempt
from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError, NumericalError, Remedy
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.stochastic import noisy_speed
from hpcinst.probability.importance.proposal import Proposal, lift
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
    nodes: list[float]
    action: float  # Of the instanton on these steps.
    bias: float  # In the probability's logarithm, beyond that of the action.
    bias_error: float


def lifted(proposal: Proposal, coarse: Mesh, fine: Mesh) -> Proposal:
    matrix = lift(coarse, fine)
    return replace(
        proposal, gaussians=[replace(g, shapes=matrix @ g.shapes) for g in proposal.gaussians]
    )


def choose_steps(
    model: Model, instanton: Instanton, base: Mesh, proposal: Proposal, noise: float
) -> Steps:
    """Those of the instanton, cut until the noise is stable on them and biased little."""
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
    """The logarithm of the mean promise, with the largest cut down to the next."""
    promises = []
    for index in range(_SCOUTS):
        with contextlib.suppress(BlowUpError):
            drawn = sampler.mixture.draw(0, _OF_SCOUTS, index)
            promises.append(sampler.scout(*drawn, target).promise)
        report.progress((index + 1) / _SCOUTS, f"trial {index + 1} of {_SCOUTS}")
    return float(scipy.special.logsumexp(np.minimum(promises, sorted(promises)[-2]), b=1 / _SCOUTS))


def stable_mesh(model: Model, mesh: Mesh, noise: float) -> Mesh:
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
    """The bias comes from the same noise on steps of half the length."""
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
