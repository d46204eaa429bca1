"""The square of a weak strain has a minimum for each sign, and the law of chi-squared."""

import numpy as np
import pytest
import scipy.stats

import hpcinst

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ENTRY = np.diag([0.0, 0.0, 1.0])
SQUARE = hpcinst.Observable(lambda g: g[2, 2] ** 2, lambda g: 2 * g[2, 2] * ENTRY)
GIVEN = {"observable": SQUARE, "spectrum": [0, 1, 1], "picture": False}
EXACT = scipy.stats.chi2.sf(30, 1)


def test_both_signs_count_on_a_chosen_mesh():
    solved = hpcinst.solve(target=1e-8, max_error=1e-2, **GIVEN)
    given = {"noise": solved.action / 15, "observable": SQUARE}
    sampled = hpcinst.sample(solved, samples=150, **given).sampled_tail_probability
    result = hpcinst.prefactor(solved, accuracy=0.3, **given)
    assert result.tail_probability == pytest.approx(EXACT, rel=0.1)
    assert sampled == pytest.approx(EXACT, rel=0.3)
    assert result.sampled_over_prefactor == pytest.approx(sampled / result.tail_probability)


def test_samples_that_missed_a_minimum_are_set_aside(tmp_path, monkeypatch):
    solved = hpcinst.solve(target=1e-8, n=7, nt=6, out=tmp_path, **GIVEN)
    given = {"noise": solved.action / 15, "observable": SQUARE, "samples": 150}
    with monkeypatch.context() as patch:
        patch.setattr("hpcinst.studies.sample.rivals_of", lambda result: [])
        assert hpcinst.sample(solved, **given).sampled_tail_probability < 0.7 * EXACT
    with pytest.warns(UserWarning, match="missed a minimum"):
        found = hpcinst.sample(solved, **given)
    assert found.sampled_tail_probability == pytest.approx(EXACT, rel=0.3)


def test_a_joint_tail_whose_minima_fall_to_different_sides_has_a_caveat():
    both = [SQUARE, "gradient-xx"]
    solved = hpcinst.solve(target=[1e-8, 1e-6], n=7, nt=6, **GIVEN | {"observable": both})
    result = hpcinst.prefactor(solved, noise=solved.action / 30, accuracy=0.3, observable=both)
    assert any("another minimum falls beyond the targets" in text for text in result.caveats)
