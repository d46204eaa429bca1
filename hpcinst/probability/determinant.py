"""The determinant of the fluctuations around a saved minimiser, and along its valley."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow.groups import group_name
from hpcinst.flow.invariance import rotation_axes
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.spectrum import Eigenvalue, LogDeterminant
from hpcinst.optimize.state import Goal
from hpcinst.probability.orientations import trace_orientations
from hpcinst.probability.stations import Path
from hpcinst.probability.valley import SECTIONS, Valley, trace_valley
from hpcinst.solver import modes
from hpcinst.solver.descent import Attempt
from hpcinst.solver.model import FlowModel
from hpcinst.solver.rungs import can_decompose
from hpcinst.solver.saved import goal_for, mesh_of, reconverge
from hpcinst.storage.records import gathered
from hpcinst.storage.result import Result

_GOOD_ENOUGH = 0.0075  # The share by which a coarse grid's action may be off.
_MOST_VECTORS = 400
_LARGEST_REMAINDER = 0.2  # Beyond it, the terms that the probes leave out are too large.
_FEWEST_PROBES, _MOST_PROBES = 16, 2000
_GRID_SENSITIVITY = 2.0  # Of C to the grid, in units of the action's; a margin, not a law.
_STEP_SENSITIVITY = 6.0  # Fitted to strain 18. Strain -25 needs a quarter of it.
_SHARE_OF_STEPS = 0.7  # Of the accuracy. Their error adds to the probes' in quadrature.
_DIVERGING = 0.98  # An eigenvalue beyond which a section's determinant means nothing.


@dataclass
class Section:
    krylov: modes.Bases = field(default_factory=modes.Bases)
    done: dict[str, Any] | None = None


@dataclass
class Determining(Section):
    """It is itself the section at the solution."""

    steps: int = 0
    solution: Attempt = field(default_factory=Attempt)
    minimum: float | None = None  # The largest eigenvalue, once it is known to be one.
    valley: dict[str, Path] = field(default_factory=dict)
    sections: dict[str, Section] = gathered("section ")


def stored_determinant(result: Result, accuracy: float) -> dict[str, Any] | None:
    stored = result.summary.get("determinant")
    if not stored or stored["accuracy"] > accuracy or stored.get("caveats"):
        return None
    # Format 1 took every problem's axis to be z, and at first a valley's determinant at its floor.
    about_z = result.settings["observable"][0] in ("strain", "vorticity")
    whole = not stored["valley"] or "sections" in stored["valley"]
    return dict(stored) if "axes" in stored or (about_z and whole) else None


def determinant(model: FlowModel, result: Result, record: Determining) -> dict[str, Any]:
    """All that the probabilities need, at any noise."""
    accuracy, axes = model.place.settings.accuracy, rotation_axes(model.physics)
    mesh, coarseness = coarsest_good_mesh(model, result)
    of_steps = _error_of_steps(result, mesh)
    needed = math.ceil(mesh.nt * math.sqrt(of_steps / (_SHARE_OF_STEPS * accuracy)))
    record.steps = record.steps or max(mesh.nt, needed)
    if record.steps > mesh.nt:
        mesh, of_steps = mesh.with_steps(record.steps), of_steps * (mesh.nt / record.steps) ** 2
    point = reconverge(model, result, mesh, record.solution)
    if record.minimum is None:
        record.minimum = require_minimum(model, point, result)
    valley = valley_of(model, point, goal_for(result, 1e-4), record.valley)
    if valley:
        point = point._replace(normals=[*point.normals, *valley.sections[0].normals[1:]])

    floor = _section(model, point, record, accuracy)
    if floor["log_determinant"] is None:
        raise InputError(
            "the solution is at its critical target, where the Gaussian formula diverges; "
            "move the target"
        )
    sections = [floor, *(_along(model, valley, record) if valley else [])]
    short = any(s["relative_error"] > 1.25 * s["accuracy"] for s in sections)
    return floor | {
        "relative_error": floor["relative_error"] + _GRID_SENSITIVITY * coarseness,
        "time_error": of_steps,
        "accuracy": accuracy,
        "caveats": ["the determinant is less accurate than was asked; raise --memory"] * short,
        "grid": [mesh.n, mesh.nt],
        "hessian_products": sum(section["hessian_products"] for section in sections),
        "largest_eigenvalue": record.minimum,
        "symmetry": group_name(point.kept),
        "axes": axes.tolist(),
        "copies": len(model.elements) // len(point.kept),
        "valley": valley and valley.shape | {"sections": sections},
    }


def require_minimum(model: FlowModel, point: modes.Point, result: Result) -> float:
    """Its largest eigenvalue."""
    largest = modes.leading_modes(model, point)[0].value
    if largest > modes.UNSTABLE_ABOVE:
        raise InputError(
            f"{result.folder} is a saddle (eigenvalue {largest:.3f} > 1), "
            "so other events are likelier and it gives no probability; solve with --branch lowest"
        )
    return largest


def valley_of(
    model: FlowModel, point: modes.Point, goal: Goal, record: dict[str, Path]
) -> Valley | None:
    axes = rotation_axes(model.physics)
    if len(axes) == 1:
        return trace_valley(model, point, goal, axes[0], record)
    return trace_orientations(model, point, goal, record) if len(axes) else None


def _along(model: FlowModel, valley: Valley, record: Determining) -> list[dict[str, Any]]:
    """The sections after the floor. They can be less accurate, as their errors average out."""
    accuracy = model.place.settings.accuracy * SECTIONS**0.5
    return [
        _section(model, point, record.sections.setdefault(str(index), Section()), accuracy, index)
        for index, point in enumerate(valley.sections[1:], start=1)
    ]


def _section(
    model: FlowModel, point: modes.Point, record: Section, accuracy: float, index: int = 0
) -> dict[str, Any]:
    """log det(Id - A) across the constraints at one point; None where it diverges."""
    if record.done and record.done["accuracy"] <= accuracy:
        return record.done
    place, allowed, bases = model.place, 2 * np.log1p(accuracy), record.krylov
    spectrum = modes.Spectrum(model, point, _MOST_VECTORS, bases, spread=True)
    krylov = spectrum.krylov
    title = f"{point.mesh}, {len(krylov.bases)} sector(s)"
    title += f", section {index + 1} of {SECTIONS}" if index else ""

    def judge(eigenvalues: list[Eigenvalue]) -> tuple[float, str]:
        norm = krylov.remainder_norm()
        return min(allowed / 4, _LARGEST_REMAINDER) / (norm + 1e-12), f"remainder {norm:.3f}"

    if bases.traces is None:
        place.report.stage(f"{title}: leading eigenvalues")
        spectrum.grow_until(judge)
        bases.traces = []
    softest, value, error = krylov.eigenvalues()[0], None, 0.0
    if softest.value < (_DIVERGING if index else 1):
        place.report.stage(f"{title}: sampling the rest")
        logarithm = _sample(spectrum, bases.traces, allowed, place.settings.seed + index)
        value, error = logarithm.value, float(np.expm1(logarithm.error / 2))
    record.krylov = modes.Bases()  # The next section needs the memory.
    record.done = {
        "log_determinant": value,
        "relative_error": error,
        "accuracy": accuracy,
        "hessian_products": krylov.products,
        "softest_gaussian_mode": softest.value,
        "softest_sector": spectrum.operator.names[softest.sector],
    }
    return record.done


def _sample(
    spectrum: modes.Spectrum, traces: list[list[float]], allowed: float, seed: int
) -> LogDeterminant:
    logarithm = LogDeterminant.on(spectrum.krylov)
    logarithm.traces = traces
    while logarithm.remainder_norm and len(traces) < _MOST_PROBES:
        if len(traces) >= _FEWEST_PROBES and logarithm.is_settled(allowed):
            break
        logarithm.sample(spectrum.krylov, seed)
        text = f"log det {logarithm.value:.3f} +- {logarithm.error:.3f}"
        spectrum.report((allowed / logarithm.error) ** 2, text)
    return logarithm


def _error_of_steps(result: Result, mesh: Mesh) -> float:
    """Of C on a chosen mesh. Fluctuations are rough, so it is of second order with any scheme."""
    errors = (
        row["time_error"] / result.action
        for row in result.ladder
        if "mesh" in row and tuple(row["mesh"]["times"]) == mesh.nodes
    )
    return float(_STEP_SENSITIVITY * max(errors, default=0.0) ** (2 / mesh.scheme.order))


def coarsest_good_mesh(model: FlowModel, result: Result) -> tuple[Mesh, float]:
    """With the action's relative changes from there on, added by size since they may cancel."""
    changes = np.abs(np.diff([row["action"] for row in result.ladder])) / result.action
    for index, row in enumerate(result.ladder[:-1]):
        fits = "mesh" in row or can_decompose(
            row["n"], model.place.group.size, model.place.settings
        )
        if fits and changes[index:].sum() < _GOOD_ENOUGH:
            return mesh_of(model, result, index), float(changes[index:].sum())
    chosen = bool(result.settings["max_error"])
    return mesh_of(model, result), result.action_error / result.action if chosen else 0.0
