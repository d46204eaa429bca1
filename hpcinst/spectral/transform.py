"""Dealiased pointwise products of spectral fields.

Modes are padded just before each one-dimensional transform and cut just after it, so the
discarded ones are never stored or sent. The caller gives three kernels:

    load(m, l, out, slot, ...)    writes field c of a mode to out[slot[m], c, l]
    product(m, l, values, out)    turns values[c, l] into out[c, l] at one point
    finish(m, l, hat, slot, ...)  reads the spectrum of product c from hat[slot[m], c, l]
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcinst.parallel.device import Array
from hpcinst.parallel.kernels import Kernel, formula
from hpcinst.spectral.fused import Fused, can_fuse
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.planned import Planned, products_by
from hpcinst.spectral.schedule import Lane, Program, shares, tiles
from hpcinst.spectral.slabs import Buffers, Slabs

Call = tuple[Any, ...]  # A load or finish kernel, then its own arguments.
_POINTS_PER_THREAD = 40_000  # With fewer, waking a thread costs more than it saves.


class Product(NamedTuple):
    kernel: Kernel
    inputs: int
    outputs: int


class _Tile(NamedTuple):
    """Some k_y with all their k_x, padded for the x transform."""

    lines: range
    padded: Array
    transform: Program


class _Pipeline(NamedTuple):
    source: Slabs
    target: Slabs | None
    slot: Array
    first: list[list[_Tile]]  # For each thread.
    middle: list[Program]
    last: list[list[_Tile]]


@formula
def load_field(m: int, l: int, out: Array, slot: Array, first: int, u: Array) -> None:
    """The load kernel that puts a vector field at inputs first, first + 1 and first + 2."""
    row = slot[m]
    out[row, first, l] = u[m, 0, l]
    out[row, first + 1, l] = u[m, 1, l]
    out[row, first + 2, l] = u[m, 2, l]


class Transform:
    """Evaluates the given products. After its first use, a product allocates nothing."""

    def __init__(self, grid: Grid, products: Sequence[Product]) -> None:
        self.grid, self._device = grid, grid.device
        sizes = max(p.inputs for p in products), max(p.outputs for p in products)
        self._buffers = Buffers(grid, *sizes)
        worthwhile = max(1, grid.n**3 // grid.group.size // _POINTS_PER_THREAD)
        self._threads = min(grid.device.threads, worthwhile)
        self._pipelines: dict[Product, _Pipeline] = {}

    def apply(self, product: Product, loads: Sequence[Call], finishes: Sequence[Call]) -> None:
        if product not in self._pipelines:
            kernel, inputs, outputs = product
            stages = (
                Fused(self.grid, kernel)
                if can_fuse(self.grid, min(inputs, outputs))
                else Planned(self.grid, products_by(kernel, outputs))
            )
            self._pipelines[product] = self._build(inputs, outputs, stages)
        self._run(self._pipelines[product], loads, finishes)

    def to_physical(self, u_hat: Array) -> np.ndarray:
        """This rank's block (x, y, z, 3) of a vector field, on the host."""
        grid = self.grid
        planes, rows = len(grid.x_blocks[grid.rows.rank]), len(grid.y_blocks[grid.columns.rank])
        paired = self._device.zeros((3, rows, (planes + 1) // 2, grid.n), self._device.complex)

        def keep(program: Program, values: Array, rows: range, pairs: range) -> None:
            program.copy(
                paired[:, rows.start : rows.stop, pairs.start : pairs.stop], values[..., : grid.n]
            )

        self._run(self._build(3, 0, Planned(grid, keep)), [(load_field, 0, u_hat)], [])
        grid.rows.wait_for_all()  # Others may still be reading this rank's slabs.
        host = self._device.to_host(paired).transpose(2, 1, 3, 0)
        block = np.empty((planes, rows, grid.n, 3), self._device.real)
        block[0::2], block[1::2] = host.real, host.imag[: planes // 2]
        return block

    def _run(self, pipeline: _Pipeline, loads: Sequence[Call], finishes: Sequence[Call]) -> None:
        device, depth, slot = self._device, self.grid.depth, pipeline.slot

        def launch(tile: _Tile, calls: Sequence[Call]) -> None:
            for body, *arguments in calls:
                operation = device.bind(body, tile.lines, depth, tile.padded, slot, *arguments)
                device.timer.call("kernels", operation)

        def start(lane: list[_Tile]) -> None:
            for tile in lane:
                launch(tile, loads)
                tile.transform()

        def end(lane: list[_Tile]) -> None:
            for tile in lane:
                tile.transform()
                launch(tile, finishes)

        device.run_lanes([functools.partial(start, lane) for lane in pipeline.first])
        pipeline.source.exchange(towards_planes=True)
        device.run_lanes(pipeline.middle)
        if pipeline.target:
            pipeline.target.exchange(towards_planes=False)
            device.run_lanes([functools.partial(end, lane) for lane in pipeline.last])

    def _build(self, inputs: int, outputs: int, stages: Fused | Planned) -> _Pipeline:
        grid = self.grid
        source, target = self._buffers.slabs(inputs, outputs)
        lanes = [Lane(self._device) for _ in range(self._threads)]
        height = min(len(grid.own_ky), max(1, self._device.tile // (2 * grid.n * grid.depth)))
        slot = grid.kx % grid.n * height + np.arange(grid.lines) // len(grid.axis) % height

        def x_tile(lane: Lane, ky: range, slabs: Slabs, sign: int) -> _Tile:
            name, program = "x padded" if sign > 0 else "x spectra", Program(lane)
            padded = lane.scratch(name, grid.n * height, slabs.fields, grid.depth)
            stages.add_x_transform(program, padded, slabs, ky, sign)
            lines = range(ky.start * len(grid.axis), ky.stop * len(grid.axis))
            return _Tile(lines, padded, program)

        def x_tiles(slabs: Slabs, sign: int) -> list[list[_Tile]]:
            work = zip(
                lanes, shares(tiles(range(len(grid.own_ky)), height), len(lanes)), strict=True
            )
            return [[x_tile(lane, ky, slabs, sign) for ky in own] for lane, own in work if own]

        first, last = x_tiles(source, +1), x_tiles(target, -1) if target else []
        middle = [Program(lane) for lane in lanes]
        stages.add_planes(middle, source, target)
        for lane in lanes:
            lane.clear()
        return _Pipeline(
            source, target, self._device.from_host(slot, np.uint32), first, middle, last
        )
