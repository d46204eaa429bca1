"""What a problem needs in memory, and how much to store within a budget. Allocates nothing."""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hpcinst.errors import InputError, OutOfRoom
from hpcinst.flow.bilinear import adjoint_form, forward_form
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.checkpoints import Schedule, logarithmic_slots
from hpcinst.parallel.device import vector_width
from hpcinst.parallel.group import Group
from hpcinst.problem.problem import Problem
from hpcinst.runs.context import Context, Options
from hpcinst.runs.notices import Notice
from hpcinst.spectral import staged
from hpcinst.spectral.grid import local_extents
from hpcinst.spectral.truncation import Truncation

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
    adjoint: int = 0  # The first adjoint's stages, which would serve further Hessian products.


@dataclass(frozen=True)
class Plan:
    schedule: Schedule
    pairs: int
    total: int
    spare: int  # What the budget has left.


def flow_sizes(
    problem: Problem,
    mesh: Mesh,
    options: Options,
    ranks: tuple[int, int],
    gpu: bool,
    varied: bool,
) -> Sizes:
    """For these rows and columns of ranks."""
    (rows, columns), k_max, structure = ranks, mesh.k_maxes[-1], problem.equation.structure
    precision, last = "single" if mesh.single else options.precision, mesh.truncations[-1]
    word, stages = 8 if precision == "double" else 4, len(mesh.scheme.b)
    sectors, form = len(mesh.sectors) + 8 * varied, adjoint_form(structure)

    @functools.cache
    def slot(grid: Truncation) -> tuple[int, int, int]:
        height, depth = local_extents(grid.k_max, ranks, 2 if gpu else vector_width(precision))
        return height, grid.k_max[0] + 1, depth

    def state(grid: Truncation) -> int:
        return word * sectors * structure.components * math.prod(slot(grid))

    # An earlier grid has no more modes than the last, but may have more points.
    points = [grid.line_points(1 + gpu) for grid in set(mesh.truncations)]
    (height, _, depth), (nx, ny, nz) = slot(last), map(max, zip(*points, strict=True))
    inputs, outputs = sectors * len(form.loads), sectors * (len(form.loads) - len(form.products))
    slabs = (
        nx
        * height
        * depth
        * (inputs if rows == 1 and not gpu else (inputs + outputs) * min(rows, 2))
    )
    planes = inputs * 2 * ny * depth * (1 + 3 * (columns > 1))
    if gpu:
        tile = min(
            max(staged.TILE, 2 * inputs * ny * nz // columns),
            inputs * nx * ny * nz // (rows * columns),
        )
        forms = forward_form(structure), form
        counts = [sectors * len(side) for each in forms for side in (each.loads, each.products)]
        plans = [
            size for own in set(mesh.truncations) for size in staged.plan_sizes(own, ranks, counts)
        ]
        if max(plans) > staged.LARGEST_PLAN:
            raise OutOfRoom(
                f"memory: on {rows * columns} GPU(s), a transform of {mesh.n}^3 is too long for "
                "cuFFT's 32-bit counts; use more ranks"
            )
        # Each plan keeps a work area, of up to the size of its data.
        planes = 4 * tile + inputs * math.prod(slot(last)) + sum(plans)
    if options.single_wire and rows * columns > 1:
        slabs += nx * height * depth * max(inputs, outputs) * (mesh.n != options.fixed_grid)
    # The final state, the adjoint, both their stages, a sum, and what probes and saving take.
    fixed = word * (slabs + planes) + (2 * stages + 5) * state(last)
    modes = int(problem.control.up_to(mesh.forced).shells(k_max)[1].sum())
    waves = 2 * modes * (8 if varied else sectors) // 8 + 8
    # The forces and their sensitivities sit with the modes, on the ranks that own forced ones.
    owners, times = max(1, min(rows, round(waves ** (1 / 3) / 2))), len(mesh.times)
    forces = (2 + varied) * 8 * waves * times // owners
    control = 8 * waves * math.ceil(times / (rows * columns))
    states = list(map(state, mesh.truncations))
    # A flow in one sector is too small a part of a product to be worth its own kernels.
    is_reused = varied and len(mesh.sectors) > 1
    adjoint = stages * sum(states) * len(mesh.sectors) // sectors + control if is_reused else 0
    return Sizes(states, control, fixed + forces, stages, adjoint)


def plan_memory(sizes: Sizes, options: Options, budget: int, free: int | None, pairs: int) -> Plan:
    """Keep up to `pairs` pairs of controls, and spend the rest on checkpoints."""
    base = sizes.fixed + _WORKING_CONTROLS * sizes.control
    fewest = min(pairs, _FEWEST_PAIRS)
    nt, states = len(sizes.states), sizes.states
    storage = min(sum(states), logarithmic_slots(nt) * states[-1])
    least = base + 2 * fewest * sizes.control + storage
    for limit, name in ((free, "is free"), (budget, "is allowed")):
        if limit is not None and least > limit:
            remedy = "raise --memory, " * (name == "is allowed" and options.memory is not None)
            raise OutOfRoom(
                f"memory: this size needs at least {format_bytes(least + PROCESS_BYTES)} per rank, "
                f"but {format_bytes(limit)} {name}; {remedy}use more ranks and nodes, "
                "or lower the resolution"
            )
    room = max(0, min(budget, free or budget) - PROCESS_BYTES - least)
    extra = min(pairs - fewest, int(_HISTORY_SHARE * room) // (2 * sizes.control))
    schedule = Schedule.within(states, storage + room - 2 * extra * sizes.control, sizes.stages)
    if options.fewest_checkpoints:
        schedule = Schedule(nt, logarithmic_slots(nt), bisect=True)
    stored = schedule.storage(states, sizes.stages)
    # It only saves time, so all pairs go first. Their user may take the rest from what is spare.
    left = storage + room - stored - 2 * (pairs - fewest) * sizes.control
    if schedule.keep_stages and 0 < sizes.adjoint <= left:
        schedule, stored = replace(schedule, keep_adjoint=True), stored + sizes.adjoint
    total = PROCESS_BYTES + base + 2 * (fewest + extra) * sizes.control + stored
    return Plan(schedule, fewest + extra, total, max(0, budget - total))


def plan_flow(
    context: Context, problem: Problem, mesh: Mesh, varied: bool = False, pairs: int | None = None,
    group: Group | None = None,
) -> Plan:  # fmt: skip
    """For a `FlowProblem` on these ranks, by default all, with room for so many curvature pairs."""
    options, ranks = context.options, context.ranks(mesh.n, group).process_grid
    sizes = flow_sizes(problem, mesh, options, ranks, context.device.name == "gpu", varied)
    pairs = options.history if pairs is None else pairs
    plan = plan_memory(sizes, options, context.memory, context.free_memory, pairs)
    if plan.total > context.memory:
        context.warn(
            Notice(
                "the memory limit leaves no room for Python and its libraries "
                f"({format_bytes(PROCESS_BYTES)}), so the least storage is used and the process "
                "will take more"
            )
        )
    return plan


def team_for(context: Context, problem: Problem, mesh: Mesh, varied: bool, most: int) -> Group:
    """For up to so many independent pieces of work: the smallest team that has room for one."""
    group = context.group
    if context.options.group_size:
        return context.team(group.size)
    for size in range(-(-group.size // most), group.size):
        if group.size % size == 0:
            with contextlib.suppress(InputError):
                plan = plan_flow(context, problem, mesh, varied, 0, group.team(size))
                if plan.schedule.slots >= mesh.nt:
                    return group.team(size)
    return group


def format_bytes(size: float) -> str:
    return f"{size / 2**30:.2f} GB" if size >= 2**30 else f"{size / 2**20:.1f} MB"
