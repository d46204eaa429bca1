"""The traps that lead a chain from the core into one tail, and the pilot that lays them out.

A chain that makes one move in each of the traps U_1, U_2, ... gathers the weight

    W_k = W_1 exp(-sum over j < k of (U_j+1 - U_j)(h_j)),

where h_j is its height after move j. The mean of W_k f(z_k) is that of exp(-U_k) f(z) over plain
noises, however fast the traps move (Jarzynski, Phys. Rev. Lett. 78, 2690, 1997; Neal, Stat. Comput.
11, 125, 2001). Slower traps only make the weights more alike.

The pilot moves a small population, and sets each next trap and step by what it sees. It is the same
for every seed, and no estimate counts its runs.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from hpcinst.errors import BlowUpError
from hpcinst.probability.distribution.chain import Chain, Height, Move, State, Trap
from hpcinst.probability.monte_carlo import Teams

_POPULATION, _MOVES = 12, 4  # Those of each member between two looks.
_FIRST_TRAP = 3.2, 1.3  # In standard deviations of the plain runs' heights. A third of them count.
_WIDTH = 0.45  # Of a trap, as a distance in the noise. Narrower ones need shorter steps.
_SPEED = 0.2  # Of the pilot's traps, against the chain's own speed of 1.
_ACCEPTED, _FIRST_STEP, _LONGEST_STEP = 0.87, 0.3, 0.6
_MOST_CHANGE = 1.06  # Of a width between two looks. A sudden one scatters the weights.
_FEWEST_EFFECTIVE = 0.7  # As a share of the population. Below it, that is resampled.
# Of the logarithm of a path's last weight. With more, the weights are skewed, which costs more.
_VARIANCE = 0.35
_PACES = 0.7, 12.0  # The fewest and the most moves of a path, for each of the pilot's.
_MARGIN = 2.0  # In the logarithm of the probability, since a value is met below higher peaks too.
_MOST_BLOW_UPS = 0.01  # As a share of the moves. More would cut events out of the tail.
_MOST_LOOKS, _SHORTEST_STEP = 600, 0.005  # Beyond these the pilot is stuck, and the range ends.


@dataclass
class Route:
    """The traps of a path, with its steps, and the logarithm of each trap's mean exp(-U)."""

    height: Height
    centres: np.ndarray
    widths: np.ndarray
    steps: np.ndarray
    log_norms: np.ndarray

    def trap(self, index: int) -> Trap:
        return Trap(self.centres[index], self.widths[index])

    def log_cover(self, height: float) -> float:
        """Return the log of how often a path has this height, over how often a plain run has."""
        logarithms = -Trap(self.centres, self.widths).energy(height) - self.log_norms
        return float(np.logaddexp.reduce(logarithms))

    def paced(self, count: int) -> "Route":
        """Return the same route with so many traps."""
        old = np.arange(len(self.centres))
        columns = self.centres, self.widths, self.steps, self.log_norms
        new = np.linspace(0, old[-1], count)
        return Route(self.height, *(np.interp(new, old, column) for column in columns))


class Piloted(NamedTuple):
    route: Route
    ends: list[np.ndarray]  # The population's last noises.


