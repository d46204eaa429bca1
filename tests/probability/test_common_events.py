"""Probabilities where S / eps is small, and the asymptotic formula diverges."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import hpcinst
from hpcinst.probability.importance import weights
from hpcinst.probability.laplace.formulas import probabilities
from hpcinst.studies.common.prefactors import determinant_of, prefactor_entries

pytestmark = pytest.mark.filterwarnings("ignore:the (grid|time steps|bias|error)", "ignore:S / eps")
TINY = {"n": 7, "nt": 4, "ladder": False, "picture": False, "restarts": 0}
TARGET = -1e-7


@pytest.fixture(scope="module")
def weak():
    return hpcinst.prefactor(hpcinst.solve(observable="strain", target=TARGET, **TINY), noise=1)


def test_the_prefactor_gives_the_gaussian_tail_and_leaves_rare_events_alone(weak):
    def tails(exponents):
        found = probabilities(
            weak.action, weak.slope, determinant_of(weak), weak.action / exponents
        )
        return np.array(found.tails)

    assert weak.tail_probability == pytest.approx(0.5, rel=1e-5) and "not rare" in weak.caveats[0]
    common, rare = np.array([1e-12, 1e-3, 0.5, 2.5]), np.array([3.0, 5.0, 100.0])
    assert tails(common) == pytest.approx(scipy.stats.norm.sf(np.sqrt(2 * common)), rel=1e-6)
    assert tails(rare) == pytest.approx(np.exp(-rare) / np.sqrt(4 * np.pi * rare), rel=1e-6)
    steps = np.diff(np.log(tails(np.linspace(2, 4, 401))))
    assert steps.max() < 0 and steps.min() > -0.01


@pytest.mark.parametrize("exponent", [0.1, 4.0])
def test_a_large_determinant_gives_a_caveat_and_no_more_than_1(weak, exponent):
    stored = replace(determinant_of(weak), log_determinant=-20.0)
    each = probabilities(weak.action, weak.slope, stored, [weak.action / exponent])
    found = prefactor_entries(weak, stored, each)
    assert found["tail_probability"] == 1 and "not rare" in found["caveats"][0]


def test_a_valley_gives_the_chi_squared_tail():
    own = hpcinst.Observable(lambda g: np.sum((g - g.T) ** 2) / 2, lambda g: 2 * (g - g.T))
    result = hpcinst.solve(observable=own, target=1e-6, **TINY)
    exponents = np.array([0.05, 2.0])
    result = hpcinst.prefactor(result, noise=result.action / exponents, observable=own)
    assert result.tail_probability == pytest.approx(scipy.stats.chi2.sf(2 * exponents, 3), rel=5e-3)


def test_a_sweep_and_the_figure_follow():
    sweep = hpcinst.sweep(observable="strain", targets=[1e-3], noise=1, **TINY)
    (row,) = sweep.branch_table
    exact = scipy.stats.norm.sf(np.sqrt(2 * row["action"]))
    assert row["tail_probability"] == pytest.approx(exact, rel=1e-3) and not row["reliable"]
    (figure,) = hpcinst.plot(sweep.folder / row["folder"], only="tail", save=False).values()
    (line,) = figure.axes[0].lines
    assert line.get_ydata().max() < 0.5 and "not rare" in line.get_label()


@pytest.mark.parametrize("deviations", [1e-6, 0.1, 1.5])
def test_samples_give_the_gaussian_tail_and_density(weak, deviations):
    found = hpcinst.sample(weak, noise=2 * weak.action / deviations**2, samples=100)
    tail = scipy.stats.norm.sf(deviations)
    density = scipy.stats.norm.pdf(TARGET, 0, -TARGET / deviations)
    assert not found.sampled_caveats and found.sampled_simulations == 100
    for value, interval, exact in (
        (found.sampled_tail_probability, found.sampled_tail_interval, tail),
        (found.sampled_density, found.sampled_density_interval, density),
    ):
        assert abs(value - exact) < 0.8 * np.ptp(interval) < 0.1 * exact
    assert found.sampled_over_prefactor == pytest.approx(
        found.sampled_tail_probability / tail, rel=1e-5
    )


def test_the_samples_of_an_earlier_version_are_taken_again(tmp_path, monkeypatch):
    result = hpcinst.solve(observable="strain", target=0.03, out=tmp_path, **TINY)
    with monkeypatch.context() as earlier, pytest.warns(UserWarning, match="cannot be trusted"):
        earlier.setattr("hpcinst.probability.importance.sampling.bin_width", lambda exponent: 1.0)
        hpcinst.sample(result, noise=1, samples=5)
    with pytest.raises(hpcinst.InputError, match="run the command that made them again"):
        hpcinst.merge([result], tmp_path / "merged")
    with pytest.warns(UserWarning, match="an earlier version took the samples"):
        found = hpcinst.sample(result, noise=1, samples=30)
    exact = scipy.stats.norm.sf(np.sqrt(2 * result.action))
    assert found.sampled_tail_probability == pytest.approx(exact, rel=0.02)
    assert len(list(tmp_path.glob("earlier/1/sample-state*"))) == 1


def test_scatter_carries_no_probability_beyond_1():
    found = weights.mean_of(np.linspace(0.6, 1.42, 200), most=1.0)
    assert found.interval[0] < found.value == found.interval[1] == 1


def test_a_stationary_event_can_be_sampled():
    flow = {"observable": "vorticity", "spectrum": [0, 1, 1], "duration": np.inf}
    solved = hpcinst.solve(target=1e-3, max_error=1e-3, restarts=0, picture=False, **flow)
    found = hpcinst.sample(solved, noise=solved.action / 8, samples=150)
    low, high = found.sampled_tail_interval
    assert low < scipy.stats.norm.sf(4) < high < 2 * low
