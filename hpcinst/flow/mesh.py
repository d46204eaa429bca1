"""Where a problem is discrete: its steps in time, and the grid and the symmetry of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcinst.flow.schemes import HEUN, Scheme
from hpcinst.spectral.decomposition import highest_wavenumber
from hpcinst.spectral.parities import ALL_SECTORS
from hpcinst.spectral.truncation import Truncation


@dataclass(frozen=True)
class Mesh:
    """Step i goes from node i to the next, on a grid of sizes[i]^3 points. Grids never shrink.

    With `grids`, a step has only a part of that cube's modes, and may alias their products.
    """

    nodes: tuple[float, ...]
    sizes: tuple[int, ...]
    scheme: Scheme = HEUN
    sectors: tuple[int, ...] = ALL_SECTORS
    grids: tuple[Truncation, ...] = ()
    forced: int = 0  # The largest |k|^2 that its control has, or 0 for all forced waves.
    single: bool = False  # Whether its fields are in single precision, whatever the run's are.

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
    def k_maxes(self) -> list[int]:
        return [highest_wavenumber(n) for n in self.sizes]

    @property
    def truncations(self) -> Sequence[Truncation]:
        return self.grids or [Truncation.cube(k_max) for k_max in self.k_maxes]

    @property
    def times(self) -> np.ndarray:
        """Of the control's rows."""
        return self.scheme.times(np.array(self.nodes))

    def with_grids(self, grids: Sequence[Truncation]) -> "Mesh":
        sizes = tuple(grid.n for grid in grids)
        are_cubes = all(grid == Truncation.cube(grid.k_max[0]) for grid in grids)
        return replace(self, sizes=sizes, grids=() if are_cubes else tuple(grids))

    def cubic(self) -> "Mesh":
        """With whole cubes, no aliasing, all forced waves, and the run's own precision."""
        return replace(self, grids=(), forced=0, single=False)

    def halved(self) -> "Mesh":
        """With two steps for each."""
        return self.with_nodes(np.convolve(self.nodes, [0.5, 0.5], "valid"))

    def with_steps(self, count: int) -> "Mesh":
        """So many, graded as these are. Each has the grid that its end lies in."""
        places = np.arange(count + 1) * self.nt / count
        nodes = np.interp(places, np.arange(self.nt + 1), self.nodes)
        return self._cut_at(nodes, np.ceil(places[1:]).astype(int) - 1)

    def with_nodes(self, times: Sequence[float] | np.ndarray) -> "Mesh":
        """Steps are cut at these times, or added before the first."""
        nodes = np.union1d(self.nodes, times)
        return self._cut_at(nodes, np.maximum(np.searchsorted(self.nodes, nodes[1:]) - 1, 0))

    def _cut_at(self, nodes: np.ndarray, old: np.ndarray) -> "Mesh":
        """Each new step has the grid of an `old` one."""
        sizes, grids = (
            tuple(self.sizes[i] for i in old),
            tuple(self.grids[i] for i in old if self.grids),
        )
        return replace(self, nodes=tuple(nodes.tolist()), sizes=sizes, grids=grids)

    def __str__(self) -> str:
        first = f"{self.sizes[0]}^3 to " if self.sizes[0] != self.n else ""
        return f"{first}{self.n}^3 x {self.nt}"


def time_nodes(nt: int, duration: float, stretch: float) -> np.ndarray:
    """t = -T (exp(-alpha s) - 1) / (exp(alpha) - 1) at nt + 1 equally spaced s in [-1, 0]."""
    s = np.linspace(-1.0, 0.0, nt + 1)
    return duration * s if stretch == 0 else -duration * np.expm1(-stretch * s) / np.expm1(stretch)
