"""The ratios of docs/performance.md that need no other solver. It needs MPI and 6 GB.

The cases take turns and the best round of each counts, so that a noisy machine treats them alike.
"""

import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ROUNDS = 2
ENSEMBLE = """
import time, hpcinst
from hpcinst.parallel.world import world
case = {"noise": 1, "n": 32, "nt": 64, "threads": 1}
hpcinst.dns(samples=2, **case)
start = time.perf_counter()
hpcinst.dns(samples=32, **case)
if world().is_root:
    print(time.perf_counter() - start)
"""


def python(ranks: int, *arguments: str) -> str:
    launcher = ["mpiexec", "-n", str(ranks)] * (ranks > 1)
    return subprocess.check_output([*launcher, sys.executable, *arguments], text=True)


def bench(ranks: int, flags: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        python(ranks, "-m", "hpcinst", "bench", "--seconds", "2", *flags.split(), "--out", out)
        return dict(json.loads(Path(out, "bench.json").read_text()))


def main() -> None:
    cases = {
        "64": (1, "--n 64 --nt 2"),
        "128": (1, "--n 128 --nt 2"),
        "128, two ranks": (2, "--n 128 --nt 2"),
        "128, two threads": (1, "--n 128 --nt 2 --threads 2"),
    }
    rounds = [{name: bench(*case) for name, case in cases.items()} for _ in range(ROUNDS)]
    best = {name: min((r[name] for r in rounds), key=lambda f: f["step_seconds"]) for name in cases}
    best["256"] = bench(1, "--n 256 --nt 2")
    for name, figures in best.items():
        shown = (f"{key} {value:.3g}" for key, value in figures.items() if isinstance(value, float))
        print(f"{name}: {', '.join(shown)}")
    for name in ("128, two ranks", "128, two threads"):
        step, gradient = (
            best["128"][k] / best[name][k] for k in ("step_seconds", "gradient_seconds")
        )
        print(f"{name}: speed-up {step:.2f} for a step, {gradient:.2f} for a gradient")
    for n in (64, 128):
        small, large = best[str(n)], best[str(2 * n)]
        time = large["step_seconds"] / small["step_seconds"] / (8 * math.log(2 * n, n))
        memory = large["memory_peak"] / small["memory_peak"] / 8
        print(
            f"{n} to {2 * n}: time grows {time:.2f} times as n^3 log n, memory {memory:.2f} as n^3"
        )
    seconds = [[float(python(ranks, "-c", ENSEMBLE)) for ranks in (1, 2)] for _ in range(ROUNDS)]
    one, two = map(min, zip(*seconds, strict=True))
    print(f"ensemble: two ranks give {one / two:.2f} times the samples of one")


if __name__ == "__main__":
    main()
