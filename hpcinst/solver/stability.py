"""Whether a solution is a minimum, from the eigenvalues of its fluctuation operator

    A = P (slope . Hessian of O) P,

where O is the observable as a function of the control, the slope is dS/da at the target a, and P
projects off the gradients of the constraints. The action's second variation along the constraints
is Id - A, so an eigenvalue above 1 is a direction in which the action falls (Schorlepp, Tong,
Grafke and Stadler, Stat. Comput. 33, 137, 2023). Lanczos iterations find the leading ones, in each
sector of the solution's symmetry apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcinst.adapt.descent import Descent, Guess
from hpcinst.adapt.model import Model
from hpcinst.adapt.symmetry import KEPT_WITHIN
from hpcinst.flow.fluctuations import Fluctuations
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.symmetry import Symmetries
from hpcinst.optimize.spectrum import Eigenvalue, Krylov
from hpcinst.parallel.device import Array
from hpcinst.problem.groups import Element
from hpcinst.problem.observables import Observable
from hpcinst.runs.memory import Plan, team_for
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.storage.state import Spread

# Turning a broken solution has an eigenvalue within rounding and tolerance of 1.
UNSTABLE_ABOVE = 1.001
EIGENVALUE_ERROR = 10  # In units of the action's relative error. Meshes are made for the action.
FEWEST_PRODUCTS = 8  # With fewer, a small residual can be the luck of the random start.
_FEWEST_FROM_KNOWN = 3  # The first two only show the stiff modes that a change of mesh lets in.
_SOFT = 0.15  # A mode that lies further below the softest will not overtake it on the next mesh.
_CLEARLY_UNSTABLE = 1.05  # Beyond what a loose tolerance does to the eigenvalue of a free turn.
USUAL_VECTORS, _FEWEST_VECTORS = 120, 24  # In the Lanczos bases.
_USUAL_PRODUCTS = 30  # Of a verdict. Only the progress bar goes by it.
_FAR_BELOW = 3  # Residuals. A Ritz value that is further below 1 need not converge.
_SAME_MODE = 0.7  # The overlap of two directions at 45 degrees.
_WIDEST_BAND = 16  # A wider one wastes products.


class Point(NamedTuple):
    """A converged solution, without the problem that found it, in the layout of `symmetries`."""

    mesh: Mesh
    symmetries: Symmetries
    x: Array
    slope: np.ndarray
    normals: list[Array]
    kept: list[Element]
    held: Sequence[Observable] = ()  # Constraints beyond the user's; `slope` covers them too.

    @classmethod
    def of(cls, model: Model, descent: Descent) -> "Point":
        symmetries, state = model.symmetry.on(descent.mesh), descent.state
        x, *normals = (
            Guess.at(descent.layout, vector).onto(symmetries.layout, symmetries.space)
            for vector in (state.x, *state.gradients)
        )
        kept = symmetries.kept_by(x, KEPT_WITHIN)
        return cls(descent.mesh, symmetries, x, state.slope, normals, kept)


class Mode(NamedTuple):
    value: float
    direction: Array
    sector: str = ""  # Its name.
    breaks_symmetry: bool = False


@dataclass
class Basis:
    vectors: list[Spread]
    matrix: np.ndarray
    done: int


@dataclass
class Bases:
    """A Lanczos basis for each sector."""

    sectors: list[Basis] = field(default_factory=list)
    products: int = 0


def fluctuations_at(
    model: Model, point: Point, vectors: int, spread: bool
) -> tuple[Fluctuations, Plan]:
    """The operator A, with room for so many controls. With `spread`, teams take whole products."""
    mesh, symmetries = model.symmetry.reduced(point.mesh, point.kept), point.symmetries
    group = team_for(model.context, model.problem, mesh, True, _WIDEST_BAND) if spread else None
    flow, plan = model.holding(point.held).flow(mesh, True, (vectors + 1) // 2, group)
    x = symmetries.projector(point.kept)(point.x)
    return Fluctuations(flow, symmetries, point.kept, x, point.slope, point.normals), plan


class Eigensolver:
    """The one way to eigenvalues. With `spread`, teams of ranks take whole products.

    The bases shrink to fit in memory. They start from a `record`, which then follows them.
    Without one they start at random, or from the `known` modes of a solution nearby. That takes
    fewer products, but would not find a mode that is quite unlike those.
    """

    def __init__(
        self, model: Model, point: Point, capacity: int, record: Bases | None = None,
        spread: bool = False, known: Guess | None = None,
    ) -> None:  # fmt: skip
        self._context, self._record, symmetries = model.context, record, point.symmetries
        self._layout = symmetries.layout
        self.operator, plan = fluctuations_at(model, point, capacity, spread)
        vector = 8 * symmetries.space.columns * len(symmetries.space.blocks[0])
        affordable = 2 * plan.pairs * self.operator.batch + plan.spare // vector
        self.capacity = min(capacity, max(_FEWEST_VECTORS, affordable))
        starts = self.operator.split(known.onto(self._layout, symmetries.space)) if known else None
        self.krylov = Krylov(self.operator, self.capacity, model.context.options.seed, starts)
        self._fewest, self._is_blind = _FEWEST_FROM_KNOWN if known else FEWEST_PRODUCTS, not known
        if record:
            self.krylov.products = record.products
            for basis, saved in zip(self.krylov.bases, record.sectors, strict=False):
                vectors = [model.context.device.xp.asarray(v.block) for v in saved.vectors]
                basis.restore(vectors, saved.matrix, saved.done)

    def grow_until(self, judge: Callable[[list[Eigenvalue]], tuple[float, str]]) -> bool:
        """Until the judge's share of the work is 1. False if the bases fill up first."""

        def enough(eigenvalues: list[Eigenvalue]) -> bool:
            share, text = judge(eigenvalues)
            self.report(min(share, self.krylov.products / self._fewest), text)
            return share >= 1 and self.krylov.products >= self._fewest

        return bool(
            self.krylov.products and enough(self.krylov.eigenvalues())
        ) or self.krylov.grow_until(enough)

    def verdict_is_settled(self, eigenvalues: list[Eigenvalue], accuracy: float) -> bool:
        """In each sector, the values down to the first stable one are accurate or far below 1."""
        closed: set[int] = set()
        for index, (value, error, sector, _) in enumerate(eigenvalues):
            if sector not in closed:
                if error > accuracy * max(1.0, value) and (
                    index == 0 or value + _FAR_BELOW * error > 1
                ):
                    return False
                if value <= UNSTABLE_ABOVE:
                    closed.add(sector)
        return not (self._is_blind and self.krylov.may_hide_more(eigenvalues[0].value))

    def report(self, share: float, text: str) -> None:
        self._context.report.progress(min(1.0, share), f"product {self.krylov.products}: {text}")
        if self._record:
            self._record.products = self.krylov.products
            self._record.sectors = [
                Basis(
                    [Spread(v, b.space.rows) for v in b.vectors[: b.count]],
                    b.matrix[: b.count, : b.count],
                    b.done,
                )
                for b in self.krylov.bases
            ]
            self._context.save_if_due()

    def mode(self, eigenvalue: Eigenvalue) -> Mode:
        value, _, sector, mix = eigenvalue
        direction = self.operator.embed(sector, self.krylov.bases[sector].vector(mix))
        return Mode(value, direction, self.operator.names[sector], sector > 0)

    def softest_modes(self) -> Guess:
        """The sum of the softest modes of each sector, from which a later check can start."""
        parts = []
        for basis in self.krylov.bases:
            values, _, mix = basis.ritz()
            soft = values >= min(1.0, values.max(initial=0)) - _SOFT
            parts.append(basis.vector(mix @ soft))
        return Guess.at(self._layout, self.operator.join(parts))


