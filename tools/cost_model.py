"""A MODEL of a time step on many GPUs, from counted bytes and messages. Nothing is measured.

Kernels and transforms are taken to be limited by memory bandwidth, and nothing overlaps.
"""

import argparse
import math
from typing import NamedTuple

from hpcinst.spectral.decomposition import choose_process_grid, highest_wavenumber

WORD = 16  # A complex number in double precision.
FIELDS = 2 * (3 + 5)  # Two nonlinear terms, each with three transforms out and five back.


class Traffic(NamedTuple):
    """For one step, on the mean rank."""

    sent: float
    messages: int
    moved: float  # Through the GPU's memory.


def count(n: int, rows: int, columns: int) -> Traffic:
    top = highest_wavenumber(n)
    lines, depth, share = 2 * top + 1, top + 1, FIELDS * WORD / (rows * columns)
    modes, after_x, after_y, points = lines**2 * depth, n * lines * depth, n * n * depth, n**3 / 2
    sent = after_x * (1 - 1 / rows) + after_y * (1 - 1 / columns)
    # Each stage is read and written by its transform, and once more by the kernel on either side.
    moved = 3 * modes + 4 * after_x + 4 * after_y + 4 * points + 2 * sent
    return Traffic(share * sent, 4 * (rows + columns - 2), share * moved)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory-bandwidth", type=float, default=1300, help="GB/s of one GPU")
    parser.add_argument("--network-bandwidth", type=float, default=20, help="GB/s for each GPU")
    parser.add_argument("--latency", type=float, default=10, help="microseconds for a message")
    options = parser.parse_args()
    print("n,gpus,process_grid,sent_mb,messages,model_step_ms,model_exchange_share")
    for n in (512, 1024):
        for gpus in (4, 16, 64, 256):
            rows, columns = choose_process_grid(n, gpus)
            sent, messages, moved = count(n, rows, columns)
            exchange = sent / options.network_bandwidth / 1e6 + messages * options.latency / 1e3
            step = exchange + moved / options.memory_bandwidth / 1e6
            figures = f"{math.ceil(sent / 1e6)},{messages},{step:.1f},{exchange / step:.2f}"
            print(f"{n},{gpus},{rows}x{columns},{figures}")


if __name__ == "__main__":
    main()
