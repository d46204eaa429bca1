"""Times `prefactor` and the search on two teams of one rank, against one rank."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hpcinst

ROUNDS = 2
SEARCH = "solve --observable strain --target -60 --max-error 1e-2 --no-picture --out run"
# Each goes on in a copy of a folder. The search's has followed one branch already.
CASES = {
    "prefactor": ({"target": -25, "max_error": 3e-4}, "prefactor run --noise 250"),
    "the search": ({"target": -60, "max_error": 1e-2, "restarts": 0}, SEARCH),
}


def seconds(result: hpcinst.Result, words: str, ranks: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "run"))
        flags = *words.split(), "--threads=1", "--group-size=1", "--quiet"
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "hpcinst", *flags]
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


if __name__ == "__main__":
    for name, (case, words) in CASES.items():
        solved = hpcinst.solve(observable="strain", **case)
        rounds = [[seconds(solved, words, ranks) for ranks in (1, 2)] for _ in range(ROUNDS)]
        one, two = map(min, zip(*rounds, strict=True))
        print(f"{name}: {one:.1f} s on one rank, {two:.1f} s on two, {one / two:.2f} times as fast")
