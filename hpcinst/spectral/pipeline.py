"""The order of a transform's work on planes, and of the exchanges around and within it.

A chunk of planes passes through phases, of which every other one is an exchange:

    slabs      arrive, through y, z and back, leave
    pencils    arrive, along y, turn, along z and back, turn, back along y, leave

To overlap them, each chunk starts one phase behind the last. At each beat, the exchanges of all
chunks go beside the work of all others. One thread or stream takes those exchanges, in an order
that all ranks share, so no two can wait for each other.
"""

import functools
from collections.abc import Callable

from hpcinst.parallel.device import Device, Operation, in_turn
from hpcinst.parallel.group import even_blocks
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.product import Program
from hpcinst.spectral.slabs import Slabs, Wire

PENCIL_SETS = 3  # Of buffers. A chunk holds one from the phase before a turn to that after it.
_MOST_CHUNKS = 6

# The phases of some planes, without the first and the last, in the set of buffers with this number.
Phases = Callable[[range, int], list[Program]]


def overlaps(grid: Grid, wire: Wire) -> bool:
    return wire.overlap and grid.process_grid != (1, 1) and grid.device.overlaps(grid.group)


def chunks_of(planes: int, most: int, together: int, count: int = 1) -> list[range]:
    """So many at least, of at `most` so many planes, which come `together` in groups."""
    count = max(1, min(count, planes // together), -(-planes // most))
    return [
        range(b.start * together, b.stop * together) for b in even_blocks(planes // together, count)
    ]


def chunks_to_overlap(sent: int, wire: Wire) -> int:
    """If a peer gets so many reals for all planes."""
    return min(_MOST_CHUNKS, sent // wire.least_chunk)


def through_planes(
    grid: Grid, wire: Wire, slabs: list[Slabs], phases: Phases, n: int, most: int, together: int = 1
) -> Program:
    """This rank's share of n planes, at `most` so many at a time."""
    rows, (factors, products) = grid.rows, slabs
    planes = len(factors.own) // rows.size
    own = range(len(range(n)[rows.rank * planes :][:planes]))
    meeting: Program = [("exchange", rows.wait_for_all)] * (rows.size > 1 and not factors.exchange)

    def travel(side: Slabs, chunk: range) -> Program:
        return [("exchange", functools.partial(side.exchange, chunk))] if side.exchange else []

    def inner(chunk: range, buffers: int) -> list[Program]:
        held = own[chunk.start : chunk.stop]
        return phases(held, buffers) if held else [[]] * (5 if grid.columns.size > 1 else 1)

    if overlaps(grid, wire):
        count = chunks_to_overlap(planes * factors.pitch, wire)
        lanes = [
            [travel(factors, chunk), *inner(chunk, index % PENCIL_SETS), travel(products, chunk)]
            for index, chunk in enumerate(chunks_of(planes, most, together, count))
        ]
        return [*meeting, *_staggered(grid.device, lanes), *meeting]
    chunks, everything = chunks_of(planes, most, together), range(planes)
    work = [entry for chunk in chunks for phase in inner(chunk, 0) for entry in phase]
    return [*meeting, *travel(factors, everything), *work, *travel(products, everything), *meeting]


def _staggered(device: Device, lanes: list[list[Program]]) -> Program:
    program: Program = []
    for beat in range(len(lanes) + len(lanes[0]) - 1):
        now: tuple[Program, Program] = [], []
        for index, lane in enumerate(lanes):
            if 0 <= beat - index < len(lane):
                now[(beat - index) % 2].extend(lane[beat - index])
        if all(now):
            program.append(("transforms", functools.partial(device.beside, *map(_as_one, now))))
        else:
            program += now[0] + now[1]
    return program


def _as_one(program: Program) -> Operation:
    return in_turn([operation for _, operation in program])
