"""log det(Id - A) of a symmetric operator, from what Lanczos knows of it and from random probes.

Lanczos gives an approximation with the eigenvalues w and the eigenvectors V. With
S = Id + V^T [(1 - w)^(-1/2) - 1] V, the operator K = Id - S (Id - A) S is small, and

    log det(Id - A) = sum log(1 - w) + log det(Id - K),
    log det(Id - K) = -E[z.Kz + |Kz|^2 / 2],      up to terms in K^3,

for a random z of unit covariance (Hutchinson, Commun. Stat. Simul. Comput. 18, 1059, 1989). That
takes one product for each probe. It holds for any A that is near the approximation, so one basis
serves several meshes.

The few leading modes change most from mesh to mesh, and near an eigenvalue of 1 the least change
would make K large. So S projects them off, and they keep eigenvalues of their own: those of Schur's
complement of the rest.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array

SOFT_ABOVE, _STIFF_BELOW = 2 / 3, -2.0  # A leading mode's variance is changed threefold.
_LARGEST_NORM = 0.9  # Beyond it the series is no use, and its bound need only be large.


class Products(NamedTuple):
    """Of A with some vectors y. A may act on a larger space than that of the approximation."""

    parts: list[Array]  # For each sector, a stack of what Ay has there.
    forms: np.ndarray  # y.Ay
    squares: np.ndarray  # |Ay|^2


class Preconditioner:
    """The operator S. Each sector has its `values`, ascending, and a stack of `vectors`."""

    def __init__(
        self, spaces: Sequence[Space], values: Sequence[np.ndarray], vectors: Sequence[Array]
    ) -> None:
        self.spaces, self.values, self.vectors = spaces, values, vectors
        self._leading = [np.flatnonzero((w > SOFT_ABOVE) | (w < _STIFF_BELOW)) for w in values]
        self._stretches = [(1 - np.minimum(w, SOFT_ABOVE)) ** -0.5 for w in values]
        for stretches, leading in zip(self._stretches, self._leading, strict=True):
            stretches[leading] = 0

    @property
    def log_determinant(self) -> float:
        """Of the approximation, without its leading modes."""
        return float(sum(-2 * np.log(s[s > 0]).sum() for s in self._stretches))

    @property
    def leading_vectors(self) -> list[list[Array]]:
        """Of each sector."""
        pairs = zip(self.vectors, self._leading, strict=True)
        return [[stack[index] for index in leading.tolist()] for stack, leading in pairs]

    def traces(self, probes: list[Array], apply: Callable[[list[Array]], Products]) -> np.ndarray:
        """z.Kz and |Kz|^2 for each probe. They come as a stack for each sector."""
        along, stretched = [], []
        for space, z, v, s in zip(self.spaces, probes, self.vectors, self._stretches, strict=True):
            along.append(space.dots(z, v))
            stretched.append(z + space.combine(along[-1] * (s - 1), v))
        parts, first, second = apply(stretched)
        for index, (space, s) in enumerate(zip(self.spaces, self._stretches, strict=True)):
            # Kz = S A S z + (Id - S^2) z, where Id leaves the leading modes out.
            rest = along[index] * ((s > 0) - s**2)
            overlaps = space.dots(parts[index], self.vectors[index])
            first = first + np.sum(along[index] * rest, axis=1)
            second = second + np.sum((s * overlaps + rest) ** 2 - overlaps**2, axis=1)
        return np.c_[first, second]

    def leading_values(self, sector: int, products: Array, gram: np.ndarray) -> np.ndarray:
        """Ascending, from A times the sector's leading vectors, and their inner products."""
        overlaps = self.spaces[sector].dots(products, self.vectors[sector])
        own = overlaps[:, self._leading[sector]]
        feedback = gram + (overlaps * (self._stretches[sector] ** 2 - 1)) @ overlaps.T
        return np.asarray(np.linalg.eigvalsh((own + own.T) / 2 + feedback))


def higher_terms(squares: float, variance: float) -> float:
    """Bound the terms from K^3 on, from the mean and the variance of |Kz|^2 over the probes.

    Those are the sum of K's squared eigenvalues, and twice that of their fourth powers.
    """
    norm = min((variance / 2) ** 0.25, _LARGEST_NORM)
    return (max(squares, 0.0) * variance / 2) ** 0.5 / (3 * (1 - norm))
