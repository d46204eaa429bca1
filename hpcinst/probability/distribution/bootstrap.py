"""Intervals from the scatter between groups of samples, by the studentised bootstrap.

An estimate is a smooth function of a mean over groups. Its `influences` say by how much each group
moves it. Drawing the groups again with replacement shows how far the estimate strays, in units of
the standard error that the same draw gives. That allows for skewed weights, whose large ones are
more often missed than met (Hall, The Bootstrap and Edgeworth Expansion, Springer, 1992).
"""

import numpy as np

_DRAWS, _OUTSIDE = 2000, 0.025  # The second is the chance of each side.
# Narrow parts of a band are widened by this power of how much narrower they are. That costs nothing
# there, and leaves the chance of a miss to the far tails, where samples are dear.
_LEAN = 0.1
_LEAST_ERROR = 0.1  # Of a draw, against the whole. A draw of a few groups may have no scatter.


def standard_errors(influences: np.ndarray) -> np.ndarray:
    groups = len(influences)
    return np.asarray(np.sqrt(np.sum(influences**2, axis=0) * groups / max(groups - 1, 1)))


def margins(influences: np.ndarray) -> np.ndarray:
    """Return how far below and above each estimate its own 95% interval ends, (side, estimate)."""
    shifts, errors = _draws(influences)
    below, above = np.quantile(shifts / errors, [1 - _OUTSIDE, _OUTSIDE], axis=0)
    return np.asarray(np.abs([below, above]) * standard_errors(influences))


def band(influences: np.ndarray) -> np.ndarray:
    """Return the same for logarithms of means, such that all are covered at once in 95% of runs."""
    shifts, errors = _draws(influences)
    own, ratios = standard_errors(influences), np.maximum(1 + shifts, 0.1)
    lean = np.maximum(own / (own.max() or 1.0), 1e-6) ** -_LEAN
    strays = np.log(ratios) * ratios / (errors * lean)
    reach = np.quantile([strays.max(axis=1), -strays.min(axis=1)], 1 - _OUTSIDE, axis=1)
    return np.outer(reach, lean * own)


def _draws(influences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's change of the estimates, and its standard errors."""
    groups = len(influences)
    counts = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _DRAWS)
    shifts = counts @ influences
    squares = (counts @ influences**2 - shifts**2 / groups) * groups / max(groups - 1, 1)
    least = (_LEAST_ERROR * standard_errors(influences)) ** 2 + 1e-300
    return shifts, np.sqrt(np.maximum(squares, least))
