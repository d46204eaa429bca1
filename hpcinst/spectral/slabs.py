"""Fields that are physical in x only, and their exchange between the rows of the process grid."""

import numpy as np

from hpcinst.parallel.device import Array, Lines
from hpcinst.parallel.exchange import consecutive
from hpcinst.parallel.shared import shared_zeros
from hpcinst.spectral.grid import Grid


class Slabs:
    """Fields (x, k_y, field, k_z), kept modes only.

    The x transforms see all x and this rank's k_y; the planes need this rank's x and all k_y.
    They find this rank's k_y in place. Those of the others are sent to the end of the buffer,
    unless it is `shared`: then it holds every rank's k_y, and nothing is copied.
    Each plane has `room` for so many fields.
    """

    def __init__(self, grid: Grid, fields: int, room: int, memory: Array, shared: bool) -> None:
        self.fields, self.memory, self._grid, self._shared = fields, memory, grid, shared
        self.run = fields * grid.depth
        rank, planes = grid.rows.rank, grid.x_blocks[grid.rows.rank]
        heights = np.array([len(block) for block in grid.ky_blocks])
        strides = heights * room * grid.depth
        self._x_stride = int(strides[rank])
        if shared:
            # A rank's part is the same for any room, as others may still be at the last product.
            parts = consecutive(heights * (len(memory) // len(grid.axis)))
            starts = np.array([part.start for part in parts]) + planes.start * strides
            self._own = memory[parts[rank].start :][: grid.n * self._x_stride]
        else:
            self._own = memory[: grid.n * self._x_stride]
            self._by_x = consecutive([len(block) * self._x_stride for block in grid.x_blocks])
            self._by_ky = consecutive(len(planes) * strides * (np.arange(len(heights)) != rank))
            starts = np.array([len(self._own) + block.start for block in self._by_ky])
            starts[rank] = self._by_x[rank].start
            self._by_x[rank] = range(0)
        self._first = np.concatenate(
            [
                start + self.run * np.arange(height)
                for start, height in zip(starts, heights, strict=True)
            ]
        )
        self._stride = np.repeat(strides, heights)

    def along_x(self, first_ky: int) -> Lines:
        return Lines(self._own[first_ky * self.run :], self._x_stride, 1)

    def columns(self, ky: range) -> Array:
        """(x, all that these k_y hold)"""
        return self._own.reshape(self._grid.n, -1)[:, ky.start * self.run : ky.stop * self.run]

    def offsets(self, planes: np.ndarray) -> np.ndarray:
        """Where each k_y of these local planes starts, in the order of `Grid.ky_order`."""
        return self._first + planes * self._stride

    def exchange(self, towards_planes: bool) -> None:
        grid = self._grid
        if self._shared:
            grid.device.timer.call("exchange", grid.rows.wait_for_all)
        elif grid.rows.size > 1:
            remote = self.memory[len(self._own) :][: self._by_ky[-1].stop]
            sides = [(self._own, self._by_x), (remote, self._by_ky)]
            send, receive = sides if towards_planes else sides[::-1]
            exchange = grid.device.exchange(grid.rows)
            grid.device.timer.call("exchange", lambda: exchange(*send, *receive))


class Buffers:
    """The memory for the slabs of all products with at most so many inputs and outputs."""

    def __init__(self, grid: Grid, inputs: int, outputs: int) -> None:
        self._grid, device, room = grid, grid.device, max(inputs, outputs)
        whole = grid.n * len(grid.axis) * room * grid.depth
        common = shared_zeros(grid.rows, whole, device.complex) if device.shares else None
        self._shared = common is not None
        # With no exchange to pack for, each plane's products overwrite its factors, still in cache.
        self._in_place = self._shared or grid.rows.size == 1
        if self._in_place:
            self._memory = [common if self._shared else device.zeros(whole, device.complex)]
        else:
            remote = len(grid.x_blocks[grid.rows.rank]) * (len(grid.axis) - len(grid.own_ky))
            field = (grid.n * len(grid.own_ky) + remote) * grid.depth
            self._memory = [device.zeros(k * field, device.complex) for k in (inputs, outputs)]

    def slabs(self, inputs: int, outputs: int) -> tuple[Slabs, Slabs | None]:
        grid, shared = self._grid, self._shared
        rooms = [max(inputs, outputs)] * 2 if self._in_place else [inputs, outputs]
        source = Slabs(grid, inputs, rooms[0], self._memory[0], shared)
        return source, Slabs(grid, outputs, rooms[1], self._memory[-1], shared) if outputs else None
