"""The prefactor's error from its grid and its steps, against the prefactor on finer ones."""

import math

import pytest
from helpers import coarse_on_purpose

import hpcinst
from hpcinst.errors import NumericalError
from hpcinst.solver.instanton import Instanton

pytestmark = [coarse_on_purpose, pytest.mark.xdist_group("prefactor errors")]
TUBE = {"observable": "vorticity", "target": 30, "branch": "symmetric", "picture": False}
WEAK = {"target": 1, "n": 7, "nt": 8}


def prefactor(**settings):
    return hpcinst.prefactor(hpcinst.solve(**TUBE | settings), noise=0.01, accuracy=0.1)


def distance(one, other):
    return abs(math.log(one.prefactor / other.prefactor))


@pytest.fixture(scope="module")
def narrow():
    with pytest.warns(UserWarning, match="error of the prefactor is up to.*--max-error"):
        return prefactor(n=10, nt=8)


@pytest.fixture(scope="module")
def wide():
    return prefactor(n=16, nt=8)


def test_the_error_of_the_grid_covers_a_wider_one(narrow, wide):
    off = distance(narrow, wide)
    assert narrow.prefactor_error < off < narrow.determinant["space_error"]
    assert wide.determinant["space_error"] < narrow.determinant["space_error"] / 2


def test_the_error_of_the_steps_covers_shorter_ones(narrow):
    off = distance(narrow, prefactor(n=10, nt=32))
    assert narrow.prefactor_error < off < narrow.determinant["time_error"] < 4 * off
    assert off < math.log1p(narrow.prefactor_total_error)


def test_a_level_that_is_too_coarse_is_mended_up_to_the_grid_that_was_asked(
    narrow, wide, monkeypatch
):
    monkeypatch.setattr(
        "hpcinst.probability.laplace.meshes.coarsest_good_mesh",
        lambda model, instanton: instanton.fixed.at(10, 6),
    )
    found = prefactor(n=16, nt=8)
    allowed = math.hypot(found.prefactor_error, wide.prefactor_error)
    assert distance(found, wide) < allowed < distance(narrow, wide)


def test_an_unknown_error_is_named(monkeypatch):
    assert 0 < prefactor(**WEAK, ladder=False).prefactor_total_error < 0.1

    def only_narrow(instanton, model, point, mesh, attempt, real=Instanton.moved):
        if mesh.n > WEAK["n"]:
            raise NumericalError("it does not converge")
        return real(instanton, model, point, mesh, attempt)

    monkeypatch.setattr(Instanton, "moved", only_narrow)
    with pytest.warns(UserWarning, match="prefactor.*no estimate, as a wider grid"):
        found = prefactor(**WEAK)
    assert found.prefactor_total_error is None and found.prefactor > 0
