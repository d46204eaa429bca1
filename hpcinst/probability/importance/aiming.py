"""Aiming a draw at the thin layer beyond the targets in which the events that matter lie.

The draw's parts s along the normals are truly standard normal, with the density phi. The scout
foretells the excess u(s) = u(0) + R s over the targets. So s is drawn from

    g(s) = (1 - c) |det R| prod_j logistic(u_j(s)) + c phi(s),

and counts with the weight phi / g. The small share c bounds that weight by 1 / c (Hesterberg,
Technometrics 37, 185, 1995).
"""

from typing import NamedTuple

import numpy as np

# Of the layer, in decay lengths. A linear flow's is at 2, but a sample that is aimed too deep costs
# little, and an event that is aimed past gets a huge weight.
DEPTH, _THICKNESS = 1.0, 1.1
_UNAIMED = 0.05


class Line(NamedTuple):
    """The excess of a draw's likeliest place, as a linear function of s."""

    excess: np.ndarray  # u(0), in bins.
    responses: np.ndarray  # R.

    def reaching(self, excess: np.ndarray) -> np.ndarray:
        """Return the s that gives this excess."""
        return np.linalg.solve(self.responses, excess - self.excess)


def aim(line: Line, depths: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draw s, with the logarithm of its weight. `depths` are the layer's units in bins."""
    middles, widths = DEPTH * depths, _THICKNESS * depths
    if generator.random() > _UNAIMED:
        along = line.reaching(generator.logistic(middles, widths))
    else:
        along = generator.standard_normal(len(depths))
    distances = np.abs(line.excess + line.responses @ along - middles) / widths
    logistic = np.sum(-distances - 2 * np.log1p(np.exp(-distances)) - np.log(widths))
    logistic += np.linalg.slogdet(line.responses)[1]
    normal = -np.sum(along**2 + np.log(2 * np.pi)) / 2
    return along, normal - np.logaddexp(np.log(_UNAIMED) + normal, np.log1p(-_UNAIMED) + logistic)
