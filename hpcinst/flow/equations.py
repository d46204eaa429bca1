"""The nonlinear term, its transpose and their derivatives, as pointwise formulas.

    B(u)       = -P div(u u - u_z^2 Id)     five products: the identity only moves the pressure
    B'(u)^T z  =  P [(grad z + grad z^T) u]  five entries: the tensor is symmetric and traceless

P is the Leray projection. Symmetric tensors are stored as xx, yy, xy, xz, yz.
"""

from hpcinst.parallel.device import Array
from hpcinst.parallel.kernels import formula
from hpcinst.spectral.transform import Product

Vector = tuple[complex, complex, complex]


# In physical space: l is a point, and f holds the loaded fields.


@formula
def momentum_flux(m: int, l: int, f: Array, out: Array) -> None:
    u, v, w = f[0, l], f[1, l], f[2, l]
    out[0, l] = u * u - w * w
    out[1, l] = v * v - w * w
    out[2, l] = u * v
    out[3, l] = u * w
    out[4, l] = v * w


@formula
def momentum_flux_and_variation(m: int, l: int, f: Array, out: Array) -> None:
    momentum_flux(m, l, f, out)
    u, v, w = f[0, l], f[1, l], f[2, l]
    du, dv, dw = f[3, l], f[4, l], f[5, l]
    xx, yy = u * du - w * dw, v * dv - w * dw
    out[5, l] = xx + xx
    out[6, l] = yy + yy
    out[7, l] = u * dv + du * v
    out[8, l] = u * dw + du * w
    out[9, l] = v * dw + dv * w


@formula
def tensor_times_vector(f: Array, l: int, tensor: int, vector: int) -> Vector:
    xx, yy, xy = f[tensor, l], f[tensor + 1, l], f[tensor + 2, l]
    xz, yz = f[tensor + 3, l], f[tensor + 4, l]
    u, v, w = f[vector, l], f[vector + 1, l], f[vector + 2, l]
    return xx * u + xy * v + xz * w, xy * u + yy * v + yz * w, xz * u + yz * v - (xx + yy) * w


@formula
def stretching(m: int, l: int, f: Array, out: Array) -> None:
    """The fields are u, then the deformation of z."""
    x, y, z = tensor_times_vector(f, l, 3, 0)
    out[0, l] = x
    out[1, l] = y
    out[2, l] = z


@formula
def stretching_and_variation(m: int, l: int, f: Array, out: Array) -> None:
    """The fields are u, the deformation of z, and then the variations of both."""
    stretching(m, l, f, out)
    x1, y1, z1 = tensor_times_vector(f, l, 3, 8)
    x2, y2, z2 = tensor_times_vector(f, l, 11, 0)
    out[3, l] = x1 + x2
    out[4, l] = y1 + y2
    out[5, l] = z1 + z2


# By the number of fields that are stepped together: the flow alone, or with its variation.
ADVECTION = {1: Product(momentum_flux, 3, 5), 2: Product(momentum_flux_and_variation, 6, 10)}
STRETCHING = {1: Product(stretching, 8, 3), 2: Product(stretching_and_variation, 16, 6)}


# In Fourier space: (m, l) is a mode, with the wavevector (kx[m], ky[m], kz[l]).


@formula
def load_deformation(
    m: int, l: int, out: Array, slot: Array, first: int, z: Array, kx: Array, ky: Array, kz: Array
) -> None:
    """grad z + grad z^T"""
    row = slot[m]
    a, b, c = 1j * z[m, 0, l], 1j * z[m, 1, l], 1j * z[m, 2, l]
    out[row, first, l] = (kx[m] + kx[m]) * a
    out[row, first + 1, l] = (ky[m] + ky[m]) * b
    out[row, first + 2, l] = ky[m] * a + kx[m] * b
    out[row, first + 3, l] = kz[l] * a + kx[m] * c
    out[row, first + 4, l] = kz[l] * b + ky[m] * c


