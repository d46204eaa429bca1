"""Band Lanczos for a symmetric operator, one product at a time.

The caller asks which vectors are `pending`, multiplies them, and hands the products back. That
lets it serve several invariant subspaces with one product, or spread products over ranks.
"""

from typing import NamedTuple

import numpy as np

from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array


class Ritz(NamedTuple):
    values: np.ndarray  # Ascending.
    errors: np.ndarray  # An eigenvalue lies this close to each.
    mix: np.ndarray  # Column i gives vector i in the basis.


class Lanczos:
    """An orthonormal Krylov basis, normal to the `excluded` vectors, and the operator in it.

    A band of b start vectors sees eigenvalues of multiplicity up to b. They are random, but for
    one that may be `known`.
    """

    def __init__(
        self, space: Space, capacity: int, band: int, key: tuple[int, ...], excluded: list[Array],
        known: Array | None = None,
    ) -> None:  # fmt: skip
        self.space, self._key = space, key
        self.vectors = space.zeros(len(excluded) + capacity + band)
        self.count = 0
        for vector in excluded:
            self._append(vector)
        self.first = self.done = self.count
        self.matrix = np.zeros((len(self.vectors),) * 2)
        self._limit = self.first + capacity
        if known is not None:
            self._append(known)
        for _ in range(band + self.first - self.count):
            self._append_random()

    def restore(self, vectors: list[Array], matrix: np.ndarray, done: int) -> None:
        """Go on from a saved basis, whose band may be another."""
        self.count, self.done = len(vectors), done
        size = max(self._limit, done) + self.count - done + 1
        self.vectors, self.matrix = self.space.zeros(size), np.zeros((size, size))
        self.matrix[: self.count, : self.count] = matrix
        for index, vector in enumerate(vectors):
            self.vectors[index] = vector

    @property
    def exhausted(self) -> bool:
        """Whether the basis spans the whole space, so that the Ritz values are exact."""
        return self.done == self.count

    def pending(self, most: int) -> Array:
        return self.vectors[
            self.done : max(self.done, min(self.count, self.done + most, self._limit))
        ]

    def absorb(self, product: Array) -> None:
        """Take the product with the first pending vector."""
        known = self.count
        overlaps = self._append(product)
        self.matrix[: len(overlaps), self.done] = self.matrix[self.done, : len(overlaps)] = overlaps
        self.done += 1
        if self.count == known:
            self._append_random()

    def ritz(self) -> Ritz:
        inside = slice(self.first, self.done)
        # One rank decides, since processors may choose other vectors for a repeated value.
        values, mix = self.space.group.on_root(lambda: np.linalg.eigh(self.matrix[inside, inside]))
        errors = np.linalg.norm(self.matrix[self.done : self.count, inside] @ mix, axis=0)
        return Ritz(values, errors, mix)

    def hidden(self, floor: float) -> float:
        """The most that the start can hold of eigenvectors beyond a floor above all Ritz values,
        in units of what a random vector holds of each: the residual of (floor - A) y = start."""
        inside = slice(self.first, self.done)
        start = np.eye(self.done - self.first)
        mix = np.linalg.solve(floor * start - self.matrix[inside, inside], start[:, :1])
        residual = np.linalg.norm(self.matrix[self.done : self.count, inside] @ mix)
        return float(residual * (self.space.rows * self.space.columns) ** 0.5)

    def vector(self, mix: np.ndarray) -> Array:
        return self.space.combine(mix, self.vectors[self.first : self.done])

    def diagonalise(self) -> tuple[np.ndarray, Array]:
        """Turn the basis into the eigenvectors of all that it knows of the operator, in place.

        Returns the values, ascending, and the vectors. The basis cannot grow after that.
        """
        known = slice(self.first, self.count)
        values, mix = self.space.group.on_root(lambda: np.linalg.eigh(self.matrix[known, known]))
        if len(values):
            self.space.recombine(np.ascontiguousarray(mix.T), self.vectors[known])
        return values, self.vectors[known]

    def overlaps(self, vector: Array, among: slice) -> np.ndarray:
        return self.space.dots(self.vectors[among], vector[None])[:, 0]

    def remove_span(self, vector: Array, count: int) -> tuple[Array, np.ndarray]:
        """The part of a vector that is normal to the first `count`, and its overlaps with them."""
        if count == 0:
            return vector, np.zeros(0)
        overlaps = self.overlaps(vector, slice(count))
        return vector - self.space.combine(overlaps, self.vectors[:count]), overlaps

    def _append(self, vector: Array) -> np.ndarray:
        size = self.space.norm(vector)
        vector, overlaps = self.remove_span(vector, self.count)
        vector, again = self.remove_span(vector, self.count)  # Twice, against rounding.
        rest = self.space.norm(vector)
        if rest <= 1e-10 * size:
            return overlaps + again
        self.vectors[self.count] = vector / rest
        self.count += 1
        return np.r_[overlaps + again, rest]

    def _append_random(self) -> None:
        self._append(self.space.random(*self._key, self.count))
