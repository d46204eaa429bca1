"""Prefactors of joint events, of several minima and of critical modes, in the linear limit.

There the velocity gradient is Gaussian, so any function of it has a known law.
"""

import math

import numpy as np
import pytest
import toys
from helpers import coarse_on_purpose
from scipy import integrate, stats

import hpcinst
from hpcinst.studies.common.saved import rivals_of

pytestmark = [coarse_on_purpose, pytest.mark.filterwarnings("ignore:(at noise|the error|S / eps)")]
TINY = {"n": 7, "nt": 4, "ladder": False, "picture": False, "restarts": 0}
UNIT = 1e-4  # Of the gradient. The flow is linear to about that share.
XY, XZ = np.eye(9)[[1, 2]].reshape(2, 3, 3)  # Two entries that are independent, and alike.


def variance_of(name):
    return UNIT**2 / (2 * hpcinst.solve(observable=name, target=UNIT, **TINY).action)


@pytest.fixture(scope="module")
def variance():
    """Of each entry at a noise of 1, in the unit."""
    return variance_of("gradient-xy") / UNIT**2


def of_two_entries(value, derivative):
    def entries(g):
        return g[0, 1] / UNIT, g[0, 2] / UNIT

    def by_gradient(g):
        by_first, by_second = derivative(*entries(g))
        return (by_first * XY + by_second * XZ) / UNIT

    return hpcinst.Observable(lambda g: value(*entries(g)), by_gradient)


@pytest.mark.parametrize("target", [(1.0, 1.0), (1.0, -0.2)])
def test_a_joint_event_of_two_correlated_gaussians(target):
    """Two normal strains have the correlation -1/2, as the three add up to zero."""
    target = UNIT * np.array(target)
    result = hpcinst.solve(observable=["strain", "gradient-xx"], target=target, **TINY)
    noises = result.action / np.array([1.0, 40.0])
    result = hpcinst.prefactor(result, noise=noises)
    for noise, density, tail in zip(noises, result.density, result.tail_probability, strict=True):
        covariance = noise * variance_of("strain") * np.array([[1, -0.5], [-0.5, 1]])
        exact = stats.multivariate_normal(cov=covariance).pdf(target)
        assert density == pytest.approx(exact, rel=2e-3)
        assert tail == pytest.approx(toys.gaussian_orthant(covariance, target), rel=2e-3)


def test_a_critical_mode_against_its_exact_law(variance):
    """The event x + c y^2 = 1 has one minimum up to this c, and two beyond it."""
    c = 0.5
    own = of_two_entries(lambda x, y: x + c * y**2, lambda x, y: (1, 2 * c * y))
    result = hpcinst.solve(observable=own, target=0.999, **TINY)
    noise = result.action / 200
    result = hpcinst.prefactor(result, noise=noise, observable=own)
    x = y = stats.norm(scale=math.sqrt(noise * variance))
    width = 20 * y.std()
    exact = integrate.quad(lambda s: y.pdf(s) * x.pdf(0.999 - c * s**2), -width, width, epsabs=0)[0]
    assert result.determinant["softest_gaussian_mode"] == pytest.approx(0.999, abs=2e-4)
    assert result.density == pytest.approx(exact, rel=0.03)
    assert "far from Gaussian" in result.caveats[0]


def test_the_minima_that_a_search_found_add_up(variance, tmp_path):
    """The norm (x^4 + c^2 y^4)^(1/2) has minima on both axes."""
    c = 0.99
    own = of_two_entries(
        lambda x, y: (x**4 + c**2 * y**4) ** 0.5,
        lambda x, y: 2 * np.array([x**3, c**2 * y**3]) / ((x**4 + c**2 * y**4) ** 0.5 or 1),
    )
    result = hpcinst.solve(observable=own, target=1, out=tmp_path, **TINY | {"restarts": 8})
    actions = [each.action for each in rivals_of(result)]
    assert len(actions) > 1 and actions[-1] == pytest.approx(actions[0] / 0.99, rel=1e-3)
    noise = result.action / 100
    result = hpcinst.prefactor(result, noise=noise, observable=own)
    # Each axis has both signs.
    parts = 2 * stats.norm.sf(np.sqrt(np.array([1, 1 / c]) / (noise * variance)))
    assert result.tail_probability == pytest.approx(parts.sum(), rel=0.02)
    assert result.share_of_this_minimum == pytest.approx(parts[0] / parts.sum(), rel=0.01)
    assert hpcinst.prefactor(result, noise=noise, observable=own).density == result.density
