"""The table of a sweep, and its summary."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hpcinst.runs.run import Run
from hpcinst.solver.results import UNRESOLVED_TAIL
from hpcinst.storage.files import write_csv

_FROM_SOLVE = (
    "action", "slope", "symmetry", "converged", "action_error", "space_error", "time_error",
    "spectral_tail", "warnings",
)  # fmt: skip
FROM_PREFACTOR = ("noise", "prefactor", "prefactor_error", "tail_probability", "density")
_WITH_PREFACTORS = (*FROM_PREFACTOR, "reliable", "prefactor_total_error")
_COLUMNS = (
    "branch", "target", "action", "slope", "exponent", "stable", "largest_eigenvalue",
    "unstable_directions", "symmetry", "converged", "space_error", "time_error",
    "tracking_gradients", "folder", "action_error",
)  # fmt: skip


@dataclass
class Row:
    branch: str
    target: float
    folder: str
    tol: float
    serial: int = -1
    tracked_action: float = 0.0
    tracking_gradients: int | None = None
    largest_eigenvalue: float | None = None
    unstable_directions: int | None = None
    action: float = 0.0
    slope: float = 0.0
    symmetry: str = ""
    converged: bool = False
    action_error: float | None = None
    space_error: float | None = None
    time_error: float | None = None
    spectral_tail: float | None = None
    warnings: list[str] = field(default_factory=list)
    probabilities: dict[str, float] = field(default_factory=dict)

    def solved(self, summary: Mapping[str, Any]) -> "Row":
        return replace(self, **{key: summary[key] for key in _FROM_SOLVE if key in summary})


@dataclass
class Critical:
    branch: str
    target: float
    symmetry: str


def _names(rows: list[Row]) -> dict[str, str]:
    """Broken branches are numbered in the order of their first target."""
    first = sorted(rows, key=lambda row: (abs(row.target), row.target, row.action))
    broken = dict.fromkeys(row.branch for row in first if row.branch.startswith("broken"))
    numbered = {branch: f"broken-{index + 1}" for index, branch in enumerate(broken)}
    return {row.branch: row.branch for row in rows} | numbered


def write_table(run: Run, rows: list[Row]) -> None:
    names = _names(rows)
    rows = [replace(row, branch=names[row.branch]) for row in rows]
    rows.sort(key=lambda r: (r.branch != "symmetric", len(r.branch), r.branch, r.target))
    table = [
        asdict(row)
        | row.probabilities
        | {
            "exponent": row.slope * row.target / row.action if row.action else None,
            "stable": None if row.unstable_directions is None else not row.unstable_directions,
        }
        for row in rows
    ]
    extra = _WITH_PREFACTORS if any(row.probabilities for row in rows) else ()
    run.group.on_root(lambda: write_csv(run.folder / "branches.csv", (*_COLUMNS, *extra), table))


def summarise(
    run: Run, rows: list[Row], critical: list[Critical], whole: bool = True
) -> dict[str, Any]:
    write_table(run, rows)

    def targets(chosen: list[Row]) -> str:
        return ", ".join(f"{a:g}" for a in sorted({row.target for row in chosen}))

    warnings = []
    if coarse := [
        row for row in rows if (row.spectral_tail or 0) > UNRESOLVED_TAIL and run.settings.n
    ]:
        warnings.append(f"the grid is too coarse at the targets {targets(coarse)}; raise --n")
    if doubtful := [row for row in rows if any("error" in text for text in row.warnings)]:
        example = ", and ".join(text for text in doubtful[-1].warnings if "error" in text)
        warnings.append(
            f"the error is large or unknown at the targets {targets(doubtful)}; "
            f"at {doubtful[-1].target:g}, {example}"
        )
    names = _names(rows)
    points = [replace(p, branch=names[p.branch]) for p in sorted(critical, key=lambda p: p.target)]
    return {
        "critical_targets": [point.target for point in points if point.branch == "symmetric"],
        "critical_points": list(map(asdict, points)),
        "points": len(rows),
        "branches": len({row.branch for row in rows}),
        "converged": whole and bool(rows) and all(row.converged for row in rows),
        "warnings": warnings,
    }
