"""Solving (a - b L) u = f directly, where L = d_rr + d_r / r - 1 / r^2 + d_zz.

A sine or cosine transform makes d_zz diagonal, which leaves a tridiagonal system in r.
"""

import numpy as np
import scipy.fft

from hpcinst.axisym.jit import compiled
from hpcinst.axisym.mesh import EVEN, Cells


@compiled
def _eliminate(u: np.ndarray, ratio: np.ndarray, shift: np.ndarray, weight: float) -> None:
    """The Thomas algorithm in place, for all axial modes at once. `weight` is b / dr^2."""
    rows, modes = u.shape
    u[0, :], u[-1, :], ratio[0, :] = 0.0, 0.0, 0.0
    for i in range(1, rows - 1):
        lower, upper = weight * (1 - 0.5 / i), weight * (1 + 0.5 / i)
        diagonal = weight * (2 + 1 / i**2)
        for q in range(modes):
            pivot = 1 / (diagonal + shift[q] - lower * ratio[i - 1, q])
            ratio[i, q] = upper * pivot
            u[i, q] = (u[i, q] + lower * u[i - 1, q]) * pivot
    for i in range(rows - 3, 0, -1):
        for q in range(modes):
            u[i, q] += ratio[i, q] * u[i + 1, q]


class DirectSolver:
    def __init__(self, mesh: Cells) -> None:
        self._mesh, self._ratio = mesh, np.empty(mesh.shape)
        self._eigenvalues = (
            2 * np.sin(np.pi * np.arange(mesh.nz + 1) / (2 * mesh.nz)) / mesh.dz
        ) ** 2

    def __call__(self, a: float, b: float, f: np.ndarray, parity: int) -> np.ndarray:
        transform, inside = (
            (scipy.fft.dct, slice(None)) if parity == EVEN else (scipy.fft.dst, slice(1, -1))
        )
        modes = np.ascontiguousarray(transform(f[:, inside], type=1, norm="forward"))
        _eliminate(modes, self._ratio, a + b * self._eigenvalues[inside], b / self._mesh.dr**2)
        u = np.zeros(f.shape)
        u[:, inside] = transform(modes, type=1, overwrite_x=True)
        return u
