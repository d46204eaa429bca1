"""Leapfrog with semi-implicit diffusion and the Robert-Asselin-Williams filter, and its transpose.

    new = (1 - h nu L)^-1 [(1 + h nu L) old + 2 h N(now) + impulse],    2 h = t_n+1 - t_n-1

A state is (level, field, r, z): the levels are old and now, the fields swirl and vorticity.
"""

from collections.abc import Callable

import numpy as np

from hpcinst.axisym import equations
from hpcinst.axisym.mesh import EVEN, ODD, Cells

Solver = Callable[[float, float, np.ndarray, int], np.ndarray]
FILTER_STRENGTH = 1e-2
_WILLIAMS_SHARE = 0.5  # The only share that keeps the scheme of second order.


class Leapfrog:
    def __init__(self, mesh: Cells, solver: Solver, times: np.ndarray, viscosity: float) -> None:
        self._mesh, self._solve, self._viscosity = mesh, solver, viscosity
        # From old = now, the first step spans one interval only, and is not filtered.
        self._h = (times[1:] - np.r_[times[0], times[:-2]]) / 2
        self._volumes = mesh.volumes
        self._volumes[0] = 1.0  # Nothing lives on the axis.
        self._rate = np.zeros((2, *mesh.shape))

    def streamfunction(self, vorticity: np.ndarray) -> np.ndarray:
        return self._solve(0.0, 1.0, vorticity, ODD)

    def streamfunction_transposed(self, adjoint: np.ndarray) -> np.ndarray:
        """L is symmetric in the product that is weighted by volume."""
        return self._volumes * self.streamfunction(adjoint / self._volumes)

    def advance(self, step: int, state: np.ndarray, out: np.ndarray, impulse: np.ndarray) -> None:
        (old, now), h, mesh = state, self._h[step], self._mesh
        equations.advection(now, self.streamfunction(now[1]), self._rate, mesh.dr, mesh.dz)
        new = self._diffuse(h, 2 * (old + h * self._rate) + impulse)
        new -= old
        kick = (old - 2 * now + new) * (FILTER_STRENGTH / 2 * (step > 0))
        out[0] = now + _WILLIAMS_SHARE * kick
        out[1] = new - (1 - _WILLIAMS_SHARE) * kick

    def transpose(self, step: int, state: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """Take the adjoint back over a step, in place. Returns the derivative by the impulse."""
        now, h, mesh = state[1], self._h[step], self._mesh
        by_kick = (_WILLIAMS_SHARE * adjoint[0] - (1 - _WILLIAMS_SHARE) * adjoint[1]) * (
            FILTER_STRENGTH / 2 * (step > 0)
        )
        by_new = adjoint[1] + by_kick
        by_source = self._volumes * self._diffuse(h, by_new / self._volumes)
        adjoint[1] = adjoint[0] - 2 * by_kick
        adjoint[0] = by_kick - by_new + 2 * by_source
        by_psi = np.zeros(mesh.shape)
        psi = self.streamfunction(now[1])
        equations.add_transposed_advection(
            now, psi, 2 * h * by_source, adjoint[1], by_psi, mesh.dr, mesh.dz
        )
        adjoint[1, 1] += self.streamfunction_transposed(by_psi)
        return by_source

    def _diffuse(self, h: float, source: np.ndarray) -> np.ndarray:
        pairs = zip(source, (EVEN, ODD), strict=True)
        return np.stack([self._solve(1.0, h * self._viscosity, f, parity) for f, parity in pairs])
