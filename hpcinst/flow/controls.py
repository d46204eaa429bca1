"""Whitened controls, and their moves between ranks and between grids.

A control eta = sqrt(w_n) chi^(1/2) p has a row for each time node and four columns for each
forced mode, so that S = |eta|^2 / 2. Ranks hold blocks of time nodes: that is balanced whatever
the decomposition, though the forced modes themselves crowd onto few ranks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hpcinst.flow.forcing import match_rows
from hpcinst.flow.times import whitened_interpolation
from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array, Device
from hpcinst.parallel.exchange import consecutive
from hpcinst.parallel.group import even_blocks
from hpcinst.parallel.kernels import formula


class Layout(NamedTuple):
    """What the entries of a control mean: a time for each row, and a label for each column."""

    times: np.ndarray
    labels: np.ndarray


@formula
def mix_columns(
    m: int, l: int, out: Array, x: Array, index: Array, weight: Array, terms: int
) -> None:
    total = weight[l, 0] * x[m, index[l, 0]]
    for term in range(1, terms):
        total += weight[l, term] * x[m, index[l, term]]
    out[m, l] = total


class ColumnMap:
    """A sparse matrix that acts on each row of an array."""

    def __init__(self, device: Device, matrix: scipy.sparse.sparray) -> None:
        matrix = scipy.sparse.csr_array(matrix)
        counts = np.diff(matrix.indptr)
        used = np.arange(max(1, counts.max(initial=0))) < counts[:, None]
        index, weight = np.zeros(used.shape, np.uint32), np.zeros(used.shape)
        index[used], weight[used] = matrix.indices, matrix.data
        self._device, self._shape = device, used.shape
        self._tables = device.from_host(index), device.from_host(weight)

    @classmethod
    def selecting(
        cls, device: Device, columns: int, index: np.ndarray, weight: np.ndarray | float = 1.0
    ) -> "ColumnMap":
        """New column i is weight[i] times old column index[i], or zero where that is -1."""
        entries = weight * (index >= 0), (np.arange(len(index)), np.maximum(index, 0))
        return cls(device, scipy.sparse.coo_array(entries, shape=(len(index), columns)))

    def __call__(self, x: Array) -> Array:
        xp, (width, terms) = self._device.xp, self._shape
        out = xp.empty((len(x), width), np.float64)
        self._device.launch(
            mix_columns, range(len(x)), width, out, xp.ascontiguousarray(x), *self._tables, terms
        )
        return out


def to_columns(space: Space, x: Array, widths: Sequence[int]) -> Array:
    """From this rank's rows of all columns to all rows of its block of columns."""
    if space.group.size == 1:
        return x
    xp, width = space.device.xp, int(widths[space.group.rank])
    send = xp.concatenate([x[:, b.start : b.stop].reshape(-1) for b in consecutive(widths)])
    receive = xp.empty(space.rows * width, np.float64)
    mine, theirs = _blocks(space, widths)
    space.device.exchange(space.group)(send, mine, receive, theirs)
    return receive.reshape(space.rows, width)


def to_rows(space: Space, x: Array, widths: Sequence[int]) -> Array:
    """The inverse of `to_columns`."""
    if space.group.size == 1:
        return x
    xp, (mine, theirs) = space.device.xp, _blocks(space, widths)
    receive = xp.empty(mine[-1].stop, np.float64)
    space.device.exchange(space.group)(xp.ascontiguousarray(x).reshape(-1), theirs, receive, mine)
    parts = zip(mine, widths, strict=True)
    blocks = [receive[b.start : b.stop].reshape(len(space.own), int(w)) for b, w in parts]
    return xp.concatenate(blocks, axis=1)


def _blocks(space: Space, widths: Sequence[int]) -> tuple[list[range], list[range]]:
    mine = consecutive([len(space.own) * width for width in widths])
    return mine, consecutive([len(rows) * widths[space.group.rank] for rows in space.blocks])


class Transfer:
    """Carries controls from another layout into a space. Modes that are new start at zero."""

    def __init__(self, old: Layout, new: Layout, space: Space) -> None:
        device = space.device
        self._new = space
        self._old = Space(len(old.times), space.columns, space.group, device)
        self._columns = ColumnMap.selecting(
            device, len(old.labels), match_rows(new.labels, old.labels)
        )
        self._same_times = np.array_equal(old.times, new.times)
        nodes, weights = whitened_interpolation(old.times, new.times)
        self._terms = [
            (device.from_host(nodes[:, side]), device.from_host(weights[:, side, None]))
            for side in (0, 1)
        ]

    def __call__(self, x: Array) -> Array:
        x = self._columns(x)
        if self._same_times:
            return x
        widths = [len(block) for block in even_blocks(self._new.columns, self._new.group.size)]
        x = to_columns(self._old, x, widths)
        (left, left_weight), (right, right_weight) = self._terms
        return to_rows(self._new, left_weight * x[left] + right_weight * x[right], widths)
