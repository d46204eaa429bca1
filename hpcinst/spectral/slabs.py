"""Fields that are physical in x only, and their exchange between the rows of the process grid."""

import numpy as np

from hpcinst.parallel.device import Array, Lines
from hpcinst.parallel.exchange import consecutive
from hpcinst.spectral.grid import Grid


class Slabs:
    """Fields (x, k_y, field, k_z), kept modes only.

    The x transforms see all x and this rank's k_y; the planes need this rank's x and all k_y.
    Both views lie in one buffer, and the part that they have in common is never copied.
    Each plane has `room` for so many fields.
    """

    def __init__(self, grid: Grid, fields: int, room: int, memory: Array) -> None:
        self.fields, self.memory, self._grid = fields, memory, grid
        self.run = fields * grid.depth
        rank = grid.rows.rank
        planes = len(grid.x_blocks[rank])
        self._x_stride = len(grid.own_ky) * room * grid.depth
        self._by_x = consecutive([len(block) * self._x_stride for block in grid.x_blocks])
        heights = [len(block) for block in grid.ky_blocks]
        self._by_ky = consecutive(
            [0 if row == rank else planes * height * self.run for row, height in enumerate(heights)]
        )
        self._split = grid.n * self._x_stride
        starts = [self._split + block.start for block in self._by_ky]
        starts[rank] = self._by_x[rank].start
        self._by_x[rank] = range(0)
        self._first = np.concatenate(
            [
                start + self.run * np.arange(height)
                for start, height in zip(starts, heights, strict=True)
            ]
        )
        self._stride = np.repeat(heights, heights) * room * grid.depth

    @staticmethod
    def size(grid: Grid, fields: int) -> int:
        remote = len(grid.x_blocks[grid.rows.rank]) * (len(grid.axis) - len(grid.own_ky))
        return (grid.n * len(grid.own_ky) + remote) * fields * grid.depth

    def along_x(self, first_ky: int) -> Lines:
        return Lines(self.memory[first_ky * self.run :], self._x_stride, 1)

    def columns(self, ky: range) -> Array:
        """(x, all that these k_y hold)"""
        planes = self.memory[: self._split].reshape(self._grid.n, self._x_stride)
        return planes[:, ky.start * self.run : ky.stop * self.run]

    def offsets(self, planes: np.ndarray) -> np.ndarray:
        """Where each k_y of these local planes starts, in the order of `Grid.ky_order`."""
        return self._first + planes * self._stride

    def exchange(self, towards_planes: bool) -> None:
        grid = self._grid
        if grid.rows.size > 1:
            remote = self.memory[self._split : self._split + self._by_ky[-1].stop]
            sides = [(self.memory[: self._split], self._by_x), (remote, self._by_ky)]
            send, receive = sides if towards_planes else sides[::-1]
            exchange = grid.device.exchange(grid.rows)
            grid.device.timer.call("exchange", lambda: exchange(*send, *receive))
