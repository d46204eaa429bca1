"""The places at which a sample is searched for the event, and the weight of each.

The event is as likely at any place as at the origin. So a sample is searched for it in a window of
cells around the origin, and an event in cell c gets the weight

    w_c = p / sum_y q_y,

where p is the true density of the noise, q_y is the proposal moved to cell y, and y runs over a
window around c. This is multiple importance sampling, and unbiased for any window (Veach and
Guibas, SIGGRAPH 1995, 419).
"""

import numpy as np

from hpcinst.probability.importance.proposal import REACH, Mixture


class Window:
    """A cube of cells of this `spacing`, each with so many `points` along an axis.

    A spacing of 0 leaves only the origin.
    """

    def __init__(self, spacing: float, points: int) -> None:
        self._spacing = spacing
        self._reach, self._points = (REACH, points) if spacing else (0, 1)
        inside = (np.arange(self._points) - (self._points - 1) / 2) / self._points
        line = spacing * np.add.outer(np.arange(-self._reach, self._reach + 1), inside).ravel()
        self.axes, self.shape = [line] * 3, (len(line),) * 3

    def places(self, chosen: np.ndarray) -> np.ndarray:
        """Return the coordinates (axis, place) of the places with these flat indices."""
        return np.asarray(self.axes[0][np.array(np.unravel_index(chosen, self.shape))])

    def log_weights(self, mixture: Mixture, noise: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return log w of the chosen places. The points of a cell share its weight."""
        reach, cells = self._reach, np.array(np.unravel_index(chosen, self.shape)) // self._points
        first, last = cells.min(axis=1), cells.max(axis=1)
        lattice = [
            self._spacing * np.arange(a - 2 * reach, b + 1)
            for a, b in zip(first, last, strict=True)
        ]
        ratios = mixture.log_ratios(noise, lattice)
        largest = ratios.max()
        ratios = np.exp(np.maximum(ratios - largest, -700.0))
        for axis in range(3):
            windows = np.lib.stride_tricks.sliding_window_view(ratios, 2 * reach + 1, axis)
            ratios = windows.sum(axis=-1)
        sums = ratios[tuple(cells - first[:, None])]
        return np.asarray(-np.log(sums * self._points**3) - largest)

    def rough_log_weight(self, mixture: Mixture, noise: np.ndarray) -> float:
        """Guess log w of any place, from the few terms that hold most of the sum."""
        return -mixture.rough_log_ratio(noise) - 3 * float(np.log(self._points))
