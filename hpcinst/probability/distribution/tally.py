"""The weighted histograms that samples add up to.

Bins are even in asinh((value - origin) / scale): alike in the core, and growing with the value in
the tails. They are far finer than any estimate needs, so that jobs need agree only on two round
numbers. Samples are summed in groups, whose scatter gives the errors.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from hpcinst.probability.monte_carlo import Spans, joined_spans

BINS, _PER_UNIT = 896, 32  # The first and the last also hold all that lies beyond.
BULK = 2  # Further columns, for the energy and the enstrophy.
# Row 0 is the guide's. Each finer mesh has two, from the same noises: the mesh below, and itself.
ROWS = 7
_GROUPS = 128  # Enough to know the scatter to 6%.


@dataclass(frozen=True)
class Frame:
    """The bins. A side is `bounded` if the observable never passes the origin towards it."""

    origin: float
    scale: float
    bounded: int = 0

    @classmethod
    def around(cls, values: np.ndarray, bounded: int, odd: bool) -> "Frame":
        """Choose bins for values like these, by numbers that rounding cannot change."""
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        scale = 2.0 ** round(math.log2((high - low) / 4))
        if bounded:  # The density may go as a power towards the bound.
            return cls(0.0, scale / 16, bounded)
        return cls(0.0 if odd else scale * round(median / scale), scale)

    def at(self, places: np.ndarray) -> np.ndarray:
        """Return the values at these places on the axis of bins. The edges are at whole ones."""
        return np.asarray(self.origin + self.scale * np.sinh((places - BINS // 2) / _PER_UNIT))

    @property
    def edges(self) -> np.ndarray:
        return self.at(np.arange(BINS + 1))

    @property
    def centres(self) -> np.ndarray:
        return np.convolve(self.edges, [0.5, 0.5], "valid")

    def bins_of(self, values: np.ndarray) -> np.ndarray:
        scaled = ((values - self.origin) / self.scale).astype(np.float32)
        places = np.floor(np.arcsinh(scaled) * _PER_UNIT) + BINS // 2
        return np.asarray(np.clip(places, 0, BINS - 1).astype(np.intp))

    def counts(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.bins_of(values.ravel()), minlength=BINS)


@dataclass
class Tally:
    """`sums` and `sizes` are by group. A sum is (row, bin or bulk quantity)."""

    done: Spans = field(default_factory=list)
    sums: dict[str, np.ndarray] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    runs: int = 0  # Of the flow, on any mesh.
    blown_up: int = 0  # Of those.

    @classmethod
    def of(cls, seed: int, number: int, sums: np.ndarray, runs: int, blown_up: int) -> "Tally":
        group = str(number % _GROUPS)
        return cls([[seed, number, number + 1]], {group: sums}, {group: 1}, runs, blown_up)

    def add(self, other: "Tally") -> None:
        self.done = joined_spans(self.done + other.done)
        for group, sums in other.sums.items():
            self.sums[group] = self.sums.get(group, 0.0) + sums
            self.sizes[group] = self.sizes.get(group, 0) + other.sizes[group]
        self.runs += other.runs
        self.blown_up += other.blown_up

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of all samples, and by how much each group moves it."""
        groups = sorted(self.sums, key=int)
        sums, sizes = (np.array([part[g] for g in groups]) for part in (self.sums, self.sizes))
        mean = sums.sum(axis=0) / sizes.sum()
        return mean, (sums - sizes[:, None, None] * mean) / sizes.sum()
