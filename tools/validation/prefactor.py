"""Whether `prefactor_total_error` covers the distance to the prefactor on a much finer mesh.

    python tools/validation/prefactor.py [--out FOLDER] [EVENT...]

The method was built on strain and vorticity with the default settings, and on none of these events.
The reference has other probes, and is not extrapolated. The script goes on where it stopped, and
exits with 1 if an error bar fails.
"""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import hpcinst

EVENTS: dict[str, dict[str, Any]] = {
    "jet": {"observable": "increment", "target": -18},
    "circulation": {"observable": "circulation", "target": 15},
    "viscous": {"observable": "strain", "target": -30, "viscosity": 2, "duration": 0.7},
    "rotating": {"observable": "vorticity", "target": 35, "rotation": 3},
    "scalar": {"equation": "boussinesq", "observable": "scalar-gradient", "target": 2},
    "current": {"equation": "mhd", "observable": "current", "target": 1.5},
}
MESHES: dict[str, dict[str, Any]] = {
    "chosen": {"max_error": 1e-3},
    "16x16": {"n": 16, "nt": 16},
    "24x12-rk4": {"n": 24, "nt": 12, "scheme": "rk4"},
}
REFERENCE = {"n": 34, "nt": 32, "scheme": "rk4"}


def prefactor(folder: Path, settings: dict[str, Any], **more: Any) -> hpcinst.Result:
    solved = hpcinst.solve(**settings, branch="symmetric", out=folder, picture=False, threads=1)
    # At so small a noise, every mode is Gaussian.
    return hpcinst.prefactor(solved, noise=1e-4 * solved.action, threads=1, **more)


def holds(out: Path, event: str) -> bool:
    fine = prefactor(out / event / "reference", EVENTS[event] | REFERENCE, accuracy=0.04, seed=1)
    print(
        f"{event}: C = {fine.prefactor:.4g} +- {fine.prefactor_error:.1%}, "
        f"and {fine.prefactor_total_error:.1%} in all",
        flush=True,
    )
    verdicts = []
    for name, mesh in MESHES.items():
        try:
            found = prefactor(out / event / name, EVENTS[event] | mesh)
        except hpcinst.InputError as error:  # A coarse grid can turn a minimum into a saddle.
            print(f"  {name}: {error}")
            continue
        off, total = math.log(found.prefactor / fine.prefactor), found.prefactor_total_error
        if total is None:
            print(f"  {name}: {math.expm1(off):+.1%}, and it says that it has no estimate")
            continue
        verdicts.append(abs(off) < math.hypot(math.log1p(total), fine.prefactor_error))
        print(
            f"  {name}: {math.expm1(off):+.1%}, within {total:.1%}: {verdicts[-1]}; "
            f"taken on {found.determinant['grid']}",
            flush=True,
        )
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("events", nargs="*", default=list(EVENTS), metavar="EVENT")
    parser.add_argument("--out", type=Path, default=Path("runs/prefactors"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    sys.exit(not min([holds(arguments.out, event) for event in arguments.events]))
