"""One time step on one grid, and its exact transpose, for any scheme and equation.

With the decay E(s) = exp(-diffusivity |k|^2 s h) and the rate N, which includes the force,

    stage_i = E(c_i) u + h sum_j a_ij E(c_i - c_j) N(stage_j)
    next    = E(1) u   + h sum_j b_j  E(1 - c_j)   N(stage_j)

Each rate is added to all that need it as soon as it is known, so none is stored.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcinst.flow.bilinear import adjoint_form, balanced, forward_form
from hpcinst.flow.injection import Injection
from hpcinst.flow.kernels import Rate, Slots, Update, project, rate_for
from hpcinst.flow.schemes import Scheme
from hpcinst.parallel.device import Array, Operation
from hpcinst.problem.equation import Equation
from hpcinst.problem.scales import Scales
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.product import Call, Program, Transform
from hpcinst.spectral.slabs import Workspace
from hpcinst.spectral.transform import make_transform


class Force(NamedTuple):
    """A row for each of a step's control times; for the transpose, the sensitivities to them."""

    injection: Injection
    rows: Sequence[Array] | Array


class Stepper:
    def __init__(
        self, grid: Grid, equation: Equation, scheme: Scheme, slots: Slots, workspace: Workspace,
        scales: Scales | None = None,
    ) -> None:  # fmt: skip
        """Without `scales`, all fields are taken to be of one size."""
        forms = forward_form(slots.structure), adjoint_form(slots.structure)
        self._forms = [balanced(form, scales) if scales else form for form in forms]
        self.grid, self.scheme, self.slots, self._workspace = grid, scheme, slots, workspace
        self.shape = grid.shape(len(slots))
        workspace.largest_state = max(workspace.largest_state, math.prod(self.shape))
        self._wavenumbers = self._on_device(grid.table(grid.k))
        diffusivities = np.array([field.diffusivity for field in equation.fields])
        self._rates = grid.table([np.outer(diffusivities, k**2) for k in grid.k])
        self._kept = grid.table([np.ones(len(k)) for k in grid.k])
        self._decays: dict[float, Any] = {}
        self._transforms: dict[Rate, Transform] = {}

    def scratch(self, name: object) -> Array:
        whole = self._workspace.take(("state", name), self._workspace.largest_state)
        return whole[: math.prod(self.shape)].reshape(self.shape)

    def reserve(self) -> None:
        """Take the transforms' buffers now, so that smaller grids find them large enough."""
        for form in reversed(self._forms):
            self._transform(rate_for(form, self.slots, False))

    @functools.cached_property
    def stages(self) -> list[Array]:
        """For a step whose stages are not kept."""
        return [self.scratch(index) for index in range(len(self.scheme.b) - 1)]

    def forward(
        self, h: float, u: Array, stages: Sequence[Array], out: Array | None,
        forces: Sequence[Force], variations_only: bool = False,
    ) -> Program:  # fmt: skip
        """`out` may be `u`, but no other view of it. Without it, only the stages are computed.

        With `variations_only`, the stages hold the flow already.
        """
        rate, program = rate_for(self._forms[0], self.slots, variations_only), []
        for c, stage, updates in self._updates(self.scheme, h, [u, *stages], out):
            program += self._add_rate(rate, (stage,), updates)
            row = self.scheme.fractions.index(c)
            for injection, rows in forces:
                program.append(("kernels", injection.add(self.grid, rows[row], updates)))
        return program

    def backward(
        self, h: float, flow: Sequence[Array], z: Array, out: Array, force: Force,
        kept: Sequence[Array] = (), variations_only: bool = False,
    ) -> Program:  # fmt: skip
        """Take the adjoint z back over the step with these stages, the first included.

        The first part of its own stages goes to `kept`. With `variations_only`, it is there.
        """
        rate, program = rate_for(self._forms[1], self.slots, variations_only), []
        stages = [z, *(self.scratch(("adjoint", index)) for index in range(len(flow) - 1))]
        for j, (_, stage, updates) in enumerate(
            self._updates(self.scheme.transposed, h, stages, out)
        ):
            i = len(flow) - 1 - j
            row = force.rows[self.scheme.fractions.index(self.scheme.c[i])]
            gain = force.injection.add_transposed(self.grid, stage, h * self.scheme.b[i], row)
            program.append(("kernels", gain))
            if kept and not variations_only:
                first = stages[j][:, :, : self.slots.per_part]
                program.append(("kernels", functools.partial(kept[j].__setitem__, ..., first)))
            known = kept[j] if variations_only else None
            program += self._add_rate(rate, (flow[i], stage), updates, known)
        return program

    def projection(self, state: Array) -> Operation:
        extents = (*self.shape[:2], len(self.grid.kz))
        return self.grid.device.bind(project, extents, self.slots, self._wavenumbers, state)

    def _on_device(self, table: np.ndarray) -> Any:
        device = self.grid.device
        return device.flattened(device.from_host(table, device.real))

    def _decay(self, span: float) -> Any:
        if span not in self._decays:
            self._decays[span] = self._on_device(np.exp(-span * self._rates) * self._kept)
        return self._decays[span]

    def _updates(
        self, scheme: Scheme, h: float, stages: Sequence[Array], out: Array | None
    ) -> Iterator[tuple[float, Array, tuple[Update, ...]]]:
        """For each stage: its time, itself, and where its rate goes, as arguments of kernels."""
        # Until the last stage has taken its share of the first, that must not be overwritten.
        needed = max(np.flatnonzero(row)[0] for row in scheme.a[1:]) if out is stages[0] else 0
        flattened = self.grid.device.flattened
        stages, out = list(map(flattened, stages)), None if out is None else flattened(out)
        sums = list(zip(scheme.a, scheme.c, stages, strict=True))
        sums += [] if out is None else [(scheme.b, 1.0, out)]
        held: dict[int, Array] = {}
        for i, c in enumerate(scheme.c[: len(sums) - 1]):
            updates = []
            for j, (row, end, total) in enumerate(sums[i + 1 :], i + 1):
                if row[i]:
                    source, span = (held[j], 0.0) if j in held else (stages[0], end * h)
                    held[j] = self.scratch("sum") if total is out and i < needed else total
                    decays = self._decay(span), self._decay((end - c) * h)
                    updates.append(Update(held[j], source, *decays, h * row[i]))
            yield c, stages[i], flattened(tuple(updates))

    def _add_rate(
        self, rate: Rate, sources: tuple[Array, ...], updates: tuple[Update, ...],
        kept: Array | None = None,
    ) -> Program:  # fmt: skip
        load = Call(rate.load, (self._wavenumbers, sources, kept))
        finish = Call(rate.finish, (self._wavenumbers, sources[-1], updates))
        return self._transform(rate).program(load, finish)

    def _transform(self, rate: Rate) -> Transform:
        if rate not in self._transforms:
            self._transforms[rate] = make_transform(self.grid, rate.product, self._workspace)
        return self._transforms[rate]
