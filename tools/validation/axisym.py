"""Checks and benchmarks of the axisymmetric solver: python tools/validation/axisym.py [PART...]

wide       the free-space linear limits and the wide-box actions, at r_max = z_max = 2 pi
cylinder   the same events in the paper's cylinder, r_max = z_max = pi, with the same cells
helmholtz  the direct solve against multigrid at 256 x 256
"""

import sys
import timeit

import numpy as np

import hpcinst
from hpcinst.axisym.helmholtz import DirectSolver
from hpcinst.axisym.mesh import EVEN, ODD, Cells
from hpcinst.axisym.multigrid import MultigridSolver

# observable, target, action, allowed error; see docs/validation.md
REFERENCES = [
    ("strain", 1e-3, 1e-6 / (2 * 0.098211), 0.01),
    ("vorticity", 1e-3, 1e-6 / (2 * 0.491056), 0.01),
    ("strain", -25, 1833, 0.02),
    ("strain", 25, 6861, 0.02),
    ("vorticity", 60, 2706, 0.02),
]


def actions(size: float, cells: int) -> int:
    failures = 0
    for observable, target, reference, allowed in REFERENCES:
        result = hpcinst.axisymmetric(
            observable=observable, target=target, nr=cells, nz=cells, nt=128, r_max=size,
            z_max=size, tol=1e-3,
        )  # fmt: skip
        coarse, fine = (rung["action"] for rung in result.ladder[-2:])
        limit = fine + (fine - coarse) / 3
        errors = [action / reference - 1 for action in (fine, limit)]
        failures += not (result.converged and abs(errors[0]) <= allowed)
        print(
            f"{observable} {target:g}: {fine:.5g} ({errors[0]:+.2%}), "
            f"extrapolated {limit:.5g} ({errors[1]:+.2%})",
            flush=True,
        )
    return failures


def helmholtz() -> None:
    mesh = Cells(256, 256, np.pi, np.pi)
    source = np.outer(mesh.r * np.exp(-(mesh.r**2)), np.sin(mesh.z))
    for name, a, b, parity in (("diffusion", 1.0, 1e-3, EVEN), ("streamfunction", 0.0, 1.0, ODD)):
        case = a, b, source, parity
        direct, multigrid = (
            min(
                timeit.repeat(
                    "solve(*case)", number=1, repeat=9, globals={"solve": s, "case": case}
                )
            )
            for s in (DirectSolver(mesh), MultigridSolver(mesh))
        )
        print(
            f"{name}: direct {1e3 * direct:.2f} ms, multigrid {multigrid / direct:.1f} times that"
        )


def main() -> int:
    parts, failures = sys.argv[1:] or ["helmholtz", "wide", "cylinder"], 0
    if "helmholtz" in parts:
        helmholtz()
    if "wide" in parts:
        print("r_max = z_max = 2 pi, 256 x 256 x 128")
        failures = actions(2 * np.pi, 256)
    if "cylinder" in parts:
        print("r_max = z_max = pi, 128 x 128 x 128")
        actions(np.pi, 128)
    return failures


if __name__ == "__main__":
    sys.exit(main())
