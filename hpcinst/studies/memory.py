"""What a problem needs in memory, and how much to store within a budget. Allocates nothing."""

import math
from dataclasses import dataclass

import numpy as np

from hpcinst.errors import InputError
from hpcinst.flow import forcing
from hpcinst.optimize.checkpoints import Schedule, logarithmic_slots
from hpcinst.parallel.device import CPU_TILE, GPU_TILE
from hpcinst.spectral.decomposition import choose_process_grid, highest_wavenumber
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

    state: int  # One checkpoint.
    control: int
    fixed: int  # Transforms and working fields.


@dataclass(frozen=True)
class Plan:
    schedule: Schedule
    pairs: int
    total: int
    spare: int  # What the budget has left.


def forced_mode_count(spectrum: forcing.Spectrum, top: int) -> int:
    shells = forcing.forced_shells(spectrum, top)
    reach = min(top, math.isqrt(int(shells.max(initial=0))))
    squares = np.arange(-reach, reach + 1) ** 2
    plane = np.bincount((squares[:, None] + squares).ravel())
    return (
        sum(int(plane[s[(s >= 0) & (s < len(plane))]].sum()) for s in shells - squares[:, None])
        // 2
    )


def flow_sizes(
    settings: Settings,
    spectrum: forcing.Spectrum,
    n: int,
    nt: int,
    ranks: int,
    gpu: bool,
    copies: int = 1,
) -> Sizes:
    rows, columns = choose_process_grid(n, ranks, settings.decomposition if ranks > 1 else "auto")
    top, word = highest_wavenumber(n), 16 if settings.precision == "double" else 8
    height, depth = math.ceil((2 * top + 1) / rows), math.ceil((top + 1) / columns)
    planes = math.ceil(n / rows)
    field = 3 * height * (2 * top + 1) * depth
    slabs = (8 if rows == 1 else 13) * (n * height + planes * (2 * top + 1 - height)) * depth
    pencils = (columns > 1) * 2 * 19 * n * planes * depth
    tiles = 40 * min(max(GPU_TILE if gpu else CPU_TILE, 2 * n * depth), n**3 // ranks)
    # The final state, the stage, two adjoint fields, and three fields' worth for saving results.
    fixed = (
        copies * (slabs + pencils + tiles + 4 * field)
        + 3 * field
        + 3 * planes * math.ceil(n / columns) * n
    )
    modes = forced_mode_count(spectrum, top)
    # The forces and their sensitivities sit with the modes, on the ranks that own forced ones.
    owners = max(1, min(rows, round(modes ** (1 / 3))))
    forces = (1 + copies) * 32 * modes * (nt + 1) // owners
    return Sizes(
        copies * field * word, 32 * modes * math.ceil((nt + 1) / ranks), fixed * word + forces
    )


def plan_memory(
    sizes: Sizes, nt: int, settings: Settings, budget: int, free: int | None, pairs: int
) -> Plan:
    """Keep up to `pairs` pairs of controls, and spend the rest on checkpoints."""
    base = sizes.fixed + _WORKING_CONTROLS * sizes.control
    fewest = min(pairs, _FEWEST_PAIRS)
    least = base + 2 * fewest * sizes.control + logarithmic_slots(nt) * sizes.state
    for limit, name in ((free, "is free"), (budget, "is allowed")):
        if limit is not None and least > limit:
            remedy = "raise --memory, " * (name == "is allowed" and settings.memory is not None)
            raise InputError(
                f"memory: this size needs at least {format_bytes(least + PROCESS_BYTES)} per rank, "
                f"but {format_bytes(limit)} {name}; {remedy}use more ranks and nodes, "
                "or lower the resolution"
            )
    room = max(0, min(budget, free or budget) - PROCESS_BYTES - least)
    extra = min(pairs - fewest, int(_HISTORY_SHARE * room) // (2 * sizes.control))
    states = logarithmic_slots(nt) + (room - 2 * extra * sizes.control) // sizes.state
    schedule = Schedule.within(nt, states, settings.checkpoints == "logarithmic")
    total = (
        PROCESS_BYTES + base + 2 * (fewest + extra) * sizes.control + schedule.states * sizes.state
    )
    return Plan(schedule, fewest + extra, total, max(0, budget - total))
