"""Absolute probabilities, from the fluctuations around a saved minimiser."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow import symmetry
from hpcinst.optimize import laplace
from hpcinst.optimize.spectrum import Eigenvalue, Krylov, LogDeterminant
from hpcinst.storage.result import Result
from hpcinst.studies import modes
from hpcinst.studies.model import FlowModel, Rung, can_decompose
from hpcinst.studies.run import Run, Workplace
from hpcinst.studies.saved import goal_for, reconverge
from hpcinst.studies.valley import has_faded, trace_valley

_GOOD_ENOUGH = 0.0075  # The share by which a coarse grid's action may be off.
_MOST_VECTORS = 400
_FEWEST_PROBES, _MOST_PROBES = 16, 2000
_NEAR_CRITICAL = 0.9
_RARE_ENOUGH = 3.0  # S / eps
_GRID_SENSITIVITY = 2.0  # Of C to the grid, in units of the action's; a margin, not a law.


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


def stored_determinant(result: Result, accuracy: float) -> dict[str, Any] | None:
    stored = result.summary.get("determinant")
    if not stored or stored["accuracy"] > accuracy:
        return None
    # Older results can hold a valley whose marker faded, and which is therefore too short.
    return None if stored["valley"] and has_faded(stored["valley"]["lengths"]) else stored


def determinant(place: Workplace, result: Result) -> dict[str, Any]:
    """All that the probabilities need, at any noise."""
    model, record = FlowModel(place), place.state
    rung, coarseness = _coarsest_good_rung(model, result)
    point, symmetries = reconverge(model, result, rung, record.setdefault("solution", {}))
    kept = symmetries.kept_by(point.x, modes.SYMMETRY_TOLERANCE)
    if "minimum" not in record:
        place.report.stage(f"{model.name(rung)}: stability")
        largest = modes.leading_modes(model, modes.krylov_at(model, symmetries, point, 120, kept))[
            0
        ].value
        if largest > modes.UNSTABLE_ABOVE:
            raise InputError(
                f"{result.folder} is a saddle (eigenvalue {largest:.3f} > 1), "
                "so other events are likelier and it has no prefactor; solve with --branch lowest"
            )
        record["minimum"] = largest
    valley = None
    if symmetry.QUARTER_TURN not in kept:
        valley = trace_valley(
            model, symmetries, point, goal_for(result, 1e-4), record.setdefault("valley", {})
        )
    if valley:
        point = point._replace(normals=[*point.normals, valley.direction])

    krylov = modes.krylov_at(
        model, symmetries, point, _MOST_VECTORS, kept, spread=_fits_one_rank(model, rung)
    )
    modes.keep_krylov(krylov, record)
    logarithm = _log_determinant(
        place, krylov, f"{model.name(rung)}, {len(krylov.bases)} sector(s)"
    )
    return {
        "log_determinant": logarithm.value,
        "relative_error": float(np.expm1(logarithm.error / 2)) + _GRID_SENSITIVITY * coarseness,
        "accuracy": place.settings.accuracy,
        "grid": list(rung),
        "hessian_products": krylov.products,
        "largest_eigenvalue": record["minimum"],
        "softest_gaussian_mode": krylov.eigenvalues()[0].value,
        "symmetry": symmetry.group_name(kept),
        "copies": len(symmetries.elements) // len(kept),
        "valley": valley and {"lengths": valley.lengths, "excess_actions": valley.excess_actions},
    }


def _coarsest_good_rung(model: FlowModel, result: Result) -> tuple[Rung, float]:
    """With the action's relative changes from there on, added by size since they may cancel."""
    changes = np.abs(np.diff([row["action"] for row in result.ladder])) / result.action
    for index, row in enumerate(result.ladder[:-1]):
        fits = can_decompose(row["n"], model.place.group.size, model.place.settings)
        if fits and changes[index:].sum() < _GOOD_ENOUGH:
            return Rung(row["n"], row["nt"]), float(changes[index:].sum())
    return Rung(result.settings["n"], result.settings["nt"]), 0.0


def _fits_one_rank(model: FlowModel, rung: Rung) -> bool:
    """Whole products on single ranks need no exchange, but each rank needs room for one."""
    group = model.place.group
    if not 1 < group.size <= 16:  # A wider band wastes products.
        return False
    try:
        return model.plan(rung, 2, 0, group.team(1)).schedule.slots >= rung.nt
    except InputError:
        return False


def _log_determinant(place: Workplace, krylov: Krylov, title: str) -> LogDeterminant:
    record, allowed = place.state, 2 * np.log1p(place.settings.accuracy)

    def deep_enough(eigenvalues: list[Eigenvalue]) -> bool:
        norm = krylov.remainder_norm()
        place.report.progress(
            min(1.0, allowed / 4 / (norm + 1e-12)),
            f"product {krylov.products}: remainder {norm:.3f}",
        )
        place.save_if_due()
        return krylov.products >= 8 and norm <= allowed / 4

    if "traces" not in record:
        place.report.stage(f"{title}: leading eigenvalues")
        krylov.grow_until(deep_enough)
    if krylov.eigenvalues()[0].value >= 1:
        raise InputError(
            "the solution is at its critical target, where the Gaussian formula diverges; "
            "move the target"
        )
    logarithm = LogDeterminant.on(krylov)
    logarithm.traces = record.setdefault("traces", [])
    place.report.stage(f"{title}: sampling the rest")
    while logarithm.remainder_norm and len(logarithm.traces) < _MOST_PROBES:
        if len(logarithm.traces) >= _FEWEST_PROBES and logarithm.is_settled(allowed):
            break
        logarithm.sample(krylov, place.settings.seed)
        place.report.progress(
            min(1.0, (allowed / logarithm.error) ** 2),
            f"product {krylov.products}: log det {logarithm.value:.3f} +- {logarithm.error:.3f}",
        )
        place.save_if_due()
    if logarithm.error > 1.2 * allowed:
        place.warn("the determinant is less accurate than was asked; raise --memory")
    return logarithm


def probabilities(
    solution: Mapping[str, Any], stored: Mapping[str, Any], noises: Sequence[float]
) -> dict[str, Any]:
    """One value each for one noise level, and lists for several."""
    action, valley = solution["action"], stored["valley"]
    gaussian = laplace.prefactor(action, stored["log_determinant"])
    constants = [
        gaussian
        * laplace.valley_weight(
            np.array(valley["lengths"]), np.array(valley["excess_actions"]), noise
        )
        if valley
        else gaussian * stored["copies"]
        for noise in noises
    ]
    columns = {
        "noise": list(noises),
        "prefactor": constants,
        "tail_probability": [
            laplace.tail_probability(action, c, e) for c, e in zip(constants, noises, strict=True)
        ],
        "density": [
            laplace.density(action, solution["slope"], c, e)
            for c, e in zip(constants, noises, strict=True)
        ],
    }
    caveats = []
    if stored["softest_gaussian_mode"] > _NEAR_CRITICAL:
        caveats.append(
            f"an eigenvalue of {stored['softest_gaussian_mode']:.3f} is close to 1: "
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
        "prefactor_error": stored["relative_error"],
        "caveats": caveats,
        "determinant": dict(stored),
    }
