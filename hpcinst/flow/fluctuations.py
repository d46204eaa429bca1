"""The operator A = P (slope . Hessian of O) P at a solution, split by its symmetry."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from hpcinst.flow import groups
from hpcinst.flow.controls import ColumnMap, column_change, to_columns, to_rows
from hpcinst.flow.problem import FlowProblem
from hpcinst.flow.symmetry import Symmetries
from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array
from hpcinst.parallel.exchange import consecutive
from hpcinst.spectral.waves import Waves


class Fluctuations:
    """P projects off `normals`, the gradients of the constraints.

    `problem` is varied. If it lives on one rank while the controls are spread over several,
    each rank takes a product of its own.
    """

    def __init__(
        self,
        problem: FlowProblem,
        symmetries: Symmetries,
        kept: groups.Subgroup,
        x: Array,
        slope: np.ndarray,
        normals: Sequence[Array],
    ) -> None:
        self.problem, self._slope = problem, slope
        self.space = space = symmetries.space
        self.batch = space.group.size // problem.space.group.size
        # Unless mirrors tell them apart, a turn of higher order pairs up modes within one sector.
        turns = any(groups.product(e, e) != groups.IDENTITY for e in kept)
        self.multiplicity = 2 if turns and len(groups.mirrors_of(kept)) < 8 else 1
        named = symmetries.sectors(kept)
        self.names, bases = list(named), list(named.values())
        self.sectors = [Space(space.rows, b.shape[0], space.group, space.device) for b in bases]
        self._blocks = consecutive([basis.shape[0] for basis in bases])
        change = scipy.sparse.vstack(bases)
        self._split, self._join = (ColumnMap.of(space.device, m) for m in (change, change.T))
        own = column_change(space.device, symmetries.layout.labels, problem.layout.labels)
        self._x = own(self._deal([x] * self.batch))

        self.excluded: list[list[Array]] = [[] for _ in bases]
        for normal in normals:
            parts = self.split(normal)
            sizes = [sector.norm(part) for sector, part in zip(self.sectors, parts, strict=True)]
            home = int(np.argmax(sizes))
            self.excluded[home].append(parts[home])

    def split(self, x: Array) -> list[Array]:
        mixed = self._split(x)
        return [mixed[:, block.start : block.stop].copy() for block in self._blocks]

    def join(self, parts: Sequence[Array]) -> Array:
        return self._join(self.space.device.xp.concatenate(list(parts), axis=1))

    def embed(self, sector: int, part: Array) -> Array:
        return self.join([part if i == sector else s.zeros() for i, s in enumerate(self.sectors)])

    def multiply(self, batch: list[list[Array]]) -> list[list[Array]]:
        directions = [self.join(parts) for parts in batch]
        directions += [self.space.zeros()] * (self.batch - len(batch))
        product = self.problem.hessian_product(self._x, self._slope, self._deal(directions))
        if self.batch > 1:
            product = to_rows(self.space, product, self._widths)
        columns = consecutive(self._widths)[: len(batch)]
        return [self.split(product[:, block.start : block.stop]) for block in columns]

    def final_variation(self, direction: Array) -> dict[str, Waves]:
        return self.problem.final_fields(self._x, direction)

    @property
    def _widths(self) -> list[int]:
        return [self.space.columns] * self.batch

    def _deal(self, vectors: list[Array]) -> Array:
        """Give vector r, whole, to rank r."""
        if self.batch == 1:
            return vectors[0]
        return to_columns(
            self.space, self.space.device.xp.concatenate(vectors, axis=1), self._widths
        )
