"""The limited-memory BFGS inverse Hessian."""

import numpy as np

from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array


class Lbfgs:
    """The last few pairs (s, y) of a step and its change of gradient.

    The two-loop recursion runs on coefficients, from the pairs' inner products, so that applying
    it takes two passes over the history and one reduction.
    """

    def __init__(self, space: Space, capacity: int, scaled: bool = False) -> None:
        self.space, self.capacity = space, capacity
        self._scaled = scaled  # Start from (s.y / y.y) Id, rather than Id.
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
        if self.capacity == 0 or not self.space.dot(s, y) > 1e-12 * self.space.dot(y, y):
            return
        row = self._order.pop(0) if len(self) == self.capacity else 2 * len(self)
        self._order.append(row)
        self._vectors[row], self._vectors[row + 1] = s, y
        used = 2 * len(self)
        products = self.space.dots(self._vectors[row : row + 2], self._vectors[:used])
        self._gram[row : row + 2, :used], self._gram[:used, row : row + 2] = products, products.T

    def apply(self, stack: Array) -> Array:
        """The inverse Hessian times each vector of a stack."""
        if not self._order:
            return stack.copy()
        used = 2 * len(self)
        history, gram = self._vectors[:used], self._gram[:used, :used]
        dots = self.space.dots(history, stack)
        mix = np.zeros_like(dots)  # The result is scale * stack + mix.T @ history.
        alpha = {}
        for s in reversed(self._order):
            alpha[s] = (dots[s] + gram[s] @ mix) / gram[s, s + 1]
            mix[s + 1] -= alpha[s]
        newest = self._order[-1]
        scale = gram[newest, newest + 1] / gram[newest + 1, newest + 1] if self._scaled else 1.0
        mix *= scale
        for s in self._order:
            mix[s] += alpha[s] - (scale * dots[s + 1] + gram[s + 1] @ mix) / gram[s, s + 1]
        return self.space.combine(mix.T, history) + float(scale) * stack