def pilot(
    chain: Chain, teams: Teams, heights: np.ndarray, plain: Callable[[int], np.ndarray],
    down_to: float,
) -> Piloted:  # fmt: skip
    """Lay out a route to the tail probability `down_to`. `plain` gives the noises of `heights`."""
    side, report = chain.height.side + 1, teams.context.report
    trap = Trap(heights.mean() + _FIRST_TRAP[0] * heights.std(), _FIRST_TRAP[1] * heights.std())
    log_weights = -trap.energy(heights)
    states = teams.map(
        lambda pair: chain.start(plain(pair[1]), np.random.default_rng([side, pair[0]])),
        list(enumerate(_resampled(log_weights))),
    )
    log_weights = np.full(_POPULATION, _log_mean(log_weights))
    step, variance, blow_ups, reached = _FIRST_STEP, 0.0, 0, 0.0
    rows, goal = [(*trap, step, log_weights[0])], math.log(down_to) - _MARGIN
    for look in range(_MOST_LOOKS):
        traps = _next_traps(trap, states, step)
        walk = functools.partial(_walk, chain, traps, step, [side, look])
        lasts, gains, chances, lost = zip(*teams.map(walk, list(enumerate(states))), strict=True)
        states, trap, sums = list(lasts), traps[-1], log_weights[:, None] + np.cumsum(gains, axis=1)
        rows += [(*t, step, _log_mean(s)) for t, s in zip(traps[1:], sums.T, strict=True)]
        log_weights, blow_ups = sums[:, -1], blow_ups + sum(lost)
        if blow_ups > _MOST_BLOW_UPS * _POPULATION * len(rows) + 1:
            raise BlowUpError(0.0, chain.guide.mesh.nt)
        step = min(step * math.exp(np.mean(chances) - _ACCEPTED), _LONGEST_STEP)
        before, reached = reached, _log_probability(chain.height, trap, states, log_weights)
        done = max(before, reached) < goal or step < _SHORTEST_STEP
        effective = 1 / (_POPULATION * np.sum(scipy.special.softmax(log_weights) ** 2))
        if effective < _FEWEST_EFFECTIVE or done:
            variance -= math.log(effective)
        if done:
            break
        if effective < _FEWEST_EFFECTIVE:
            states = [states[index] for index in _resampled(log_weights)]
            log_weights = np.full(_POPULATION, _log_mean(log_weights))
        report.progress(min(reached / goal, 1.0), f"probability 1e{reached / math.log(10):.0f}")
    count = math.ceil(len(rows) * np.clip(variance / _VARIANCE, *_PACES))
    return Piloted(Route(chain.height, *np.transpose(rows)).paced(count), [s.noise for s in states])


def _next_traps(trap: Trap, states: Sequence[State], step: float) -> list[Trap]:
    """Move the trap on, at a steady distance in the noise. The first of these is the last one."""
    slope = float(np.median([np.linalg.norm(state.gradient) for state in states]))
    width = np.clip(_WIDTH * slope, trap.width / _MOST_CHANGE, trap.width * _MOST_CHANGE)
    force = trap.force(np.mean([state.height for state in states]))
    # The second term keeps the force as it is while the width changes.
    centre = trap.centre + _MOVES * _SPEED * step * slope + force * (width**2 - trap.width**2)
    return [Trap(*pair) for pair in np.linspace(trap, (centre, width), _MOVES + 1)]


def _walk(
    chain: Chain, traps: Sequence[Trap], step: float, key: list[int], member: tuple[int, State]
) -> tuple[State, list[float], float, int]:
    """Return the last state, each trap's gain of log W, the mean chance, and the blow-ups."""
    (number, state), moves, gains = member, list[Move](), []
    generator = np.random.default_rng([*key, number, 1])
    for old, new in itertools.pairwise(traps):
        gains.append(old.energy(state.height) - new.energy(state.height))
        moves.append(chain.move(state, new, step, generator))
        state = moves[-1].state
    return state, gains, float(np.mean([m.chance for m in moves])), sum(m.blew_up for m in moves)


def _log_probability(
    height: Height, trap: Trap, states: Sequence[State], log_weights: np.ndarray
) -> float:
    """Estimate the tail probability at the population's median peak."""
    values = [height.side * state.values for state in states]
    peak = np.median([each.max() for each in values])
    shares = np.array([np.mean(each >= peak) for each in values])
    untrapped = log_weights + trap.energy(np.array([state.height for state in states]))
    return float(scipy.special.logsumexp(untrapped, b=shares / len(states)))


def _resampled(log_weights: np.ndarray) -> np.ndarray:
    """Choose a population at even spaces in the weights' running sum."""
    running = np.cumsum(scipy.special.softmax(log_weights))
    return np.searchsorted(running, (np.arange(_POPULATION) + 0.5) / _POPULATION)


def _log_mean(logarithms: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logarithms) - math.log(len(logarithms)))
