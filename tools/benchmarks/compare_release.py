"""Times this tree against the last release, in one run, on one core. Linux only.

    python tools/benchmarks/compare_release.py [steps] [commands] [stability] [hard]

Whole commands have warm caches and draw their picture. Short ones take turns, and keep their best.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from hard_problems import HARD

RELEASE = "b3944ad"
ROOT = Path(__file__).resolve().parents[2]
SHEET = "--observable strain --target 25 --max-error 1e-4 --restarts 0"
COMMANDS = {  # With their counts of rounds.
    "--observable strain --target -25 --max-error 1e-3": 4,
    "--observable strain --target -25 --branch symmetric --max-error 3e-5": 4,
    SHEET: 3,
    "--observable vorticity --target 250 --max-error 1e-4 --restarts 0": 1,
    "--observable strain --target -100 --max-error 1e-3 --restarts 0": 1,
    "--observable strain --target -100 --max-error 1e-3": 1,
}
TREES = {"old": Path("release/tools"), "new": ROOT / "tools/benchmarks"}  # Where `timing.py` is.
ON_REQUEST = """
import sys, timeit
sys.path.append(sys.argv[1])
from timing import gradient_tasks
tasks = gradient_tasks(128, 3, 1e-3).values()
for _ in sys.stdin:
    print(*(timeit.timeit(task, number=1) / 3 for task in tasks), flush=True)
"""


class Timed(NamedTuple):
    seconds: float
    megabytes: float
    action: float
    error: float | None

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB, {self.action:.7g} +- {self.error}"


def environment(tree: str) -> dict[str, str]:
    own = {"PYTHONPATH": str(ROOT if tree == "new" else Path("release").resolve())}
    own |= {"HPCINST_CACHE": str(Path(f"cache-{tree}").resolve()), "OPENBLAS_NUM_THREADS": "1"}
    return os.environ | own | {"PYTHONDONTWRITEBYTECODE": ""}


def run(tree: str, words: str, out: str) -> Timed:
    command = [sys.executable, "-m", "hpcinst", *words.split(), out, "--quiet"]
    start = time.perf_counter()
    with subprocess.Popen(command, env=environment(tree), stdout=subprocess.DEVNULL) as child:
        usage = os.wait4(child.pid, 0)[2]
    seconds = time.perf_counter() - start
    summary = json.loads(Path(out, "summary.json").read_text())
    return Timed(seconds, usage.ru_maxrss / 1024, summary["action"], summary["action_error"])


def solve(tree: str, flags: str) -> Timed:
    shutil.rmtree(tree, ignore_errors=True)
    return run(tree, f"solve {flags} --out", tree)


def stability(tree: str) -> Timed:
    """Of the tree's last solve."""
    return run(
        tree, "stability", str(shutil.copytree(tree, Path(tempfile.mkdtemp(dir="."), "run")))
    )


def compare(name: str, rounds: list[list[Timed]]) -> None:
    old, new = map(min, zip(*rounds, strict=True))
    print(f"{name}: {old.seconds / new.seconds:.1f} times as fast\n  {old}\n  {new}", flush=True)


def steps() -> None:
    best = {tree: [float("inf")] * 2 for tree in TREES}
    workers = {
        tree: subprocess.Popen(
            [sys.executable, "-c", ON_REQUEST, str(folder)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment(tree),
        )
        for tree, folder in TREES.items()
    }  # fmt: skip
    for tree, worker in list(workers.items()) * 14:
        assert worker.stdin and worker.stdout
        print(file=worker.stdin, flush=True)
        best[tree] = list(map(min, best[tree], map(float, worker.stdout.readline().split())))
    for worker in workers.values():
        worker.communicate()
    for name, old, new in zip(("step", "gradient"), *best.values(), strict=True):
        print(f"a {name} at 128^3: {1e3 * new:.0f} ms, {new / old:.2f} of the release's")


def main() -> None:
    wanted = sys.argv[1:] or ["steps", "commands", "stability"]
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", "--prefix=release/", RELEASE])
    subprocess.run(["tar", "-x"], input=archive, check=True)
    if "steps" in wanted:
        steps()
    for flags, rounds in COMMANDS.items() if "commands" in wanted else ():
        for tree in TREES:  # A looser request compiles the same kernels.
            solve(tree, f"{flags} --max-error 1e-2" if rounds == 1 else flags)
        compare(flags, [[solve(tree, flags) for tree in TREES] for _ in range(rounds)])
    if "stability" in wanted:
        for tree in TREES:
            solve(tree, SHEET)
        compare("stability", [[stability(tree) for tree in TREES] for _ in range(4)])
    for problem in HARD if "hard" in wanted else ():
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in problem.items())
        compare(flags, [[solve(tree, f"{flags} --max-error 1e-3 --restarts 0") for tree in TREES]])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main()
