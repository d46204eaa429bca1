"""The Fredholm determinant det(Id - A) of the fluctuations around a minimum.

A is the fluctuation operator of `solver/stability.py`, and the prefactor is
C = [2 S det(Id - A)]^(-1/2) (Schorlepp, Tong, Grafke and Stadler, Stat. Comput. 33, 137, 2023).
Lanczos iterations give the leading eigenvalues, and random probes the trace of the rest. A minimum
with quasi-zero modes has a determinant across them at several sections of its orbit.
"""

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcinst.adapt.descent import Attempt
from hpcinst.adapt.model import Model
from hpcinst.errors import InputError, NumericalError
from hpcinst.flow.controls import Transfer
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.spectrum import Eigenvalue, LogDeterminant
from hpcinst.probability.laplace.meshes import Meshes, sensitivity_to_steps, widened
from hpcinst.probability.laplace.records import Determinant, Section
from hpcinst.probability.laplace.wider_grid import Pairs, error_of_grid, probe_narrow, probe_wide
from hpcinst.probability.zero_modes.held import SECTIONS, Orbit, Walk
from hpcinst.probability.zero_modes.turns import orbit_of
from hpcinst.problem.groups import group_name
from hpcinst.problem.invariance import rotation_axes
from hpcinst.solver.instanton import Instanton
from hpcinst.solver.stability import Bases, Eigensolver, Point

_MOST_VECTORS = 400  # Beyond these, keeping the bases orthogonal costs more than probes do.
_LARGEST_REMAINDER = 0.2  # Beyond it, the terms that the probes leave out are too large.
_FEWEST_PROBES, _MOST_PROBES = 16, 2000  # The first are needed to know their own scatter.
_DIVERGING = 0.98  # An eigenvalue beyond which a section's determinant means nothing.
_SHORT_BY = 1.25  # Of the accuracy. The scatter is itself known no better.


@dataclass
class SectionWork:
    """The Lanczos bases of a section while it is under way, and then its result."""

    krylov: Bases = field(default_factory=Bases)
    done: Section | None = None


@dataclass
class DeterminantWork:
    """All that has been done on one mesh. A run saves it, and goes on from it."""

    steps: int = 0
    widenings: int = 0
    solution: Attempt = field(default_factory=Attempt)
    largest_eigenvalue: float | None = None  # Once the solution is known to be a minimum.
    walks: dict[str, Walk] = field(default_factory=dict)
    sections: dict[str, SectionWork] = field(default_factory=dict)  # By number. 0 is the minimum.
    pairs: Pairs = field(default_factory=Pairs)
    wider: Attempt = field(default_factory=Attempt)
    of_grid: float | None = None

    def start_over(self, steps: int, widenings: int) -> None:
        vars(self).update(vars(DeterminantWork(steps, widenings)))


def determinant(
    model: Model, instanton: Instanton, accuracy: float, record: DeterminantWork
) -> Determinant:
    """Take the determinant, refining its mesh until each part of the error meets the `accuracy`."""
    meshes = Meshes.of(model, instanton)
    record.steps = record.steps or meshes.steps_for(accuracy)
    while True:
        mesh = meshes.at(record.steps, record.widenings)
        point, orbit, first = _at_the_minimum(model, instanton, mesh, accuracy, record)
        sensitivity = sensitivity_to_steps(first.norm, first.softest_gaussian_mode)
        of_steps = meshes.error_of_fewer_steps(mesh.nt, sensitivity)
        of_grid = _against_a_wider_grid(model, instanton, point, record)
        widen = (of_grid or 0.0) > accuracy and meshes.can_widen(mesh)
        if of_steps <= accuracy and not widen:
            break
        steps = max(mesh.nt, meshes.steps_for(accuracy, sensitivity))
        record.start_over(steps, record.widenings + widen)

    sections = [first, *(_along(model, orbit, accuracy, record) if orbit else [])]
    totals: dict[str, Any] = {
        "accuracy": accuracy,
        "hessian_products": sum(s.hessian_products for s in sections),
    }
    of_narrowing = (of_grid or 0.0) if meshes.is_narrower_than_asked(mesh) else 0.0
    return Determinant(
        **vars(first) | totals,
        time_error=meshes.error_of_steps(mesh.nt, sensitivity),
        space_error=of_grid,
        coarsening_error=math.hypot(of_steps, of_narrowing),
        falls_short=any(s.relative_error > _SHORT_BY * s.accuracy for s in sections),
        grid=[mesh.n, mesh.nt],
        largest_eigenvalue=record.largest_eigenvalue,
        symmetry=group_name(point.kept),
        axes=rotation_axes(model.problem).tolist(),
        copies=len(model.symmetry.elements) // len(point.kept),
        orbit=orbit.shape if orbit else None,
        sections=sections if orbit else [],
    )


