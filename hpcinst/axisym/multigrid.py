"""The paper's solver for (a - b L) u = f: W-cycles with one Gauss-Seidel sweep before and after,
full weighting and bilinear interpolation."""

import numpy as np

from hpcinst.axisym.jit import compiled
from hpcinst.axisym.mesh import ODD, Cells
from hpcinst.errors import InputError, NumericalError, Remedy

ACCURACY = 1e-12
_MOST_CYCLES = 400
_LARGEST_COARSEST = 16


@compiled
def _relax(
    u: np.ndarray,
    f: np.ndarray,
    out: np.ndarray,
    a: float,
    wr: float,
    wz: float,
    edge: int,
    sweeps: int,
) -> None:
    """Gauss-Seidel sweeps, or with none, the residual into `out`. An odd field skips its edges."""
    nr, nz = u.shape[0] - 1, u.shape[1] - 1
    for _ in range(max(sweeps, 1)):
        for i in range(1, nr):
            lower, upper = wr * (1 - 0.5 / i), wr * (1 + 0.5 / i)
            diagonal = a + wr * (2 + 1 / i**2) + 2 * wz
            inverse = 1 / diagonal
            for j in range(edge, nz + 1 - edge):
                rest = (
                    f[i, j]
                    + lower * u[i - 1, j]
                    + upper * u[i + 1, j]
                    + wz * u[i, nz - abs(nz - j - 1)]
                )
                rest += wz * u[i, abs(j - 1)]
                if sweeps:
                    u[i, j] = rest * inverse
                else:
                    out[i, j] = rest - diagonal * u[i, j]


@compiled
def _restrict(fine: np.ndarray, coarse: np.ndarray, edge: int) -> None:
    nz = fine.shape[1] - 1
    for i in range(1, coarse.shape[0] - 1):
        for j in range(edge, coarse.shape[1] - edge):
            below, above = abs(2 * j - 1), nz - abs(nz - 2 * j - 1)
            total = 0.0
            for row in range(2 * i - 1, 2 * i + 2):
                total += (2 - row % 2) * (
                    fine[row, below] + 2 * fine[row, 2 * j] + fine[row, above]
                )
            coarse[i, j] = total / 16


@compiled
def _add_interpolated(coarse: np.ndarray, fine: np.ndarray) -> None:
    for i in range(1, fine.shape[0] - 1):
        inner, outer = coarse[i // 2], coarse[(i + 1) // 2]
        for j in range(fine.shape[1]):
            fine[i, j] += (
                inner[j // 2] + inner[(j + 1) // 2] + outer[j // 2] + outer[(j + 1) // 2]
            ) / 4


class MultigridSolver:
    def __init__(self, mesh: Cells) -> None:
        self._meshes = [mesh]
        while (last := self._meshes[-1]).nr % 2 == last.nz % 2 == 0 and min(last.nr, last.nz) > 4:
            self._meshes.append(last.coarsened())
        if min(last.nr, last.nz) > _LARGEST_COARSEST:
            raise InputError(
                f"helmholtz: multigrid cannot halve {last.nr} x {last.nz}", Remedy.CELLS_THAT_HALVE
            )

    def __call__(self, a: float, b: float, f: np.ndarray, parity: int) -> np.ndarray:
        u, f = np.zeros(f.shape), np.ascontiguousarray(f)
        for _ in range(_MOST_CYCLES):
            before = u.copy()
            self._cycle(0, u, f, float(a), b, int(parity == ODD))
            if not np.abs(u - before).max() > ACCURACY * np.abs(u).max():
                return u
        raise NumericalError(
            "multigrid does not converge on such oblong cells", Remedy.DIRECT_SOLVER
        )

    def _cycle(
        self, level: int, u: np.ndarray, f: np.ndarray, a: float, b: float, edge: int
    ) -> None:
        mesh = self._meshes[level]
        residual = np.zeros(mesh.shape)
        operator = u, f, residual, a, b / mesh.dr**2, b / mesh.dz**2, edge
        if level == len(self._meshes) - 1:
            _relax(*operator, mesh.nr * mesh.nz)
            return
        _relax(*operator, 1)
        _relax(*operator, 0)
        correction, source = np.zeros((2, *self._meshes[level + 1].shape))
        _restrict(residual, source, edge)
        for _ in range(2):
            self._cycle(level + 1, correction, source, a, b, edge)
        _add_interpolated(correction, u)
        _relax(*operator, 1)
