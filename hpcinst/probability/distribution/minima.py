"""A check that the paths into a tail have found its lowest minimum.

A path is free to take any way to its event, and the weights give each way its share. But no weight
can tell of a way that no path has come near. So a solve searches the minima at the tail's end, and
the pilot's events are relaxed to the minima that they lie in, on the same mesh.
"""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from hpcinst.adapt.adaptive import COARSE, AdaptivePolicy
from hpcinst.adapt.descent import Attempt, Descent, Guess
from hpcinst.adapt.model import Model
from hpcinst.errors import NumericalError
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.noises import Translation
from hpcinst.optimize.state import Goal
from hpcinst.probability.distribution.plan import Side
from hpcinst.probability.distribution.simulator import Simulator, Source
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.solver.lowest import Seeker, Seeking
from hpcinst.solver.minima import Minimum
from hpcinst.solver.minimise import from_rest
from hpcinst.solver.outlook import first_guess

WEAK = 1.0  # A nonlinearity below which an event has only the minimum of the linear limit.
_TOL, _MOST_ITERATIONS = 2e-2, 100  # They give an action to a few parts in a thousand.
_GAP = 1.0  # In units of the noise. A smaller one is no more than the minima's widths can make up.


@dataclass
class Landscape:
    """The minima at the end of one tail. A run saves it, and goes on from it."""

    target: float = 0.0
    search: Seeking | None = None
    minima: list[float] = field(default_factory=list)  # Their actions, the lowest first.
    gap: float | None = None  # From the lowest up to the least that a path has led to, over eps.
    failure: Notice | None = None

    @property
    def is_known(self) -> bool:
        return self.gap is not None or self.failure is not None

    @property
    def doubt(self) -> Notice | None:
        if self.failure:
            fact = f"the minima at {self.target:.4g} are not checked, as {self.failure.fact}"
            return Notice(fact, Remedy.SOLVE_THERE)
        if self.gap is None or self.gap <= _GAP:
            return None
        fact = (
            f"at {self.target:.4g} no trial path led to the lowest minimum, whose action is less "
            f"by {self.gap:.1f} times the noise, so that end of the density may be too low"
        )
        return Notice(fact, Remedy.SAMPLE_IT)


def survey(
    model: Model, source: Source, mesh: Mesh, side: Side, starts: int | None, record: Landscape
) -> None:
    """Fill in the record. The `model` has all ranks, and the source's only a team."""
    guide, sign = Simulator(source, mesh), side.route.height.side
    move, controls, peaks = Translation(model.problem.control, guide.layout), [], []
    for noise in side.ends:
        values = sign * guide.run(noise)
        place = guide.places[0][list(np.unravel_index(values.argmax(), values.shape))]
        controls.append(source.noise**0.5 * move(noise, place))
        peaks.append(values.max())
    record.target = record.target or model.context.group.broadcast(sign * float(np.median(peaks)))
    goal, space = Goal(np.array([record.target])), model.space(guide.layout)
    guesses = [Guess.at(guide.layout, space.device.from_host(x[space.own])) for x in controls]
    try:
        lowest = _relaxed(model, mesh, _search(model, goal, starts, record), goal)
        gap = np.inf
        for guess in guesses:
            with contextlib.suppress(NumericalError):
                gap = min(gap, (_relaxed(model, mesh, guess, goal) - lowest) / source.noise)
            if gap <= _GAP:
                break
        if gap == np.inf:
            raise NumericalError("no trial path could be relaxed to a minimum")
        record.gap = gap
    except NumericalError as error:
        record.failure = Notice(error.fact)
    record.search = None


def _search(model: Model, goal: Goal, starts: int | None, record: Landscape) -> Guess:
    policy = AdaptivePolicy(model, COARSE, asked=False, final=False)
    if record.search is None:
        push = first_guess(model, policy.first_mesh, goal)
        record.search = Seeking(
            [Minimum(from_rest(policy, goal, push, model.symmetry.axial, True))]
        )
    seeker = Seeker(policy, goal, True, starts)
    seeker(record.search)
    if shortfall := record.search.best.refinement.shortfall:
        raise NumericalError(shortfall.fact)
    record.minima = [entry.action for entry in seeker.evidence(record.search).minima]
    assert record.search.best.refinement.start
    return record.search.best.refinement.start.fresh()


def _relaxed(model: Model, mesh: Mesh, guess: Guess, goal: Goal) -> float:
    """Return the action of the minimum that a control slides into."""
    model.context.report.stage(f"{mesh}: relaxing an event")
    loose = Goal(goal.target, tol=_TOL, max_iterations=_MOST_ITERATIONS)
    state = Descent(model, mesh, Attempt(guess)).reach(loose).state
    if not (state.converged or state.is_near):
        raise NumericalError("the event is lost on the mesh of the paths")
    return float(state.action)
