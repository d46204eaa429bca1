"""The kept modes of a periodic grid, and this rank's share of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from hpcinst.parallel.device import Array, Device
from hpcinst.parallel.group import Group
from hpcinst.spectral.decomposition import choose_process_grid, highest_wavenumber


class Grid:
    """Fields are u(x) = sum_k u_hat(k) exp(i k.x), stored for k_z >= 0.

    A vector field has shape (lines, 3, depth): line m has the wavenumbers `kx[m]` and `ky[m]`,
    and entry l along it has `kz[l]`. `k` holds those three arrays on the device.
    """

    def __init__(
        self, n: int, group: Group, device: Device, decomposition: str | tuple[int, int] = "auto"
    ) -> None:
        self.n, self.group, self.device = n, group, device
        self.top = highest_wavenumber(n)
        self.process_grid = choose_process_grid(n, group.size, decomposition)
        self.rows, self.columns = group.process_grid(self.process_grid)

        self.axis = np.r_[0 : self.top + 1, -self.top : 0]
        self.ky_blocks = self.rows.split_axis(len(self.axis))
        self.kz_blocks = self.columns.split_axis(self.top + 1)
        self.x_blocks = self.rows.split_axis(n)
        self.y_blocks = self.columns.split_axis(n)
        # Dealing k_y out like cards gives every rank its share of the low, forced modes.
        self.ky_order = np.concatenate(
            [self.axis[row :: self.rows.size] for row in range(self.rows.size)]
        )

        self.own_ky = self.ky_order[self.ky_blocks[self.rows.rank]]
        self.kx = np.tile(self.axis, len(self.own_ky))
        self.ky = np.repeat(self.own_ky, len(self.axis))
        self.kz = np.array(self.kz_blocks[self.columns.rank])
        self.lines, self.depth = len(self.kx), len(self.kz)
        self.k = tuple(device.from_host(k, device.real) for k in (self.kx, self.ky, self.kz))

    def field(self, copies: int | None = None) -> Array:
        """A zero vector field, or a stack of them."""
        shape = (self.lines, 3, self.depth)
        return self.device.zeros(shape if copies is None else (copies, *shape), self.device.complex)

    def wavevectors(self) -> np.ndarray:
        """k on the host, shaped like a field."""
        parts = np.broadcast_arrays(self.kx[:, None], self.ky[:, None], self.kz[None, :])
        return np.stack(parts, axis=1).astype(np.float64)

    @property
    def multiplicity(self) -> np.ndarray:
        """How often each k_z counts in a sum over all modes."""
        return np.where(self.kz == 0, 1.0, 2.0)

    def locate(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For wavevectors (count, 3) with k_z >= 0: the owning rank, and its line and entry."""
        size = len(self.axis)
        row, slot = np.divmod(k[:, 1] % size, self.rows.size)[::-1]
        kz_starts = np.array([block.start for block in self.kz_blocks])
        column = np.searchsorted(kz_starts, k[:, 2], side="right") - 1
        rank = row * self.columns.size + column
        return rank, slot * size + k[:, 0] % size, k[:, 2] - kz_starts[column]

    def mean_product(self, a: np.ndarray, b: np.ndarray) -> float:
        """The mean of a.b over the box, for fields on the host."""
        return self.group.sum(np.sum((a.conj() * b).real * self.multiplicity))

    def shell_spectrum(self, u_hat: np.ndarray) -> np.ndarray:
        """The energy <u^2>/2 in the shells of |k| rounded, for a field on the host."""
        shell = np.rint(np.linalg.norm(self.wavevectors(), axis=1)).astype(int)
        energy = 0.5 * np.sum(np.abs(u_hat) ** 2, axis=1, dtype=np.float64) * self.multiplicity
        shells = round(self.top * 3**0.5) + 1
        return self.group.sum(np.bincount(shell.ravel(), energy.ravel(), shells))

    def from_planes(self, size: int, plane: Callable[[int], Any], origins: Any = None) -> np.ndarray:
        """This rank's modes, on the host, of a field given as planes (3, size, size) in x."""
        known = (size - 1) // 2
        mixed = np.empty((size, 3, len(self.own_ky), self.depth), np.complex128)
        kz = np.minimum(self.kz, known)
        for x in range(size):
            plane_hat = scipy.fft.rfft2(np.asarray(plane(x), np.float64), norm="forward")
            mixed[x] = plane_hat[:, self.own_ky % size][:, :, kz]
        modes = scipy.fft.fft(mixed, axis=0, norm="forward", overwrite_x=True)[self.axis % size]
        u_hat = modes.transpose(2, 0, 1, 3).reshape(self.lines, 3, self.depth)
        if origins is not None:
            u_hat = u_hat * np.exp(-1j * np.einsum("ca,mal->mcl", origins, self.wavevectors()))
        return u_hat * (np.abs(self.wavevectors()).max(axis=1, keepdims=True) <= known)
