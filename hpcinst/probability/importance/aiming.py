"""Aiming a draw at the thin layer beyond the targets in which the events that matter lie.

The draw's parts s along the normals are truly standard normal, with the density phi. For each place
p near the peak, the scout foretells the excess u_p(s) = o_p R (s - s_p) over the targets, and that
place's share pi_p of the weight. So s is drawn from

    g(s) = (1 - c) sum_p pi_p |det o_p R| prod_j logistic(u_pj(s)) + c phi(s),

and counts with the weight phi / g. The share c bounds that weight by 1 / c (Hesterberg,
Technometrics 37, 185, 1995).
"""

from typing import NamedTuple

import numpy as np

from hpcinst.probability.importance.proposal import log_sum_exp

# Of one place's layer, in decay lengths. It spans the density's bin, the tail and a scout's error.
_DEPTH, _THICKNESS = 0.3, 0.9
_UNAIMED = 0.1


class Layers(NamedTuple):
    """Where along the normals each of some places meets the targets."""

    responses: np.ndarray  # R, in bins.
    crossings: np.ndarray  # s_p, as (normal, place).
    overlaps: np.ndarray  # o_p.
    log_shares: np.ndarray  # log pi_p.

    @property
    def middle(self) -> np.ndarray:
        """This is the mean of the crossings."""
        return np.asarray(self.crossings @ np.exp(self.log_shares))


def aim(
    layers: Layers, depths: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw s, with the logarithm of its weight. `depths` are the layer's units in bins."""
    responses, crossings, overlaps, log_shares = layers
    middles, widths = _DEPTH * depths, _THICKNESS * depths
    if generator.random() > _UNAIMED:
        place = generator.choice(len(overlaps), p=np.exp(log_shares))
        excess = generator.logistic(middles, widths)
        along = crossings[:, place] + np.linalg.solve(overlaps[place] * responses, excess)
    else:
        along = generator.standard_normal(len(depths))
    excesses = overlaps[:, None] * (along - crossings.T) @ responses.T
    distances = np.abs(excesses - middles) / widths
    each = np.log(overlaps[:, None] / widths) - distances - 2 * np.log1p(np.exp(-distances))
    aimed = log_sum_exp(log_shares + each.sum(axis=1)) + np.linalg.slogdet(responses)[1]
    normal = -np.sum(along**2 + np.log(2 * np.pi)) / 2
    return along, normal - np.logaddexp(np.log(_UNAIMED) + normal, np.log1p(-_UNAIMED) + aimed)
