"""Leading eigenvalues and det(Id - A) of a symmetric operator A that splits into sectors.

A sector is an invariant subspace. One product with a sum of vectors, one from each sector, gives
the products with all of them, so eight sectors cost no more than one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from hpcinst.optimize.lanczos import Lanczos
from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array

_CHANCE_OF_HIDING, _RESOLUTION = 0.02, 0.05
_ERROR_BAR_SIGMAS = 2.0
_VECTORS_PER_PROBE = 12  # Probes made ahead add little to a basis's memory.
_UNCERTAIN_PROBES = 16  # So few skewed samples know their own scatter badly, and get a third sigma.


class SplitOperator(Protocol):
    sectors: list[Space]
    excluded: list[list[Array]]  # For each sector, the directions that A is projected off.
    batch: int  # The products that can be taken side by side.
    multiplicity: int  # The most that symmetry repeats an eigenvalue within a sector.

    def multiply(self, batch: list[list[Array]]) -> list[list[Array]]:
        """A times each item of the batch; an item has one vector for each sector."""


class Eigenvalue(NamedTuple):
    value: float
    error: float
    sector: int
    mix: np.ndarray


class Krylov:
    """A Lanczos basis in each sector, grown together."""

    def __init__(
        self,
        operator: SplitOperator,
        capacity: int,
        seed: int = 0,
        known: list[Array] | None = None,
    ) -> None:
        """`known` has a start for each sector. With it, `may_hide_more` means nothing."""
        self.operator, self.products = operator, 0
        band = max(operator.batch, operator.multiplicity)
        self.bases = [
            Lanczos(
                space,
                capacity,
                band,
                (seed, 1, index),
                operator.excluded[index],
                known[index] if known else None,
            )
            for index, space in enumerate(operator.sectors)
        ]

    def grow(self) -> bool:
        """Take one batch of products. False if every basis is full or complete."""
        pending = [basis.pending(self.operator.batch) for basis in self.bases]
        batch = [
            [
                vectors[item] if item < len(vectors) else basis.space.zeros()
                for basis, vectors in zip(self.bases, pending, strict=True)
            ]
            for item in range(max(map(len, pending)))
        ]
        for item, products in enumerate(self.operator.multiply(batch) if batch else []):
            for basis, vectors, product in zip(self.bases, pending, products, strict=True):
                if item < len(vectors):
                    basis.absorb(product)
        self.products += len(batch)
        return bool(batch)

    def eigenvalues(self) -> list[Eigenvalue]:
        """The Ritz values of all sectors, largest first."""
        found = [
            Eigenvalue(float(value), float(error), sector, mix)
            for sector, ritz in enumerate(basis.ritz() for basis in self.bases)
            for value, error, mix in zip(ritz.values, ritz.errors, ritz.mix.T, strict=True)
        ]
        return sorted(found, key=lambda eigenvalue: -eigenvalue.value)

    def grow_until(self, enough: Callable[[list[Eigenvalue]], bool]) -> bool:
        """False if the bases fill up first."""
        while self.grow():
            if enough(self.eigenvalues()):
                return True
        return all(basis.exhausted for basis in self.bases)

    def may_hide_more(self, largest: float) -> bool:
        """Whether an eigenvalue above 1, and above the largest so far, can still be unseen.

        Lanczos finds the large negative ones first, and until then its largest look converged.
        """
        floor = max(1.0, largest + _RESOLUTION)
        return any(basis.hidden(floor) > _CHANCE_OF_HIDING for basis in self.bases)

    def squared_norm(self) -> float:
        """Frobenius's, of A on the bases, and of its coupling to the rest."""
        return float(sum(np.sum(b.matrix[b.first :, b.first :] ** 2) for b in self.bases))

    def remainder_norm(self) -> float:
        """An estimate of |A| outside the bases: Lanczos couplings tend to half of it."""
        norms = [0.0]
        for basis in self.bases:
            waiting = slice(basis.done, basis.count)
            if not basis.exhausted:
                norms.append(2 * float(np.linalg.norm(basis.matrix[waiting, : basis.done], 2)))
        return max(norms)


