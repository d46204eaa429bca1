"""How much a problem stores within a budget of memory. It allocates nothing."""

import contextlib
from dataclasses import dataclass, replace

from hpcinst.errors import InputError, OutOfRoom
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.checkpoints import Schedule, logarithmic_slots
from hpcinst.parallel.group import Group
from hpcinst.problem.problem import Problem
from hpcinst.runs.context import Context, Options
from hpcinst.runs.notices import Notice
from hpcinst.runs.sizes import Hardware, Sizes, flow_sizes

PROCESS_BYTES = 300 * 2**20  # Python, the libraries and the compiler, or a GPU's context.
_WORKING_CONTROLS = 14  # The optimiser's vectors and temporaries, besides its history.
_HISTORY_SHARE = 0.3
_FEWEST_PAIRS = 3


@dataclass(frozen=True)
class Plan:
    schedule: Schedule
    pairs: int
    total: int
    spare: int  # What the budget has left.


def plan_memory(
    sizes: Sizes, options: Options, budget: int, free: int | None, pairs: int, taken: int = 0
) -> Plan:
    """Keep up to `pairs` pairs of controls, and spend the rest on checkpoints.

    So much of the memory is `taken` by earlier work.
    """
    base = sizes.fixed + _WORKING_CONTROLS * sizes.control
    fewest = min(pairs, _FEWEST_PAIRS)
    nt, states = len(sizes.states), sizes.states
    storage = min(sum(states), logarithmic_slots(nt) * states[-1])
    least = base + 2 * fewest * sizes.control + storage
    for limit, name in ((free and free - taken, "is free"), (budget, "is allowed")):
        if limit is not None and least > limit:
            remedy = "raise --memory, " if name == "is allowed" and options.memory else ""
            raise OutOfRoom(
                f"memory: this size needs at least {format_bytes(least + PROCESS_BYTES)} per rank, "
                f"but {format_bytes(limit)} {name}; {remedy}use more ranks and nodes, "
                "or lower the resolution"
            )
    room = max(0, min(budget, free or budget) - taken - PROCESS_BYTES - least)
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
    return Plan(schedule, fewest + extra, total, max(0, budget - taken - total))


def plan_flow(
    context: Context, problem: Problem, mesh: Mesh, varied: bool = False, pairs: int | None = None,
    group: Group | None = None, taken: int = 0,
) -> Plan:  # fmt: skip
    """For a `FlowProblem` on these ranks, by default all, with room for so many curvature pairs."""
    options, ranks = context.options, context.ranks(mesh.n, group, mesh.single)
    sizes = flow_sizes(problem, mesh, options, Hardware.of(ranks), varied)
    if sizes.host > context.free_host_memory:
        raise OutOfRoom(
            f"memory: beside its GPU, each rank needs {format_bytes(sizes.host + PROCESS_BYTES)} "
            f"of the host's, but {format_bytes(context.free_host_memory)} is free; ask the "
            "scheduler for more, or use more nodes"
        )
    pairs = options.history if pairs is None else pairs
    plan = plan_memory(sizes, options, context.memory, context.free_memory, pairs, taken)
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
