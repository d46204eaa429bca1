"""One time step and its exact transpose.

    k1 = B(u_n) + f_n        stage   = E (u_n + h k1)
    k2 = B(stage) + f_n+1    u_n+1   = E (u_n + h k1 / 2) + h k2 / 2,    E = exp(-nu |k|^2 h)

States are stacks (copies, lines, 3, depth). A second copy is the variation of the first, which
makes the same code the tangent-linear step, and its transpose the second-order adjoint.
"""

from collections.abc import Sequence

import numpy as np

from hpcinst.flow import equations
from hpcinst.flow.injection import Injection
from hpcinst.parallel.device import Array
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.transform import Call, Transform, load_field

Forces = Sequence[Array]  # One for each copy; empty for no forcing.


class Heun:
    def __init__(
        self,
        grid: Grid,
        injection: Injection,
        viscosity: float,
        copies: int = 1,
        adjoint: bool = True,
    ) -> None:
        self.grid, self.injection, self.copies = grid, injection, copies
        self._advection, self._stretching = (
            equations.ADVECTION[copies],
            equations.STRETCHING[copies],
        )
        self.transform = Transform(grid, [self._advection, *[self._stretching] * adjoint])
        squares = grid.kx**2 + grid.ky**2, grid.kz**2
        self._rates = [grid.device.from_host(-viscosity * k2, grid.device.real) for k2 in squares]
        self._decay = tuple(grid.device.zeros(len(k2), grid.device.real) for k2 in squares)
        self._h = grid.device.real(np.nan)

    def predict(self, h: float, u: Array, stage: Array, forces: Forces) -> None:
        constants = self._constants(h)
        self._advect(
            u, [(equations.predict_flow, 5 * c, u[c], stage[c], *constants) for c in self._each]
        )
        for copy, force in enumerate(forces):
            self.injection.add(stage[copy], force, h, self._decay)

    def correct(self, h: float, u: Array, stage: Array, out: Array, forces: Forces) -> None:
        """`out` may be `u`."""
        constants = self._constants(h)
        self._advect(
            stage,
            [
                (equations.correct_flow, 5 * c, u[c], stage[c], out[c], *constants)
                for c in self._each
            ],
        )
        for copy, force in enumerate(forces):
            self.injection.add(out[copy], force, h / 2)

    def transpose(
        self, h: float, u: Array, stage: Array, z: Array, work: Array, before: Array, after: Array
    ) -> None:
        """Take the adjoint z back over the step from u, in place.

        The last copy's sensitivities to f_n and f_n+1 are added to `before` and `after`.
        """
        constants = self._constants(h)

        def finishes(kernel: object) -> list[Call]:
            return [(kernel, 3 * c, z[c], work[c], *constants) for c in self._each]

        self.injection.add_transposed(z[-1], after, h / 2)
        self._stretch(stage, z, finishes(equations.predict_adjoint))
        self.injection.add_transposed(work[-1], before, h / 2)
        self._stretch(u, work, finishes(equations.correct_adjoint))

    @property
    def _each(self) -> range:
        return range(self.copies)

    def _advect(self, u: Array, finishes: list[Call]) -> None:
        loads = [(load_field, 3 * c, u[c]) for c in self._each]
        self.transform.apply(self._advection, loads, finishes)

    def _stretch(self, u: Array, z: Array, finishes: list[Call]) -> None:
        loads: list[Call] = [(load_field, 8 * c, u[c]) for c in self._each]
        loads += [(equations.load_deformation, 8 * c + 3, z[c], *self.grid.k) for c in self._each]
        self.transform.apply(self._stretching, loads, finishes)

    def _constants(self, h: float) -> tuple[Array, ...]:
        device = self.grid.device
        if device.real(h) != self._h:
            self._h = device.real(h)
            for rate, decay in zip(self._rates, self._decay, strict=True):
                device.xp.exp(device.xp.multiply(rate, self._h, out=decay), out=decay)
        return *self.grid.k, *self._decay, self._h
