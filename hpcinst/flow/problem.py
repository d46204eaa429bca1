"""The instanton problem on one grid: controls in, observables and their derivatives out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcinst.errors import BlowUpError
from hpcinst.flow import forcing
from hpcinst.flow.controls import ColumnMap, Layout, to_columns, to_rows
from hpcinst.flow.fields import make_solenoidal
from hpcinst.flow.injection import Injection
from hpcinst.flow.observables import Observable, Probe, second_derivative
from hpcinst.flow.stepping import Heun
from hpcinst.flow.times import time_nodes, trapezoid_weights
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.optimize.space import Space
from hpcinst.optimize.tape import Tape
from hpcinst.parallel.device import Array
from hpcinst.spectral.grid import Grid


@dataclass(frozen=True)
class Physics:
    """The continuous problem. `initial` is a grid size, and a function that gives its planes."""

    observables: Sequence[Observable] = ()
    spectrum: forcing.Spectrum = field(default_factory=forcing.mexican_hat)
    viscosity: float = 1.0
    duration: float = 1.0
    stretch: float = 3.0
    initial: tuple[Any, ...] | None = None

    def initial_field(self, grid: Grid) -> Array:
        if self.initial is None:
            return grid.field()
        u_hat = grid.device.from_host(grid.from_planes(*self.initial), grid.device.complex)
        make_solenoidal(grid, u_hat)
        return u_hat


def control_layout(modes: forcing.ForcedModes, times: np.ndarray) -> Layout:
    """Column 4 i + 2 p + j is mode i, polarisation p, real (j = 0) or imaginary part."""
    return Layout(times, np.c_[np.repeat(modes.k, 4, axis=0), np.tile(np.arange(4), len(modes))])


class FlowProblem:
    """With `copies=2` it carries a variation along, and gives Hessian-vector products."""

    def __init__(
        self,
        physics: Physics,
        grid: Grid,
        schedule: Schedule,
        copies: int = 1,
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        self.physics, self.grid, self.schedule, self._poll = physics, grid, schedule, poll
        device = grid.device
        self.times = time_nodes(schedule.steps, physics.duration, physics.stretch)
        self._h = np.diff(self.times).tolist()
        self.modes = forcing.ForcedModes(physics.spectrum, grid.top)
        self.layout = control_layout(self.modes, self.times)
        self.space = Space(len(self.times), 4 * len(self.modes), grid.group, device)
        self._unweight = device.from_host(trapezoid_weights(self.times)[:, None] ** -0.5)

        injection = Injection(grid, self.modes)
        self._widths = (4 * injection.counts).tolist()
        entry = (4 * injection.mode[:, None] + np.arange(4)).ravel()
        sign = np.where(injection.conjugated[:, None], [1.0, -1.0, 1.0, -1.0], 1.0).ravel()
        self._to_entries = ColumnMap.selecting(device, self.space.columns, entry, sign)
        canonical = np.flatnonzero(~np.repeat(injection.conjugated, 4))
        self._to_modes = ColumnMap.selecting(
            device, len(entry), canonical[np.argsort(entry[canonical])]
        )

        def new_states(count: int) -> Array:
            return grid.field(count * copies).reshape(count, copies, grid.lines, 3, grid.depth)

        self.heun = Heun(grid, injection, physics.viscosity, copies)
        self._tape = Tape(schedule, new_states, self._advance)
        self._tape.initial[0] = physics.initial_field(grid)
        self._stages = new_states(schedule.steps if schedule.keep_stages else 1)
        self._adjoint, self._work = new_states(2)
        self.observe(physics.observables)
        self._forces: list[Array] = []
        self._evaluated: Array = None
        self.velocity_gradients: list[np.ndarray] = []  # At the origin, for each observable.

    def observe(self, observables: Sequence[Observable]) -> None:
        self._observables = observables
        self._probes = [Probe(self.grid, observable.radius) for observable in observables]

    def velocity_for(self, x: Array) -> Array:
        """The final velocity, in a buffer that the next evaluation overwrites."""
        if x is not self._evaluated:
            self._run(x)
        return self._tape.final[0]

    def evaluate(self, x: Array) -> np.ndarray:
        self._run(x)
        pairs = zip(self._observables, self.velocity_gradients, strict=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([observable.value(gradient) for observable, gradient in pairs], float)

    def gradients(self, weights: np.ndarray) -> Array:
        stack = self.space.zeros(len(weights))
        for index, row in enumerate(weights):
            stack[index] = self._pull_back(row)
        return stack

    def hessian_product(self, x: Array, weights: np.ndarray, direction: Array) -> Array:
        """The Hessian of weights.O at x, times a direction."""
        self._run(x, direction)
        return self._pull_back(weights)

    def final_variation(self, x: Array, direction: Array) -> Array:
        """The derivative of the final velocity along a direction."""
        self._run(x, direction)
        return self._tape.final[1]

    def trajectory(self, x: Array) -> Iterator[tuple[int, Array]]:
        """Each node with its velocity, in a buffer that the next one overwrites."""
        self._forces, self._evaluated = [self._force(x)], None
        u = self._work
        u[...] = self._tape.initial
        yield 0, u[0]
        for step in range(self.schedule.steps):
            self._advance(step, u, u)
            yield step + 1, u[0]

    def _run(self, *controls: Array) -> None:
        self._forces, self._evaluated = [], None  # Free the old ones first.
        self._forces = [self._force(control) for control in controls]
        final = self._tape.run()
        with np.errstate(over="ignore", invalid="ignore"):
            self.velocity_gradients = [probe.read(final[0]) for probe in self._probes]
            if not np.isfinite(self.velocity_gradients).all():
                raise BlowUpError(self._time_of_overflow(controls[0]), self.schedule.steps)
        self._evaluated = controls[0]

    def _time_of_overflow(self, x: Array) -> float:
        """Found afterwards, so that ordinary steps need no check and no synchronisation."""
        for node, u in self.trajectory(x):
            if not np.isfinite(self._probes[0].read(u)).all():
                return float(self.times[node])
        return 0.0

    def _force(self, x: Array) -> Array:
        entries = to_columns(self.space, self._to_entries(x), self._widths)
        entries *= self._unweight
        return self._as_forces(entries)

    @staticmethod
    def _as_forces(entries: Array) -> Array:
        return entries.reshape(len(entries), entries.shape[1] // 4, 4).view(np.complex128)

    def _stage(self, step: int) -> Array:
        return self._stages[step if self.schedule.keep_stages else 0]

    def _predict(self, step: int, u: Array) -> None:
        self.heun.predict(self._h[step], u, self._stage(step), [f[step] for f in self._forces])

    def _advance(self, step: int, u: Array, out: Array) -> None:
        self._poll()
        self._predict(step, u)
        forces = [f[step + 1] for f in self._forces]
        self.heun.correct(self._h[step], u, self._stage(step), out, forces)

    def _pull_back(self, weights: np.ndarray) -> Array:
        z = self._final_adjoint(weights)
        shape = len(self.times), self._widths[self.grid.group.rank]
        entries = self.grid.device.xp.zeros(shape, np.float64)
        sensitivity = self._as_forces(entries)
        for step, u in self._tape.backwards():
            self._poll()
            if not self.schedule.keep_stages:
                self._predict(step, u)
            ends = sensitivity[step], sensitivity[step + 1]
            self.heun.transpose(self._h[step], u, self._stage(step), z, self._work, *ends)
        entries *= self._unweight
        return self._to_modes(to_rows(self.space, entries, self._widths))

    def _final_adjoint(self, weights: np.ndarray) -> Array:
        z = self._adjoint
        z.fill(0)
        parts = zip(weights, self._observables, self._probes, self.velocity_gradients, strict=True)
        for weight, observable, probe, gradient in parts:
            probe.add_transposed(weight * np.asarray(observable.derivative(gradient), float), z[0])
            if len(z) > 1:
                change = probe.read(self._tape.final[1])
                probe.add_transposed(weight * second_derivative(observable, gradient, change), z[1])
        for copy in z:
            make_solenoidal(self.grid, copy)
        return z
