"""The mesh of the samples: steps on which the noise is stable, and whose bias is small.

Steps of length h bias the logarithm of the probability by about

    bias = -2 (mean(d) + var(d) / 2 - (S_h - S_h/2) / eps),      d = (O_h/2 - O_h).slope / eps.

O_h and O_h/2 are the observables under one noise, on those steps and on their halves. S_h and S_h/2
are the instanton's actions there, whose part of the bias is corrected elsewhere. The first two
terms are log E[exp(d)] for a Gaussian d, and the factor 2 extrapolates an error of first order to
h = 0. The halves force all waves, so the bias holds that of the waves which the samples leave out.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from hpcinst.adapt.descent import Attempt
from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError, NumericalError, Remedy
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import Bridge
from hpcinst.flow.stochastic import noisy_speed
from hpcinst.probability.importance.event import Event
from hpcinst.probability.importance.proposal import Proposal
from hpcinst.probability.importance.scout import mixture_on
from hpcinst.probability.importance.simulator import Simulator
from hpcinst.probability.laplace.formulas import RARE_ENOUGH, common_factor
from hpcinst.solver.instanton import Instanton

_PAIRS = 24  # Of trial runs.
_COURANT = {"heun": 0.4, "rk4": 0.9}  # h k_max u_rms, of the flow that the noise alone makes.
_MOST_HALVINGS = 3  # After these, the bias is reported as it is.
_TOLERATED_BIAS = 0.05, 0.2  # Of the near and the far end of its interval.
_STANDARD_ERRORS = 2  # Half the width of that interval, which then holds about 95%.
_KEY = 0, 0  # It keeps these draws apart from all others.


@dataclass
class Steps:
    """The time steps of the samples, and the bias that they leave."""

    nodes: list[float]
    action: float  # Of the instanton on these steps.
    bias: float  # In the probability's logarithm, beyond that of the action.
    bias_error: float
    forced: int = 0  # The largest |k|^2 that the samples force, or 0 for all.

    @property
    def is_tolerable(self) -> bool:
        ends = abs(self.bias) - self.bias_error, abs(self.bias) + self.bias_error
        return all(np.less(ends, _TOLERATED_BIAS))

    def mesh(self, base: Mesh) -> Mesh:
        return replace(base.with_nodes(self.nodes), forced=self.forced)


def choose_steps(
    model: Model, instanton: Instanton, base: Mesh, proposal: Proposal, noise: float, event: Event
) -> Steps:
    """Cut the instanton's steps until the noise is stable on them and their bias is small."""
    meshes = [replace(stable_mesh(model, base, noise), forced=proposal.forced)]
    while len(meshes) <= _MOST_HALVINGS:
        meshes.append(meshes[-1].halved())
    found, rare = None, instanton.action >= RARE_ENOUGH * noise

    @functools.cache
    def action_on(nodes: tuple[float, ...]) -> float:
        return instanton.descend(model, base.with_nodes(nodes), Attempt()).state.action

    for mesh in meshes:
        pair = mesh, replace(mesh.halved(), forced=0)
        try:
            values = _paired(model, base, pair, proposal, noise, event, rare)
            actions = [action_on(each.nodes) for each in pair]
        except BlowUpError:
            continue
        bias = _bias(values, (actions[0] - actions[1]) / noise, instanton.action / noise)
        found = Steps(list(mesh.nodes), actions[0], *bias, mesh.forced)
        if found.is_tolerable:
            break
    if found is None:
        raise NumericalError(
            f"samples blow up at noise {noise:g}, even on {meshes[-1]}",
            Remedy.SOLVE_WITH_MORE_STEPS,
        )
    return found


def stable_mesh(model: Model, mesh: Mesh, noise: float, slack: float = 1.0) -> Mesh:
    """Cut each step that is too long for the speed of the flow that the noise alone makes."""
    rate = model.problem.unit * noisy_speed(model.problem, mesh.k_maxes[-1], noise)
    pieces = np.diff(mesh.nodes) * mesh.k_maxes * rate / (slack * _COURANT[mesh.scheme.name])
    cuts = (
        np.linspace(start, stop, math.ceil(count) + 1)[1:-1]
        for start, stop, count in zip(mesh.nodes, mesh.nodes[1:], pieces, strict=False)
    )
    return mesh.with_nodes(np.concatenate(list(cuts)))


def _bias(values: np.ndarray, of_action: float, exponent: float) -> tuple[float, float]:
    """Return the bias and its error, from the pairs and from the change of S / eps."""
    before, after = values.T
    # The tail over the density, in decay lengths. No tail falls faster than the values spread.
    fall = 1.0 if exponent >= RARE_ENOUGH else max(common_factor(exponent), before.std())
    changes = (after - before) / fall
    change = np.mean(changes) + np.var(changes, ddof=1) / 2 - of_action / fall
    error = _STANDARD_ERRORS * np.std(changes, ddof=1) / _PAIRS**0.5
    # Noise makes any scheme's error of first order, so halving takes half of it away.
    return float(-2 * change), float(2 * error)


def _paired(
    model: Model, base: Mesh, meshes: tuple[Mesh, Mesh], proposal: Proposal, noise: float,
    event: Event, rare: bool,
) -> np.ndarray:  # fmt: skip
    """Return O.slope / eps, less a constant, for each trial noise and on each of two meshes."""
    model.context.report.stage(f"{meshes[0]}: the bias of the steps")
    coarse, fine = (Simulator(model, mesh, noise, event) for mesh in meshes)
    mixture, values = mixture_on(model, base, proposal, coarse.mesh), []
    widened = Bridge(coarse.mesh, mixture.layout, coarse.mesh, coarse.layout)
    refined = Bridge(coarse.mesh, coarse.layout, fine.mesh, fine.layout)
    # A rare event is the peak of its field. A common one is not, and stays at the origin.
    axes = coarse.window(proposal.spacing if rare else 0.0).axes
    for pair in range(_PAIRS):
        generator = np.random.default_rng([*_KEY, pair])
        drawn = widened(mixture.draw(generator, centred=True), generator)
        runs = coarse.run(drawn, axes), fine.run(refined(drawn, generator), axes)
        values.append([np.max(event.widths @ run.excess) for run in runs])
        model.context.report.progress((pair + 1) / _PAIRS, f"{pair + 1} of {_PAIRS} pairs")
    return np.array(values)
