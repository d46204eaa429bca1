"""The transform for slabs on the CPU, in which a thread takes its planes through one compiled loop.

The transforms in x and y take neighbouring columns side by side in a vector register. The plane is
then transposed, so that those in z take neighbouring y, two real lines in each complex one. Padding
and cutting happen as a line enters and leaves its buffer, which stays in the first-level cache.
"""

import functools
from collections.abc import Sequence

import numpy as np

from hpcinst.parallel import simd
from hpcinst.parallel.device import Array
from hpcinst.parallel.group import even_blocks
from hpcinst.parallel.kernels import Kernel
from hpcinst.parallel.simd import PACK, WIDTH
from hpcinst.spectral.butterflies import radices_of, roots_of_unity
from hpcinst.spectral.fused_loops import DISCARDED, plane_loop, x_loop
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.schedule import Program
from hpcinst.spectral.slabs import Slabs


def can_fuse(grid: Grid, fields: int) -> bool:
    """The same on all ranks, whatever their processors, as they must agree on the order of x."""
    return (
        grid.device.fuses
        and grid.columns.size == 1
        and fields * grid.depth >= simd.WIDEST
        and radices_of(grid.n) is not None
    )


class Fused:
    def __init__(self, grid: Grid, product: Kernel) -> None:
        self._grid, self._product = grid, product
        self._plan = np.array(radices_of(grid.n)), roots_of_unity(grid.n, grid.device.complex)
        self._length = -(-grid.n // PACK) * PACK  # The transforms in z take two packs of y.

    def add_x_transform(
        self, program: Program, padded: Array, slabs: Slabs, ky: range, sign: int
    ) -> None:
        grid, far = self._grid, slabs.along_x(ky.start)
        kept = np.full(grid.n, DISCARDED)
        kept[grid.axis] = 2 * padded.size // grid.n * (grid.axis % grid.n)
        sides = [(padded.reshape(-1), kept), (far.data, 2 * far.stride * np.arange(grid.n))]
        source, target = sides if sign > 0 else sides[::-1]
        line = program.lane.scratch("line", self._length, WIDTH)
        arguments = *source, *target, len(ky) * slabs.run, sign, line, *self._plan
        program.add("transforms", functools.partial(x_loop(grid.device.precision), *arguments))

    def add_planes(self, programs: Sequence[Program], source: Slabs, target: Slabs | None) -> None:
        assert target is not None
        grid, room = self._grid, max(source.fields, target.fields)
        loop = plane_loop(self._product, grid.device.precision)

        def side(slabs: Slabs, planes: range) -> tuple[Array, np.ndarray, int]:
            rows = np.full((len(planes), grid.n), DISCARDED)
            rows[:, grid.ky_order] = 2 * slabs.offsets(np.array(planes, int)[:, None])
            return slabs.memory, rows, slabs.fields

        blocks = even_blocks(len(grid.x_blocks[grid.rows.rank]), len(programs))
        for program, planes in zip(programs, blocks, strict=True):
            scratch = program.lane.scratch
            arguments = (
                *side(source, planes),
                *side(target, planes),
                grid.depth,
                grid.device.real(0.5 / grid.n**3),
                scratch("line", self._length, WIDTH),
                scratch("plane", self._length // WIDTH, room * grid.depth, WIDTH),
                scratch("z lines", room, grid.n + 1, WIDTH),  # One spare, against cache aliasing.
                *self._plan,
            )
            program.add("transforms", functools.partial(loop, *arguments))
