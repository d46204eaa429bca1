"""Prefactors, against closed forms, dense determinants and each other."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
from helpers import coarse_on_purpose, make_problem, minimise

import hpcinst

pytestmark = coarse_on_purpose
SWEEP = {"observable": "strain", "n": 10, "nt": 8}


@pytest.mark.xdist_group("sweep")
@pytest.mark.filterwarnings("ignore:at noise")
def test_the_valley_of_a_broken_branch_tends_to_its_gaussian_copies(small_sweep, tmp_path):
    """At a small noise only the valley's floor counts, and the two treatments must agree."""
    row = min((r for r in small_sweep.branch_table if r["target"] == 16), key=lambda r: r["action"])
    point = hpcinst.load(small_sweep.folder / row["folder"])
    point.save(tmp_path / "valley")
    point.save(tmp_path / "copies")
    integrated = hpcinst.prefactor(tmp_path / "valley", noise=0.01)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hpcinst.probability.laplace.determinant.orbit_of", lambda *arguments: None)
        gaussian = hpcinst.prefactor(tmp_path / "copies", noise=0.01)
    assert gaussian.determinant["copies"] > 1
    assert integrated.prefactor == pytest.approx(gaussian.prefactor, rel=integrated.prefactor_error)
    sections = integrated.determinant["valley"]["sections"]
    for one, mirrored in zip(sections[1:3], sections[:3:-1], strict=True):
        assert one["softest_gaussian_mode"] == pytest.approx(
            mirrored["softest_gaussian_mode"], abs=3e-3
        )


@pytest.mark.filterwarnings("ignore:at noise")
def test_a_sheet_that_sheds_its_tilt_is_turned_by_its_strain(monkeypatch):
    for name, value in (("_along", []), ("_roughness", 0.0)):
        monkeypatch.setattr(
            f"hpcinst.probability.laplace.determinant.{name}", lambda *_, v=value: v
        )
    case = {"observable": "strain", "n": 14, "nt": 8, "ladder": False, "restarts": 0, "tol": 1e-3}
    sheet = hpcinst.prefactor(hpcinst.solve(target=17, **case), noise=250, accuracy=1)
    assert sheet.determinant["symmetry"] == "Ci"
    # Turning a control is nearly an isometry, so the pieces are about equally long.
    lengths = sheet.determinant["valley"]["lengths"]
    assert min(lengths) > 0.8 * max(lengths)


def test_the_gaussian_tail_in_the_linear_limit():
    result = hpcinst.solve(observable="vorticity", target=1e-3, n=10, nt=8, branch="symmetric")
    noises = [result.action / 200, result.action / 400]
    result = hpcinst.prefactor(result, noise=noises)
    for index, noise in enumerate(noises):
        deviation = 1e-3 * np.sqrt(noise / (2 * result.action))
        density = np.exp(-result.action / noise) / (deviation * np.sqrt(2 * np.pi))
        assert result.density[index] / density == pytest.approx(1, rel=1e-4)
        # The asymptotic tail is off by eps / 2S.
        tail = scipy.special.ndtr(-1e-3 / deviation) * (1 + noise / (2 * result.action))
        assert result.tail_probability[index] / tail == pytest.approx(1, rel=1e-4)


def test_the_determinant_against_the_dense_one():
    case = {"n": 4, "nt": 6, "duration": 0.3}
    problem, pair = (make_problem(varied=varied, **case) for varied in (False, True))
    state = minimise(problem, -4)
    units = np.eye(state.x.size)
    hessian = [pair.hessian_product(state.x, state.slope, u.reshape(state.x.shape)) for u in units]
    off = units - np.outer(state.x, state.x) / np.sum(state.x**2)
    logarithm = np.linalg.slogdet(units - off @ np.reshape(hessian, units.shape) @ off)[1]
    expected = np.exp(-logarithm / 2) / np.sqrt(2 * state.action)

    solved = hpcinst.solve(observable="strain", target=-4, tol=1e-8, **case)
    result = hpcinst.prefactor(solved, noise=1, accuracy=0.01)
    assert abs(result.prefactor / expected - 1) < result.prefactor_error + 1e-7 < 0.012
    assert abs(logarithm) > 3 * result.prefactor_error


def test_a_stored_determinant_serves_another_noise_and_its_limits_are_stated(monkeypatch):
    sweep = hpcinst.sweep(targets=[-3], noise=1, **SWEEP)
    (row,) = sweep.branch_table
    monkeypatch.setattr("hpcinst.studies.prefactor.determinant", None)
    with pytest.warns(UserWarning, match="not rare"):
        again = hpcinst.prefactor(sweep.folder / row["folder"], noise=1000)
    assert again.prefactor == row["prefactor"]
    gaussian = scipy.stats.norm.sf(np.sqrt(2 * row["action"] / 1000))
    tail = np.sqrt(2 * row["action"]) * row["prefactor"] * gaussian
    assert np.ravel(again.tail_probability) == pytest.approx([tail], rel=1e-9)
    assert row["reliable"]


@pytest.mark.filterwarnings("ignore:at noise")
def test_the_same_event_along_another_axis_is_as_likely():
    case = {"target": 16, "n": 10, "nt": 8}
    along_z, along_x = (
        hpcinst.prefactor(hpcinst.solve(observable=name, **case), noise=100, accuracy=0.03)
        for name in ("strain", "gradient-xx")
    )
    assert along_x.action == pytest.approx(along_z.action, rel=1e-6)
    assert along_x.determinant["axes"] == [[1, 0, 0]]
    allowed = np.hypot(along_x.prefactor_error, along_z.prefactor_error)
    assert along_x.prefactor == pytest.approx(along_z.prefactor, rel=allowed) and allowed < 0.1


def test_an_observable_with_no_axis_is_summed_over_all_orientations():
    """In the linear limit the vorticity is an isotropic Gaussian, so |w|^2 is chi-squared."""

    def vorticity(g):
        return g - g.T

    own = hpcinst.Observable(lambda g: np.sum(vorticity(g) ** 2) / 2, lambda g: 2 * vorticity(g))
    case = {"n": 7, "nt": 4, "ladder": False, "restarts": 0}
    result = hpcinst.solve(observable=own, target=1e-4, **case)
    result = hpcinst.prefactor(result, noise=result.action / 300, observable=own)
    assert result.tail_probability == pytest.approx(scipy.stats.chi2.sf(600, 3), rel=5e-3)
    assert not result.caveats


@pytest.mark.filterwarnings("ignore:the error of")
def test_a_sweep_looks_at_its_other_branches_and_counts_no_saddle():
    sweep = hpcinst.sweep(
        observable="strain", targets=[16], n=7, nt=6, ladder=False, noise=1000, accuracy=0.5
    )
    rows = sorted(sweep.branch_table, key=lambda row: row["action"])
    rivals = hpcinst.load(sweep.folder / rows[0]["folder"]).determinant["rivals"]
    assert [rival["action"] for rival in rivals] == [row["action"] for row in rows[1:]] != []
    assert not any(rival["determinant"] or rival["failure"] for rival in rivals)
    assert rows[0]["share_of_this_minimum"] == 1 and not rows[0]["reliable"]
