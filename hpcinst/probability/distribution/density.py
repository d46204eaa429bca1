"""From the weighted histograms to one smooth, normalised density with a 95% band.

log p is a cubic spline in the value, which holds a Gaussian exactly. Its knots are even in the
normal score y = Phi^-1(probability below), and closer in the core. The spline solves

    sum over bins of B_j w (H / m - 1) = 0      for each basis function B_j,

where H is a bin's histogram, m its mass under p, and w its share of its piece. That is linear in H,
so that empty bins cause no bias (McCullagh and Nelder, Generalized Linear Models, 1989). The
guide's histogram gives a first density. Each pair of finer meshes multiplies it by their ratio.

The band holds the samples' scatter at all values at once. To that it adds half the sizes of the
last two corrections, those of the steps and of the grid. That bounds what is left of those errors,
if a refinement takes two thirds away. Halved steps take three quarters, and more modes more still.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hpcinst.errors import NumericalError, Remedy
from hpcinst.probability.distribution import bootstrap
from hpcinst.probability.distribution.tally import BINS, PAIRS, ROWS, Frame, Tally

# Normal scores. The core's are close enough for a sharp peak, such as that of the invariant r.
_KNOTS = np.r_[np.arange(0.1, 2.0, 0.2), 2.2, 2.6, 3.0, np.arange(3.6, 14.0, 0.8)]
_KNOTS_OF_RATIOS = np.arange(0.6, 14.0, 1.2)
LEFT_OVER = 0.5  # Of the last correction.
_FEWEST_BINS = 2  # Between two knots.
_FROM_A_BOUND = 6  # Bins that are left out there, as the density changes much within each.
_FEWEST_GROUPS = 12  # That must have seen something beyond a value, for the fit to reach it.
_OVERHANG = 10  # The fit goes on to a tail so much smaller, as a spline is loose at its ends.
_FLOOR = 0.01  # It keeps a ratio finite where no finer run has been.
_HOPELESS = 20.0  # A band for the logarithm, beyond which its size is of no interest.
_NEWTON_STEPS, _SETTLED = 200, 1e-10
_LARGEST_SHARE = 0.2  # Of the estimate. If one group moves it by more, it is far from Gaussian.
_MISFIT = 5.0  # Standard errors of a bin. Among hundreds of bins, chance does not reach that.


class Density(NamedTuple):
    """Each array has an entry for each value. `tails` are away from the median."""

    values: np.ndarray
    density: np.ndarray  # (estimate, low or high; value)
    tails: np.ndarray  # The same.
    scatter: np.ndarray  # The wider side of the band for the logarithm, from the samples alone.
    of_steps: np.ndarray  # The part of the band for the logarithm that the steps take.
    of_grid: np.ndarray
    is_shared: np.ndarray  # Whether no group of samples holds too much of it.
    is_smooth: np.ndarray  # Whether the spline follows the histogram there.

    @property
    def half_width(self) -> float:
        """This is the band's largest relative distance from the estimate."""
        return float(np.max(self.density[2] / self.density[0]) - 1)


class _Fit(NamedTuple):
    logarithms: np.ndarray  # Of the density, at each bin's centre.
    masses: np.ndarray
    influences: np.ndarray  # On the logarithms, (group, bin).


