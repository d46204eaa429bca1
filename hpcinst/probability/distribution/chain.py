"""A Markov chain of noises z that keeps the law exp(-|z|^2 / 2 - U(h(z))), where U is a trap.

h is the height of the observable's highest peak on one side. It does not change as the peak moves,
so the chain need not hold the peak at the origin, which would be its stiffest constraint.

The chain is Hamiltonian Monte Carlo with a momentum that is only partly renewed in each step, so
that it needs one gradient a step and still moves straight on (Horowitz, Phys. Lett. B 268, 247,
1991). The Gaussian part of the energy only turns noise and momentum into each other, which is done
exactly. So steps need not shorten as a mesh gets more unknowns (Beskos et al., Stoch. Proc. Appl.
121, 2201, 2011). A refused step turns the chain round. The number that decides this drifts slowly,
so that refusals come in bunches, with long runs between them (Neal, arXiv:2001.11950).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.noises import white
from hpcinst.probability.distribution.simulator import Simulator

# None of these can bias an estimate. They gave the least scatter for strain at noise 250.
_POWER = 24  # For a linear observable. It is about the tail's fall, -d log P / d log O.
_FRICTION = 0.25  # The rate at which momentum is renewed. Most modes of the noise have frequency 1.
_DRIFT = 0.03  # Of the deciding number in each step, on its circle of length 2.
_FAINT = 1e-4  # A place that counts less than this beside the highest is left out.


@dataclass(frozen=True)
class Height:
    """h = (mean over places of d^(24 / degree))^(1 / 24), where d is the excess over the `median`.

    d is counted in `scale`s towards one `side`. With a single place, h is d itself. For an
    observable of this `degree` in the fields, h grows about as the noise does.
    """

    side: int
    median: float
    scale: float
    degree: float

    def __call__(self, values: np.ndarray) -> float:
        return self.with_derivative(values)[0]

    def with_derivative(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        unit, power = self.side / self.scale, _POWER / self.degree
        excess = (values - self.median) * unit
        if (peak := float(excess.max())) <= 0 or values.size == 1:
            return peak, np.where(excess == peak, unit, 0.0)
        near, derivative = excess > peak * _FAINT ** (1 / power), np.zeros(values.shape)
        terms = (excess[near] / peak) ** power
        height = peak ** (1 / self.degree) * float(terms.sum() / values.size) ** (1 / _POWER)
        derivative[near] = unit * height / self.degree * terms / (terms.sum() * excess[near])
        return height, derivative


class Trap(NamedTuple):
    """U(h) = (h - centre)^2 / (2 width^2). Its entries may be arrays, for many traps."""

    centre: Any
    width: Any

    def energy(self, height: Any) -> Any:
        return np.square((height - self.centre) / self.width) / 2

    def force(self, height: Any) -> Any:
        return (self.centre - height) / self.width**2


class State(NamedTuple):
    noise: np.ndarray
    values: np.ndarray  # Of the observable, at all places.
    height: float
    gradient: np.ndarray  # Of the height.
    momentum: np.ndarray
    lot: float  # Uniform between -1 and 1. A step is taken if its size is below the step's odds.


class Move(NamedTuple):
    state: State
    chance: float  # With which the step was taken.
    blew_up: bool = False


@dataclass(frozen=True)
class Chain:
    guide: Simulator
    height: Height
    image: int = 0  # Of the observable.

    def start(self, noise: np.ndarray, generator: np.random.Generator) -> State:
        momentum, lot = white(self.guide.layout, generator), generator.uniform(-1, 1)
        return State(noise, *self._look(noise), momentum, lot)

    def move(self, state: State, trap: Trap, step: float, generator: np.random.Generator) -> Move:
        """Renew some momentum, and try one leapfrog step."""
        kept, lot = math.exp(-_FRICTION * step), (state.lot + _DRIFT + 1) % 2 - 1
        momentum = math.sqrt(1 - kept**2) * white(self.guide.layout, generator)
        momentum += kept * state.momentum
        kicked, change = _kick(momentum, state.gradient, trap.force(state.height) * step / 2)
        cosine, sine = math.cos(step), math.sin(step)
        noise, kicked = cosine * state.noise + sine * kicked, cosine * kicked - sine * state.noise
        with np.errstate(over="ignore", invalid="ignore"):
            try:
                values, height, gradient = self._look(noise)
            except BlowUpError:
                return Move(state._replace(momentum=-momentum, lot=lot), 0.0, True)
            kicked, more = _kick(kicked, gradient, trap.force(height) * step / 2)
            odds = np.exp(trap.energy(state.height) - trap.energy(height) - change - more)
        odds = self.guide.group.broadcast(float(np.nan_to_num(odds)))  # Ranks may round apart.
        if abs(lot) < odds:
            return Move(State(noise, values, height, gradient, kicked, lot / odds), min(odds, 1.0))
        return Move(state._replace(momentum=-momentum, lot=lot), odds)

    def _look(self, noise: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        values = self.guide.run(noise, self.image)
        height, derivative = self.height.with_derivative(values)
        return values, height, self.guide.gradient(derivative)


def _kick(momentum: np.ndarray, gradient: np.ndarray, size: float) -> tuple[np.ndarray, float]:
    """Add so much of the gradient. Also returns the change of the kinetic energy."""
    change = size * (np.vdot(momentum, gradient) + size / 2 * np.vdot(gradient, gradient))
    return momentum + size * gradient, float(change)
