"""The effective samples that `sample` gives for each second, against the last release. Linux only.

    python tools/benchmarks/compare_sampling.py [--only rings sheet] [--samples N] [--keep FOLDER]

Each tree samples its own solve, on one core. The trees take turns, and add a part of their samples
in each round, so that both meet the same load on the machine. The time is the processor's, for the
whole commands: the preparation counts, and so does each new start. The count of effective samples
scatters by a quarter or more from seed to seed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from compare_release import RELEASE, ROOT, environment

EVENTS = {"rings": (-25, 80), "sheet": (18, 60)}  # The strain and the noise.
TREES = "old", "new"
ROUNDS = 4


def seconds_of(tree: str, words: str) -> float:
    command = [sys.executable, "-m", "hpcinst", *words.split(), "--threads", "1", "--quiet"]
    silent = subprocess.DEVNULL
    with subprocess.Popen(command, env=environment(tree), stdout=silent, stderr=silent) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):  # 3 stands for no interval.
        raise SystemExit(f"{tree}: hpcinst {words} failed")
    return usage.ru_utime + usage.ru_stime


def compare(name: str, samples: int, seed: int) -> None:
    (strain, noise), seconds, rates = EVENTS[name], dict.fromkeys(TREES, 0.0), {}
    for tree in TREES:
        flags = f"--observable strain --target {strain} --max-error 1e-5 --out {tree}-{name}"
        seconds_of(tree, f"solve {flags}")
        # This compiles the kernels, in a copy of the solve.
        seconds_of(
            tree, f"sample {tree}-{name} --noise {noise} --samples 1 --out {tree}-warm-{name}"
        )
    for count in (samples * (turn + 1) // ROUNDS for turn in range(ROUNDS)):
        for tree in TREES:
            flags = f"--noise {noise} --samples {count} --seed {seed}"
            seconds[tree] += seconds_of(tree, f"sample {tree}-{name} {flags}")
    for tree in TREES:
        found = json.loads(Path(f"{tree}-{name}", "summary.json").read_text())
        rates[tree] = found["effective_samples"] / seconds[tree]
        interval = " to ".join(f"{end:.3g}" for end in found["sampled_tail_interval"] or [])
        print(
            f"{name}, {tree}: {found['sampled_tail_probability']:.3g} "
            f"({interval or 'no interval'}), time bias {found['sampled_time_bias']:.0%}, "
            f"{found['effective_samples']:.0f} of {samples} count, {seconds[tree]:.0f} s, "
            f"{rates[tree]:.2f} for each second"
        )
    print(f"{name}: {rates['new'] / rates['old']:.1f} times as many for each second", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(EVENTS), default=list(EVENTS))
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder, in which the runs are left")
    options = parser.parse_args()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", "--prefix=release/", RELEASE])
    with tempfile.TemporaryDirectory() as scratch:
        if options.keep:
            options.keep.mkdir(parents=True)
        os.chdir(options.keep or scratch)
        subprocess.run(["tar", "-x"], input=archive, check=True)
        for name in options.only:
            compare(name, options.samples, options.seed)


if __name__ == "__main__":
    main()