def _at_the_minimum(
    model: Model, instanton: Instanton, mesh: Mesh, accuracy: float, record: DeterminantWork
) -> tuple[Point, Orbit | None, Section]:
    """Converge the solution on a mesh, trace its orbit, and take the section at the minimum."""
    point = instanton.on(model, mesh, record.solution)
    if record.largest_eigenvalue is None:
        record.largest_eigenvalue = instanton.require_minimum(model, point)
    orbit = orbit_of(model, point, instanton.goal(), record.walks)
    if orbit:
        point = point._replace(normals=[*point.normals, *orbit.sections[0].normals[1:]])
    section = _section(model, point, accuracy, record, 0)
    if section.log_determinant is None:
        raise InputError(
            "the solution is at its critical target, where the Gaussian formula diverges; "
            "move the target"
        )
    return point, orbit, section


def _against_a_wider_grid(
    model: Model, instanton: Instanton, point: Point, record: DeterminantWork
) -> float | None:
    """Estimate the error of log C in space. None if a wider grid does not fit or converge."""
    if record.pairs.narrow:
        with contextlib.suppress(InputError, NumericalError):
            wide = instanton.on(model, widened(point.mesh), record.wider)
            up = Transfer(point.symmetries.layout, wide.symmetries.layout, wide.symmetries.space)
            wide = wide._replace(normals=[*wide.normals, *map(up, point.normals[1:])])
            model.context.report.stage(f"{wide.mesh}: the error of the grid")
            solver = Eigensolver(model, wide, len(record.pairs.narrow), spread=True)
            probe_wide(solver, wide, record.pairs, model.context.options.seed)
            record.of_grid = error_of_grid(record.pairs, point, wide)
        record.pairs, record.wider = Pairs(), Attempt()
    return record.of_grid


def _along(model: Model, orbit: Orbit, accuracy: float, record: DeterminantWork) -> list[Section]:
    """Take the orbit's other sections. They can be less accurate, as their errors average out."""
    return [
        _section(model, point, accuracy * SECTIONS**0.5, record, index)
        for index, point in enumerate(orbit.sections[1:], start=1)
    ]


def _section(
    model: Model, point: Point, accuracy: float, record: DeterminantWork, index: int
) -> Section:
    """Take the determinant across the constraints at one point.

    The first section also takes its probes for a wider grid, while its bases are still in memory.
    """
    work = record.sections.setdefault(str(index), SectionWork())
    if work.done and work.done.accuracy <= accuracy:
        return work.done
    context, allowed, bases = model.context, 2 * np.log1p(accuracy), work.krylov
    solver = Eigensolver(model, point, _MOST_VECTORS, bases, spread=True)
    krylov, seed = solver.krylov, context.options.seed
    title = f"{point.mesh}, {len(krylov.bases)} sector(s)"
    title += f", section {index + 1} of {SECTIONS}" if index else ""

    def judge(eigenvalues: list[Eigenvalue]) -> tuple[float, str]:
        norm = krylov.remainder_norm()
        return min(allowed / 4, _LARGEST_REMAINDER) / (norm + 1e-12), f"remainder {norm:.3f}"

    if bases.traces is None:
        context.report.stage(f"{title}: leading eigenvalues")
        solver.grow_until(judge)
        bases.traces = []
    softest, value, error = krylov.eigenvalues()[0], None, 0.0
    if softest.value < (_DIVERGING if index else 1):
        context.report.stage(f"{title}: sampling the rest")
        logarithm = _probe_the_rest(solver, bases.traces, allowed, seed + index)
        value, error = logarithm.value, float(np.expm1(logarithm.error / 2))
        if not index:
            wider = model.symmetry.on(widened(point.mesh))
            probe_narrow(solver, point, wider, record.pairs, accuracy, seed)
    squares = krylov.squared_norm() + (np.mean(bases.traces, axis=0)[1] if bases.traces else 0)
    work.krylov = Bases()  # The next section needs the memory.
    work.done = Section(
        log_determinant=value,
        relative_error=error,
        accuracy=accuracy,
        norm=float(squares**0.5),
        hessian_products=krylov.products,
        softest_gaussian_mode=softest.value,
        softest_sector=solver.operator.names[softest.sector],
    )
    return work.done


def _probe_the_rest(
    solver: Eigensolver, traces: list[list[float]], allowed: float, seed: int
) -> LogDeterminant:
    """Add random probes of what the Lanczos bases miss, until the error is within `allowed`."""
    logarithm = LogDeterminant.on(solver.krylov)
    logarithm.traces = traces
    while logarithm.remainder_norm and len(traces) < _MOST_PROBES:
        if len(traces) >= _FEWEST_PROBES and logarithm.is_settled(allowed):
            break
        logarithm.sample(solver.krylov, seed)
        text = f"log det {logarithm.value:.3f} +- {logarithm.error:.3f}"
        solver.report((allowed / logarithm.error) ** 2, text)
    return logarithm
