"""The event that is sampled: every observable O_j lies beyond its target a_j.

Beyond means on the side to which the action S rises. Distances from the targets are in bins,

    u_j = (O_j - a_j) / b_j,      |b_j| = min(eps / |slope_j|, sigma_j / sqrt(6)),

where b_j has the sign of slope_j = dS/da_j, so the event is u >= 0. Over the decay length
eps / |slope_j|, a rare event's density falls by a factor e. That length grows without bound as the
slope falls, so a bin is also kept well below sigma_j, the standard deviation of O_j with the other
observables held. For one observable, both lengths agree at S / eps = 3.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcinst.probability.laplace.formulas import RARE_ENOUGH

BINS_IN_A_DEVIATION = math.sqrt(2 * RARE_ENOUGH)


class Event(NamedTuple):
    """Each array has one entry for each observable."""

    targets: np.ndarray
    rates: np.ndarray  # slope / eps.
    bins: np.ndarray
    depths: np.ndarray  # In bins: how far beyond its target the observable usually is.

    @classmethod
    def single(cls, targets: np.ndarray, rates: np.ndarray, width: float = 1.0) -> "Event":
        """Of one observable, with a bin of this `width` in decay lengths."""
        return cls(targets, rates, width / rates, np.ones(1))

    @classmethod
    def joint(cls, targets: np.ndarray, rates: np.ndarray, gradients: np.ndarray) -> "Event":
        """Of several, from their gradients by the standard normal noise."""
        rows = gradients.reshape(len(gradients), -1)
        free = np.linalg.norm(rows, axis=1)
        unit = rows / free[:, None]
        held = free / np.sqrt(np.diag(np.linalg.inv(unit @ unit.T)))
        bins, depths = (
            1 / np.maximum(np.abs(rates), BINS_IN_A_DEVIATION / sigma) for sigma in (held, free)
        )
        return cls(targets, rates, np.where(rates < 0, -bins, bins), depths / bins)

    @property
    def widths(self) -> np.ndarray:
        """These are the bins in decay lengths."""
        return np.asarray(self.rates * self.bins)

    @property
    def volume(self) -> float:
        return float(np.abs(self.bins).prod())

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Turn values (observable, place) into u."""
        return np.asarray((values - self.targets[:, None]) / self.bins[:, None])


def bin_width(exponent: float) -> float:
    """Return the bin of one observable in decay lengths, for this `exponent` S / eps."""
    return min(1.0, math.sqrt(exponent / RARE_ENOUGH))
