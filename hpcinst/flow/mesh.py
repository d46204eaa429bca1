"""Where a problem is discrete: its steps in time, and the grid and the symmetry of each."""

from dataclasses import dataclass

import numpy as np

from hpcinst.flow.schemes import HEUN, Scheme
from hpcinst.spectral.decomposition import highest_wavenumber
from hpcinst.spectral.grid import ALL_SECTORS


@dataclass(frozen=True)
class Mesh:
    """Step i goes from node i to the next, on a grid of sizes[i]^3 points. Grids never shrink."""

    nodes: tuple[float, ...]
    sizes: tuple[int, ...]
    scheme: Scheme = HEUN
    sectors: tuple[int, ...] = ALL_SECTORS

    @classmethod
    def stretched(
        cls, n: int, nt: int, duration: float, stretch: float, scheme: Scheme = HEUN
    ) -> "Mesh":
        return cls(tuple(time_nodes(nt, duration, stretch).tolist()), (n,) * nt, scheme)

    @property
    def nt(self) -> int:
        return len(self.sizes)

    @property
    def n(self) -> int:
        """Of the last grid."""
        return self.sizes[-1]

    @property
    def tops(self) -> list[int]:
        return [highest_wavenumber(n) for n in self.sizes]

    @property
    def times(self) -> np.ndarray:
        """Of the control's rows."""
        return self.scheme.times(np.array(self.nodes))

    def __str__(self) -> str:
        first = f"{self.sizes[0]}^3 to " * (self.sizes[0] != self.n)
        return f"{first}{self.n}^3 x {self.nt}"


def time_nodes(nt: int, duration: float, stretch: float) -> np.ndarray:
    """t = -T (exp(-alpha s) - 1) / (exp(alpha) - 1) at nt + 1 equally spaced s in [-1, 0]."""
    s = np.linspace(-1.0, 0.0, nt + 1)
    return duration * s if stretch == 0 else -duration * np.expm1(-stretch * s) / np.expm1(stretch)