@dataclass
class LogDeterminant:
    """log det(Id - A): exact on the Krylov bases, and sampled on the rest.

    With T the operator on a basis and B its coupling to the rest, Schur's formula leaves
    det(Id - R), where R = A + B (Id - T)^-1 B^T outside the basis. R is small, so a random z
    gives log det(Id - R) = -E[z.Rz + |Rz|^2 / 2] from one product, up to terms in R^3.
    """

    exact: float
    remainder_norm: float
    traces: list[list[float]] = field(default_factory=list)  # z.Rz and |Rz|^2 for each probe.
    _ready: dict[int, list[Array]] = field(default_factory=dict)

    @classmethod
    def on(cls, krylov: Krylov) -> "LogDeterminant":
        values = np.array([eigenvalue.value for eigenvalue in krylov.eigenvalues()])
        return cls(float(np.sum(np.log1p(-values))), krylov.remainder_norm())

    def sample(self, krylov: Krylov, seed: int = 0) -> None:
        """Add one batch of probes."""
        wanted = range(len(self.traces), len(self.traces) + krylov.operator.batch)
        if wanted[-1] not in self._ready:
            self._ready = _probes(krylov, seed, wanted)
        batch = [self._ready.pop(probe) for probe in wanted]
        for probes, products in zip(batch, krylov.operator.multiply(batch), strict=True):
            terms = [_traces(*parts) for parts in zip(krylov.bases, probes, products, strict=True)]
            self.traces.append(np.sum(terms, axis=0).tolist())
        krylov.products += len(batch)

    @property
    def value(self) -> float:
        return self.exact - float(np.mean(self._samples)) if self.traces else self.exact

    @property
    def error(self) -> float:
        """Two standard errors of the sampling, plus a bound on the terms that are left out."""
        return sum(self._errors())

    def is_settled(self, allowed: float) -> bool:
        """Whether the error is small enough, or more probes would hardly lower it."""
        sampling, truncation = self._errors()
        return sampling <= max(allowed - truncation, allowed / 2)

    def _errors(self) -> tuple[float, float]:
        if len(self.traces) < 2:
            return np.inf if self.remainder_norm else 0.0, 0.0
        sampling = np.std(self._samples, ddof=1) / len(self.traces) ** 0.5
        norm = min(self.remainder_norm, 0.99)
        truncation = np.mean(self.traces, axis=0)[1] * norm / (3 * (1 - norm))
        sigmas = _ERROR_BAR_SIGMAS + _UNCERTAIN_PROBES / len(self.traces)
        return float(sigmas * sampling), float(truncation)

    @property
    def _samples(self) -> np.ndarray:
        return np.array(self.traces) @ [1.0, 0.5]


def _probes(krylov: Krylov, seed: int, wanted: range) -> dict[int, list[Array]]:
    """Normal to the bases. Reading a basis costs as much as a product, so some are made ahead."""
    ahead = max(1, min(basis.done for basis in krylov.bases) // _VECTORS_PER_PROBE // len(wanted))
    numbers, stacks = range(wanted.start, wanted.start + ahead * len(wanted)), []
    for index, basis in enumerate(krylov.bases):
        space, known = basis.space, basis.vectors[: basis.done]
        stack = space.device.xp.stack([space.random(seed, 2, index, n) for n in numbers])
        stacks.append(stack - space.combine(space.dots(stack, known), known))
    return {number: [stack[i] for stack in stacks] for i, number in enumerate(numbers)}


def _traces(basis: Lanczos, probe: Array, product: Array) -> tuple[float, float]:
    """Rz is the product's part outside the basis, plus a feedback along the waiting vectors."""
    if basis.exhausted:
        return 0.0, 0.0
    inside, waiting = slice(basis.first, basis.done), slice(basis.done, basis.count)
    space, overlaps = basis.space, basis.overlaps(product, slice(basis.count))
    gap = np.eye(basis.done - basis.first) - basis.matrix[inside, inside]
    feedback = basis.matrix[waiting, inside] @ np.linalg.solve(gap, overlaps[inside])
    along = basis.overlaps(probe, waiting)
    beyond = space.dot(product, product) - overlaps @ overlaps
    square = max(0.0, beyond) + np.sum((overlaps[waiting] + feedback) ** 2)
    return space.dot(probe, product) + float(feedback @ along), float(square)
