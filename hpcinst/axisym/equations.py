"""The nonlinear terms for the swirl u and the azimuthal vorticity w, and their transpose.

    du/dt = -u_r d_r u - u_z d_z u - u_r u / r                  + nu L u + force
    dw/dt = -u_r d_r w - u_z d_z w + u_r w / r + d_z(u^2) / r   + nu L w + curl of the force

with u_r = -d_z psi, u_z = d_r(r psi) / r and w = -L psi. Differences are central, and reach across
z = 0 and z = z_max by the fields' symmetries.
"""

import numpy as np

from hpcinst.axisym.jit import compiled, helper


@helper
def _neighbours(j: int, nz: int) -> tuple[int, int, float, float]:
    """The rows below and above, and the signs that an odd field takes there."""
    return abs(j - 1), nz - abs(nz - j - 1), 1.0 if j > 0 else -1.0, 1.0 if j < nz else -1.0


@helper
def _velocity(
    psi: np.ndarray, i: int, j: int, nz: int, cr: float, cz: float
) -> tuple[float, float]:
    down, up, sign_down, sign_up = _neighbours(j, nz)
    radial = -cz * (sign_up * psi[i, up] - sign_down * psi[i, down])
    return radial, cr * (psi[i + 1, j] - psi[i - 1, j] + 2 / i * psi[i, j])


@compiled
def advection(fields: np.ndarray, psi: np.ndarray, out: np.ndarray, dr: float, dz: float) -> None:
    u, w = fields[0], fields[1]
    nz, cr, cz = u.shape[1] - 1, 0.5 / dr, 0.5 / dz
    for i in range(1, u.shape[0] - 1):
        by_r = 1 / (i * dr)
        for j in range(nz + 1):
            down, up, sign_down, sign_up = _neighbours(j, nz)
            u_r, u_z = _velocity(psi, i, j, nz, cr, cz)
            u_outwards = cr * (u[i + 1, j] - u[i - 1, j]) + by_r * (u[i + 1, j] + u[i - 1, j]) / 2
            w_outwards = cr * (w[i + 1, j] - w[i - 1, j]) - by_r * w[i, j]
            u_upwards = cz * (u[i, up] - u[i, down])
            w_upwards = cz * (sign_up * w[i, up] - sign_down * w[i, down])
            out[0, i, j] = -u_r * u_outwards - u_z * u_upwards
            out[1, i, j] = (
                -u_r * w_outwards - u_z * w_upwards + by_r * u_upwards * (u[i, up] + u[i, down])
            )


@compiled
def add_transposed_advection(
    fields: np.ndarray,
    psi: np.ndarray,
    adjoint: np.ndarray,
    to_fields: np.ndarray,
    to_psi: np.ndarray,
    dr: float,
    dz: float,
) -> None:
    """Add the derivatives of adjoint . advection by the two fields and by psi."""
    u, w, to_u, to_w = fields[0], fields[1], to_fields[0], to_fields[1]
    nz, cr, cz = u.shape[1] - 1, 0.5 / dr, 0.5 / dz
    for i in range(1, u.shape[0] - 1):
        by_r = 1 / (i * dr)
        for j in range(nz + 1):
            down, up, sign_down, sign_up = _neighbours(j, nz)
            u_r, u_z = _velocity(psi, i, j, nz, cr, cz)
            p, s = adjoint[0, i, j], adjoint[1, i, j]
            to_u[i + 1, j] -= p * u_r * (by_r / 2 + cr)
            to_u[i - 1, j] -= p * u_r * (by_r / 2 - cr)
            to_u[i, up] += cz * (2 * s * by_r * u[i, up] - p * u_z)
            to_u[i, down] -= cz * (2 * s * by_r * u[i, down] - p * u_z)
            to_w[i + 1, j] -= s * u_r * cr
            to_w[i - 1, j] += s * u_r * cr
            to_w[i, j] += s * u_r * by_r
            to_w[i, up] -= s * u_z * cz * sign_up
            to_w[i, down] += s * u_z * cz * sign_down

            by_u_r = -p * ((by_r / 2 + cr) * u[i + 1, j] + (by_r / 2 - cr) * u[i - 1, j])
            by_u_r -= s * (cr * (w[i + 1, j] - w[i - 1, j]) - by_r * w[i, j])
            by_u_z = -cz * (
                p * (u[i, up] - u[i, down]) + s * (sign_up * w[i, up] - sign_down * w[i, down])
            )
            to_psi[i, up] -= by_u_r * cz * sign_up
            to_psi[i, down] += by_u_r * cz * sign_down
            to_psi[i + 1, j] += by_u_z * cr
            to_psi[i - 1, j] -= by_u_z * cr
            to_psi[i, j] += by_u_z * by_r
