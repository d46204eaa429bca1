"""How far a mesh's action is from the continuous problem's, and where that error is made.

One gradient is taken with half the steps, on wider grids. It predicts the least action there. On
the way back, the adjoint weighs what each step and each shell of wavenumbers add to the state.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcinst.flow.linear import slowest_decay
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.problem import FlowProblem
from hpcinst.flow.stepping import Force
from hpcinst.optimize.lbfgs import Lbfgs
from hpcinst.optimize.state import Goal, State
from hpcinst.parallel.device import Array
from hpcinst.solver.descent import Descent
from hpcinst.solver.model import FlowModel
from hpcinst.spectral.product import play
from hpcinst.spectral.waves import Waves

_WIDER = 1.25
_MARGIN = 1.2
_CANCELLING = 0.12  # The part of each source's error that is not trusted to cancel against others.
_STABLE_PHASE = 2.8  # What RK4 allows a wave to turn in one step.
_SPEED_POINTS = 48


@dataclass(frozen=True)
class Survey:
    """All errors are the true action less the mesh's."""

    mesh: Mesh
    action: float
    change: float  # To the least action on the finer mesh.
    steps: np.ndarray  # The error that each step makes.
    shells: list[np.ndarray]  # For each step, what each shell of its wider grid contributes.
    speeds: np.ndarray  # The fastest flow in each step, or 0 where that limits nothing.
    earlier: float  # What forcing before the first node would save.
    unfinished: float  # What the optimiser has left.

    @property
    def time_error(self) -> float:
        return abs(float(self.steps.sum())) + self.earlier

    @property
    def space_error(self) -> float:
        cut = sum(
            shares[top + 1 :].sum() for shares, top in zip(self.shells, self.mesh.tops, strict=True)
        )
        return abs(float(cut)) + self._beyond

    @property
    def mesh_error(self) -> float:
        """It needs no converged control."""
        return self.time_error + self.space_error

    @property
    def error(self) -> float:
        left_in_time = float(self.steps.sum()) / 2**self.mesh.scheme.order
        known = _MARGIN * abs(self.change + left_in_time) + _CANCELLING * self.mesh_error
        return known + self._beyond + self.earlier + self.unfinished

    def tail(self, step: int, count: int) -> np.ndarray:
        """About the error of a step's grid for each top below `count`, also past the wider grid."""
        shares = self.shells[step]
        sizes, start = np.abs(shares) + 1e-300, max(1, len(shares) // 2 - 1)
        envelope = np.maximum.accumulate(sizes[::-1])[::-1]
        fall = np.clip(
            np.exp(np.polyfit(range(len(shares) - start), np.log(envelope[start:]), 1)[0]), 0.1, 0.9
        )
        last = max(sizes[-1], sizes[-2] * fall)
        within = np.abs(np.cumsum(shares[::-1])[::-1])[1:]
        tail = (
            last
            * fall ** np.maximum(np.arange(max(count, len(shares))) - len(shares) + 2, 1)
            / (1 - fall)
        )
        tail[: len(within)] += np.maximum.accumulate(within[::-1])[::-1]
        return np.asarray(tail[:count])

    @property
    def _beyond(self) -> float:
        return float(sum(self.tail(i, len(shares))[-1] for i, shares in enumerate(self.shells)))


def finer(mesh: Mesh) -> Mesh:
    sizes = tuple(3 * max(top + 2, math.ceil(_WIDER * top)) + 1 for top in mesh.tops)
    return replace(mesh, sizes=sizes).halved()


def survey(model: FlowModel, descent: Descent, goal: Goal) -> Survey:
    """The descent is released."""
    mesh, state, space = descent.problem.mesh, descent.state, descent.space
    residual = state.x - space.combine(state.slope, state.gradients)
    unfinished = space.dot(residual, state.memory.apply(residual[None])[0])
    descent.release()
    problem, plan = model.problem(finer(mesh))
    x, space = descent.guess(False).onto(problem.layout, problem.space), problem.space
    gap = float(state.slope @ (goal.target - problem.evaluate(x)))
    ledger = _Ledger(problem)
    pull = problem.pull_back(state.slope, ledger.watch)
    curvature = State(x, Lbfgs(space, 0))
    first_order, least = space.dot(x, x) / 2 + gap, _least_action(curvature, pull, gap)
    if first_order - least > 2 * np.abs(first_order - state.action):
        # Far out, the gradient changes much along stiff directions in which little is to be gained.
        curvature = State(x, Lbfgs(space, plan.pairs))
        descent.guess().restore(curvature, problem.layout, None)
        least = _least_action(curvature, pull, gap)

    density, spans = (
        _squares(problem, x).sum(axis=1) / problem.layout.weights / 2,
        np.diff(mesh.nodes),
    )
    scheme, stride = mesh.scheme, mesh.scheme.rows_per_step

    def quadrature(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
        terms = zip(scheme.b, scheme.c, strict=True)
        return np.asarray(
            spans
            * sum(b * values[scheme.fractions.index(c) :: stride][: len(spans)] for b, c in terms)
        )

    halves = quadrature(density, np.repeat(spans / 2, 2)).reshape(-1, 2).sum(axis=1)
    # Forcing the modes that a step lacks would gain in the second order, which no ledger shows.
    unused = _squares(problem, pull - x)[1:].reshape(mesh.nt, 2 * stride, -1).sum(axis=1) / 2
    for shares, gains, top in zip(ledger.shells, unused, mesh.tops, strict=True):
        shares[top + 1 :] -= gains[top + 1 : len(shares)]
    steps = halves - quadrature(density[::2], spans) + ledger.surplus
    rate, before = 2 * slowest_decay(model.physics), model.physics.duration + mesh.nodes[0]
    earlier = 1.5 * density[0] * (-math.expm1(-rate * before) / rate if rate else 0.0)
    change = least - state.action
    return Survey(
        mesh, state.action, change, steps, ledger.shells, ledger.speeds, earlier, unfinished
    )


def _squares(problem: FlowProblem, x: Array) -> np.ndarray:
    """Of a control, summed for each row and shell."""
    space, shells = problem.space, problem.layout.labels[:, :3].max(axis=1)
    sums = np.zeros((space.rows, problem.grid.top + 1))
    for row, values in zip(space.own, space.device.to_host(x * x), strict=True):
        sums[row] = np.bincount(shells, values, sums.shape[1])
    return np.asarray(space.group.sum(sums))


def _least_action(state: State, pull: Array, gap: float) -> float:
    """After the optimiser's next step, which changes slope.O, of gradient `pull`, by `gap`."""
    space, x = state.memory.space, state.x
    both = space.device.xp.stack([x - pull, pull])
    (residual, mixed), (_, strength) = space.dots(both, state.memory.apply(both))
    return float(
        space.dot(x, x) / 2
        + gap
        - residual / 2
        + ((gap + mixed) ** 2 / strength / 2 if strength else 0)
    )


class _Ledger:
    """Takes each pair of half steps once more as a whole one, while the adjoint passes."""

    def __init__(self, problem: FlowProblem) -> None:
        self._problem, steps = problem, problem.mesh.nt // 2
        self.surplus, self.speeds = np.zeros(steps), np.zeros(steps)
        self.shells: list[np.ndarray] = [np.zeros(0)] * steps
        self._later, self._adjoint = problem.final, problem.final

    def watch(self, half: int, state: Array, adjoint: Array) -> None:
        problem, step = self._problem, half // 2
        stepper, after = problem.steppers[half], problem.steppers[2 * step + 2]
        grid, device, drive = stepper.grid, stepper.grid.device, problem.drives[0]
        if half % 2:
            self._adjoint, later = stepper.scratch("watched"), stepper.scratch("later")
            after.grid.resize(adjoint, grid, self._adjoint)
            after.grid.resize(self._later, grid, later)
            self.surplus[step] = -self._by_shell(half, later).sum()
            return
        h, whole = problem.mesh.nodes[half + 2] - problem.mesh.nodes[half], stepper.scratch("later")
        rows = drive.during(half, drive.forces).rows[::2]
        play(
            stepper.forward(h, state, stepper.stages, whole, [Force(drive.injection, rows)]), device
        )
        with np.errstate(over="ignore", invalid="ignore"):
            shares = self._by_shell(half, whole)
            self.surplus[step] += shares.sum()
            # The first step also brings in the initial field.
            self.shells[step] = (self._by_shell(half, state, h) if step else 0) - shares
        self._later = stepper.scratch("earlier")
        self._later[...] = state
        fields = problem.physics.fields(grid, problem.slots, state).values()
        harmless = _STABLE_PHASE / (3 * h * grid.k[0][-1])
        self.speeds[step] = sum(_top_speed(f, harmless) for f in fields if len(f.components) == 3)

    def _by_shell(self, half: int, state: Array, decayed_for: float = 0.0) -> np.ndarray:
        problem = self._problem
        grid, fields = problem.steppers[half].grid, problem.physics.equation.fields
        products, sectors = (state * self._adjoint)[..., : len(grid.kz)], len(grid.sectors)
        square, total = sum(k**2 for k in grid.wavenumbers()), 0.0
        for field, own in zip(fields, problem.slots.structure.fields, strict=True):
            part = grid.device.to_host(
                products[:, :, own.start * sectors : own.stop * sectors].sum(axis=2)
            )
            total += (
                part * np.exp(-field.diffusivity * decayed_for * square) if decayed_for else part
            )
        return np.asarray(
            grid.group.sum(np.bincount(grid.shells().flat, np.ravel(total), grid.top + 1))
        )


def _top_speed(velocity: Waves, harmless: float) -> float:
    grid = velocity.grid
    bounds = grid.group.sum([sum(np.abs(a).sum() for a in f.values()) for f in velocity.components])
    if 8**0.5 * np.linalg.norm(bounds) < harmless:
        return 0.0
    count = min(3 * grid.top, _SPEED_POINTS)
    x = np.arange(count) * grid.box / count
    x = x[: count // 2 + 1] if len(grid.sectors) == 1 else x
    peak = max(np.sum(values**2, axis=-1).max(initial=0) for _, values in velocity.layers(x))
    return float(max(grid.group.gather_all(peak)) ** 0.5)
