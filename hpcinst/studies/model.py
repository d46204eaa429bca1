"""The 3D problem on each grid of a ladder."""

import gc
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow.fields import face_shares
from hpcinst.flow.forcing import forced_shells
from hpcinst.flow.problem import FlowProblem, Physics
from hpcinst.flow.symmetry import IDENTITY, Element, Restricted, Symmetries, symmetries_of
from hpcinst.parallel.device import Array
from hpcinst.parallel.group import Group
from hpcinst.spectral.decomposition import choose_process_grid, highest_wavenumber
from hpcinst.spectral.grid import Grid
from hpcinst.storage.settings import Settings
from hpcinst.storage.values import format_bytes
from hpcinst.studies.memory import PROCESS_BYTES, Plan, flow_sizes, plan_memory
from hpcinst.studies.physics import physics_of
from hpcinst.studies.run import Workplace

COARSEST_STEPS = 32
_GRIDS = (24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_SMALL_GRIDS = (12, 16)  # Only so that a small run still has two grids for its error estimate.
_FORCING_SEEN = 0.999
_WORTH_COLLECTING = 200_000  # Points times steps.


class Rung(NamedTuple):
    n: int
    nt: int


class Model(Protocol):
    """A problem at any resolution. What `build` returns has a `space` and a `layout`."""

    place: Workplace

    def build(self, rung: Rung) -> tuple[Any, Plan]: ...

    def restrict(self, problem: Any) -> tuple[Any, Any]:
        """The problem on the branch that was asked for, and the projection onto it, if any."""

    def truncation(self, problem: Any, x: Array) -> float:
        """About the relative change that a finer grid would make to this solution."""

    def name(self, rung: Rung) -> str: ...


def halvings(finest: int, coarsest: int) -> list[int]:
    """Ascending to `finest`. There are two at least, where possible, to estimate the error."""
    levels = [finest]
    while levels[0] >= 2 * coarsest or (len(levels) == 1 and finest >= 8):
        levels.insert(0, (levels[0] + 1) // 2)
    return levels


def can_decompose(n: int, ranks: int, settings: Settings) -> bool:
    try:
        choose_process_grid(n, ranks, settings.decomposition)
    except InputError:
        return False
    return True


def flow_rungs(settings: Settings, physics: Physics, ranks: int) -> list[Rung]:
    """Raise nt while n is small, and then n."""
    if not settings.ladder:
        return [Rung(settings.n, settings.nt)]
    k = np.sqrt(forced_shells(physics.spectrum, highest_wavenumber(settings.n)))
    power = physics.spectrum(k) * k

    def usable(n: int, seen: float) -> bool:
        return (
            can_decompose(n, ranks, settings)
            and power[k <= highest_wavenumber(n)].sum() >= seen * power.sum()
        )

    grids = [n for n in _GRIDS if 1.15 * n <= settings.n and usable(n, _FORCING_SEEN)]
    if not grids:
        grids = [n for n in _SMALL_GRIDS if 1.15 * n <= settings.n and usable(n, 0.5)][-1:]
    grids.append(settings.n)
    steps = halvings(settings.nt, round(COARSEST_STEPS * max(1.0, settings.duration)))
    return [Rung(grids[0], nt) for nt in steps] + [Rung(n, settings.nt) for n in grids[1:]]


class FlowModel:
    def __init__(self, place: Workplace) -> None:
        self.place = place
        self.physics = physics_of(place.settings)
        # An initial field has, in general, none of the symmetries.
        at_rest = self.physics.initial is None
        self.elements: list[Element] = (
            symmetries_of(self.physics.observables) if at_rest else [IDENTITY]
        )
        self.imposed: list[Element] | None = None  # In place of those that --branch implies.

    def rungs(self) -> list[Rung]:
        return flow_rungs(self.place.settings, self.physics, self.place.group.size)

    def plan(
        self, rung: Rung, copies: int = 1, pairs: int | None = None, group: Group | None = None
    ) -> Plan:
        place, settings = self.place, self.place.settings
        ranks, gpu = (group or place.group).size, place.device.name == "gpu"
        sizes = flow_sizes(settings, self.physics.spectrum, rung.n, rung.nt, ranks, gpu, copies)
        pairs = settings.history if pairs is None else pairs
        plan = plan_memory(sizes, rung.nt, settings, place.memory, place.free_memory, pairs)
        if plan.total > place.memory:
            place.warn(
                "--memory leaves no room for Python and its libraries "
                f"({format_bytes(PROCESS_BYTES)}), so the least storage is used and the process "
                "will take more"
            )
        return plan

    def build(
        self, rung: Rung, copies: int = 1, pairs: int | None = None, group: Group | None = None
    ) -> tuple[FlowProblem, Plan]:
        place = self.place
        plan = self.plan(rung, copies, pairs, group)
        if rung.n**3 * rung.nt > _WORTH_COLLECTING:
            gc.collect()  # The last problem's buffers must be gone first.
        alone = group is not None and group.size == 1
        grid = Grid(
            rung.n,
            group or place.group,
            place.device,
            "auto" if alone else place.settings.decomposition,
        )
        return FlowProblem(self.physics, grid, plan.schedule, copies, place.poll), plan

    def symmetries(self, problem: FlowProblem) -> Symmetries:
        return Symmetries(problem.modes, problem.space, self.elements)

    def restrict(
        self, problem: FlowProblem, elements: list[Element] | None = None
    ) -> tuple[Any, Any]:
        elements = elements or self.imposed
        if elements is None:
            elements = self.elements if self.place.settings.branch == "symmetric" else [IDENTITY]
        if len(elements) == 1:
            return problem, None
        project = Symmetries(problem.modes, problem.space, elements).projector(elements)
        return Restricted(problem, project), project

    def truncation(self, problem: FlowProblem, x: Array) -> float:
        u_hat = self.place.device.to_host(problem.velocity_for(x))
        return float(np.sqrt(face_shares(problem.grid, u_hat)[-1]))

    def name(self, rung: Rung) -> str:
        return f"{rung.n}^3 x {rung.nt}"
