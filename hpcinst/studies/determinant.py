"""The determinant of the fluctuations around a saved minimiser, and along its valley."""

from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow import symmetry
from hpcinst.flow.symmetry import Symmetries
from hpcinst.optimize.spectrum import Eigenvalue, Krylov, LogDeterminant
from hpcinst.storage.result import Result
from hpcinst.studies import modes
from hpcinst.studies.model import FlowModel, Rung, can_decompose
from hpcinst.studies.run import Workplace
from hpcinst.studies.saved import goal_for, reconverge
from hpcinst.studies.valley import Valley, trace_valley

_GOOD_ENOUGH = 0.0075  # The share by which a coarse grid's action may be off.
_MOST_VECTORS = 400
_LARGEST_REMAINDER = 0.2  # Beyond it, the terms that the probes leave out are too large.
_FEWEST_PROBES, _MOST_PROBES = 16, 2000
_GRID_SENSITIVITY = 2.0  # Of C to the grid, in units of the action's; a margin, not a law.
_SECTIONS = 6  # The places along a valley at which the determinant is taken.
_DIVERGING = 0.98  # An eigenvalue beyond which a section's determinant means nothing.


def stored_determinant(result: Result, accuracy: float) -> dict[str, Any] | None:
    stored = result.summary.get("determinant")
    if not stored or stored["accuracy"] > accuracy:
        return None
    # Older results have the determinant of a valley at its floor only, which is not enough.
    return None if stored["valley"] and "sections" not in stored["valley"] else stored


def determinant(place: Workplace, result: Result) -> dict[str, Any]:
    """All that the probabilities need, at any noise."""
    model, record = FlowModel(place), place.state
    rung, coarseness = _coarsest_good_rung(model, result)
    point, symmetries = reconverge(model, result, rung, record.setdefault("solution", {}))
    kept = symmetries.kept_by(point.x, modes.SYMMETRY_TOLERANCE)
    if "minimum" not in record:
        place.report.stage(f"{model.name(rung)}: stability")
        found = modes.leading_modes(model, modes.krylov_at(model, symmetries, point, 120, kept))
        if found[0].value > modes.UNSTABLE_ABOVE:
            raise InputError(
                f"{result.folder} is a saddle (eigenvalue {found[0].value:.3f} > 1), "
                "so other events are likelier and it has no prefactor; solve with --branch lowest"
            )
        record["minimum"] = found[0].value
    valley = None
    if symmetry.QUARTER_TURN not in kept:
        goal = goal_for(result, 1e-4)
        valley = trace_valley(model, symmetries, point, goal, record.setdefault("valley", {}))
    if valley:
        point = point._replace(normals=[*point.normals, valley.points[0].normals[-1]])

    floor = _section(model, symmetries, point, record, place.settings.accuracy)
    if floor["log_determinant"] is None:
        raise InputError(
            "the solution is at its critical target, where the Gaussian formula diverges; "
            "move the target"
        )
    sections = [floor, *(_along(model, symmetries, valley, record) if valley else [])]
    return floor | {
        "relative_error": floor["relative_error"] + _GRID_SENSITIVITY * coarseness,
        "accuracy": place.settings.accuracy,
        "grid": list(rung),
        "hessian_products": sum(section["hessian_products"] for section in sections),
        "largest_eigenvalue": record["minimum"],
        "symmetry": symmetry.group_name(kept),
        "copies": len(symmetries.elements) // len(kept),
        "valley": valley
        and {
            "lengths": valley.lengths,
            "excess_actions": valley.excess_actions,
            "sections": sections,
        },
    }


def _along(
    model: FlowModel, symmetries: Symmetries, valley: Valley, record: dict[str, Any]
) -> list[dict[str, Any]]:
    """The sections after the floor. They can be less accurate, as their errors average out."""
    accuracy, stride = (
        model.place.settings.accuracy * _SECTIONS**0.5,
        len(valley.points) // _SECTIONS,
    )
    return [
        _section(model, symmetries, point, record.setdefault(f"section {i}", {}), accuracy, i)
        for i, point in enumerate(valley.points[stride::stride], start=1)
    ]


def _section(
    model: FlowModel,
    symmetries: Symmetries,
    point: modes.Point,
    record: dict[str, Any],
    accuracy: float,
    index: int = 0,
) -> dict[str, Any]:
    """log det(Id - A) across the constraints at one point; None where it diverges."""
    if record.get("done", {}).get("accuracy", np.inf) <= accuracy:
        return dict(record["done"])
    place, allowed = model.place, 2 * np.log1p(accuracy)
    spread = _fits_one_rank(model, point.rung)
    krylov = modes.krylov_at(model, symmetries, point, _MOST_VECTORS, spread=spread)
    modes.keep_krylov(krylov, record)
    title = f"{model.name(point.rung)}, {len(krylov.bases)} sector(s)"
    title += f", section {index + 1} of {_SECTIONS}" if index else ""

    def deep_enough(eigenvalues: list[Eigenvalue]) -> bool:
        norm, wanted = krylov.remainder_norm(), min(allowed / 4, _LARGEST_REMAINDER)
        place.report.progress(
            min(1.0, wanted / (norm + 1e-12)),
            f"product {krylov.products}: remainder {norm:.3f}",
        )
        place.save_if_due()
        return krylov.products >= 8 and norm <= wanted

    if "traces" not in record:
        place.report.stage(f"{title}: leading eigenvalues")
        krylov.grow_until(deep_enough)
    softest, value, error = krylov.eigenvalues()[0].value, None, 0.0
    if softest < (_DIVERGING if index else 1):
        place.report.stage(f"{title}: sampling the rest")
        traces = record.setdefault("traces", [])
        logarithm = _sample(place, krylov, traces, allowed, place.settings.seed + index)
        value, error = logarithm.value, float(np.expm1(logarithm.error / 2))
    for key in ("bases", "products", "traces"):  # The next section needs the memory.
        record.pop(key, None)
    record["done"] = {
        "log_determinant": value,
        "relative_error": error,
        "accuracy": accuracy,
        "hessian_products": krylov.products,
        "softest_gaussian_mode": softest,
    }
    return dict(record["done"])


def _sample(
    place: Workplace, krylov: Krylov, traces: list[list[float]], allowed: float, seed: int
) -> LogDeterminant:
    logarithm = LogDeterminant.on(krylov)
    logarithm.traces = traces
    while logarithm.remainder_norm and len(traces) < _MOST_PROBES:
        if len(traces) >= _FEWEST_PROBES and logarithm.is_settled(allowed):
            break
        logarithm.sample(krylov, seed)
        place.report.progress(
            min(1.0, (allowed / logarithm.error) ** 2),
            f"product {krylov.products}: log det {logarithm.value:.3f} +- {logarithm.error:.3f}",
        )
        place.save_if_due()
    if logarithm.error > 1.2 * allowed:
        place.warn("the determinant is less accurate than was asked; raise --memory")
    return logarithm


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
