"""The determinant and its errors, against whole matrices of the fluctuations on a tiny grid."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import coarse_on_purpose
from models import policy_for

import hpcinst
from hpcinst.adapt.descent import Attempt
from hpcinst.probability.laplace.determinant import DeterminantWork, determinant
from hpcinst.probability.laplace.meshes import Meshes
from hpcinst.solver.stability import Eigensolver
from hpcinst.studies.common.saved import instanton_of

pytestmark = coarse_on_purpose


def log_determinant(model, point):
    """Of Id - A, from a product with every unit vector. No probe adds scatter to it."""
    operator = Eigensolver(model, point, 1).operator
    shapes = [sector.shape for sector in operator.sectors]
    sizes, total = [math.prod(shape) for shape in shapes], 0.0
    columns = [
        operator.multiply([[np.eye(1, math.prod(s), index).reshape(s) for s in shapes]])[0]
        for index in range(max(sizes))
    ]
    for sector, (size, normals) in enumerate(zip(sizes, operator.excluded, strict=True)):
        matrix = np.array([column[sector].ravel() for column in columns[:size]])
        across = np.eye(size) - sum(np.outer(n, n) / np.vdot(n, n) for n in normals)
        total += np.linalg.slogdet(np.eye(size) - across @ matrix @ across)[1]
    return total


@pytest.fixture(scope="module", params=["heun", "rk4"])
def case(request, tmp_path_factory):
    """A model, its instanton, and the determinant that a user gets."""
    settings = {"scheme": request.param, "n": 4, "nt": 8, "target": -8, "tol": 1e-8}
    out = tmp_path_factory.mktemp("solve")
    result = hpcinst.solve(observable="strain", out=out, picture=False, **settings)
    model, instanton = policy_for(**settings).model, instanton_of(result)
    return model, instanton, determinant(model, instanton, 0.01, DeterminantWork())


def test_the_probes_error_covers_the_whole_matrix(case):
    model, instanton, found = case
    exact = log_determinant(model, instanton.on(model, instanton.fixed.at(*found.grid), Attempt()))
    assert abs(found.log_determinant - exact) / 2 <= 3 * found.relative_error < abs(exact) / 2


def test_the_error_in_time_covers_the_change_with_more_steps(case):
    model, instanton, found = case
    meshes, steps = Meshes.of(model, instanton), found.grid[1]
    own, finest = (
        -log_determinant(model, instanton.on(model, meshes.at(0, factor * steps), Attempt())) / 2
        for factor in (1, 4)
    )
    assert found.time_error / 4 < abs(own - finest) <= found.time_error


def test_a_lean_grid_leaves_no_bias(tmp_path, monkeypatch):
    """The probes of a poor one must make up for all that it lacks."""
    settings = {"scheme": "rk4", "n": 7, "nt": 3, "target": -12, "ladder": False, "restarts": 0}
    result = hpcinst.solve(observable="strain", out=tmp_path, picture=False, **settings)
    model, instanton = policy_for(**settings).model, instanton_of(result)
    monkeypatch.setattr(Meshes, "has_lean_grid", True)
    monkeypatch.setattr(Meshes, "_lean", lambda _, mesh: replace(mesh, forced=9))
    record = DeterminantWork()
    found = determinant(model, instanton, 0.05, record)
    exact = log_determinant(model, instanton.on(model, instanton.fixed.finest, Attempt()))
    assert record.lean
    assert abs(found.log_determinant - exact) / 2 <= found.relative_error < abs(exact) / 4
