"""A MODEL of a time step on many GPUs, from counted bytes and messages. Nothing is measured.

Kernels and transforms are taken to be limited by memory bandwidth, and slabs to hide the
shorter of work and exchange in all but the first and the last chunk of planes.
"""

import argparse
import itertools
import math
from typing import NamedTuple

from hpcinst.spectral.decomposition import choose_process_grid, highest_wavenumber
from hpcinst.spectral.grid import local_extents
from hpcinst.spectral.lines import points_for
from hpcinst.spectral.slabs import Wire, chunks_of, odd_lines
from hpcinst.spectral.staged import planes_together

WORD = 8
SLOTS = 8 * 3, 8 * 5  # Of a nonlinear term, out and back. A step has two.


class Traffic(NamedTuple):
    """For one step, on the mean rank."""

    sent: float
    messages: int
    moved: float  # Through the GPU's memory.
    between: float  # The part of that between the two exchanges, which alone can overlap them.
    chunks: int


def count(n: int, rows: int, columns: int) -> Traffic:
    k_max = highest_wavenumber(n)
    half, (height, depth) = points_for(k_max, 2), local_extents((k_max,) * 3, (rows, columns), 2)
    planes, share = 2 * math.ceil(half / (2 * rows)), math.ceil(half / columns)
    along_x = sum((rows - 1) * planes * height * odd_lines(slots * depth) for slots in SLOTS)
    sent = along_x + sum(SLOTS) * (columns - 1) * share * planes * depth
    stages = (
        (k_max + 1) * height * depth,
        half * height * depth,
        half * planes * depth,
        half * share * planes,
    )
    # Each stage is read and written by its transform, and once more by the kernel on either side.
    moved = sum(SLOTS) * 4 * sum(stages) + 2 * sent
    rounds = math.ceil(planes / planes_together(half, columns, max(SLOTS)))
    to_a_peer = planes * height * odd_lines(SLOTS[0] * depth)
    chunks = len(chunks_of(planes, to_a_peer, 2, Wire())) if columns == 1 else 1
    between, messages = sum(SLOTS) * 4 * sum(stages[2:]), 4 * (rows - 1 + rounds * (columns - 1))
    return Traffic(2 * WORD * sent, messages, 2 * WORD * moved, 2 * WORD * between, chunks)


def step_time(work: float, between: float, exchange: float, chunks: int) -> float:
    return work + exchange - min(between, exchange) * (1 - 1 / chunks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory-bandwidth", type=float, default=1300, help="GB/s of one GPU")
    parser.add_argument("--network-bandwidth", type=float, default=20, help="GB/s for each GPU")
    parser.add_argument("--latency", type=float, default=10, help="microseconds for a message")
    options = parser.parse_args()
    print("n,gpus,process_grid,sent_mb,model_in_turn_ms,exchange_share,overlapped_ms,and_single_ms")
    for n, gpus in itertools.product((512, 1024), (4, 16, 64, 256)):
        rows, columns = choose_process_grid(n, gpus)
        sent, messages, moved, between, chunks = count(n, rows, columns)
        work = moved / options.memory_bandwidth / 1e6, between / options.memory_bandwidth / 1e6
        wire, waits = sent / options.network_bandwidth / 1e6, messages * options.latency / 1e3
        plain = step_time(*work, wire + waits, 1)
        faster = [step_time(*work, share * wire + chunks * waits, chunks) for share in (1, 0.5)]
        figures = f"{plain:.1f},{(wire + waits) / plain:.2f},{faster[0]:.1f},{faster[1]:.1f}"
        print(f"{n},{gpus},{rows}x{columns},{math.ceil(sent / 1e6)},{figures}")


if __name__ == "__main__":
    main()
