"""Fields that are physical in x only, and their exchange between the rows of the process grid."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hpcinst.parallel.device import Array, Device, Operation
from hpcinst.parallel.exchange import consecutive
from hpcinst.parallel.group import Group
from hpcinst.parallel.shared import shared_zeros
from hpcinst.spectral.grid import Grid


class Workspace:
    """Buffers that all grids and products of a problem share. The largest should ask first."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._buffers: dict[object, Array | None] = {}

    def take(self, name: object, *shape: int) -> Array:
        size, held = math.prod(shape), self._buffers.get(name)
        if held is None or held.size < size:
            held = self._buffers[name] = self._device.zeros(size)
        return held[:size].reshape(shape)

    def shared(self, group: Group, size: int) -> Array | None:
        """Collective. At least so many reals for each rank, or None if they cannot share."""
        held = self._buffers.get("shared", np.zeros(0) if self._device.shares else None)
        if held is not None and held.size < size * group.size:
            held = shared_zeros(group, size * group.size, self._device.real)
        self._buffers["shared"] = held
        return held


class Slabs(NamedTuple):
    """Fields (x, k_y, slot, k_z).

    The x transforms see all x and this rank's k_y, in `own`. The planes need this rank's x and all
    k_y: k_y of its first plane starts at `rows[k_y]` in `memory`, and the next one `pitch` later.
    """

    own: Array
    memory: Any
    rows: Any
    pitch: int


def odd_lines(reals: int) -> int:
    """A pitch with room for so many, whose rows do not compete for the same places in a cache."""
    return -(-reals // 8) * 8 | 8


def make_slabs(
    grid: Grid, workspace: Workspace, planes: int, inputs: int, outputs: int
) -> list[tuple[Slabs, list[Operation]]]:
    """For the factors and the products, with the exchange of each. A rank has so many planes."""
    rows, room = grid.rows, max(inputs, outputs)
    height, owner = np.divmod(grid.kx, rows.size)

    def slabs(memory: Array, slots: int, own_start: int, starts: np.ndarray) -> Slabs:
        run = odd_lines(slots * grid.depth)
        shape = rows.size * planes, grid.height, run
        own = memory[own_start:][: math.prod(shape)].reshape(shape)
        offsets = grid.device.from_host(starts[owner] + height * run, np.int64)
        return Slabs(own, memory, offsets, grid.height * run)

    block, ranks = planes * grid.height, np.arange(rows.size)
    alone = rows.size == 1
    if alone:  # cuFFT would transform the unused slots too.
        common = (
            workspace.take("slabs", block * odd_lines(room * grid.depth))
            if grid.device.name == "cpu"
            else None
        )
    else:
        common = workspace.shared(rows, rows.size * block * odd_lines(room * grid.depth))
    if common is not None:
        # Each plane's products overwrite its factors. A rank's part is the same for any product,
        # as others may still be at the last one.
        parts = ranks * (len(common) // rows.size)
        both = slabs(
            common,
            room,
            int(parts[rows.rank]),
            parts + rows.rank * block * odd_lines(room * grid.depth),
        )
        return [(both, [] if alone else [rows.wait_for_all])] * 2
    sides: list[tuple[Slabs, list[Operation]]] = []
    for name, slots in (("factors", inputs), ("products", outputs)):
        # What the other ranks send lies behind `own`, whose own planes stay where they are.
        size = block * odd_lines(slots * grid.depth)
        blocks = consecutive([size] * rows.size)
        blocks[rows.rank] = range(0)
        memory = workspace.take(name, 2 - alone, rows.size * size)
        ends = [(memory[0], blocks), (memory[-1], blocks)][:: 1 if name == "factors" else -1]
        exchange = functools.partial(grid.device.exchange(rows), *ends[0], *ends[1])
        starts = (ranks + rows.size * (ranks != rows.rank)) * size
        sides.append((slabs(memory.reshape(-1), slots, 0, starts), [] if alone else [exchange]))
    return sides


def exchange_evenly(grid: Grid, send: Array, receive: Array) -> Operation:
    """Between the columns of the process grid, in equal blocks."""
    blocks = consecutive([send.size // grid.columns.size] * grid.columns.size)
    exchange = grid.device.exchange(grid.columns)
    return functools.partial(exchange, send.reshape(-1), blocks, receive.reshape(-1), blocks)
