"""Where the forced modes sit in a field: adding a force to it, and the transpose."""

import numpy as np

from hpcinst.flow.forcing import ForcedModes
from hpcinst.parallel.device import Array
from hpcinst.parallel.kernels import formula
from hpcinst.spectral.grid import Grid


# fmt: off
@formula
def add_force(m: int, l: int, u: Array, place: Array, basis: Array, force: Array,
              exy: Array, ez: Array, weight: float) -> None:
    """Entry m, component l: u += weight E f."""
    line, depth = place[m, 0], place[m, 1]
    value = basis[m, 0, l] * force[m, 0] + basis[m, 1, l] * force[m, 1]
    u[line, l, depth] += (weight * exy[line] * ez[depth]) * value


@formula
def add_sensitivity(m: int, l: int, z: Array, place: Array, basis: Array, out: Array,
                    weight: float) -> None:
    """Entry m, polarisation l: out += weight (basis . z)."""
    line, depth = place[m, 0], place[m, 1]
    out[m, l] += weight * (basis[m, l, 0] * z[line, 0, depth] + basis[m, l, 1] * z[line, 1, depth]
                           + basis[m, l, 2] * z[line, 2, depth])
# fmt: on


class Injection:
    """The stored entries of the forced modes, ordered by the rank that owns them.

    A mode with k_z = 0 is stored twice, at k and conjugated at -k. A force is a complex array
    (own entries, 2) of whitened amplitudes: f_hat = sqrt(c / (2 (2 pi)^3)) times the amplitude.
    """

    def __init__(self, grid: Grid, modes: ForcedModes) -> None:
        self.device = device = grid.device
        doubled = np.flatnonzero(modes.k[:, 2] == 0)
        mode = np.r_[np.arange(len(modes)), doubled]
        rank, line, depth = grid.locate(np.r_[modes.k, -modes.k[doubled]])
        order = np.argsort(rank, kind="stable")
        self.mode, self.conjugated = mode[order], order >= len(modes)
        self.counts = np.bincount(rank, minlength=grid.group.size)
        self.own = rank[order] == grid.group.rank
        self.entries = int(self.counts[grid.group.rank])

        scale = np.sqrt(modes.strength / (2 * (2 * np.pi) ** 3))
        basis = (modes.polarisations * scale[:, None, None])[self.mode[self.own]]
        self._basis = device.from_host(basis, np.float64)
        self._place = device.from_host(np.c_[line, depth][order][self.own], np.int64)
        self._no_decay = tuple(device.from_host(np.ones(len(k)), device.real) for k in grid.k[1:])

    def add(self, u: Array, force: Array, weight: float, decay: tuple[Array, ...] = ()) -> None:
        arguments = u, self._place, self._basis, force, *(decay or self._no_decay), float(weight)
        self.device.launch(add_force, range(self.entries), 3, *arguments)

    def add_transposed(self, z: Array, out: Array, weight: float) -> None:
        # Each mode stands for k and -k in the sum that defines z, hence the 2.
        arguments = z, self._place, self._basis, out, 2 * float(weight)
        self.device.launch(add_sensitivity, range(self.entries), 2, *arguments)
