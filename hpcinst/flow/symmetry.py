"""The 16 symmetries of the cube that keep the z axis, acting on controls."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from hpcinst.flow.controls import ColumnMap
from hpcinst.flow.forcing import ForcedModes, is_canonical, match_rows
from hpcinst.flow.observables import Observable
from hpcinst.optimize.space import Problem, Space
from hpcinst.parallel.device import Array

Element = tuple[int, int, int, bool]  # The signs of x, y and z, after swapping x and y or not.
ELEMENTS: list[Element] = [
    (x, y, z, swap) for swap in (False, True) for x, y, z in itertools.product((1, -1), repeat=3)
]
IDENTITY: Element = ELEMENTS[0]
QUARTER_TURN: Element = (-1, 1, 1, True)
TURNS: list[Element] = [IDENTITY, QUARTER_TURN, (-1, -1, 1, False), (1, -1, 1, True)]


def matrix(element: Element) -> np.ndarray:
    return np.diag(element[:3])[:, [1, 0, 2] if element[3] else [0, 1, 2]]


def symmetries_of(observables: Sequence[Observable]) -> list[Element]:
    """The elements that leave every observable as it is, judged on random gradients."""
    samples = np.random.default_rng(0).standard_normal((3, 3, 3))
    samples -= np.trace(samples, axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3

    def keeps(r: np.ndarray) -> bool:
        pairs = [(o.value(r @ g @ r.T), o.value(g)) for o in observables for g in samples]
        return all(math.isclose(*pair, rel_tol=1e-10) for pair in pairs)

    return [element for element in ELEMENTS if keeps(matrix(element))]


def group_name(elements: Sequence[Element]) -> str:
    """The Schoenflies symbol; a prime marks mirrors or half turns along the diagonals."""
    matrices = [matrix(element) for element in elements]
    proper = [r for r in matrices if np.linalg.det(r) > 0]
    order = sum(r[2, 2] > 0 for r in proper)
    flips = len(proper) > order
    inversion, horizontal = (-1, -1, -1, False) in elements, (1, 1, -1, False) in elements
    vertical = any(np.linalg.det(r) < 0 < r[2, 2] for r in matrices)
    prime = "'" if order < 4 and any(element[3] for element in elements) else ""
    if (-1, 1, -1, True) in elements and order == 2:
        return "D2d" if flips else "S4"
    if order == 1:
        if flips:
            return ("C2h(xy)" if inversion else "C2v(xy)" if horizontal else "C2(xy)") + prime
        return "Ci" if inversion else "Cs" if horizontal else "Cs(v)" + prime if vertical else "C1"
    return f"{'D' if flips else 'C'}{order}{'h' if horizontal else 'v' if vertical else ''}{prime}"


class Symmetries:
    """How a group acts on the controls of one grid: u(x) becomes R u(R^T x)."""

    def __init__(self, modes: ForcedModes, space: Space, elements: Sequence[Element]) -> None:
        self.space, self.elements = space, list(elements)
        self._matrices = {element: _representation(modes, matrix(element)) for element in elements}
        self._maps = {e: ColumnMap(space.device, m) for e, m in self._matrices.items()}

    def apply(self, element: Element, x: Array) -> Array:
        return self._maps[element](x)

    def projector(self, elements: Sequence[Element]) -> ColumnMap:
        """Onto the controls that a subgroup leaves as they are."""
        total = functools.reduce(lambda a, b: a + b, (self._matrices[e] for e in elements))
        return ColumnMap(self.space.device, total / len(elements))

    def distances(self, x: Array, other: Array) -> dict[Element, float]:
        """From each image of x to another control, relative to the size of x."""
        size = self.space.norm(x) or 1.0
        return {e: self.space.norm(self.apply(e, x) - other) / size for e in self.elements}

    def kept_by(self, x: Array, tolerance: float) -> list[Element]:
        """The subgroup that leaves x as it is."""
        distances = self.distances(x, x)
        while True:
            kept = [element for element in self.elements if distances[element] <= tolerance]
            if len(_generated(kept)) == len(kept):
                return kept
            tolerance /= 2

    def sectors(self, elements: Sequence[Element]) -> list[scipy.sparse.csr_array]:
        """Orthonormal bases (as rows) of the subspaces that are even or odd under each of a
        largest set of commuting reflections and half turns. The even one comes first."""
        identity = self._matrices[IDENTITY]
        generators = _commuting_involutions(elements)
        bases = []
        for signs in itertools.product((1, -1), repeat=len(generators)):
            projector = identity
            for sign, generator in zip(signs, generators, strict=True):
                projector = projector @ (identity + sign * self._matrices[generator]) / 2
            projector.eliminate_zeros()
            projector.sort_indices()
            # The rows of one orbit are equal up to sign; keep the first of each.
            rows = np.flatnonzero(np.diff(projector.indptr))
            rows = rows[projector.indices[projector.indptr[rows]] == rows]
            bases.append(
                scipy.sparse.diags_array(projector.diagonal()[rows] ** -0.5) @ projector[rows]
            )
        return bases


class Restricted:
    """A problem whose gradients are projected, so that rounding cannot break its symmetry."""

    def __init__(self, problem: Problem, project: ColumnMap) -> None:
        self.space, self.evaluate = problem.space, problem.evaluate
        self._problem, self._project = problem, project

    def gradients(self, weights: np.ndarray) -> Array:
        stack = self._problem.gradients(weights)
        return self._project(stack.reshape(-1, self.space.columns)).reshape(stack.shape)


def _representation(modes: ForcedModes, rotation: np.ndarray) -> scipy.sparse.csr_array:
    preimage = modes.k @ rotation
    sign = np.where(is_canonical(preimage), 1, -1)
    source = match_rows(preimage * sign[:, None], modes.k)
    overlap = np.einsum(
        "mpi,ij,mqj->mpq", modes.polarisations, rotation, modes.polarisations[source]
    )
    mode, new, old = np.nonzero(np.rint(overlap))
    weight = np.rint(overlap[mode, new, old])
    rows, columns = 4 * mode + 2 * new, 4 * source[mode] + 2 * old
    entries = (
        np.r_[weight, weight * sign[mode]],
        (np.r_[rows, rows + 1], np.r_[columns, columns + 1]),
    )
    return scipy.sparse.csr_array(entries, shape=(4 * len(modes),) * 2)


def _generated(elements: Sequence[Element]) -> list[Element]:
    group = {IDENTITY, *elements}
    while True:
        products = {_product(a, b) for a in group for b in group}
        if products == group:
            return sorted(group)
        group = products


@functools.cache
def _product(a: Element, b: Element) -> Element:
    return next(e for e in ELEMENTS if np.array_equal(matrix(e), matrix(a) @ matrix(b)))


def _commuting_involutions(elements: Sequence[Element]) -> list[Element]:
    generators: list[Element] = []
    for element in elements:
        commutes = all(_product(element, g) == _product(g, element) for g in generators)
        if (
            commutes
            and _product(element, element) == IDENTITY
            and element not in _generated(generators)
        ):
            generators.append(element)
    return generators
