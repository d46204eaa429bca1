"""Operations on whole fields, outside the time loop."""

import numpy as np

from hpcinst.flow.equations import project
from hpcinst.parallel.device import Array
from hpcinst.parallel.kernels import formula
from hpcinst.spectral.grid import Grid


@formula
def project_field(m: int, l: int, u: Array, kx: Array, ky: Array, kz: Array) -> None:
    x, y, z = project(u[m, 0, l], u[m, 1, l], u[m, 2, l], kx[m], ky[m], kz[l])
    u[m, 0, l] = x
    u[m, 1, l] = y
    u[m, 2, l] = z


def make_solenoidal(grid: Grid, u_hat: Array) -> None:
    grid.device.launch(project_field, range(grid.lines), grid.depth, u_hat, *grid.k)


def curl(grid: Grid, u_hat: np.ndarray) -> np.ndarray:
    """For a field on the host."""
    return 1j * np.cross(grid.wavevectors(), u_hat, axis=1)


def tail_fraction(grid: Grid, u_hat: np.ndarray) -> float:
    """The share of the enstrophy that lies on the faces of the kept cube."""
    vorticity = curl(grid, u_hat)
    outermost = np.abs(grid.wavevectors()).max(axis=1, keepdims=True) == grid.top
    total = grid.mean_product(vorticity, vorticity)
    return grid.mean_product(vorticity * outermost, vorticity) / total if total else 0.0


def taylor_green_plane(size: int, index: int) -> np.ndarray:
    """u = (sin x cos y cos z, -cos x sin y cos z, 0) on one plane in x."""
    axis = 2 * np.pi * np.arange(size) / size
    x, y, z = axis[index], axis[:, None], axis[None, :]
    u, v = np.sin(x) * np.cos(y) * np.cos(z), -np.cos(x) * np.sin(y) * np.cos(z)
    return np.stack([u, v, np.zeros_like(u)])
