"""In the linear limit the observable is Gaussian, or a sum of squares of Gaussians."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from hpcinst.probability.laplace.formulas import probabilities, scaled_tail
from hpcinst.probability.laplace.records import Determinant, Section
from hpcinst.probability.zero_modes.held import SECTIONS, OrbitShape
from hpcinst.runs.notices import Remedy

EXACT = {"log_determinant": 0.0, "relative_error": 0.0, "accuracy": 0.05}
VARIANCE, TARGET = 0.7, 3.0  # At a noise of 1.
ACTION, SLOPE = TARGET**2 / (2 * VARIANCE), TARGET / VARIANCE


def gaussian(exponent, **entries):
    """What the formulas give at this S / eps, and the observable's true law."""
    noise = ACTION / exponent
    found = probabilities(ACTION, SLOPE, Determinant(**EXACT | entries), [noise])
    return found, stats.norm(scale=math.sqrt(noise * VARIANCE))


@pytest.mark.parametrize("exponent", [1e-3, 0.5, 2.5])
def test_a_common_gaussian_event_is_exact_and_has_a_caveat(exponent):
    found, law = gaussian(exponent)
    assert found.tails == pytest.approx([law.sf(TARGET)], rel=1e-10)
    assert [caveat.remedy for caveat in found.caveats] == [Remedy.SAMPLE_IT]


def test_a_caveat_names_every_noise_that_has_it():
    noises = [ACTION / exponent for exponent in (0.5, 30, 2)]
    (caveat,) = probabilities(ACTION, SLOPE, Determinant(**EXACT), noises).caveats
    assert [f"noise {noise:g}" in caveat.fact for noise in noises] == [True, False, True]


@pytest.mark.parametrize("exponent", [3.01, 30, 300])
def test_a_rare_gaussian_event_is_within_the_bounds_of_mills(exponent):
    found, law = gaussian(exponent)
    assert 1 < found.tails[0] / law.sf(TARGET) < 1 + 1 / (2 * exponent)
    assert found.densities == pytest.approx([law.pdf(TARGET)], rel=1e-10)
    assert not found.caveats


def test_the_tail_falls_without_a_jump_as_the_event_turns_rare():
    changes = np.diff(np.log([gaussian(e)[0].tails[0] for e in np.linspace(2, 4, 201)]))
    assert np.all((changes > -0.02) & (changes < 0))


def test_a_tail_beyond_double_precision_keeps_its_logarithm():
    found = math.log(scaled_tail(ACTION, Determinant(**EXACT), ACTION / 5000)) - 5000
    assert found == pytest.approx(stats.norm.logsf(100), abs=2e-4)


def test_two_images_give_both_tails():
    found, law = gaussian(2.0, copies=2)
    assert found.tails == pytest.approx([law.sf(TARGET) + law.cdf(-TARGET)])


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("noise", [0.01, 5.0])
def test_a_circle_or_a_sphere_of_minima_gives_the_law_of_a_norm(dimensions, noise):
    radius, count = 2.0, 2 * SECTIONS
    if dimensions == 2:
        orbit = OrbitShape([0.0] * count, [2 * math.pi * radius / count] * count)
    else:
        frames = Rotation.random(count, random_state=0).as_matrix()[:, 2:].tolist()
        volumes = [4 * math.pi * radius**2] * count
        orbit = OrbitShape([0.0] * count, None, frames, volumes, list(range(SECTIONS)))
    flat = Determinant(**EXACT, orbit=orbit, sections=[Section(**EXACT)] * SECTIONS)
    found = probabilities(radius**2 / 2, radius, flat, [noise])
    law = stats.chi(dimensions, scale=math.sqrt(noise))
    assert found.densities == pytest.approx([law.pdf(radius)], rel=1e-9)
    assert found.tails == pytest.approx([law.sf(radius)], rel=1e-9 if noise > 1 else 3e-3)


def test_an_unknown_error_of_the_mesh_is_never_taken_for_none():
    known, unknown = (gaussian(10, time_error=0.01, space_error=e)[0] for e in (0.01, None))
    assert 0.01 < known.total_error < 0.02 and not known.doubts
    assert unknown.total_error is None and "no estimate" in unknown.doubts[0].fact
