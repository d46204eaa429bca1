"""Samples of the equations with white-in-time forcing."""

import math
from collections.abc import Callable

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow.forcing import ForcedModes
from hpcinst.flow.injection import Injection
from hpcinst.flow.observables import Probe
from hpcinst.flow.problem import Physics
from hpcinst.flow.stepping import Heun
from hpcinst.parallel.device import Array
from hpcinst.spectral.grid import Grid

_COURANT = 0.35  # h k_max u_rms. At noise 1000 on 32^3, 0.76 blows up.
_DIFFUSIVE_STEP = 0.125  # h nu k^2 on the forced scales; the variance is off by its square / 12.
_FEWEST_STEPS = 64
_STEPS_PER_UPLOAD = 32
_UNSTABLE_GAIN = 1.01  # Of the energy, in one step with no force.


def linear_variances(physics: Physics, modes: ForcedModes) -> np.ndarray:
    """At unit noise and without advection: of one velocity component, strain and vorticity."""
    k2, kz2 = np.sum(modes.k**2, axis=1), modes.k[:, 2] ** 2
    rate = 2 * physics.viscosity * k2
    memory = -np.expm1(-rate * physics.duration) / rate if physics.viscosity else physics.duration
    weights = np.array([np.full(len(k2), 2 / 3), kz2 * (1 - kz2 / k2), k2 - kz2])
    return 2 * weights @ (modes.strength * memory) / (2 * np.pi) ** 3


def default_steps(
    physics: Physics, modes: ForcedModes, top: int, noise: float, initial_square: float
) -> int:
    """Advection only drains the energy, so the linear variance bounds the speed."""
    speed = math.sqrt(noise * linear_variances(physics, modes)[0] + initial_square)
    forced_k2 = np.average(np.sum(modes.k**2, axis=1), weights=modes.strength) * (noise > 0)
    rate = max(top * speed / _COURANT, physics.viscosity * forced_k2 / _DIFFUSIVE_STEP)
    return max(_FEWEST_STEPS, math.ceil(physics.duration * rate))


class Simulation:
    """Heun's step with the same force, dW / h, at both ends.

    The noise depends on the seed, the sample, the step and the mode, and on nothing else.
    """

    def __init__(
        self,
        physics: Physics,
        grid: Grid,
        steps: int,
        noise: float,
        seed: int,
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        self.grid, self._steps, self._seed, self._poll = grid, steps, seed, poll
        self._h = physics.duration / steps
        self._amplitude = math.sqrt(noise / self._h)
        modes = ForcedModes(physics.spectrum, grid.top)
        injection = Injection(grid, modes)
        self._own = injection.mode[injection.own]
        self._signs = (
            np.where(injection.conjugated[injection.own, None], [1, -1, 1, -1], 1) * self._amplitude
        )
        self._drawn = int(self._own.max(initial=-1)) + 1
        self._heun = Heun(grid, injection, physics.viscosity, adjoint=False)
        self._initial, self._probe = physics.initial_field(grid), Probe(grid, 0.0)
        self._u, self._stage = grid.field(1), grid.field(1)

    def sample(self, index: int) -> Array:
        """The final velocity, in a buffer that the next sample overwrites."""
        u, stage, h = self._u, self._stage, self._h
        u[0] = self._initial
        for first in range(0, self._steps, _STEPS_PER_UPLOAD):
            steps = range(first, min(first + _STEPS_PER_UPLOAD, self._steps))
            noise = self._noise(index, steps) if self._amplitude else None
            for offset in range(len(steps)):
                self._poll()
                forces = [] if noise is None else [noise[offset]]
                self._heun.predict(h, u, stage, forces)
                self._heun.correct(h, u, stage, u, forces)
            with np.errstate(over="ignore", invalid="ignore"):
                # Growth this far beyond any physical value overflows within a step or two.
                if not np.abs(self._probe.read(u[0])).max() < 1e3 / h:
                    raise BlowUpError(steps.stop * h, self._steps)
        return u[0]

    def stable_sample(self, index: int) -> np.ndarray:
        """The final velocity on the host, unless the time ran out while it was blowing up.

        Such a field is finite, and would pass for an extreme event. One more step shows it.
        """
        grid, u = self.grid, self._u
        final = grid.device.to_host(self.sample(index)).copy()
        self._heun.predict(self._h, u, self._stage, [])
        self._heun.correct(self._h, u, self._stage, u, [])
        with np.errstate(over="ignore", invalid="ignore"):
            before, after = (grid.mean_product(f, f) for f in (final, grid.device.to_host(u[0])))
        if not after <= _UNSTABLE_GAIN * before < math.inf:
            raise BlowUpError(self._steps * self._h, self._steps)
        return final

    def _noise(self, sample: int, steps: range) -> Array:
        amplitudes = np.empty((len(steps), len(self._own), 4))
        for row, step in zip(amplitudes, steps, strict=True):
            generator = np.random.Generator(np.random.SFC64([self._seed, sample, step]))
            np.multiply(
                generator.standard_normal((self._drawn, 4)).take(self._own, axis=0),
                self._signs,
                out=row,
            )
        return self.grid.device.from_host(amplitudes.view(np.complex128))
