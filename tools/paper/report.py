"""The paper's four result figures and its numbers beside ours, from the runs of run_all.py.

The paper is Schorlepp, Grafke, May and Grauer, arXiv:2107.06153.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst import Result, load
from hpcinst.flow import events
from hpcinst.plots import branches, distributions, ensembles, style
from hpcinst.plots.sheet import Look
from hpcinst.probability.ensemble.statistics import seen_tail
from hpcinst.storage.files import make_folder, write_csv

NOISE = 250
PREDICTED = [("strain", -25), ("strain", -20), ("strain", 16), ("strain", 18), ("vorticity", 60)]
REYNOLDS = {1: 0.5, 250: 6.4, 1000: 10.8}
EVENTS = {("vorticity", 60): 8400, ("strain", -25): 5100}  # In 10^4 samples on 128^3.
SIDES = {  # The critical target, and what the symmetric exponent passes.
    "positive strain": ("strain", 1, 14, "above 2.5"),
    "negative strain": ("strain", -1, -38, "above 2"),
    "vorticity": ("vorticity", 1, 85, None),
}


def lowest_point(runs: Path, observable: str, target: float) -> Result:
    sweep = load(runs / f"sweep-{observable}")
    rows = [row for row in sweep.branch_table if row["target"] == target]
    return load(sweep.folder / min(rows, key=lambda row: row["action"])["folder"])


def write(runs: Path, out: Path) -> None:
    make_folder(out)
    samples = {noise: load(runs / f"dns-noise{noise}") for noise in REYNOLDS}
    sweeps = {
        name: [load(runs / f"{command}-{name}") for command in ("sweep", "axisym")]
        for name in ("strain", "vorticity")
    }
    pairs = (ensembles.compare_events(samples[NOISE], lowest_point(runs, *key)) for key in EVENTS)
    comparisons = list(filter(None, pairs))

    for name, pair in sweeps.items():
        style.save(branches.branch_diagram(pair, Look()), out / f"branches-{name}.png")
        for sweep in pair:
            shutil.copy(sweep.folder / "branches.csv", out / f"{sweep.folder.name}.csv")
    figure = ensembles.densities(list(samples.values()), "strain", sweeps["strain"])
    style.save(figure, out / "density-strain.png")
    if wholes := [load(path.parent) for path in sorted(runs.glob("distribution-*/summary.json"))]:
        style.save(distributions.distribution_figure(wholes), out / "distribution.png")
    if comparisons:
        style.save(ensembles.conditional_averages(comparisons), out / "conditional-averages.png")

    numbers = [*_branch_numbers(sweeps), *_ensemble_numbers(samples, comparisons)]
    columns = ("quantity", "paper", "here")
    rows = [dict(zip(columns, row, strict=True)) for row in numbers]
    write_csv(out / "numbers.csv", columns, rows)
    points = [lowest_point(runs, *key) for key in PREDICTED]
    if rows := [_prediction(samples[NOISE], p) for p in points if "determinant" in p.summary]:
        write_csv(out / "probabilities.csv", list(rows[0]), rows)


def _branch_numbers(sweeps: dict[str, list[Result]]) -> Iterator[tuple[str, Any, Any]]:
    for side, (name, sign, critical, exponent) in SIDES.items():
        box, cylinder = (
            [row for row in sweep.branch_table if row["target"] * sign > 0]
            for sweep in sweeps[name]
        )
        found = [f"{a:.1f}" for a in sweeps[name][0].critical_targets if a * sign > 0]
        yield f"critical target, {side}", critical, ", ".join(found) or "none in range"
        if exponent:
            end = max((row["target"] for row in box), key=abs)
            last = [row for row in box if row["target"] == end]
            for kind, paper, row in (
                ("axisymmetric", exponent, max(cylinder, key=lambda row: abs(row["target"]))),
                ("symmetric", exponent, max(last, key=lambda row: row["action"])),
                ("lowest", "below 1.5", min(last, key=lambda row: row["action"])),
            ):
                here = f"{row['exponent']:.2f} at {row['target']:g}"
                yield f"exponent of the {kind} branch, {side}", paper, here
        broken = {row["branch"] for row in box} - {"symmetric"}
        yield f"broken branches, {side}", 2 if side == "positive strain" else 1, len(broken)


def _ensemble_numbers(
    samples: dict[int, Result], comparisons: list[dict[str, Any]]
) -> Iterator[tuple[str, Any, Any]]:
    for noise, paper in REYNOLDS.items():
        here = f"{samples[noise].taylor_reynolds:.2f} ({samples[noise].samples} samples)"
        yield f"Taylor Reynolds number at noise {noise}", paper, here
    ensemble = samples[NOISE]
    yield f"turnover time at noise {NOISE}", 0.1, f"{ensemble.turnover_time:.2f}"
    yield "correlation length of the strain", 0.8, f"{_strain_length(ensemble):.2f} (first zero)"
    scale = 1e4 / ensemble.samples * (128 / events.refined_size(ensemble.settings["n"])) ** 3
    for found in comparisons:
        key = found["observable"], found["value"]
        event = f"{key[0]} {key[1]:g}"
        here = f"{found['points'] * scale:.0f} ({found['points']} in {found['samples']} samples)"
        yield f"events of {event}, scaled to 10^4 samples on 128^3", EVENTS[key], here
        here = f"{found['correlation']:.3f} ({found['aligned_correlation']:.3f} aligned in angle)"
        yield f"correlation of average and instanton, {event}", "close agreement", here


def _strain_length(ensemble: Result) -> float:
    """Where the autocorrelation of du_z/dz along z first vanishes, taking the flow as isotropic."""
    energy = ensemble.energy_spectrum
    r, cosine = np.linspace(0, np.pi, 300), np.linspace(0, 1, 200)
    kz = np.outer(np.arange(len(energy)), cosine)
    weights = energy[:, None] * kz**2 * (1 - cosine**2)
    return float(r[np.argmax([np.sum(weights * np.cos(kz * s)) < 0 for s in r])])


def _prediction(ensemble: Result, point: Result) -> dict[str, Any]:
    """The tail probability from all points and the three axes, against the prefactor's."""
    (name,), (target,) = point.settings["observable"], point.settings["target"]
    seen, low, high = seen_tail(ensemble.array(name), target)
    predicted, error = point.tail_probability, point.prefactor_total_error or point.prefactor_error
    interval = predicted * (1 - error) / high, predicted * (1 + error) / low
    numbers = {
        "action_over_noise": point.action / NOISE, "predicted": predicted, "predicted_error": error,
        "seen": seen, "seen_low": low, "seen_high": high, "ratio": predicted / seen,
        "ratio_low": interval[0], "ratio_high": interval[1],
    }  # fmt: skip
    row = {"observable": name, "target": target, "symmetry": point.symmetry}
    return row | {key: f"{value:.3g}" for key, value in numbers.items()}
