"""Whole distributions against closed forms and direct ensembles.

    python tools/validation/distribution.py coverage [--seeds 100]
    python tools/validation/distribution.py draws [--first 0] [--seeds 30]
    python tools/validation/distribution.py shapes
    python tools/validation/distribution.py direct DISTRIBUTION ENSEMBLE

`coverage` counts how often the band holds the linear limit's Gaussian, and `draws` does that on
random problems. `shapes` has observables that are not linear. `direct` takes the folders of a
distribution and an ensemble, both of strain at noise 250. Runs in --out go on where they stopped.
"""

import argparse
import math
import shutil
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.stats

import hpcinst
from hpcinst.probability.ensemble.statistics import seen_tail

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
import draws
import reference

QUIET = {"threads": 1, "picture": False}
NOISE = 1e-12
SMALL = {"spectrum": [0, 1, 1]}  # Two shells, so that a seed takes seconds.
# From 1750 runs of a separate solver on 32^3, with one standard error.
MOMENTS = {2: (24.49, 0.08), 3: (-37.3, 0.3), 4: (1928, 13), 6: (2.84e5, 0.03e5)}
TAILS = {-20: (3.08e-4, 0.10e-4), -15: (3.60e-3, 0.05e-3), 14: (6.73e-4, 0.17e-4)}


def tail_at(result: hpcinst.Result, noise: float, value: float) -> list[float]:
    own, columns = (
        result.noise == noise,
        (result.tail_probability, result.tail_low, result.tail_high),
    )
    return [math.exp(np.interp(value, result.value[own], np.log(c[own]))) for c in columns]


def coverage(given: argparse.Namespace) -> None:
    """All seeds have the same pilot, but each one stops by its own samples."""
    spread = math.sqrt(NOISE * reference.variance(reference.Problem("vorticity", **SMALL)))
    covered, ends = Counter[str](), []
    for seed in range(given.first, given.first + given.seeds):
        result = hpcinst.distribution(
            observable="vorticity", noise=NOISE, down_to=1e-9, accuracy=0.5, seed=seed,
            out=given.out / f"seed-{seed}", **SMALL, **QUIET,
        )  # fmt: skip
        exact = scipy.stats.norm.pdf(result.value, scale=spread)
        covered["the whole density"] += all((result.low <= exact) & (exact <= result.high))
        for order in (2, 4, 8, 16):
            low, high = result.moment_intervals[order]
            covered[f"moment {order}"] += (
                low <= scipy.stats.norm.moment(order, scale=spread) <= high
            )
        covered["flatness"] += result.flatness_interval[0] <= 3 <= result.flatness_interval[1]
        ends.append(result.density[-1] / exact[-1])
        counts = ", ".join(f"{name} {count}" for name, count in covered.items())
        print(f"of {len(ends)} seeds, covered: {counts}", flush=True)
    error = np.std(ends) / math.sqrt(np.size(ends))
    print(f"the end's density over the exact one: {np.mean(ends):.3f} +- {error:.3f}")


def random_problems(given: argparse.Namespace) -> None:
    outcomes = Counter[str]()
    for seed in range(given.first, given.first + given.seeds):
        out = given.out / f"draw-{seed}"
        try:
            verdict = draws.judge_distribution(
                seed, down_to=1e-5, samples=40, max_walltime=90, out=out
            )
        finally:
            shutil.rmtree(out, ignore_errors=True)
        outcomes[verdict.outcome] += 1
        print(seed, verdict.outcome, f"{verdict.share:.2f}", verdict.detail, flush=True)
    print(dict(outcomes))


def shapes(given: argparse.Namespace) -> None:
    """In the linear limit the gradient is Gaussian, so its plain draws give any function's law."""
    covariance = NOISE * reference.covariance(reference.Problem("gradient", **SMALL))
    gradients = np.random.default_rng(0).multivariate_normal(np.zeros(9), covariance, 10**7)
    gradients = gradients.reshape(-1, 3, 3)
    square = np.einsum("nij,njk->nik", gradients, gradients)
    known = {
        "dissipation": np.sum((gradients + gradients.swapaxes(1, 2)) ** 2, axis=(1, 2)) / 2,
        "q": -np.einsum("nii", square) / 2,
        "r": -np.einsum("nij,nji->n", square, gradients) / 3,
    }
    for name, values in known.items():
        result = hpcinst.distribution(
            observable=name, noise=NOISE, down_to=1e-8, out=given.out / name, **SMALL, **QUIET
        )
        edges = np.convolve(result.value, [0.5, 0.5], "valid")
        counts = np.histogram(values, edges)[0]
        seen, density = counts > 100, counts / np.diff(edges) / len(values)
        slack = 3 / np.sqrt(np.maximum(counts, 1))
        low, high = result.low[1:-1] * (1 - slack), result.high[1:-1] * (1 + slack)
        inside = ((low <= density) & (density <= high))[seen]
        print(
            f"{name}: {inside.sum()} of {seen.sum()} values within the band, which reaches "
            f"{result.band:.0%}; mean {result.moment_intervals[1]}, by draws {values.mean():.4g}",
            flush=True,
        )


def direct(given: argparse.Namespace) -> None:
    result, ensemble = map(hpcinst.load, given.folders)
    entry = next(each for each in result.noises if each["noise"] == 250)

    def row(name: str, ours: list[float], others: str) -> None:
        print(f"{name}: {ours[0]:.4g} ({ours[1]:.4g} to {ours[2]:.4g}); {others}")

    for order, (value, error) in MOMENTS.items():
        ours = [entry["moments"][order], *entry["moment_intervals"][order]]
        low, high = ensemble.moment_intervals[order]
        row(f"moment {order}", ours, f"separate {value} +- {error}; direct {low:.4g} to {high:.4g}")
    for value in (-29, -25, *TAILS, 18, 20):
        seen = "direct {:.3g} ({:.3g} to {:.3g})".format(
            *seen_tail(ensemble.array("strain"), value)
        )
        separate = "separate {:.3g} +- {:.2g}; ".format(*TAILS[value]) if value in TAILS else ""
        row(f"tail at {value}", tail_at(result, 250, value), separate + seen)


def main() -> None:
    parts = {"coverage": coverage, "draws": random_problems, "shapes": shapes, "direct": direct}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("folders", nargs="*")
    parser.add_argument("--out", type=Path, default=Path("build/validation/distribution"))
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=100)
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    parts[given.part](given)


if __name__ == "__main__":
    main()
