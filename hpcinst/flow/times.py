"""The stretched time grid and its quadrature."""

import numpy as np


def time_nodes(nt: int, duration: float, stretch: float) -> np.ndarray:
    """t = -T (exp(-alpha s) - 1) / (exp(alpha) - 1) at nt + 1 equally spaced s in [-1, 0]."""
    s = np.linspace(-1.0, 0.0, nt + 1)
    return duration * s if stretch == 0 else -duration * np.expm1(-stretch * s) / np.expm1(stretch)


def trapezoid_weights(times: np.ndarray) -> np.ndarray:
    steps = np.diff(times)
    return (np.r_[steps, 0.0] + np.r_[0.0, steps]) / 2


def whitened_interpolation(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, each (len(new), 2), that carry a whitened control to other times.

    The forcing is interpolated linearly, and is zero before the old grid starts.
    """
    right = np.clip(np.searchsorted(old, new), 1, len(old) - 1)
    nodes = np.stack([right - 1, right], axis=1)
    share = (new - old[right - 1]) / (old[right] - old[right - 1])
    weights = np.stack([1 - share, share], axis=1) * (share > -1e-9)[:, None]
    return nodes, weights * np.sqrt(trapezoid_weights(new)[:, None] / trapezoid_weights(old)[nodes])
