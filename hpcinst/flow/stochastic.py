"""Samples of the equations with white-in-time forcing."""

import math

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.controls import standing_from_travelling
from hpcinst.flow.fields import fields_of, initial_state
from hpcinst.flow.injection import Injection
from hpcinst.flow.kernels import slots_for
from hpcinst.flow.problem import Ranks
from hpcinst.flow.readings import Reader
from hpcinst.flow.schemes import HEUN
from hpcinst.flow.stepping import Force, Stepper
from hpcinst.problem.linear import LinearLimit
from hpcinst.problem.probes import VELOCITY_GRADIENT
from hpcinst.problem.problem import Problem
from hpcinst.problem.scales import scales_of
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.parities import ALL_SECTORS
from hpcinst.spectral.product import replayed
from hpcinst.spectral.slabs import Workspace
from hpcinst.spectral.waves import Waves

_COURANT = 0.35  # h k_max u_rms. At noise 1000 on 32^3, 0.76 blows up.
_DIFFUSIVE_STEP = 0.125  # h nu k^2 on the forced scales; the variance is off by its square / 12.
_FEWEST_STEPS = 64
_STEPS_PER_UPLOAD = 32
_UNSTABLE_GAIN = 1.01  # Of the energy, in one step with no force.


def linear_variances(problem: Problem, k_max: int) -> np.ndarray:
    """At unit noise, with diffusion alone: of one velocity component, strain and vorticity."""
    forcing = problem.control
    k = forcing.travelling_modes(k_max)
    k2, kz2 = np.sum((forcing.unit * k) ** 2, axis=1), (forcing.unit * k[:, 2]) ** 2
    weights = np.array([np.full(len(k2), 2 / 3), kz2 * (1 - kz2 / k2), k2 - kz2])
    duration = problem.duration if math.isfinite(problem.duration) else LinearLimit(problem).span
    spans = np.maximum(2 * problem.equation.viscosity * k2 * duration, 1e-300)
    memories = -np.expm1(-spans) / spans * duration
    return np.asarray(2 * weights @ (forcing.strength(k) * memories) / forcing.box**3)


def noisy_speed(problem: Problem, k_max: int, noise: float, initial_square: float = 0.0) -> float:
    """Advection only drains the energy, so the linear variance bounds the speed."""
    return math.sqrt(noise * linear_variances(problem, k_max)[0] + initial_square)


def default_steps(problem: Problem, k_max: int, noise: float, initial_square: float) -> int:
    forcing, (squares, counts) = problem.control, problem.control.shells(k_max)
    speed = noisy_speed(problem, k_max, noise, initial_square)
    k2 = forcing.unit**2 * squares
    forced_k2 = np.average(k2, weights=counts * forcing.spectrum(np.sqrt(k2))) if noise else 0.0
    diffusion = max(field.diffusivity for field in problem.equation.fields) * forced_k2
    advection = forcing.unit * k_max * speed + problem.equation.structure.frequency(
        forcing.unit * k_max
    )
    rate = max(
        advection / _COURANT, max(diffusion, 2 * LinearLimit(problem).frequency) / _DIFFUSIVE_STEP
    )
    return max(_FEWEST_STEPS, math.ceil(problem.duration * rate))


def variance_bias(problem: Problem, k_max: int, steps: int) -> float:
    """The relative error of the gradient's variance with these steps, without advection."""
    squares, counts = problem.control.shells(k_max)
    k2 = problem.unit**2 * squares
    sources = counts * problem.control.spectrum(np.sqrt(k2)) * k2
    span = np.maximum(problem.equation.viscosity * k2 * problem.duration / steps, 1e-9)
    variances = sources * -np.expm1(-2 * span * steps) / span
    return float(np.average(span / 2 / np.tanh(span / 2), weights=variances) - 1)


class Simulation:
    """Heun's step with the same force, dW / h, at both ends.

    The noise depends on the seed, the sample, the step and the mode, and on nothing else.
    """

    def __init__(
        self, problem: Problem, k_max: int, ranks: Ranks, steps: int, noise: float, seed: int
    ) -> None:
        self._problem, self._steps, self._seed, self._poll = problem, steps, seed, ranks.poll
        self._h, equation = problem.duration / steps, problem.equation
        self.grid = grid = Grid(k_max, *ranks[:3], box=problem.box)
        self.slots = slots = slots_for(equation.structure, ALL_SECTORS, (0,))
        injection = Injection(grid, problem.control, slots, [0])
        first = sum(injection.widths[: grid.group.rank])
        own = injection.columns[first:][: injection.widths[grid.group.rank]]
        waves = standing_from_travelling(injection.labels, problem.control.travelling_labels(k_max))
        self._waves = waves[own] * math.sqrt(noise / self._h) if noise else None
        self._initial, self.state = (
            initial_state(problem.dynamics, grid, slots),
            grid.zeros(len(slots)),
        )
        self._forces = grid.device.zeros(min(steps, _STEPS_PER_UPLOAD), len(own))
        self._reader = Reader(grid, equation, slots, VELOCITY_GRADIENT, 0.0)
        workspace = Workspace(grid.device, ranks.wire)
        stepper = Stepper(grid, equation, HEUN, slots, workspace, scales_of(problem))
        forces = [[Force(injection, [row, row])] if noise else [] for row in self._forces]
        *self._forced, self._unforced = (
            replayed(stepper.forward(self._h, self.state, stepper.stages, self.state, force), grid)
            for force in [*forces, []]
        )

    def sample(self, index: int) -> None:
        """Leave the final fields in `state`."""
        device = self.grid.device
        self.state[...] = self._initial
        for first in range(0, self._steps, _STEPS_PER_UPLOAD):
            steps = range(first, min(first + _STEPS_PER_UPLOAD, self._steps))
            if self._waves is not None:
                noise = np.stack([self._waves @ self._noise(index, step) for step in steps])
                self._forces[: len(steps)] = device.from_host(noise, device.real)
            for step in self._forced[: len(steps)]:
                self._poll()
                step()
            with np.errstate(over="ignore", invalid="ignore"):
                # Growth this far beyond any physical value overflows within a step or two.
                if not np.abs(self._reader.read(self.state)).max() < 1e3 / self._h:
                    raise BlowUpError(steps.stop * self._h, self._steps)

    def stable_sample(self, index: int) -> dict[str, Waves]:
        """The final fields, unless the time ran out while they were blowing up.

        Such a field is finite, and would pass for an extreme event. One more step shows it.
        """
        self.sample(index)
        final = fields_of(self._problem.equation, self.grid, self.slots, self.state)
        self._unforced()
        later = fields_of(self._problem.equation, self.grid, self.slots, self.state)
        with np.errstate(over="ignore", invalid="ignore"):
            before, after = (sum(f.mean_square() for f in each.values()) for each in (final, later))
        # A field that another one feeds may still be growing, as a power of the time.
        growth = 4 / self._steps if len(final) > 1 else 0.0
        if not after <= (_UNSTABLE_GAIN + growth) * before < math.inf:
            raise BlowUpError(self._steps * self._h, self._steps)
        return final

    def _noise(self, sample: int, step: int) -> np.ndarray:
        assert self._waves is not None
        generator = np.random.Generator(np.random.SFC64([self._seed, sample, step]))
        return generator.standard_normal(self._waves.shape[1])
