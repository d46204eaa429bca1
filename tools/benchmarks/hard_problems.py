"""The time to solution of broken and far instantons on one thread, and whether their errors hold.

    python tools/benchmarks/hard_problems.py [--far] [--max-error E ...] [--check]

`--check` solves each again from its answer, in double precision and to a twentieth of its error.
"""

import argparse
import math
import sys
import time
from typing import Any

import hpcinst

HARD: list[dict[str, Any]] = [
    {"observable": "strain", "target": -100},
    {"observable": "strain", "target": 60},
    {"observable": "vorticity", "target": 250},
    {"observable": "dissipation", "target": 2000},
    {"observable": "gradient-xz", "target": 80},
    {"observable": "increment", "target": -60},
    {"observable": "strain", "target": -22, "correlation_length": 2},
    {"observable": "vorticity", "target": 120, "rotation": 10},
    {"observable": "scalar-gradient", "target": -3, "equation": "boussinesq"},
    {"observable": "current", "target": 30, "equation": "mhd"},
]
FAR: list[dict[str, Any]] = [
    {"observable": "strain", "target": -300},
    {"observable": "strain", "target": 150},
    {"observable": "vorticity", "target": 1000},
]
COMMON: dict[str, Any] = {"restarts": 0, "threads": 1, "picture": False}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--far", action="store_true", help="three far events, for the ten hard ones"
    )
    parser.add_argument("--max-error", type=float, nargs="+", default=[1e-2])
    parser.add_argument("--check", action="store_true")
    options, holds = parser.parse_args(), True
    for problem in FAR if options.far else HARD:
        for error in options.max_error:
            start = time.process_time()
            result = hpcinst.solve(**problem, **COMMON, max_error=error)
            line = f"{problem} to {error:g}: {time.process_time() - start:.1f} s, "
            line += f"{result.action:.7g} +- {result.action_error or math.nan:.2g}"
            holds &= result.converged
            if options.check:
                tight = result.action_error / result.action / 20
                truth = hpcinst.solve(
                    **problem, **COMMON, max_error=tight, start=result, precision="double"
                )
                share = (truth.action - result.action) / result.action_error
                line += f"; the truth is {truth.action:.7g}, at {share:.2f} of that error"
                holds &= abs(share) <= 1
            print(line, flush=True)
    return not holds


if __name__ == "__main__":
    sys.exit(main())
