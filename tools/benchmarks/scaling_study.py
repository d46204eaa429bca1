"""Strong and weak scaling studies, from `hpcinst bench` on several rank counts.

run     measures here, and then reports
jobs    writes OUT/submit.sh, with one SLURM job for each rank count
report  turns the measurements in OUT into scaling.csv and scaling.png

Other arguments, such as --device gpu, go to hpcinst bench.
"""

import argparse
import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
from matplotlib.figure import Figure

from hpcinst.parallel.timing import PARTS
from hpcinst.plots import style
from hpcinst.storage.files import make_folder, write_csv

SHARES = [f"share_{part}" for part in PARTS]
COLUMNS = ["ranks", "n", "step_seconds", "gradient_seconds", "speedup", "efficiency", *SHARES]
COLUMNS += ["pfft_step_seconds", "speedup_over_pfft"]
STEPS = {"step_seconds": "hpcinst", "pfft_step_seconds": "plain, on mpi4py-fft"}


def bench_flags(options: argparse.Namespace, ranks: int) -> list[str]:
    growth = (ranks / options.ranks[0]) ** (1 / 3) if options.weak else 1
    n = scipy.fft.next_fast_len(round(options.n * growth), real=True) if growth > 1 else options.n
    return ["--n", str(n), "--out", str(options.out / f"ranks-{ranks}")]


def report(out: Path) -> None:
    """Speed is work per second, with n^3 log n as the work, so it serves both kinds of study."""
    rows = [json.loads(path.read_text()) for path in out.glob("ranks-*/bench.json")]
    if not rows:
        sys.exit(f"{out} holds no measurements; use run, or wait for the jobs")
    rows.sort(key=lambda row: row["ranks"])
    speeds = [row["n"] ** 3 * np.log(row["n"]) / row["gradient_seconds"] for row in rows]
    for row, speed in zip(rows, speeds, strict=True):
        row["speedup"] = speed / speeds[0]
        row["efficiency"] = row["speedup"] * rows[0]["ranks"] / row["ranks"]
    write_csv(out / "scaling.csv", COLUMNS, rows)
    style.save(draw(rows), out / "scaling.png")
    print((out / "scaling.csv").read_text(), end="")


@style.styled
def draw(rows: list[dict[str, Any]]) -> Figure:
    figure = style.new_figure(13, 3.2)
    steps, speedup, efficiency, shares = figure.subplots(1, 4)
    ranks = np.array([row["ranks"] for row in rows])
    for key, label in STEPS.items():
        steps.plot(ranks, [row.get(key, np.nan) for row in rows], "o-", label=label)
    steps.set(xlabel="ranks", ylabel="seconds for a step", yscale="log")
    steps.legend()
    for axes in (steps, speedup, efficiency):
        axes.set_xscale("log", base=2)
        axes.set_xticks(ranks, map(str, ranks))
    for axes, key, ideal in ((speedup, "speedup", ranks / ranks[0]), (efficiency, "efficiency", 1)):
        axes.plot(ranks, ideal * np.ones(len(rows)), ":", color="0.5", label="ideal")
        axes.plot(ranks, [row[key] for row in rows], "o-", label="measured")
        axes.set(xlabel="ranks", ylabel=f"{key} of a gradient", ylim=(0, 1.1 * np.max(ideal)))
    speedup.legend()
    bottom = np.zeros(len(rows))
    for part, key in zip(PARTS, SHARES, strict=True):
        heights = np.array([row.get(key, 0.0) for row in rows])
        shares.bar(list(map(str, ranks)), heights, bottom=bottom, label=part)
        bottom += heights
    shares.set(xlabel="ranks", ylabel="share of the time", ylim=(0, 1))
    shares.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("action", choices=("run", "jobs", "report"))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--n", type=int, default=128, help="the grid on the fewest ranks")
    parser.add_argument("--weak", action="store_true", help="grow the grid with the ranks")
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"))
    parser.add_argument("--launcher", default="mpiexec -n", help="the rank count follows it")
    parser.add_argument(
        "--sbatch", default="", help="such as '--ntasks-per-node=4 --gpus-per-node=4'"
    )
    options, extra = parser.parse_known_args()
    options.ranks.sort()
    make_folder(options.out)
    flags = {ranks: [*bench_flags(options, ranks), *extra] for ranks in options.ranks}
    if options.action == "jobs":
        lines = [
            f"sbatch --ntasks={ranks} {options.sbatch} jobs/scaling.sbatch {shlex.join(own)}\n"
            for ranks, own in flags.items()
        ]
        (options.out / "submit.sh").write_text("#!/bin/sh\n" + "".join(lines))
        print(f"Submit with: sh {shlex.quote(str(options.out / 'submit.sh'))}")
        return
    for ranks, own in flags.items() if options.action == "run" else ():
        launcher = [*shlex.split(options.launcher), str(ranks)]
        if status := subprocess.call([*launcher, sys.executable, "-m", "hpcinst", "bench", *own]):
            sys.exit(status)
    report(options.out)


if __name__ == "__main__":
    main()
