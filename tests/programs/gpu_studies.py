"""Runs every study on the GPU and on the CPU. Prints their answers, and the kernels that ran."""

import json
import sys
import warnings

import cupy

import hpcinst

warnings.simplefilter("ignore")
precision, answers = sys.argv[1], {}
for device in ("gpu", "cpu"):
    tiny = {"n": 4, "device": device, "precision": precision}
    problem = {"observable": "strain", "nt": 1, "duration": 0.2, "tol": 1e-2, **tiny}
    solved = hpcinst.solve(target=1, restarts=0, initial="taylor-green", save_times=[0], **problem)
    refined = hpcinst.solve(target=1, start=solved, branch="symmetric", **problem | {"nt": 2})
    answers[device] = [
        solved.action,
        float(abs(solved.vorticity).max()),
        refined.action,
        hpcinst.dns(noise=1, nt=3, duration=0.2, samples=2, **tiny).energy,
    ]
    if precision == "double":  # These need more digits.
        sweep = hpcinst.sweep(targets=[1, 2], **problem)
        point = sweep.folder / sweep.branch_table[-1]["folder"]
        answers[device] += [
            hpcinst.stability(point, eigenvalues=2, device=device).largest_eigenvalue,
            hpcinst.prefactor(point, noise=1, accuracy=0.5, device=device).prefactor,
            hpcinst.sample(point, noise=1, samples=3, device=device).sampled_tail_probability,
        ]
answers["launches"] = sorted(getattr(getattr(cupy, "_state", None), "launches", []))
print(json.dumps(answers))
