"""The mesh of the samples: steps on which the noise is stable, and whose bias is small.

Pairs of runs share their noise, on a mesh and on a better one. If the observables change by

    d = (O_better - O).slope / eps,

the logarithm of the probability changes by log E[exp(d)], or about mean(d) + var(d) / 2. That first
decides whether a lean mesh will do. Then the better mesh gets steps of half the length, and

    bias = -2 (mean(d) + var(d) / 2 - (S - S_better) / eps).

S is the instanton's action on a mesh, whose part of the bias is corrected elsewhere. The factor 2
extrapolates an error of first order to steps of length 0. The better mesh is never lean, so this
bias also holds what a lean one loses.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcinst.adapt.descent import Attempt
from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError, NumericalError, Remedy
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import Bridge
from hpcinst.probability.importance.event import Event
from hpcinst.probability.importance.meshes import stable_mesh, tapered
from hpcinst.probability.importance.proposal import Proposal, mixture_on
from hpcinst.probability.importance.simulator import Simulator
from hpcinst.probability.laplace.formulas import RARE_ENOUGH, common_factor
from hpcinst.solver.instanton import Instanton

_PAIRS, _LEAN_PAIRS = 24, 8  # Runs on the same steps agree more closely, so fewer tell.
_MOST_HALVINGS = 3  # After these, the bias is reported as it is.
_TOLERATED_BIAS = 0.05, 0.2  # Of the near and the far end of its interval.
_LEAN_BIAS = 0.025  # The far end for a lean mesh: half of what is worth a warning.
_ROUNDING = 0.002  # What single precision may change of S / eps.
_STANDARD_ERRORS = 2  # Half the width of a bias's interval, which then holds about 95%.
_KEY = 0, 0  # It keeps these draws apart from all others.

Compare = Callable[[Mesh, Mesh, int], tuple[np.ndarray, float]]


@dataclass
class Steps:
    """The time steps of the samples, and the bias that they leave."""

    nodes: list[float]
    action: float  # Of the instanton on these steps.
    bias: float  # In the probability's logarithm, beyond that of the action.
    bias_error: float
    lean: Mesh | None = None  # What stands in for the proposal's mesh, before its steps are cut.

    @property
    def largest_bias(self) -> float:
        return abs(self.bias) + self.bias_error

    @property
    def is_tolerable(self) -> bool:
        return all(np.less((abs(self.bias) - self.bias_error, self.largest_bias), _TOLERATED_BIAS))

    def mesh(self, base: Mesh) -> Mesh:
        return (self.lean or base).with_nodes(self.nodes)


def choose_steps(
    model: Model, instanton: Instanton, base: Mesh, proposal: Proposal, noise: float, event: Event
) -> Steps:
    """Cut the instanton's steps until the noise is stable on them and their bias is small."""
    exponent, found = instanton.action / noise, None
    compare = functools.partial(_changes, model, base, proposal, noise, event, exponent)
    lean = base if instanton.fixed else _lean(model, instanton, base, proposal, noise, compare)
    meshes = [stable_mesh(model, lean, noise)]
    while len(meshes) <= _MOST_HALVINGS:
        meshes.append(meshes[-1].halved())
    for mesh in meshes:
        with contextlib.suppress(BlowUpError):
            pair = mesh, replace(base.with_nodes(mesh.halved().nodes), single=mesh.single)
            changes, fall = compare(*pair, _PAIRS)
            actions = [instanton.descend(model, each, Attempt()).state.action for each in pair]
            change, error = _log_mean_exp(changes / fall)
            change -= (actions[0] - actions[1]) / (noise * fall)
            # Noise makes any scheme's error of first order, so halving takes half of it away.
            found = Steps(list(mesh.nodes), actions[0], -2 * change, 2 * error, lean)
            if found.is_tolerable:
                return found
    if found is None:
        fact = f"samples blow up at noise {noise:g}, even on {meshes[-1]}"
        raise NumericalError(fact, Remedy.SOLVE_WITH_MORE_STEPS)
    return found


def _lean(
    model: Model, instanton: Instanton, base: Mesh, proposal: Proposal, noise: float,
    compare: Compare,
) -> Mesh:  # fmt: skip
    """Return the cheapest stand-in for `base` that biases the probability by little."""
    single = model.may_round(math.sqrt(2 * instanton.action), _ROUNDING * noise / instanton.action)
    fewer, full = (
        replace(base, forced=proposal.forced, single=single),
        stable_mesh(model, base, noise),
    )
    for lean in dict.fromkeys([tapered(fewer, base.k_maxes[-1]), fewer]):
        with contextlib.suppress(BlowUpError):
            changes, fall = compare(lean.with_nodes(full.nodes), full, _LEAN_PAIRS)
            change, error = _log_mean_exp(changes / fall)
            if abs(change) + error < _LEAN_BIAS:
                return lean
    return base


def _log_mean_exp(changes: np.ndarray) -> tuple[float, float]:
    """Return log E[exp(d)] for a Gaussian d, and its error."""
    variance = np.var(changes, ddof=1)
    error = _STANDARD_ERRORS * math.sqrt(variance / len(changes))
    return float(np.mean(changes) + variance / 2), error


def _changes(
    model: Model, base: Mesh, proposal: Proposal, noise: float, event: Event, exponent: float,
    mesh: Mesh, better: Mesh, pairs: int,
) -> tuple[np.ndarray, float]:  # fmt: skip
    """Return d for so many trial noises, and the decay lengths over which the tail falls by e."""
    model.context.report.stage(f"{mesh}: its bias against {better}")
    coarse, fine = (Simulator(model, each, noise, event) for each in (mesh, better))
    mixture, values = mixture_on(model, base, proposal, mesh), []
    widened = Bridge(mesh, mixture.layout, mesh, coarse.layout)
    refined, rare = Bridge(mesh, coarse.layout, better, fine.layout), exponent >= RARE_ENOUGH
    # A rare event is the peak of its field. A common one is not, and stays at the origin.
    axes = coarse.window(proposal.spacing if rare else 0.0).axes
    for pair in range(pairs):
        generator = np.random.default_rng([*_KEY, pair])
        drawn = widened(mixture.draw(generator, centred=True), generator)
        runs = coarse.run(drawn, axes), fine.run(refined(drawn, generator), axes)
        values.append([np.max(event.widths @ run.excess) for run in runs])
        model.context.report.progress((pair + 1) / pairs, f"{pair + 1} of {pairs} pairs")
    before, after = np.transpose(model.context.group.broadcast(values))
    # No tail falls faster than the values spread.
    return after - before, 1.0 if rare else float(max(common_factor(exponent), before.std()))
