"""A MODEL of time steps on many GPUs, from counted bytes and messages. Nothing is measured.

    python tools/benchmarks/cost_model.py            # one step on large grids
    python tools/benchmarks/cost_model.py SOLVE      # all steps of a solve's chosen mesh

Kernels and transforms are taken to be limited by memory bandwidth. The shorter of work and
exchange is hidden in all but one chunk of planes.
"""

import argparse
import itertools
import math
from typing import NamedTuple

import hpcinst
from hpcinst.runs.context import Options, process_grid_of, values_per_message
from hpcinst.spectral.decomposition import highest_wavenumber, process_grid_for
from hpcinst.spectral.grid import local_extents
from hpcinst.spectral.pipeline import chunks_of, chunks_to_overlap
from hpcinst.spectral.slabs import Wire, odd_lines
from hpcinst.spectral.staged import planes_together
from hpcinst.spectral.truncation import Truncation
from hpcinst.studies.common.saved import instanton_of

WORD = 8
LAUNCHES = 0.1  # Milliseconds for a step's 32 kernels, however small they are.
SLOTS = 8 * 3, 8 * 5  # Of a nonlinear term, out and back. Heun's step has two.


class Traffic(NamedTuple):
    """For one step, on the mean rank."""

    sent: float
    messages: int  # For each chunk.
    moved: float  # Through the GPU's memory.
    between: float  # The part of that between the slabs' exchanges, which alone can overlap.
    chunks: int


class Cluster(NamedTuple):
    memory: float  # Bytes a millisecond, as is the next.
    network: float
    latency: float  # Milliseconds.

    def step(self, traffic: Traffic, chunks: int = 1, wire: float = 1.0) -> float:
        """Milliseconds, if so many chunks overlap and this share of the bytes is sent."""
        exchange = wire * traffic.sent / self.network + chunks * traffic.messages * self.latency
        hidden = min(traffic.between / self.memory, exchange) * (1 - 1 / chunks)
        return max(LAUNCHES, traffic.moved / self.memory) + exchange - hidden


def count(grid: Truncation, rows: int, columns: int) -> Traffic:
    (nx, ny, nz), (height, depth) = (
        grid.line_points(2),
        local_extents(grid.k_max, (rows, columns), 2),
    )
    planes, share = 2 * math.ceil(nx / (2 * rows)), math.ceil(ny / columns)
    along_x = sum((rows - 1) * planes * height * odd_lines(slots * depth) for slots in SLOTS)
    sent = along_x + sum(SLOTS) * (columns - 1) * share * planes * depth
    stages = (
        (grid.k_max[0] + 1) * height * depth,
        nx * height * depth,
        ny * planes * depth,
        nz * share * planes,
    )
    # Each stage is read and written by its transform, and once more by the kernel on either side.
    moved, between = sum(SLOTS) * 4 * sum(stages) + 2 * sent, sum(SLOTS) * 4 * sum(stages[2:])
    wanted = chunks_to_overlap(planes * height * odd_lines(SLOTS[0] * depth), Wire())
    chunks = len(chunks_of(planes, planes_together(ny * nz, columns, max(SLOTS)), 2, wanted))
    messages = 4 * (rows + columns - 2)
    return Traffic(2 * WORD * sent, messages, 2 * WORD * moved, 2 * WORD * between, chunks)


def large_grids(cluster: Cluster) -> None:
    print("n,gpus,process_grid,sent_mb,model_in_turn_ms,exchange_share,overlapped_ms,and_single_ms")
    for n, gpus in itertools.product((512, 1024), (4, 16, 64, 256)):
        rows, columns = process_grid_of(n, gpus, Options(fixed_grid=n))
        traffic = count(Truncation.cube(highest_wavenumber(n)), rows, columns)
        plain, (both, single) = (
            cluster.step(traffic),
            (cluster.step(traffic, traffic.chunks, w) for w in (1, 0.5)),
        )
        share = 1 - traffic.moved / cluster.memory / plain
        figures = f"{plain:.1f},{share:.2f},{both:.1f},{single:.1f}"
        print(f"{n},{gpus},{rows}x{columns},{math.ceil(traffic.sent / 1e6)},{figures}")


def chosen_mesh(cluster: Cluster, folder: str) -> None:
    """Each step as one of Heun's, on the whole box."""
    mesh = instanton_of(hpcinst.load(folder)).levels[-1].mesh
    worth = values_per_message(Options(), gpu=True)

    def time(grid: Truncation, shape: tuple[int, int]) -> float:
        traffic = count(grid, *shape)
        return cluster.step(traffic, traffic.chunks)

    print(f"{mesh}\ngpus,process_grid,all_ranks_ms,small_grids_alone_ms,their_steps,best_counts_ms")
    for gpus in (4, 16, 64):
        shape, grids = process_grid_of(mesh.n, gpus, Options()), mesh.truncations
        ours = [process_grid_for(SLOTS[0] * grid.modes, shape, worth) for grid in grids]
        fewer = [(r, c) for r in range(1, gpus + 1) for c in range(1, gpus // r + 1)]
        everywhere, chosen = sum(time(grid, shape) for grid in grids), sum(map(time, grids, ours))
        best = sum(min(time(grid, each) for each in fewer) for grid in grids)
        figures = f"{everywhere:.1f},{chosen:.1f},{ours.count((1, 1))},{best:.1f}"
        print(f"{gpus},{shape[0]}x{shape[1]},{figures}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solve", nargs="?", help="the folder of a solve with --max-error")
    parser.add_argument("--memory-bandwidth", type=float, default=1300, help="GB/s of one GPU")
    parser.add_argument("--network-bandwidth", type=float, default=20, help="GB/s for each GPU")
    parser.add_argument("--latency", type=float, default=10, help="microseconds for a message")
    given = parser.parse_args()
    cluster = Cluster(
        given.memory_bandwidth * 1e6, given.network_bandwidth * 1e6, given.latency / 1e3
    )
    if given.solve:
        chosen_mesh(cluster, given.solve)
    else:
        large_grids(cluster)


if __name__ == "__main__":
    main()
