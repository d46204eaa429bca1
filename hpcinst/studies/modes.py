"""The fluctuation operator at a solution, and the directions in which it is unstable."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcinst.flow.fluctuations import Fluctuations
from hpcinst.flow.observables import Observable
from hpcinst.flow.symmetry import Element, Symmetries
from hpcinst.optimize.spectrum import Eigenvalue, Krylov
from hpcinst.optimize.state import State
from hpcinst.parallel.device import Array
from hpcinst.storage.state import Spread
from hpcinst.studies.model import FlowModel, Rung

# Turning about the z axis has an eigenvalue within rounding and tolerance of 1.
UNSTABLE_ABOVE = 1.001
SYMMETRY_TOLERANCE = 0.02
_FEWEST_PRODUCTS = 8
_FEWEST_VECTORS = 24


class Point(NamedTuple):
    """A converged solution, without the problem that found it."""

    rung: Rung
    x: Array
    slope: np.ndarray
    normals: list[Array]
    held: Sequence[Observable] = ()  # Constraints beyond the user's; `slope` covers them too.

    @classmethod
    def of(cls, rung: Rung, state: State) -> "Point":
        assert state.gradients is not None
        return cls(rung, state.x, state.slope, list(state.gradients))


class Mode(NamedTuple):
    value: float
    direction: Array


def krylov_at(
    model: FlowModel,
    symmetries: Symmetries,
    point: Point,
    capacity: int,
    kept: Sequence[Element] | None = None,
    spread: bool = False,
) -> Krylov:
    """With `spread`, each rank takes whole products. The basis shrinks to fit in memory."""
    place = model.place
    kept = kept or symmetries.kept_by(point.x, SYMMETRY_TOLERANCE)
    group = place.group.team(1) if spread else None
    problem, plan = model.build(point.rung, copies=2, pairs=(capacity + 1) // 2, group=group)
    if point.held:
        problem.observe([*model.physics.observables, *point.held])
    x = symmetries.projector(kept)(point.x)
    operator = Fluctuations(problem, symmetries, kept, x, point.slope, point.normals)
    affordable = 2 * plan.pairs * operator.batch + plan.spare // (
        8 * x.shape[1] * len(symmetries.space.blocks[0])
    )
    return Krylov(operator, min(capacity, max(_FEWEST_VECTORS, affordable)), place.settings.seed)


def leading_modes(model: FlowModel, krylov: Krylov, accuracy: float = 0.02) -> list[Mode]:
    """The largest eigenvalue and all unstable ones, resolved well enough to tell them from 1."""

    def settled(eigenvalues: list[Eigenvalue]) -> bool:
        model.place.report.progress(
            min(0.95, krylov.products / 30),
            f"product {krylov.products}: largest eigenvalue {eigenvalues[0].value:.4f}",
        )
        return krylov.products >= _FEWEST_PRODUCTS and verdict_is_settled(eigenvalues, accuracy)

    if not krylov.grow_until(settled):
        model.place.warn("the stability check ran out of room before it converged; raise --memory")
    eigenvalues = krylov.eigenvalues()
    return [
        mode_of(krylov, e) for i, e in enumerate(eigenvalues) if i == 0 or e.value > UNSTABLE_ABOVE
    ]


def verdict_is_settled(eigenvalues: list[Eigenvalue], accuracy: float) -> bool:
    """In each sector, the Ritz values down to the first stable one are accurate or far below 1."""
    closed: set[int] = set()
    for index, (value, error, sector, _) in enumerate(eigenvalues):
        if sector not in closed:
            if error > accuracy * max(1.0, value) and (index == 0 or value + 3 * error > 1):
                return False
            if value <= UNSTABLE_ABOVE:
                closed.add(sector)
    return True


def mode_of(krylov: Krylov, eigenvalue: Eigenvalue) -> Mode:
    assert isinstance(krylov.operator, Fluctuations)
    part = krylov.bases[eigenvalue.sector].vector(eigenvalue.mix)
    return Mode(eigenvalue.value, krylov.operator.embed(eigenvalue.sector, part))


def distinct_unstable(
    symmetries: Symmetries, kept: Sequence[Element], modes: list[Mode]
) -> list[Mode]:
    """The unstable modes, without those that are a symmetric image of an earlier one."""
    chosen: list[Mode] = []
    for mode in modes:
        images = (
            symmetries.apply(element, other.direction) for other in chosen for element in kept
        )
        if mode.value > UNSTABLE_ABOVE and all(
            abs(symmetries.space.dot(i, mode.direction)) < 0.7 for i in images
        ):
            chosen.append(mode)
    return chosen


def keep_krylov(krylov: Krylov, record: dict[str, Any]) -> None:
    """Restore the bases from a record, and let the record follow them."""
    for basis, saved in zip(krylov.bases, record.get("bases", []), strict=False):
        xp = basis.space.device.xp
        basis.restore(
            [xp.asarray(vector.block) for vector in saved["vectors"]],
            saved["matrix"],
            saved["done"],
        )
    krylov.products = record.pop("products", 0)
    record["products"] = lambda: krylov.products
    record["bases"] = lambda: [
        {
            "vectors": [
                Spread(vector, basis.space.rows) for vector in basis.vectors[: basis.count]
            ],
            "matrix": basis.matrix[: basis.count, : basis.count],
            "done": basis.done,
        }
        for basis in krylov.bases
    ]