@formula
def project(x: complex, y: complex, z: complex, kx: float, ky: float, kz: float) -> Vector:
    """P f = f - k (k.f) / |k|^2. Only the mean has |k|^2 < 1, and it passes unchanged."""
    along = (kx * x + ky * y + kz * z) * (1.0 / max(kx * kx + ky * ky + kz * kz, 1.0))
    return x - kx * along, y - ky * along, z - kz * along


@formula
def advection(hat: Array, row: int, first: int, l: int, kx: float, ky: float, kz: float) -> Vector:
    """B(u), from the spectrum of the momentum flux."""
    xx, yy, xy = hat[row, first, l], hat[row, first + 1, l], hat[row, first + 2, l]
    xz, yz = hat[row, first + 3, l], hat[row, first + 4, l]
    x, y, z = kx * xx + ky * xy + kz * xz, kx * xy + ky * yy + kz * yz, kx * xz + ky * yz
    return project(-1j * x, -1j * y, -1j * z, kx, ky, kz)


@formula
def transposed_advection(
    hat: Array, row: int, first: int, l: int, kx: float, ky: float, kz: float
) -> Vector:
    """B'(u)^T z, from the spectrum of the stretching."""
    return project(hat[row, first, l], hat[row, first + 1, l], hat[row, first + 2, l], kx, ky, kz)


# Heun's step with the integrating factor E, for a rate r. Its transpose has the same form.
#     stage = E (u + h r(u))        next = (E u + stage + h r(stage)) / 2
# CuPy cannot pass a tuple to a function, so r goes in as its three components.
# fmt: off


@formula
def predict(m: int, l: int, rx: complex, ry: complex, rz: complex, u: Array, stage: Array,
            decay: float, h: float) -> None:
    stage[m, 0, l] = decay * (u[m, 0, l] + h * rx)
    stage[m, 1, l] = decay * (u[m, 1, l] + h * ry)
    stage[m, 2, l] = decay * (u[m, 2, l] + h * rz)


@formula
def correct(m: int, l: int, rx: complex, ry: complex, rz: complex, u: Array, stage: Array,
            out: Array, decay: float, h: float) -> None:
    out[m, 0, l] = 0.5 * (decay * u[m, 0, l] + stage[m, 0, l] + h * rx)
    out[m, 1, l] = 0.5 * (decay * u[m, 1, l] + stage[m, 1, l] + h * ry)
    out[m, 2, l] = 0.5 * (decay * u[m, 2, l] + stage[m, 2, l] + h * rz)


# The finish kernels. E is separable: exy[m] * ez[l].


@formula
def predict_flow(m: int, l: int, hat: Array, slot: Array, first: int, u: Array, stage: Array,
                 kx: Array, ky: Array, kz: Array, exy: Array, ez: Array, h: float) -> None:
    rx, ry, rz = advection(hat, slot[m], first, l, kx[m], ky[m], kz[l])
    predict(m, l, rx, ry, rz, u, stage, exy[m] * ez[l], h)


@formula
def correct_flow(m: int, l: int, hat: Array, slot: Array, first: int, u: Array, stage: Array,
                 out: Array, kx: Array, ky: Array, kz: Array, exy: Array, ez: Array,
                 h: float) -> None:
    rx, ry, rz = advection(hat, slot[m], first, l, kx[m], ky[m], kz[l])
    correct(m, l, rx, ry, rz, u, stage, out, exy[m] * ez[l], h)


@formula
def predict_adjoint(m: int, l: int, hat: Array, slot: Array, first: int, z: Array, stage: Array,
                    kx: Array, ky: Array, kz: Array, exy: Array, ez: Array, h: float) -> None:
    rx, ry, rz = transposed_advection(hat, slot[m], first, l, kx[m], ky[m], kz[l])
    predict(m, l, rx, ry, rz, z, stage, exy[m] * ez[l], h)


@formula
def correct_adjoint(m: int, l: int, hat: Array, slot: Array, first: int, z: Array, stage: Array,
                    kx: Array, ky: Array, kz: Array, exy: Array, ez: Array, h: float) -> None:
    rx, ry, rz = transposed_advection(hat, slot[m], first, l, kx[m], ky[m], kz[l])
    correct(m, l, rx, ry, rz, z, stage, z, exy[m] * ez[l], h)
