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


def face_shares(grid: Grid, u_hat: np.ndarray) -> np.ndarray:
    """The share of the enstrophy on the faces of each cube max |k_i| = 0, 1, ..., top."""
    enstrophy = np.sum(np.abs(curl(grid, u_hat)) ** 2, axis=1) * grid.multiplicity
    cube = np.abs(grid.wavevectors()).max(axis=1).astype(int)
    faces = grid.group.sum(np.bincount(cube.ravel(), enstrophy.ravel(), grid.top + 1))
    return faces / (faces.sum() or 1.0)


def taylor_green_plane(size: int, index: int) -> np.ndarray:
    """u = (sin x cos y cos z, -cos x sin y cos z, 0) on one plane in x."""
    axis = 2 * np.pi * np.arange(size) / size
    x, y, z = axis[index], axis[:, None], axis[None, :]
    u, v = np.sin(x) * np.cos(y) * np.cos(z), -np.cos(x) * np.sin(y) * np.cos(z)
    return np.stack([u, v, np.zeros_like(u)])