def density_of(frame: Frame, tally: Tally, down_to: ArrayLike) -> Density:
    """It ends at this tail probability, or at one for each side, if the samples reach so far."""
    depths = np.broadcast_to(down_to, 2)
    means, influences = (part[..., :BINS] for part in tally.means())
    seen = np.array([sums[0, :BINS] > 0 for sums in tally.sums.values()])
    held = _held_bins(frame, means[0], seen, depths)
    bounds = slice(held.start, held.stop + 1)
    edges, scores = frame.edges[bounds], _scores(means[0])[bounds]
    outside = np.array([means[0, : held.start].sum(), means[0, held.stop :].sum()])
    means, influences = means[:, held], influences[..., held]

    first = _Spline(edges, scores, _KNOTS, frame.bounded).fit(means[0], influences[:, 0])
    spline, fits = _Spline(edges, scores, _KNOTS_OF_RATIOS, frame.bounded), [first] * ROWS
    for _ in range(2):  # The second time, each has its own shape for a floor, which cancels.
        for row in np.ravel(PAIRS):
            floored = means[row] + _FLOOR * fits[row].masses
            fits[row] = spline.fit(floored, influences[:, row], fits[row])
    pairs = [(fits[coarse], fits[fine]) for coarse, fine in PAIRS]
    changes = np.array([fine.logarithms - coarse.logarithms for coarse, fine in pairs])
    moves = first.influences + sum(fine.influences - coarse.influences for coarse, fine in pairs)
    factors = np.exp(changes.sum(axis=0))
    masses, outside = first.masses * factors, outside * factors[[0, -1]]
    total = masses.sum() + outside.sum()
    moves -= (moves @ masses / total)[:, None]

    centres, density = np.convolve(edges, [0.5, 0.5], "valid"), np.exp(first.logarithms) * factors
    middle = int(np.searchsorted(outside[0] + np.cumsum(masses) - masses / 2, total / 2))
    rises = np.gradient(np.log(density), centres) * np.diff(edges) / 2
    outer = scipy.special.expit(np.where(np.arange(len(masses)) < middle, -rises, rises))
    shown = _down_to(
        _tails(masses, outside, outer, middle) / total,
        np.repeat(depths, [middle, len(masses) - middle]),
    )
    below, above = np.minimum(bootstrap.band(moves[:, shown]), _HOPELESS)
    of_steps, of_grid = LEFT_OVER * np.abs(changes[-2:, shown])
    widths = np.array([0 * below, -below - of_steps - of_grid, above + of_steps + of_grid])
    spread = np.exp(np.pad(widths, ((0, 0), (shown.start, len(masses) - shown.stop)), "edge"))
    # A density that stays within the band has its tails within these.
    ends = [_tails(masses * s, outside * s[[0, -1]], outer, middle) for s in spread]
    scatter = _MISFIT * bootstrap.standard_errors(influences[:, 0])
    misfits = np.abs(means[0] - first.masses) > scatter + first.masses * (1 - spread[1])
    misfits &= seen[:, held].mean(axis=0) > 0.5  # Or its scatter is not known.
    return Density(
        values=centres[shown],
        density=(density * spread / total)[:, shown],
        tails=np.array(ends)[:, shown] / total,
        scatter=np.maximum(below, above),
        of_steps=of_steps,
        of_grid=of_grid,
        is_shared=np.abs(moves[:, shown]).max(axis=0) < _LARGEST_SHARE,
        is_smooth=~scipy.ndimage.binary_dilation(misfits, iterations=_FEWEST_BINS)[shown],
    )


def _held_bins(frame: Frame, histogram: np.ndarray, seen: np.ndarray, depths: np.ndarray) -> slice:
    """Find the bins that the samples hold. `seen` says which of them each group has counted."""

    def first(side: int, histogram: np.ndarray, seen: np.ndarray) -> int:
        groups = np.logical_or.accumulate(seen, axis=1).sum(axis=0)
        enough = groups >= min(_FEWEST_GROUPS, len(seen))
        least = BINS // 2 + _FROM_A_BOUND if side == frame.bounded else 1
        return max(
            least,
            int(np.argmax(enough & (np.cumsum(histogram) > depths[max(side, 0)] / _OVERHANG))),
        )

    held = slice(first(-1, histogram, seen), BINS - first(1, histogram[::-1], seen[:, ::-1]))
    if held.stop - held.start < 4 * _FEWEST_BINS:
        raise NumericalError("the samples fill too few bins for a density", Remedy.MORE_SAMPLES)
    return held


