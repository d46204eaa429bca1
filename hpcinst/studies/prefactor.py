"""Absolute probabilities, from the fluctuations around a saved minimiser."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.optimize import laplace
from hpcinst.storage.result import Result
from hpcinst.studies.determinant import determinant, stored_determinant
from hpcinst.studies.run import Run

_NEAR_CRITICAL = 0.9
_RARE_ENOUGH = 3.0  # S / eps
_NEGLIGIBLE = 0.02  # A section's share of the integral along a valley.


def prefactor(run: Run) -> None:
    result = Result(run.folder)
    if len(result.settings["observable"]) > 1:
        raise InputError(
            f"{run.folder} has several constraints; a prefactor needs a single observable"
        )
    stored = stored_determinant(result, run.settings.accuracy)
    if not stored:
        run.announce()
        run.resume()
        stored = determinant(run, result)
    else:
        run.report.note("using the stored determinant")
    summary = probabilities(result.summary, stored, run.settings.noise)
    for caveat in summary["caveats"]:
        run.report.warn(caveat)
    run.finish(
        {
            "largest_eigenvalue": result.summary.get(
                "largest_eigenvalue", stored["largest_eigenvalue"]
            )
        }
        | summary
    )
    run.discard_state()


def _constant(action: float, stored: Mapping[str, Any], noise: float) -> tuple[float, float, float]:
    """C, its relative error, and the largest eigenvalue of the Gaussian factors that matter."""
    gaussian, valley = laplace.prefactor(action, stored["log_determinant"]), stored["valley"]
    if not valley:
        return (
            gaussian * stored["copies"],
            stored["relative_error"],
            stored["softest_gaussian_mode"],
        )
    sections = valley.get("sections", [stored])  # Older results have the floor's only.
    # Where a section diverges, the floor's determinant stands in, and the caveat tells of it.
    changes = [
        0.0 if s["log_determinant"] is None else s["log_determinant"] - stored["log_determinant"]
        for s in sections
    ]
    weight, shares = laplace.valley_weight(
        valley["lengths"], valley["excess_actions"], changes, noise
    )
    sampling = np.linalg.norm(shares * [section["relative_error"] for section in sections])
    of_grid = stored["relative_error"] - sections[0]["relative_error"]
    modes = np.array([section["softest_gaussian_mode"] for section in sections])
    return gaussian * weight, float(sampling + of_grid), float(modes[shares > _NEGLIGIBLE].max())


def probabilities(
    solution: Mapping[str, Any], stored: Mapping[str, Any], noises: Sequence[float]
) -> dict[str, Any]:
    """One value each for one noise level, and lists for several."""
    action = solution["action"]
    constants, errors, modes = zip(*(_constant(action, stored, e) for e in noises), strict=True)
    columns = {
        "noise": list(noises),
        "prefactor": list(constants),
        "tail_probability": [
            laplace.tail_probability(action, c, e) for c, e in zip(constants, noises, strict=True)
        ],
        "density": [
            laplace.density(action, solution["slope"], c, e)
            for c, e in zip(constants, noises, strict=True)
        ],
    }
    caveats = []
    if max(modes) > _NEAR_CRITICAL:
        caveats.append(
            f"an eigenvalue of {max(modes):.3f} is close to 1: "
            "near a critical target the Gaussian estimate does not hold, and is too high"
        )
    if action < _RARE_ENOUGH * max(noises):
        caveats.append(
            f"S / eps is below {_RARE_ENOUGH:g} at noise {max(noises):g}: the event is not rare, "
            "so the estimate does not hold"
        )
    summary: dict[str, Any] = {
        key: values[0] if len(noises) == 1 else values for key, values in columns.items()
    }
    return summary | {
        "prefactor_error": max(errors),
        "caveats": caveats,
        "determinant": dict(stored),
    }
