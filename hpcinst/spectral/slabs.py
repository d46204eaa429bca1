"""The buffers of a transform, and their exchanges.

Slabs are physical in x only, and go between the rows of the process grid. Pencils are physical in x
and y, and go between its columns.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcinst.parallel.device import Array, Device
from hpcinst.parallel.exchange import Exchange, SingleExchange
from hpcinst.parallel.group import Group
from hpcinst.parallel.shared import shared_zeros
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.product import Program


class Wire(NamedTuple):
    """How fields travel between ranks."""

    single: bool = False
    overlap: bool = True
    least_chunk: int = 2**16  # Reals in one message. With fewer, latency eats the gain.


class Workspace:
    """Buffers that all grids and products of a problem share.

    The largest should ask first, since a buffer that is outgrown stays with its users.
    """

    def __init__(self, device: Device, wire: Wire = Wire()) -> None:  # noqa: B008
        self._device, self.wire = device, wire
        self._buffers: dict[object, Array | None] = {}
        self._exchanges: dict[Group, Exchange] = {}
        self.plans: dict[object, Any] = {}
        self.largest_state = 0  # In reals.

    def exchange(self, group: Group) -> Exchange:
        if group not in self._exchanges:
            device, wide = self._device, self._device.exchange(group)
            narrow = self.wire.single and device.precision == "double"
            self._exchanges[group] = SingleExchange(wide, device.xp) if narrow else wide
        return self._exchanges[group]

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
    exchange: Callable[[range], None] | None = None  # Of these planes of every rank.


def odd_lines(reals: int) -> int:
    """A pitch with room for so many, whose rows do not compete for the same places in a cache."""
    return -(-reals // 8) * 8 | 8


def make_slabs(
    grid: Grid, workspace: Workspace, planes: int, inputs: int, outputs: int
) -> list[Slabs]:
    """For the factors and the products. A rank has so many planes."""
    rows, room = grid.rows, max(inputs, outputs)
    height, owner = np.divmod(np.arange(grid.truncation.k_max[1] + 1), rows.size)

    def slabs(memory: Array, slots: int, own_start: int, starts: np.ndarray) -> Slabs:
        run = odd_lines(slots * grid.depth)
        shape = rows.size * planes, grid.height, run
        own = memory[own_start:][: math.prod(shape)].reshape(shape)
        offsets = grid.device.from_host(starts[owner] + height * run, np.int64)
        return Slabs(own, memory, offsets, grid.height * run)

    block, ranks = planes * grid.height, np.arange(rows.size)
    if rows.size == 1:  # cuFFT would transform the unused slots too.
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
        return [both] * 2
    sides = []
    for side, slots in enumerate((inputs, outputs)):
        pitch = grid.height * odd_lines(slots * grid.depth)
        turn = make_turn(workspace, ("slabs", side), rows, planes, pitch, side)
        sides.append(slabs(turn.memory, slots, 0, turn.starts)._replace(exchange=turn.exchange))
    return sides


class Turn(NamedTuple):
    """Equal blocks that ranks deal out to each other. A rank's own block is never copied.

    On the side of the modes, the block for rank r is number r in `memory`. On the side of the
    points, that from rank r is at `starts[r]`.
    """

    memory: Array
    starts: np.ndarray
    exchange: Callable[[range], None] | None  # Of these planes of every block.


def make_turn(
    workspace: Workspace,
    name: object,
    group: Group,
    planes: int,
    pitch: int,
    side: int,
    room: int = 0,
) -> Turn:
    """Towards the points for the factors, on side 0, and back for the products.

    If other grids may need more, up to `room` reals on either side, that is taken now.
    """
    size, ranks = planes * pitch, np.arange(group.size)
    workspace.take(name, min(2, group.size), max(room, group.size * size))
    halves = workspace.take(name, min(2, group.size), group.size * size)
    starts = (ranks + group.size * (ranks != group.rank)) * size
    if group.size == 1:
        return Turn(halves.reshape(-1), starts, None)
    send, receive, exchange = halves[side], halves[1 - side], workspace.exchange(group)

    @functools.cache
    def blocks(chunk: range) -> list[range]:
        parts = (
            range(rank * size + chunk.start * pitch, rank * size + chunk.stop * pitch)
            for rank in range(group.size)
        )
        return [part[: 0 if rank == group.rank else None] for rank, part in enumerate(parts)]

    return Turn(
        halves.reshape(-1),
        starts,
        lambda chunk: exchange(send, blocks(chunk), receive, blocks(chunk)),
    )


def turning(turn: Turn) -> Program:
    """The exchange of a turn of one plane, which is all of it."""
    return [("exchange", functools.partial(turn.exchange, range(1)))] if turn.exchange else []
