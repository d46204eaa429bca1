"""The table of a sweep, and its summary."""

from dataclasses import asdict, replace
from typing import Any

from hpcinst.branches.crossings import crossings
from hpcinst.branches.points import SYMMETRIC, UNBROKEN, BranchPoint, Critical
from hpcinst.storage.files import write_csv
from hpcinst.studies.common.run import Run
from hpcinst.studies.common.solutions import UNRESOLVED_INSTANTON, error_entries

_WITH_PREFACTORS = (
    "noise", "prefactor", "prefactor_error", "tail_probability", "density", "reliable",
    "prefactor_total_error", "share_of_this_minimum", "formula_error",
)  # fmt: skip
_COLUMNS = (
    "branch", "target", "action", "slope", "exponent", "stable", "largest_eigenvalue",
    "unstable_directions", "symmetry", "converged", "space_error", "time_error",
    "tracking_gradients", "folder", "action_error",
)  # fmt: skip


def _names(rows: list[BranchPoint]) -> dict[str, str]:
    """Broken branches are numbered in the order of their first target."""
    first = sorted(rows, key=lambda row: (abs(row.target), row.target, row.action))
    broken = dict.fromkeys(row.branch for row in first if row.branch not in UNBROKEN)
    numbered = {branch: f"broken-{index + 1}" for index, branch in enumerate(broken)}
    return {row.branch: row.branch for row in rows} | numbered


def write_table(run: Run, rows: list[BranchPoint]) -> None:
    names = _names(rows)
    rows = [replace(row, branch=names[row.branch]) for row in rows]
    rows.sort(key=lambda r: (r.branch != SYMMETRIC, len(r.branch), r.branch, r.target))
    table = [
        asdict(row)
        | error_entries(row.errors)
        | row.probabilities
        | {
            "exponent": row.slope * row.target / row.action if row.action else None,
            "stable": None if row.unstable_directions is None else not row.unstable_directions,
        }
        for row in rows
    ]
    extra = _WITH_PREFACTORS if any(row.probabilities for row in rows) else ()
    run.group.on_root(lambda: write_csv(run.folder / "branches.csv", (*_COLUMNS, *extra), table))


def crossing_entries(rows: list[BranchPoint], origin: float) -> list[dict[str, Any]]:
    names = _names(rows)
    named = [replace(row, branch=names[row.branch]) for row in rows]
    return list(map(asdict, crossings(named, origin)))


def summarise(
    run: Run, rows: list[BranchPoint], critical: list[Critical], whole: bool = True
) -> dict[str, Any]:
    write_table(run, rows)

    def targets(chosen: list[BranchPoint]) -> str:
        return ", ".join(f"{a:g}" for a in sorted({row.target for row in chosen}))

    warnings = []
    if coarse := [
        row for row in rows if (row.spectral_tail or 0) > UNRESOLVED_INSTANTON and run.settings.n
    ]:
        warnings.append(f"the grid is too coarse at the targets {targets(coarse)}; raise --n")
    if doubtful := [row for row in rows if row.doubts]:
        example = ", and ".join(doubtful[-1].doubts)
        warnings.append(
            f"the error is large or unknown at the targets {targets(doubtful)}; "
            f"at {doubtful[-1].target:g}, {example}"
        )
    if wrapped := [row for row in rows if row.meets_images and not row.unstable_directions]:
        warnings.append(
            f"a minimum meets its periodic images at the targets {targets(wrapped)}; "
            "compare with a larger --box"
        )
    names = _names(rows)
    points = [replace(p, branch=names[p.branch]) for p in sorted(critical, key=lambda p: p.target)]
    return {
        "critical_targets": [point.target for point in points if point.branch == SYMMETRIC],
        "critical_points": list(map(asdict, points)),
        "points": len(rows),
        "branches": len({row.branch for row in rows}),
        "converged": whole and bool(rows) and all(row.converged for row in rows),
        "warnings": warnings,
    }
