"""The table of a sweep, and its summary."""

from typing import Any

from hpcinst.storage.files import write_csv
from hpcinst.studies.run import Run
from hpcinst.studies.solve import UNRESOLVED_TAIL

FROM_SOLVE = (
    "action",
    "slope",
    "symmetry",
    "converged",
    "space_error",
    "time_error",
    "spectral_tail",
)
FROM_PREFACTOR = ("noise", "prefactor", "prefactor_error", "tail_probability", "density")
COLUMNS = (
    "branch", "target", "action", "slope", "exponent", "stable", "largest_eigenvalue",
    "unstable_directions", "symmetry", "converged", "space_error", "time_error",
    "tracking_gradients", "folder",
)  # fmt: skip


def _names(rows: list[dict[str, Any]]) -> dict[str, str]:
    """Broken branches are numbered in the order of their first target."""
    first = sorted(rows, key=lambda row: (abs(row["target"]), row["target"], row["action"]))
    broken = dict.fromkeys(row["branch"] for row in first if row["branch"].startswith("broken"))
    return {row["branch"]: row["branch"] for row in rows} | {
        branch: f"broken-{index + 1}" for index, branch in enumerate(broken)
    }


def write_table(run: Run, rows: list[dict[str, Any]]) -> None:
    names = _names(rows)
    table: list[dict[str, Any]] = [
        row
        | {
            "branch": names[row["branch"]],
            "exponent": row["slope"] * row["target"] / row["action"],
            "stable": not row["unstable_directions"] if "unstable_directions" in row else None,
        }
        for row in rows
    ]
    table.sort(
        key=lambda row: (
            row["branch"] != "symmetric",
            len(row["branch"]),
            row["branch"],
            row["target"],
        )
    )
    extra = (*FROM_PREFACTOR, "reliable") if any("prefactor" in row for row in rows) else ()
    run.group.on_root(lambda: write_csv(run.folder / "branches.csv", (*COLUMNS, *extra), table))


def summarise(
    run: Run, rows: list[dict[str, Any]], critical: list[dict[str, Any]]
) -> dict[str, Any]:
    write_table(run, rows)
    names = _names(rows)
    coarse = sorted(
        {row["target"] for row in rows if (row["spectral_tail"] or 0) > UNRESOLVED_TAIL}
    )
    if coarse:
        run.warn(
            f"the grid is too coarse at the targets {', '.join(f'{a:g}' for a in coarse)}; "
            "raise --n"
        )
    points = sorted(
        (point | {"branch": names[point["branch"]]} for point in critical),
        key=lambda p: p["target"],
    )
    return {
        "critical_targets": [point["target"] for point in points if point["branch"] == "symmetric"],
        "critical_points": points,
        "points": len(rows),
        "branches": len({row["branch"] for row in rows}),
        "converged": bool(rows) and all(row["converged"] for row in rows),
    }
