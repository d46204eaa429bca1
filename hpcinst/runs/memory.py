"""What a problem needs in memory, and how much to store within a budget. Allocates nothing."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from hpcinst.errors import OutOfRoom
from hpcinst.flow.bilinear import adjoint_form, forward_form
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.physics import Physics
from hpcinst.optimize.checkpoints import Schedule, logarithmic_slots
from hpcinst.parallel.device import vector_width
from hpcinst.spectral import staged
from hpcinst.spectral.grid import local_extents
from hpcinst.spectral.lines import points_for
from hpcinst.storage.settings import Settings
from hpcinst.storage.values import format_bytes

DEFAULT_SHARE = 0.75  # Of the free memory, without --memory.
PROCESS_BYTES = 300 * 2**20  # Python, the libraries and the compiler, or a GPU's context.
_WORKING_CONTROLS = 14  # The optimiser's vectors and temporaries, besides its history.
_HISTORY_SHARE = 0.3
_FEWEST_PAIRS = 3


@dataclass(frozen=True)
class Sizes:
    """Bytes on the fullest rank."""

    states: Sequence[int]  # Before each step.
    control: int
    fixed: int  # Transforms and working fields.
    stages: int = 0  # Of a step, if they can be kept.


@dataclass(frozen=True)
class Plan:
    schedule: Schedule
    pairs: int
    total: int
    spare: int  # What the budget has left.


def flow_sizes(
    physics: Physics,
    mesh: Mesh,
    settings: Settings,
    ranks: tuple[int, int],
    gpu: bool,
    varied: bool,
) -> Sizes:
    """For these rows and columns of ranks."""
    (rows, columns), top, structure = ranks, mesh.tops[-1], physics.equation.structure
    word, stages = 8 if settings.precision == "double" else 4, len(mesh.scheme.b)
    sectors, form = len(mesh.sectors) + 8 * varied, adjoint_form(structure)

    @functools.cache
    def slot(top: int) -> tuple[int, int, int]:
        height, depth = local_extents(top, ranks, 2 if gpu else vector_width(settings.precision))
        return height, top + 1, depth

    def state(top: int) -> int:
        return word * sectors * structure.components * math.prod(slot(top))

    (height, _, depth), n = slot(top), points_for(top, 1 + gpu)
    inputs, outputs = sectors * len(form.loads), sectors * (len(form.loads) - len(form.products))
    slabs = (
        n
        * height
        * depth
        * (inputs if rows == 1 and not gpu else (inputs + outputs) * min(rows, 2))
    )
    planes = inputs * 2 * n * depth * (1 + 3 * (columns > 1))
    if gpu:
        tile = min(
            max(staged.TILE, 2 * inputs * n * n // columns), inputs * n**3 // (rows * columns)
        )
        forms = forward_form(structure), form
        counts = [sectors * len(side) for each in forms for side in (each.loads, each.products)]
        plans = [size for own in set(mesh.tops) for size in staged.plan_sizes(own, ranks, counts)]
        if max(plans) > staged.LARGEST_PLAN:
            raise OutOfRoom(
                f"memory: on {rows * columns} GPU(s), a transform of {mesh.n}^3 is too long for "
                "cuFFT's 32-bit counts; use more ranks"
            )
        # Each plan keeps a work area, of up to the size of its data.
        planes = 4 * tile + inputs * math.prod(slot(top)) + sum(plans)
    if settings.wire == "single" and rows * columns > 1:
        slabs += n * height * depth * max(inputs, outputs) * (mesh.n != settings.n)
    # The final state, the adjoint, both their stages, a sum, and what probes and saving take.
    fixed = word * (slabs + planes) + (2 * stages + 5) * state(top)
    waves = 2 * int(physics.forcing.shells(top)[1].sum()) * (8 if varied else sectors) // 8 + 8
    # The forces and their sensitivities sit with the modes, on the ranks that own forced ones.
    owners, times = max(1, min(rows, round(waves ** (1 / 3) / 2))), len(mesh.times)
    forces = (2 + varied) * 8 * waves * times // owners
    control = 8 * waves * math.ceil(times / (rows * columns))
    return Sizes([state(top) for top in mesh.tops], control, fixed + forces, stages)


def plan_memory(
    sizes: Sizes, settings: Settings, budget: int, free: int | None, pairs: int
) -> Plan:
    """Keep up to `pairs` pairs of controls, and spend the rest on checkpoints."""
    base = sizes.fixed + _WORKING_CONTROLS * sizes.control
    fewest = min(pairs, _FEWEST_PAIRS)
    nt, states = len(sizes.states), sizes.states
    storage = min(sum(states), logarithmic_slots(nt) * states[-1])
    least = base + 2 * fewest * sizes.control + storage
    for limit, name in ((free, "is free"), (budget, "is allowed")):
        if limit is not None and least > limit:
            remedy = "raise --memory, " * (name == "is allowed" and settings.memory is not None)
            raise OutOfRoom(
                f"memory: this size needs at least {format_bytes(least + PROCESS_BYTES)} per rank, "
                f"but {format_bytes(limit)} {name}; {remedy}use more ranks and nodes, "
                "or lower the resolution"
            )
    room = max(0, min(budget, free or budget) - PROCESS_BYTES - least)
    extra = min(pairs - fewest, int(_HISTORY_SHARE * room) // (2 * sizes.control))
    schedule = Schedule.within(states, storage + room - 2 * extra * sizes.control, sizes.stages)
    if settings.checkpoints == "logarithmic":
        schedule = Schedule(nt, logarithmic_slots(nt), bisect=True)
    stored = schedule.storage(states, sizes.stages)
    total = PROCESS_BYTES + base + 2 * (fewest + extra) * sizes.control + stored
    return Plan(schedule, fewest + extra, total, max(0, budget - total))
