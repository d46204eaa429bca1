"""The estimate that the weights of N steered samples give, and whether it can be trusted.

    P = (w_1 + ... + w_N) / N,      N_eff = (sum w_i)^2 / sum w_i^2.

The weight w_i is the ratio of the true density to the proposal's, summed over the places where
sample i is beyond the target. N_eff is the effective count of samples. The 95% interval is
Student's with N_eff degrees of freedom, widened upwards for skew.

The density counts the places within a bin around the targets instead. `event.py` defines the bins.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy

from hpcinst.probability.importance.event import BINS_IN_A_DEVIATION, Event
from hpcinst.probability.monte_carlo import Spans, joined_spans

OFFSETS = np.arange(-1, 4)  # Of the values that are tallied: from the target, in bins.
TARGET = int(np.flatnonzero(OFFSETS == 0)[0])
LOWEST_EXCESS = OFFSETS[0] - 0.5  # That counts for any of them.
_FEWEST_EFFECTIVE, _LARGEST_SHARE = 20, 0.15  # Beyond these, a mean is far from Gaussian.
# The limit on the Pareto index is that of Vehtari et al., J. Mach. Learn. Res. 25, 72, 2024.
_HEAVIEST_TAIL, _ENOUGH_FOR_ANY_TAIL = 0.7, 100


@dataclass
class Tally:
    """The sums of some samples. Weights are in units of exp(-S / eps), with S on their own mesh."""

    done: Spans = field(default_factory=list)
    # For each sample, (tail or density, offset).
    weights: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, len(OFFSETS))))
    events: np.ndarray | None = None  # The weighted sum of their amplitudes.
    spectral_tails: float = 0.0  # Summed as the events are.
    blown_up: int = 0
    simulations: int = 0
    scouts: int = 0  # Simulations on the scout's mesh.

    def add(self, other: "Tally") -> None:
        self.done = joined_spans(self.done + other.done)
        self.weights = np.concatenate([self.weights, other.weights])
        if other.events is not None:
            self.events = other.events + (0.0 if self.events is None else self.events)
        self.spectral_tails += other.spectral_tails
        self.blown_up += other.blown_up
        self.simulations += other.simulations
        self.scouts += other.scouts


def bin_weights(excess: np.ndarray, weights: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Sum one sample's weights for the tail and for the density, at each of the `OFFSETS`.

    Its places lie beyond the targets by their `excess` in bins, as (observable, place). The bins'
    `widths` are in decay lengths.
    """
    beyond = excess - OFFSETS[:, None, None]
    inside = np.clip(beyond, -0.5, 0.5)
    # Undoing the known fall of the density across a bin leaves it no bias of first order. A bin
    # below a decay length is a known share of the deviation, which tells the curvature too.
    exponents = widths @ inside + (widths < 1 - 1e-9) @ inside**2 / (2 * BINS_IN_A_DEVIATION**2)
    within = np.exp(exponents) * np.all(np.abs(beyond) < 0.5, axis=1)
    return np.asarray(np.stack([np.all(beyond >= 0, axis=1), within]) @ weights)


class Mean(NamedTuple):
    """A mean of weights, with the figures that tell whether it can be trusted."""

    value: float
    interval: list[float] | None  # 95%, unless there is a `doubt`.
    effective_samples: float
    largest_share: float
    doubt: str | None


def mean_of(weights: np.ndarray, unit: float = 1.0, most: float = math.inf) -> Mean:
    """Average the weights. Scatter can carry the mean beyond the `most` possible, so it is cut."""
    if not weights.any():
        return Mean(0.0, None, 0.0, 1.0, "no sample reached the target")
    shares, value = weights / weights.sum(), float(weights.mean() * unit)
    effective, largest = float(1 / np.sum(shares**2)), float(shares.max())
    doubt = None
    if effective < _FEWEST_EFFECTIVE:
        doubt = f"only {effective:.1f} samples count, of the {_FEWEST_EFFECTIVE} that are needed"
    elif largest > _LARGEST_SHARE:
        doubt = f"one sample holds {largest:.0%} of the estimate"
    elif effective < _ENOUGH_FOR_ANY_TAIL and (index := tail_index(weights)) > _HEAVIEST_TAIL:
        doubt = f"their tail is too heavy, with a Pareto index of {index:.2f}"
    if doubt:
        return Mean(min(value, most), None, effective, largest, doubt)
    # The sum is skewed, as large weights are more often missed than met.
    scatter = np.std(shares, ddof=1) * len(shares) ** 0.5
    skew = np.sum((shares - shares.mean()) ** 3) / scatter**3 if scatter else 0.0
    quantile = scipy.special.stdtrit(effective, 0.975)
    lean = max(0.0, skew) * (2 * quantile**2 + 1) / 3
    interval = [value * float(1 + scatter * side) for side in (-quantile, quantile + lean)]
    return Mean(min(value, most), [min(end, most) for end in interval], effective, largest, None)


def tail_index(weights: np.ndarray) -> float:
    """Fit a generalised Pareto law to the largest weights, and return its index.

    This is the posterior mean of Zhang and Stephens, Technometrics 51, 316, 2009.
    """
    most = min(len(weights) // 5, int(3 * math.sqrt(len(weights))))
    largest = np.sort(weights)[-min(most, int(np.count_nonzero(weights)) - 1) - 1 :]
    excess = largest[1:] - largest[0]
    if not (quartile := excess[len(excess) // 4]):
        return 0.0
    rates = 1 / excess[-1] + (1 - np.sqrt(40 / np.arange(0.5, 40))) / (3 * quartile)
    indices = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    shares = scipy.special.softmax(len(excess) * (np.log(-rates / indices) - indices))
    return float(np.log1p(-(shares @ rates) * excess).mean())


def bin_table(tally: Tally, unit: float, event: Event) -> dict[str, Any]:
    """Tabulate tail and density around the target, in rows: value, low, high. NaN is no bound."""
    table = {"values": np.squeeze(event.targets[:, None] + np.outer(event.bins, OFFSETS))}
    kinds = ("tail_probability", unit, 1.0), ("density", unit / event.volume, math.inf)
    for index, (name, scale, most) in enumerate(kinds):
        found = [mean_of(column, scale, most) for column in tally.weights[:, index].T]
        table[name] = np.transpose([[e.value, *(e.interval or [np.nan] * 2)] for e in found])
    return table
