"""Times `prefactor` at strain -25 against the last release, on one core. Linux only.

    python tools/benchmarks/compare_prefactor.py [ROUNDS]

The two take turns, with warm caches, and each keeps its least time on the processor.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from compare_release import RELEASE, ROOT, TREES, environment

SOLVE = "solve --observable strain --target -25 --max-error 1e-3 --out"


def seconds(tree: str, words: str) -> float:
    command = [sys.executable, "-m", "hpcinst", *words.split(), "--threads", "1", "--quiet"]
    with subprocess.Popen(command, env=environment(tree), stdout=subprocess.DEVNULL) as child:
        usage = os.wait4(child.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime


def both_commands(tree: str) -> tuple[float, float]:
    shutil.rmtree(tree, ignore_errors=True)
    return seconds(tree, f"{SOLVE} {tree}"), seconds(tree, f"prefactor {tree} --noise 250")


def main(rounds: str = "3") -> None:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", "--prefix=release/", RELEASE])
    subprocess.run(["tar", "-x"], input=archive, check=True)
    # The first round compiles the kernels, and so is never the best.
    times = [{tree: both_commands(tree) for tree in TREES} for _ in range(int(rounds))]
    best = {tree: [min(each[tree][i] for each in times) for i in (0, 1)] for tree in TREES}
    for tree, (solve, prefactor) in best.items():
        summary = json.loads(Path(tree, "summary.json").read_text())
        print(
            f"{tree}: solve {solve:.1f} s, prefactor {prefactor:.1f} s, "
            f"C = {summary['prefactor']:.3e} +- {summary['prefactor_total_error']:.1%}"
        )
    print(f"prefactor: {best['old'][1] / best['new'][1]:.2f} times as fast")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main(*sys.argv[1:])
