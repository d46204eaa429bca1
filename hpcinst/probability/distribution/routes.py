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
from dataclasses import dataclass, field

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
_SHALLOWEST = 1e-2  # Plain runs reach this tail, wherever the pilot is stuck.
_MOST_BLOW_UPS = 0.01  # As a share of the moves. More would cut events out of the tail.
_PATIENCE, _LEAST_GAIN = 20, 0.02  # In so many looks, a free peak rises by a quarter or more.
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


@dataclass
class Pilot:
    """The population on its way, with all that it has seen. A run saves it, and goes on from it."""

    states: list[State]
    log_weights: np.ndarray
    rows: list[list[float]]  # For each move: the trap's centre and width, the step, and log Z.
    step: float = _FIRST_STEP
    variance: float = 0.0  # Of log W, up to the last resampling.
    blow_ups: int = 0
    peaks: list[float] = field(default_factory=list)  # The median peak's excess, at each look.
    log_tails: list[float] = field(default_factory=list)  # The tail probability there.

    @classmethod
    def starting(
        cls, chain: Chain, teams: Teams, heights: np.ndarray, plain: Callable[[int], np.ndarray]
    ) -> "Pilot":
        """`plain` gives the noise of each plain run, and `heights` are theirs."""
        spread, side = heights.std(), chain.height.side + 1
        trap = Trap(heights.mean() + _FIRST_TRAP[0] * spread, _FIRST_TRAP[1] * spread)
        states = teams.map(
            lambda pair: chain.start(plain(pair[1]), np.random.default_rng([side, pair[0]])),
            list(enumerate(_resampled(-trap.energy(heights)))),
        )
        log_norm = _log_mean(-trap.energy(heights))
        return cls(states, np.full(_POPULATION, log_norm), [[*trap, _FIRST_STEP, log_norm]])

    def route_to(self, down_to: float, chain: Chain, teams: Teams) -> Route:
        """Go on to this tail probability, or until the population is stuck."""
        goal, context = math.log(down_to) - _MARGIN, teams.context
        # One look alone may be low by chance.
        while context.group.broadcast(
            max(self.log_tails[-2:] or [0]) > goal and not self._is_stuck
        ):
            self._advance(chain, teams)
            reached = self.log_tails[-1]
            context.report.progress(min(reached / goal, 1), f"probability {math.exp(reached):.0e}")
            context.save_if_due()
        pace = (self.variance - math.log(self._effective)) / _VARIANCE
        route = Route(chain.height, *np.transpose(self.rows))
        return route.paced(math.ceil(len(self.rows) * np.clip(pace, *_PACES)))

    @property
    def depth(self) -> float:
        """This is the tail probability down to which the route so far serves."""
        return math.exp(min(max(self.log_tails[-2:]) + _MARGIN, math.log(_SHALLOWEST)))

    def _advance(self, chain: Chain, teams: Teams) -> None:
        if self._effective < _FEWEST_EFFECTIVE:
            self.variance -= math.log(self._effective)
            self.states = [self.states[index] for index in _resampled(self.log_weights)]
            self.log_weights = np.full(_POPULATION, _log_mean(self.log_weights))
        height, step = chain.height, self.step
        traps = _next_traps(Trap(*self.rows[-1][:2]), self.states, step)
        walk = functools.partial(_walk, chain, traps, step, [height.side + 1, len(self.peaks)])
        states, gains, chances, lost = zip(*teams.map(walk, [*enumerate(self.states)]), strict=True)
        sums = self.log_weights[:, None] + np.cumsum(gains, axis=1)
        self.rows += [[*t, step, _log_mean(s)] for t, s in zip(traps[1:], sums.T, strict=True)]
        self.states, self.log_weights = list(states), sums[:, -1]
        self.blow_ups += sum(lost)
        if self.blow_ups > _MOST_BLOW_UPS * _POPULATION * len(self.rows) + 1:
            raise BlowUpError(0.0, chain.guide.mesh.nt)
        self.step = min(step * math.exp(np.mean(chances) - _ACCEPTED), _LONGEST_STEP)

        excesses = [height.side * (state.values - height.median) for state in states]
        peak = float(np.median([each.max() for each in excesses]))
        shares = np.array([np.mean(each >= peak) for each in excesses]) / _POPULATION
        untrapped = self.log_weights + traps[-1].energy(np.array([s.height for s in states]))
        self.peaks.append(peak)
        self.log_tails.append(float(scipy.special.logsumexp(untrapped, b=shares)))

    @property
    def _effective(self) -> float:
        """This is the share of the population that counts."""
        return float(1 / (_POPULATION * np.sum(scipy.special.softmax(self.log_weights) ** 2)))

    @property
    def _is_stuck(self) -> bool:
        """Whether the observable has met a bound, or the steps have become too short."""
        earlier = max(self.peaks[:-_PATIENCE], default=-math.inf)
        has_stalled = max(self.peaks, default=0.0) < (1 + _LEAST_GAIN) * earlier
        return has_stalled or len(self.peaks) >= _MOST_LOOKS or self.step < _SHORTEST_STEP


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


def _resampled(log_weights: np.ndarray) -> np.ndarray:
    """Choose a population at even spaces in the weights' running sum."""
    running = np.cumsum(scipy.special.softmax(log_weights))
    return np.searchsorted(running, (np.arange(_POPULATION) + 0.5) / _POPULATION)


def _log_mean(logarithms: np.ndarray) -> float:
    return float(np.logaddexp.reduce(logarithms) - math.log(len(logarithms)))
