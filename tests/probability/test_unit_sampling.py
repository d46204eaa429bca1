"""The steps of importance sampling, for an event so weak that its observable is Gaussian."""

import math

import numpy as np
import pytest
from helpers import coarse_on_purpose
from models import policy_for
from scipy import stats

import hpcinst
from hpcinst.adapt.descent import Attempt
from hpcinst.probability.ensemble.statistics import BlownUp, Ensemble
from hpcinst.probability.importance.estimates import sampled
from hpcinst.probability.importance.sampling import Sampling, one_sample, prepare, sampler_of
from hpcinst.probability.importance.weights import Tally
from hpcinst.probability.zero_modes.held import velocity_gradient
from hpcinst.probability.zero_modes.turns import orbit_of
from hpcinst.studies.common.saved import instanton_of

pytestmark = coarse_on_purpose
TARGET = 1e-4


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    settings = {"n": 4, "nt": 8, "target": TARGET}
    out = tmp_path_factory.mktemp("solve")
    result = hpcinst.solve(observable="strain", out=out, picture=False, **settings)
    return policy_for(**settings).model, instanton_of(result)


@pytest.mark.parametrize(("exponent", "misjudged"), [(0.3, 0), (20, 0), (20, -1.5)])
def test_steered_samples_give_the_gaussian_tail_and_density(exponent, misjudged, weak):
    (model, instanton), record, tally = weak, Sampling(), Tally()
    noise = instanton.action / exponent
    base = prepare(model, instanton, [], noise, record)
    if misjudged:  # A scout that is this many decay lengths off adds scatter, and no bias.
        record.scouting.offsets[0] += misjudged
    sampler = sampler_of(model, instanton, base, noise, record)
    for number in range(600 if misjudged else 200):
        tally.add(one_sample(sampler, record, noise, 0, number))
    found, law = (
        sampled(instanton, record, tally, noise),
        stats.norm(0, TARGET / math.sqrt(2 * exponent)),
    )
    for mean, exact in ((found.tail, law.sf(TARGET)), (found.density, law.pdf(TARGET))):
        low, high = mean.interval
        assert low < exact < high < (3 if misjudged else 2) * low


def test_an_axisymmetric_strain_has_no_orbit(weak):
    model, instanton = weak
    point = instanton.on(model, instanton.noisy_mesh(model), Attempt())
    expected = np.diag([-0.5, -0.5, 1.0])
    assert np.allclose(velocity_gradient(model, point) / TARGET, expected, rtol=0, atol=1e-4)
    assert orbit_of(model, point, instanton.goal(), {}) is None


def test_a_sample_that_blew_up_is_done_and_adds_to_no_sum():
    total, lost = Ensemble(), BlownUp(0, 1, -0.5)
    total.add(Ensemble({"means": np.array([1.0])}, [[0, 2, 3]]))
    total.add(Ensemble({}, [[0, 1, 2]], [lost]))
    total.add(Ensemble({"means": np.array([2.0])}, [[0, 0, 1]]))
    assert (total.done, total.blown_up, total.sums["means"].tolist()) == ([[0, 0, 3]], [lost], [3])
