"""Vectors spread over ranks, and what a control problem offers the optimisers."""

from typing import Protocol

import numpy as np

from hpcinst.parallel.device import Array, Device
from hpcinst.parallel.group import Group, even_blocks


class Space:
    """Real vectors (rows, columns) with the Euclidean product. Each rank holds a block of rows."""

    def __init__(self, rows: int, columns: int, group: Group, device: Device) -> None:
        self.rows, self.columns, self.group, self.device = rows, columns, group, device
        self.blocks = even_blocks(rows, group.size)
        self.own = self.blocks[group.rank]
        self.shape = (len(self.own), columns)
        self.size = len(self.own) * columns

    def zeros(self, *count: int) -> Array:
        return self.device.allocate((*count, *self.shape), np.float64)

    def random(self, *key: int) -> Array:
        """Standard normal entries, the same on any number of ranks."""
        return self.device.from_host(self.random_on_host(*key))

    def random_on_host(self, *key: int) -> np.ndarray:
        rows = [np.random.default_rng([*key, r]).standard_normal(self.columns) for r in self.own]
        return np.reshape(rows, self.shape)

    def dots(self, left: Array, right: Array) -> np.ndarray:
        """All inner products of two stacks of vectors, with one reduction."""

        def reduce() -> np.ndarray:
            local = self._flat(left) @ self._flat(right).T
            return self.group.sum(self.device.to_host(local))

        return self.device.timer.call("reductions", reduce)

    def dot(self, left: Array, right: Array) -> float:
        return float(self.dots(left[None], right[None])[0, 0])

    def norm(self, vector: Array) -> float:
        return self.dot(vector, vector) ** 0.5

    def combine(self, weights: np.ndarray, stack: Array) -> Array:
        """`weights @ stack`, for one row of host weights or several."""
        mixed = self.device.from_host(weights, np.float64) @ self._flat(stack)
        return mixed.reshape(*weights.shape[:-1], *self.shape)

    def recombine(self, weights: np.ndarray, stack: Array) -> None:
        """Overwrite the first vectors of a stack with `weights @ stack`, with no second stack."""
        matrix = self.device.from_host(weights, np.float64)
        for row in range(len(self.own)):
            stack[: len(weights), row] = matrix @ stack[:, row]

    def _flat(self, stack: Array) -> Array:
        return stack.reshape(len(stack), self.size)


class Functional(Protocol):
    """Minimise |x|^2 / 2 subject to O(x) = a, for a few numbers O."""

    @property
    def space(self) -> Space: ...

    def evaluate(self, x: Array) -> np.ndarray:
        """O(x). Raises BlowUpError if x is too large to be integrated."""

    def gradients(self, weights: np.ndarray) -> Array:
        """For each row w, the gradient of w.O at the x that was evaluated last."""
