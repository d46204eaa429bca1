"""The limited-memory BFGS inverse Hessian."""

from collections.abc import Iterable

import numpy as np

from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array

_INDEPENDENT = 1e-10  # Smaller eigenvalues of the pairs' Gram matrix are rounding.


class Lbfgs:
    """Pairs (s, y) of a step and its change of gradient.

    The two-loop recursion runs on coefficients, from the pairs' inner products, so that applying
    it takes two passes over the history and one reduction.

    The `classic` form starts from (s.y / y.y) Id, and forgets the oldest pair when it is full.
    The other starts from Id, and keeps the eigenvectors in which it differs most from that.
    """

    def __init__(self, space: Space, capacity: int, classic: bool = False) -> None:
        self.space, self.capacity, self._classic = space, capacity, classic
        self._vectors = space.zeros(2 * capacity)
        self._gram = np.zeros((2 * capacity, 2 * capacity))
        self._order: list[int] = []  # The rows of s, oldest first; y follows in the next row.

    def __len__(self) -> int:
        return len(self._order)

    def clear(self) -> None:
        self._order = []

    def pairs(self) -> list[tuple[Array, Array]]:
        return [(self._vectors[row], self._vectors[row + 1]) for row in self._order]

    def add(self, s: Array, y: Array) -> None:
        """Remember a pair, unless its curvature s.y is not positive."""
        if self.capacity == 0 or not self._is_convex(s, y):
            return
        if len(self) == self.capacity and not self._classic:
            self._condense(2 * self.capacity // 3)
        row = self._order.pop(0) if len(self) == self.capacity else 2 * len(self)
        self._order.append(row)
        self._vectors[row], self._vectors[row + 1] = s, y
        used = 2 * len(self)
        products = self.space.dots(self._vectors[row : row + 2], self._vectors[:used])
        self._gram[row : row + 2, :used], self._gram[:used, row : row + 2] = products, products.T

    def fill(self, pairs: Iterable[tuple[Array, Array]]) -> None:
        """An empty memory, with no more pairs than it holds. That takes one pass over them."""
        for s, y in pairs:
            if self._is_convex(s, y):
                self._order.append(row := 2 * len(self))
                self._vectors[row], self._vectors[row + 1] = s, y
        self._measure()

    def apply(self, stack: Array) -> Array:
        """The inverse Hessian times each vector of a stack."""
        if not self._order:
            return stack.copy()
        history = self._vectors[: 2 * len(self)]
        scale, mix = self._two_loops(self.space.dots(history, stack))
        return self.space.combine(mix.T, history) + scale * stack

    def _two_loops(self, dots: np.ndarray) -> tuple[float, np.ndarray]:
        """For vectors v with these products with the history, H v = scale v + mix.T @ history."""
        gram = self._gram[: len(dots), : len(dots)]
        mix, alpha = np.zeros_like(dots), {}
        for s in reversed(self._order):
            alpha[s] = (dots[s] + gram[s] @ mix) / gram[s, s + 1]
            mix[s + 1] -= alpha[s]
        newest = self._order[-1]
        scale = gram[newest, newest + 1] / gram[newest + 1, newest + 1] if self._classic else 1.0
        mix *= scale
        for s in self._order:
            mix[s] += alpha[s] - (scale * dots[s + 1] + gram[s + 1] @ mix) / gram[s, s + 1]
        return float(scale), mix

    def _condense(self, count: int) -> None:
        """Replace the pairs by (v, v / value) for the eigenvalues of H that lie furthest from 1."""
        # One rank decides, since an eigenvector's sign may differ between processors.
        values, vectors = self.space.group.on_root(self._eigenpairs)
        chosen = [i for i in np.argsort(-np.abs(np.log(np.abs(values)))) if values[i] > 0][:count]
        weights = [row for i in chosen for row in (vectors[i], vectors[i] / values[i])]
        used = len(weights)
        self.space.recombine(np.reshape(weights, (used, len(self._vectors))), self._vectors)
        self._order = list(range(0, used, 2))
        self._measure()

    def _measure(self) -> None:
        if used := 2 * len(self):
            self._gram[:used, :used] = self.space.dots(self._vectors[:used], self._vectors[:used])

    def _is_convex(self, s: Array, y: Array) -> bool:
        return self.space.dot(s, y) > 1e-12 * self.space.dot(y, y)

    def _eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Of H in the span of a full history. Each row mixes the history into an eigenvector."""
        gram = self._gram
        unit = np.diag(gram) ** -0.5
        sizes, axes = np.linalg.eigh(gram * np.outer(unit, unit))
        kept = sizes > _INDEPENDENT * sizes[-1]
        basis = unit[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
        values, vectors = np.linalg.eigh(basis.T @ (gram + gram @ self._two_loops(gram)[1]) @ basis)
        return values, (basis @ vectors).T
