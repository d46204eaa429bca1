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
    problem = {"observable": "strain", "nt": 2, "duration": 0.2, **tiny}
    solved = hpcinst.solve(target=1, restarts=1, initial="taylor-green", save_times=[-0.1], **problem)
    refined = hpcinst.solve(target=1, start=solved, branch="symmetric", **problem | {"nt": 3})
    sweep = hpcinst.sweep(targets=[1, 2], **problem)
    answers[device] = [
        solved.action,
        float(abs(solved.vorticity).max()),
        hpcinst.stability(refined, eigenvalues=2, device=device).largest_eigenvalue,
        hpcinst.prefactor(refined, noise=1, accuracy=0.5, device=device).prefactor,
        sweep.branch_table[-1]["action"],
        hpcinst.dns(noise=1, nt=3, duration=0.2, samples=2, **tiny).energy,
    ]
answers["launches"] = sorted(getattr(getattr(cupy, "_state", None), "launches", []))
print(json.dumps(answers))
