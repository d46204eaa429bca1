"""What each setting was in files that lack it. These values never follow today's defaults."""

import math
from collections.abc import Mapping
from typing import Any

from hpcinst.storage.settings import names_for

WITHOUT: dict[str, Any] = {
    "observable": [], "target": [], "multiplier": [], "targets": [], "branch": "lowest",
    "radius": None, "duration": 1.0, "viscosity": 1.0, "correlation_length": 1.0, "spectrum": None,
    "initial": "rest", "initial_time": None, "initial_axes": None, "initial_end_points": None,
    "n": 64, "nt": 128, "stretch": 3.0, "nr": 256, "nz": 256, "r_max": math.pi, "z_max": math.pi,
    "helmholtz": "direct", "tol": 1e-4, "method": "sqp", "preset": None, "ladder": True,
    "start": None, "restarts": 2, "seed": 0, "history": 30, "max_iterations": 500,
    "save_times": [], "eigenvalues": 12, "noise": [], "accuracy": 0.05, "samples": 1,
    "first_sample": 0, "event_vorticity": 60.0, "event_strain": -25.0, "out": None,
    "device": "auto", "precision": "double", "memory": None, "checkpoints": "auto",
    "decomposition": "auto", "exchange": "auto", "threads": None, "group_size": None,
    "max_walltime": None, "save_interval": 60.0, "seconds": 6.0, "dry_run": False, "ranks": None,
    "picture": True, "quiet": False, "scheme": "heun", "max_error": None, "symmetry": True,
    "size": None, "box": 2 * math.pi, "rotation": 0.0, "equation": "navier-stokes",
    "diffusivity": None, "mean_gradient": None, "buoyancy": None, "resistivity": None,
    "guide_field": None, "overlap": True, "wire": "double", "only": None, "movie": False,
    "renderer": "numpy",
}  # fmt: skip
_WITHOUT_IN: dict[str, dict[str, Any]] = {
    "sweep": {"n": 48, "nt": 64, "restarts": 0},
    "axisym": {"nt": 1024},
    "dns": {"n": 32, "nt": 0},
}


def completed(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Saved settings, with those that their release did not have."""
    without = WITHOUT | _WITHOUT_IN.get(saved["command"], {})
    return {name: without[name] for name in names_for(saved["command"])} | dict(saved)
