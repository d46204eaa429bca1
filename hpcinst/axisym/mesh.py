"""The half domain [0, r_max] x [0, z_max]."""

from dataclasses import dataclass

import numpy as np

EVEN, ODD = 1, -1  # Under z -> -z. The swirl is even; omega_theta and psi are odd.


@dataclass(frozen=True)
class Cells:
    """Fields have shape (nr + 1, nz + 1), and vanish at r = 0 and r = r_max."""

    nr: int
    nz: int
    r_max: float
    z_max: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.nr + 1, self.nz + 1

    @property
    def dr(self) -> float:
        return self.r_max / self.nr

    @property
    def dz(self) -> float:
        return self.z_max / self.nz

    @property
    def r(self) -> np.ndarray:
        return np.linspace(0, self.r_max, self.nr + 1)

    @property
    def z(self) -> np.ndarray:
        return np.linspace(0, self.z_max, self.nz + 1)

    @property
    def volumes(self) -> np.ndarray:
        """Trapezoidal weights for the whole cylinder, mirror image included."""
        heights = np.r_[1.0, np.full(self.nz - 1, 2.0), 1.0] * self.dz
        return np.outer(2 * np.pi * self.r * self.dr, heights)

    def coarsened(self) -> "Cells":
        return Cells(self.nr // 2, self.nz // 2, self.r_max, self.z_max)
