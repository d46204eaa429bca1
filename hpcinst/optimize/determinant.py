"""log det(Id - A) of a symmetric operator, from what Lanczos knows of it and from random probes.

Lanczos gives an approximation with the eigenvalues w and the eigenvectors V. With
S = Id + V^T [(1 - w)^(-1/2) - 1] V, the operator K = Id - S (Id - A) S is small, and

    log det(Id - A) = sum log(1 - w) + log det(Id - K),
    log det(Id - K) = -E[z.Kz + |Kz|^2 / 2],      up to terms in K^3,

for a random z of unit covariance (Hutchinson, Commun. Stat. Simul. Comput. 18, 1059, 1989). That
takes one product for each probe. It holds for any A that is near the approximation, so one basis
serves several meshes.

Near an eigenvalue of 1, a small change of A would make K large. So S projects off these soft modes,
and they keep eigenvalues of their own: those of Schur's complement of the rest.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array

SOFT_ABOVE = 2 / 3  # An eigenvalue that triples its mode's variance.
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
        self._stiff = [int(np.sum(w <= SOFT_ABOVE)) for w in values]
        self._stretches = [
            np.r_[(1 - w[:count]) ** -0.5, np.zeros(len(w) - count)]
            for w, count in zip(values, self._stiff, strict=True)
        ]

    @property
    def log_determinant(self) -> float:
        """Of the approximation, without its soft modes."""
        pairs = zip(self.values, self._stiff, strict=True)
        return float(sum(np.log1p(-w[:count]).sum() for w, count in pairs))

    @property
    def soft_vectors(self) -> list[Array]:
        """A stack for each sector."""
        return [v[count:] for v, count in zip(self.vectors, self._stiff, strict=True)]

    def traces(self, probes: list[Array], apply: Callable[[list[Array]], Products]) -> np.ndarray:
        """z.Kz and |Kz|^2 for each probe. They come as a stack for each sector."""
        along, stretched = [], []
        for space, z, v, s in zip(self.spaces, probes, self.vectors, self._stretches, strict=True):
            along.append(space.dots(z, v))
            stretched.append(z + space.combine(along[-1] * (s - 1), v))
        parts, first, second = apply(stretched)
        for index, (space, s) in enumerate(zip(self.spaces, self._stretches, strict=True)):
            # Kz = S A S z + (Id - S^2) z, where Id leaves the soft modes out.
            rest = along[index] * ((s > 0) - s**2)
            overlaps = space.dots(parts[index], self.vectors[index])
            first = first + np.sum(along[index] * rest, axis=1)
            second = second + np.sum((s * overlaps + rest) ** 2 - overlaps**2, axis=1)
        return np.c_[first, second]

    def soft_values(self, sector: int, products: Array, gram: np.ndarray) -> np.ndarray:
        """Ascending, from A times the sector's soft vectors, and those products' inner products."""
        overlaps = self.spaces[sector].dots(products, self.vectors[sector])
        own = overlaps[:, self._stiff[sector] :]
        feedback = gram + (overlaps * (self._stretches[sector] ** 2 - 1)) @ overlaps.T
        return np.asarray(np.linalg.eigvalsh((own + own.T) / 2 + feedback))


def higher_terms(squares: float, norm: float) -> float:
    """Bound the terms from K^3 on, from the sum of K's squared eigenvalues and the largest one."""
    norm = min(norm, _LARGEST_NORM)
    return max(squares, 0.0) * norm / (3 * (1 - norm))