def leading_modes(model: Model, point: Point, accuracy: float = 0.02) -> list[Mode]:
    """The largest eigenvalue, all unstable ones, and the largest that breaks a symmetry, resolved
    well enough to tell them from 1."""
    return check_stability(model, point, accuracy)[0]


def check_stability(
    model: Model,
    point: Point,
    accuracy: float,
    known: Guess | None = None,
    any_way_out: bool = False,
) -> tuple[list[Mode], Guess]:
    """The leading modes, and what the next check may know. It may stop at `any_way_out`."""
    model.context.report.stage(f"{point.mesh}: stability")
    solver = Eigensolver(model, point, USUAL_VECTORS, known=known)

    def judge(eigenvalues: list[Eigenvalue]) -> tuple[float, str]:
        # A Ritz value is a lower bound, and the action already falls along its vector.
        is_saddle = any_way_out and eigenvalues[0].value > _CLEARLY_UNSTABLE
        is_settled = is_saddle or solver.verdict_is_settled(eigenvalues, accuracy)
        share = 1.0 if is_settled else min(0.95, solver.krylov.products / _USUAL_PRODUCTS)
        return share, f"largest eigenvalue {eigenvalues[0].value:.4f}"

    if not solver.grow_until(judge):
        fact = "the stability check ran out of room before it converged"
        model.context.warn(Notice(fact, Remedy.MORE_MEMORY))
    largest, *others = solver.krylov.eigenvalues()
    breaking = next((e for e in (largest, *others) if e.sector), None)
    leading = largest, *(e for e in others if e.value > UNSTABLE_ABOVE or e is breaking)
    return list(map(solver.mode, leading)), solver.softest_modes()


def distinct_unstable(point: Point, modes: list[Mode], slack: float = 0.0) -> list[Mode]:
    """The unstable modes, without those that are a symmetric image of an earlier one."""
    chosen: list[Mode] = []
    for mode in (mode for mode in modes if mode.value > max(UNSTABLE_ABOVE, 1 + slack)):
        images = (
            point.symmetries.apply(e, other.direction) for other in chosen for e in point.kept
        )
        if all(
            abs(point.symmetries.space.dot(image, mode.direction)) < _SAME_MODE for image in images
        ):
            chosen.append(mode)
    return chosen
