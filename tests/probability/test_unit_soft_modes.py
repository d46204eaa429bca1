"""The integral along a soft mode, against quadrature and closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special

from hpcinst.probability.laplace.formulas import probabilities
from hpcinst.probability.laplace.records import Determinant, Rival, SoftMode
from hpcinst.probability.laplace.soft_modes import log_gap

ACTION = 50.0


def with_mode(eigenvalue, anharmonic, jacobian=(0, 0), **entries):
    mode = SoftMode(eigenvalue, 0, 0, list(anharmonic), list(jacobian), [-0.7, 0.7])
    exact = {"relative_error": 0.0, "accuracy": 0.05, "time_error": 0.0, "space_error": 0.0}
    return Determinant(log_determinant=log_gap(eigenvalue), soft_modes=[mode], **exact | entries)


def factor(found, exponent):
    """By which the prefactor exceeds that of the linear limit, and the caveats."""
    each = probabilities(ACTION, 1.0, found, [ACTION / exponent])
    return each.prefactors[0] * math.sqrt(2 * ACTION), each.caveats


@pytest.mark.parametrize("exponent", [100, 1e4, 1e8])
def test_a_critical_mode_gives_the_integral_of_a_quartic(exponent):
    found, caveats = factor(with_mode(1.0, [0, 2, 0, 0]), exponent)
    exact = special.gamma(1 / 4) / 2 / (2 * exponent) ** 0.25 * math.sqrt(exponent / math.pi)
    assert found == pytest.approx(exact, rel=1e-3)
    assert "far from Gaussian" in caveats[0].fact


def test_a_small_noise_leaves_a_soft_mode_gaussian():
    found, caveats = factor(with_mode(0.99, [0, 2, 0, 0]), 1e6)
    assert found == pytest.approx(10) and not caveats


def test_two_wells_that_merge_are_counted_once():
    """The quartic (u^2 - b^2)^2 has two minima, which are images, and a low barrier."""
    b, exponent = 0.05, 400
    found = factor(with_mode(1 - 4 * b**2, [4 * b, 1, 0, 0], copies=2), exponent)[0]
    exact = integrate.quad(lambda u: math.exp(-exponent * (u**2 - b**2) ** 2), -1, 1)[0]
    assert found == pytest.approx(exact * math.sqrt(exponent / math.pi), rel=5e-3)


def test_a_small_sphere_of_minima_counts_with_its_volume():
    """The same quartic in the radius, whose Jacobian is the sphere's area."""
    b, exponent = 0.02, 400
    found = factor(with_mode(1 - 4 * b**2, [4 * b, 1, 0, 0], [2 / b, b**-2]), exponent)[0]
    exact = integrate.quad(lambda r: (r / b) ** 2 * math.exp(-exponent * (r**2 - b**2) ** 2), 0, 1)
    assert found == pytest.approx(exact[0] * math.sqrt(exponent / math.pi), rel=5e-3)


def test_a_large_determinant_is_a_caveat_only_at_a_large_noise():
    found = Determinant(log_determinant=6.0, relative_error=0.0, accuracy=0.05)
    assert "too large a correction" in factor(found, 10)[1][0].fact and not factor(found, 100)[1]


def test_minima_add_up():
    def plain(logarithm):
        return Determinant(log_determinant=logarithm, relative_error=0.0, accuracy=0.05)

    first, second, noises = plain(0.3), plain(-0.4), [0.5, 5.0]
    alone = probabilities(ACTION, 2.0, first, noises), probabilities(53.0, 3.0, second, noises)
    first.rivals = [Rival("other", 53.1, 3.0, 0.0, [3.0], second), Rival("a saddle", 51.0)]
    both = probabilities(ACTION, 2.0, first, noises)
    assert both.tails == pytest.approx(np.add(alone[0].tails, alone[1].tails))
    assert both.densities == pytest.approx(np.add(alone[0].densities, alone[1].densities))
    assert both.shares == pytest.approx(np.divide(alone[0].tails, both.tails))
