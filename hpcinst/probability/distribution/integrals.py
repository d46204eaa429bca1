"""The moments of a distribution and its Reynolds number, as sums over its histograms.

Each is the guide's sum, plus the change from each mesh to the next. An interval holds the samples'
scatter, half the last two changes, and what the values beyond the range may add.
"""

import math

import numpy as np

from hpcinst.probability.distribution import bootstrap
from hpcinst.probability.distribution.density import LEFT_OVER, Density
from hpcinst.probability.distribution.tally import BINS, Frame, Tally
from hpcinst.probability.moments import ORDERS, Interval, Moments, Statistic, taylor_reynolds

_MOST_BEYOND = 0.05  # Of <|O|^n>. If more may lie beyond the range, it does not hold that moment.
_SLOPE_OVER = 100  # The fall of the tail, over which its last slope is taken.
# The rows that give the estimate, and the same without the steps' or without the grid's change.
_ESTIMATES = np.array([[1, -1, 1, -1, 1, -1, 1], [1, -1, 1, 0, 0, -1, 1], [1, -1, 1, -1, 1, 0, 0]])


def moments_of(
    frame: Frame, tally: Tally, found: Density, noise: float, viscosity: float
) -> Moments:
    means, influences = tally.means()
    means, influences = _ESTIMATES @ means, _ESTIMATES[0] @ influences
    scale = math.sqrt(
        np.average((frame.centres - frame.origin) ** 2, weights=np.abs(means[0, :BINS]))
    )
    powers = np.pad(_powers(frame, scale), ((0, len(means[0]) - BINS), (0, 0)))
    beyond, shares = _beyond(found, frame, scale)

    def interval(function: Statistic) -> Interval:
        value, *coarser = function(means)
        below, above = bootstrap.margins((value - function(means[0] - influences))[:, None])[:, 0]
        bias = LEFT_OVER * sum(abs(other - value) for other in coarser)
        return Interval(float(value), float(value - below), float(value + above)).widened(
            float(bias)
        )

    def estimate(statistic: Statistic, order: int) -> Interval:
        def of_sums(sums: np.ndarray) -> np.ndarray:
            return statistic(sums @ powers / (sums @ powers[:, :1]))

        moments = means[0] @ powers / (means[0] @ powers[:, 0])
        more = np.diag(np.where(order >= ORDERS, beyond, 0.0))
        return interval(of_sums).widened(
            float(np.abs(statistic(moments + more) - statistic(moments)).sum())
        )

    def reynolds(sums: np.ndarray) -> np.ndarray:
        bulk = sums[..., BINS:] / sums[..., :BINS].sum(axis=-1, keepdims=True)
        return taylor_reynolds(bulk[..., 0], bulk[..., 1], viscosity)

    highest = int(np.cumprod(shares[1:] <= _MOST_BEYOND).sum())
    return Moments.of(
        noise, interval(reynolds) if viscosity else None, scale, highest, estimate, frame.origin
    )


def _powers(frame: Frame, scale: float) -> np.ndarray:
    """Return what each bin's mass adds to each moment, with Sheppard's correction for its width."""
    low, middle, high = (
        ((frame.at(np.arange(BINS) + part) - frame.origin)[:, None] / scale) ** ORDERS
        for part in (0.0, 0.5, 1.0)
    )
    return np.asarray(middle - (low - 2 * middle + high) / 6)


def _beyond(found: Density, frame: Frame, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Bound each moment's part beyond the range, and give its share of the absolute moment.

    A tail is taken to go on as the power law that it last showed, which a rare event's outruns.
    """
    sizes, parts = np.abs(found.values - frame.origin) / scale, np.zeros(len(ORDERS))
    for side in (-1, 1):
        ends, tails = sizes[::-side], found.tails[0, ::-side]
        if side == frame.bounded:
            continue
        inner = int(np.argmax(tails >= min(_SLOPE_OVER * tails[0], 0.25)))
        power = (
            math.log(tails[inner] / tails[0]) / math.log(ends[0] / ends[inner]) if inner else 0.0
        )
        parts += (
            tails[0] * ends[0] ** ORDERS * power / np.maximum(power - ORDERS, 1e-9 * power + 1e-300)
        )
        parts[power <= ORDERS] = np.inf
    whole = np.trapezoid(found.density[0] * sizes ** ORDERS[:, None], found.values)
    return np.nan_to_num(parts, posinf=0.0), parts / whole
