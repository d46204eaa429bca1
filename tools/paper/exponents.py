"""Solves the lowest and the symmetric branch far out, and tabulates d ln S / d ln |a|.

    python tools/paper/exponents.py [--out FOLDER] [--only NAME...] [--report]

Each point starts from the one before, and the lowest branch makes its random starts at each. It
goes on where it stopped, and `--report` only writes the table of what is there. An exponent is
that between two neighbouring targets, with the error that their actions allow it.
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import hpcinst
from hpcinst.storage.files import write_csv


class Curve(NamedTuple):
    observable: str
    branch: str
    targets: tuple[int, ...]
    error: float
    box: float = 2 * math.pi


WIDE = 3 * math.pi
# Far out, each start and each rival takes minutes. These get so few starts, and an error of 1%.
FEW_STARTS = {
    "sheet": {150: 3},
    "tilted-sheet": {-210: 3, -300: 0},
    "broken-tube": {500: 3, 1000: 0},
    "wide-sheet": {64: 3},
    "wide-tilted-sheet": {-100: 3},
    "wide-broken-tube": {250: 3},
}
CURVES = {
    "rings": Curve("strain", "symmetric", (-25, -50, -100, -150, -210, -300), 3e-3),
    "opening-rings": Curve("strain", "symmetric", (25, 40, 64, 100, 150), 3e-3),
    "tube": Curve("vorticity", "symmetric", (125, 250, 500, 1000), 3e-3),
    "sheet": Curve("strain", "lowest", (25, 40, 64, 100, 150), 5e-3),
    "tilted-sheet": Curve("strain", "lowest", (-25, -50, -100, -150, -210, -300), 5e-3),
    "broken-tube": Curve("vorticity", "lowest", (125, 250, 500, 1000), 5e-3),
    "wide-sheet": Curve("strain", "lowest", (25, 64), 5e-3, WIDE),
    "wide-tilted-sheet": Curve("strain", "lowest", (-25, -50, -100), 5e-3, WIDE),
    "wide-broken-tube": Curve("vorticity", "lowest", (125, 250), 5e-3, WIDE),
}
COLUMNS = (
    "observable", "branch", "box", "target", "action", "action_error", "exponent",
    "exponent_error", "starts", "all_starts", "next_minimum", "n", "nt", "warnings",
)  # fmt: skip


def follow(name: str, out: Path) -> None:
    curve, last = CURVES[name], None
    case: dict[str, Any] = {"observable": curve.observable, "branch": curve.branch}
    case |= {"box": curve.box, "max_error": curve.error, "picture": False, "threads": 1}
    for target in curve.targets:
        if target in FEW_STARTS.get(name, {}):
            case |= {"restarts": FEW_STARTS[name][target], "max_error": 1e-2}
        with warnings.catch_warnings(action="ignore"):  # The table has them.
            last = hpcinst.solve(**case, target=target, start=last, out=out / name / str(target))
        print(f"{name} {target}: {last.minima}", flush=True)


def rows_of(name: str, out: Path) -> list[dict[str, Any]]:
    curve, rows, inner = CURVES[name], [], None
    for target in curve.targets:
        folder = out / name / str(target)
        if not (folder / "summary.json").exists() or not (result := hpcinst.load(folder)).converged:
            continue
        best, *others = result.minima
        row = curve._asdict() | {
            "box": f"{curve.box:.4f}",
            "target": target,
            "action": f"{result.action:.6g}",
            "action_error": f"{result.action_error:.3g}",
            "starts": best["starts"],
            "all_starts": result.dropped_starts + sum(each["starts"] for each in result.minima),
            "next_minimum": f"{others[0]['action']:.5g}" if others else None,
            "n": result.mesh["n"][-1],
            "nt": len(result.mesh["n"]),
            "warnings": "; ".join(text.partition(":")[0] for text in result.warnings),
        }
        if inner:
            span = math.log(target / inner.settings["target"][0])
            row["exponent"] = f"{math.log(result.action / inner.action) / span:.3f}"
            shares = sum(each.action_error / each.action for each in (inner, result))
            row["exponent_error"] = f"{shares / span:.3f}"
        rows.append(row)
        inner = result
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/exponents"))
    parser.add_argument("--only", nargs="+", choices=list(CURVES), default=list(CURVES))
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    for name in () if options.report else options.only:
        follow(name, options.out)
    rows = [row for name in CURVES for row in rows_of(name, options.out)]
    write_csv(options.out / "exponents.csv", COLUMNS, rows)
    print((options.out / "exponents.csv").read_text())


if __name__ == "__main__":
    main()