def _scores(histogram: np.ndarray) -> np.ndarray:
    """Return the normal score of each edge."""
    shares = histogram / histogram.sum()
    below, above = np.r_[0, np.cumsum(shares)], np.r_[np.cumsum(shares[::-1])[::-1], 0]
    smaller = np.maximum(np.minimum(below, above), 1e-3 * shares[shares > 0].min())
    return np.asarray(scipy.special.ndtri(smaller) * np.where(below < above, 1, -1))


class _Spline:
    """Cubic splines on some bins, with knots near these normal scores on both sides."""

    def __init__(
        self, edges: np.ndarray, scores: np.ndarray, knots: np.ndarray, bounded: int
    ) -> None:
        wanted, chosen = np.r_[-knots[::-1], knots], [0]
        room = np.gradient(wanted) / 2  # A short last piece would be too loose.
        for place in np.searchsorted(
            scores, wanted[(wanted - room > scores[0]) & (wanted + room < scores[-1])]
        ):
            if chosen[-1] + _FEWEST_BINS <= place < len(edges) - 2 * _FEWEST_BINS:
                chosen.append(place)
        chosen = [0, *(c for c in chosen if c >= 2 * _FEWEST_BINS), len(edges) - 1]
        self._edges, self._centres = edges, np.convolve(edges, [0.5, 0.5], "valid")
        # Towards a bound at 0, a density goes as a power.
        places, knots = (
            -bounded * np.log(np.abs(x)) if bounded else x for x in (self._centres, edges[chosen])
        )
        self._basis = scipy.interpolate.BSpline.design_matrix(
            places, np.pad(knots, 3, "edge"), 3
        ).toarray()
        # Each piece counts alike, whatever its bins.
        self._weights = np.repeat(1 / np.diff(chosen), np.diff(chosen))

    def fit(self, histogram: np.ndarray, influences: np.ndarray, near: _Fit | None = None) -> _Fit:
        """Fit the density, or its ratio to the one that it is `near`, by Newton's method."""
        basis, filled = self._basis, histogram > 0
        weighted = basis.T * self._weights
        rough = np.log(histogram[filled] / np.diff(self._edges)[filled])
        rough = np.interp(self._centres, self._centres[filled], rough)
        logarithms = near.logarithms if near else basis @ np.linalg.lstsq(basis, rough)[0]
        for _ in range(_NEWTON_STEPS):
            ratios = histogram / (masses := self._masses(logarithms))
            response = basis @ np.linalg.pinv(weighted * ratios @ basis) @ weighted
            step = response @ (ratios - 1)
            logarithms = logarithms + step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < _SETTLED:
                break
        return _Fit(logarithms, masses, influences / masses @ response.T)

    def _masses(self, logarithms: np.ndarray) -> np.ndarray:
        """Integrate over each bin, with the slope and the curvature that its neighbours show."""
        widths, slopes = np.diff(self._edges), np.gradient(logarithms, self._centres, edge_order=2)
        halves = np.clip(np.abs(slopes) * widths / 2, 1e-9, 30)
        bends = np.clip(np.gradient(slopes, self._centres) * widths**2 / 24, -1, 1)
        return np.asarray(np.exp(logarithms + bends) * widths * np.sinh(halves) / halves)


def _tails(masses: np.ndarray, outside: np.ndarray, outer: np.ndarray, middle: int) -> np.ndarray:
    """Return the mass beyond each bin's centre. `outer` is the share of a bin's own in that."""
    below = outside[0] + np.cumsum(masses) - masses
    above = outside[1] + np.r_[np.cumsum(masses[:0:-1])[::-1], 0]
    return np.asarray(np.r_[below[:middle], above[middle:]] + outer * masses)


def _down_to(tails: np.ndarray, depths: np.ndarray) -> slice:
    """Find the values whose tails are above these depths, and the next on each side."""
    within = np.flatnonzero(tails > np.minimum(depths, tails.max() / 2))
    return slice(max(within[0] - 1, 0), min(within[-1] + 2, len(tails)))
