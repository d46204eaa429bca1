"""Fields that are physical in x only, and their exchange between the rows of the process grid."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcinst.parallel.device import Array, Device, Operation, in_turn
from hpcinst.parallel.exchange import Exchange, SingleExchange, consecutive
from hpcinst.parallel.group import Group, even_blocks
from hpcinst.parallel.shared import shared_zeros
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.product import Program

_MOST_CHUNKS = 6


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
        return [both] * 2
    sides = []
    for name, slots in (("factors", inputs), ("products", outputs)):
        # What the other ranks send lies behind `own`, whose own planes stay where they are.
        size = block * odd_lines(slots * grid.depth)
        memory = workspace.take(name, 2 - alone, rows.size * size)
        side = slabs(
            memory.reshape(-1), slots, 0, (ranks + rows.size * (ranks != rows.rank)) * size
        )
        send, receive = (memory[0], memory[-1])[:: 1 if name == "factors" else -1]
        exchange = functools.partial(
            _exchange, workspace.exchange(rows), send, receive, size, side.pitch
        )
        sides.append(side if alone else side._replace(exchange=exchange))
    return sides


def _exchange(
    exchange: Exchange, send: Array, receive: Array, size: int, pitch: int, planes: range
) -> None:
    starts = (rank * size for rank in range(exchange.group.size))
    blocks = [range(s + planes.start * pitch, s + planes.stop * pitch) for s in starts]
    blocks[exchange.group.rank] = range(0)
    exchange(send, blocks, receive, blocks)


def chunks_of(planes: int, sent: int, together: int, wire: Wire) -> list[range]:
    """Of a rank's planes, which come `together` in groups. A peer gets so many reals for all."""
    count = max(1, min(_MOST_CHUNKS, planes // together, sent // wire.least_chunk))
    return [
        range(b.start * together, b.stop * together) for b in even_blocks(planes // together, count)
    ]


def through_planes(
    grid: Grid, workspace: Workspace, slabs: list[Slabs], work: Callable[[range], Program], n: int,
    together: int = 1,
) -> Program:  # fmt: skip
    """The `work` on this rank's share of n planes, between the exchanges of the two sides.

    While it is at one chunk of planes, the next arrives and the last leaves.
    """
    rows, device, (factors, products) = grid.rows, grid.device, slabs
    planes = len(factors.own) // rows.size
    own = range(len(range(n)[rows.rank * planes :][:planes]))
    if not factors.exchange or not products.exchange:
        meeting: Program = [("exchange", rows.wait_for_all)] * (rows.size > 1)
        return [*meeting, *work(own), *meeting]
    chunks = [range(planes)]
    # Pencils exchange within their work too, and two at once could deadlock.
    if workspace.wire.overlap and grid.columns.size == 1 and device.overlaps(rows):
        chunks = chunks_of(planes, planes * factors.pitch, together, workspace.wire)
    arrive, leave = (
        [functools.partial(exchange, chunk) for chunk in chunks]
        for exchange in (factors.exchange, products.exchange)
    )
    program: Program = [("exchange", arrive[0])]
    for index, chunk in enumerate(chunks):
        steps = work(own[chunk.start : chunk.stop])
        travel = [*arrive[index + 1 : index + 2], *leave[:index][-1:]]
        program += [("transforms", _both(device, in_turn(travel), steps))] if travel else steps
    return [*program, ("exchange", leave[-1])]


def _both(device: Device, exchange: Operation, work: Program) -> Operation:
    return functools.partial(device.beside, exchange, in_turn([operation for _, operation in work]))


def exchange_evenly(grid: Grid, workspace: Workspace, send: Array, receive: Array) -> Operation:
    """Between the columns of the process grid, in equal blocks."""
    blocks = consecutive([send.size // grid.columns.size] * grid.columns.size)
    exchange = workspace.exchange(grid.columns)
    return functools.partial(exchange, send.reshape(-1), blocks, receive.reshape(-1), blocks)
