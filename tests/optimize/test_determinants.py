import numpy as np
import pytest
import scipy.special
import scipy.stats
import toys
from helpers import minimise

from hpcinst.optimize import laplace
from hpcinst.optimize.determinant import Preconditioner, Products, higher_terms
from hpcinst.optimize.spectrum import Krylov


def estimate(operator, depth, probes, other=None):
    """The logarithm, its error and what Lanczos alone gives. The probes may see an `other`."""
    krylov, other, rng = Krylov(operator, depth), other or operator, np.random.default_rng(0)
    while krylov.grow():
        pass
    known = Preconditioner(
        operator.sectors, *zip(*(b.diagonalise() for b in krylov.bases), strict=True)
    )

    def times(sector, stack):
        basis = krylov.bases[sector]

        def across(vector):
            return basis.remove_span(vector, basis.first)[0]

        return np.array([across(other.maps[sector](across(vector))) for vector in stack])

    def apply(stacks):
        parts = [times(*each) for each in enumerate(stacks)]
        forms = sum(np.sum(y * h, axis=(1, 2)) for y, h in zip(stacks, parts, strict=True))
        return Products(parts, forms, sum(np.sum(h * h, axis=(1, 2)) for h in parts))

    alone = known.log_determinant
    for sector, vectors in enumerate(known.leading_vectors):
        if vectors:
            products = times(sector, vectors)
            gram = operator.sectors[sector].dots(products, products)
            alone += np.log1p(-known.leading_values(sector, products, gram)).sum()
    traces = known.traces([rng.normal(size=(probes, *s.shape)) for s in operator.sectors], apply)
    samples, squares = traces @ [1, 0.5], traces[:, 1]
    error = 2 * samples.std() / probes**0.5 + higher_terms(squares.mean(), squares.var())
    return alone - samples.mean(), error, alone


def test_the_planar_model():
    model = toys.planar_model()
    state = minimise(model, 3)
    logarithm = estimate(toys.fluctuations(model, state, [state.x]), 150, 40)[0]
    assert np.exp(logarithm) == pytest.approx(1.0397, rel=2e-3)
    assert laplace.prefactor(state.action, logarithm) == pytest.approx(0.3228, rel=2e-3)


def diagonal(spectra):
    return toys.Operator([toys.space(1, 1000)] * 2, [lambda v, d=d: d * v for d in spectra])


INDEX = np.repeat(np.arange(1, 501), 2)
SPECTRA = np.array([-3 / INDEX**1.2, 0.8 / INDEX**1.1])


def test_the_error_bar_covers_a_slow_spectrum_of_double_eigenvalues():
    logarithm, error, alone = estimate(diagonal(SPECTRA), 60, 200)
    exact = np.sum(np.log1p(-SPECTRA))
    assert abs(logarithm - exact) < error < 0.1
    assert abs(alone - exact) > 3 * error


def test_one_basis_serves_an_operator_whose_softest_mode_is_far_nearer_to_1():
    nearby = SPECTRA * np.where(INDEX == 1, 1.249, 1.1)
    logarithm, error, _ = estimate(diagonal(SPECTRA), 60, 400, diagonal(nearby))
    exact = np.sum(np.log1p(-nearby))
    assert abs(logarithm - exact) < error < 0.1
    assert abs(exact - np.sum(np.log1p(-SPECTRA))) > 5


def test_a_circle_of_minimisers_against_its_exact_law():
    """O = x^2 + y^2 + z^2 / 2 has P(O > a) -> sqrt(2) exp(-a / 2 eps), up to an error function."""
    weights, target, noise = np.array([[1.0], [1.0], [0.5]]), 4.0, 0.1
    toy = toys.Toy((3, 1), lambda x: np.sum(weights * x * x), lambda x: 2 * weights * x)
    state = minimise(toy, target, start=np.array([[1.0], [0.5], [0.3]]))
    tangent = np.array([-state.x[1], state.x[0], [0.0]])
    logarithm = estimate(toys.fluctuations(toy, state, [state.x, tangent]), 3, 2)[0]
    lengths = np.full(8, 2 * np.pi * np.linalg.norm(tangent) / 8)
    weight, _ = laplace.orbit_weight(lengths, np.zeros(8), [0.0], noise)
    constant = weight * laplace.prefactor(state.action, logarithm)
    ratio = target / noise
    exact = np.sqrt(2) * np.exp(-ratio / 2) * scipy.special.erf(
        np.sqrt(ratio / 2)
    ) + scipy.special.erfc(np.sqrt(ratio))
    assert laplace.tail_probability(state.action, constant, noise) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("noise", [0.02, 1.0, 50.0])
def test_a_valley_with_a_varying_height_and_width_against_its_bessel_function(noise):
    def bump(height, count):
        return height * (1 - np.cos(2 * np.pi * np.arange(count) / count))

    lengths = np.full(12, 2 * np.pi / 12)
    weight, shares = laplace.orbit_weight(lengths, bump(3.0, 12), bump(-1.5, 6), noise)
    depth = 3.0 / noise - 1.5 / 2
    exact = 2 * np.pi * np.exp(-depth) * scipy.special.i0(depth) / np.sqrt(2 * np.pi * noise)
    assert weight == pytest.approx(exact, rel=1e-9)
    nudged, _ = laplace.orbit_weight(
        lengths, bump(3.0, 12), bump(-1.5, 6) + 1e-6 * np.eye(6)[1], noise
    )
    assert shares[1] == pytest.approx(-2e6 * np.log(nudged / weight), abs=1e-6)


def test_an_unstable_mode_behind_large_negative_ones_is_not_overlooked():
    values = np.r_[1.2, -np.geomspace(2, 3000, 25), np.zeros(20000)][:, None]
    krylov = Krylov(toys.Operator([toys.space(len(values))], [lambda v: values * v]), 120)
    assert krylov.grow_until(lambda found: not krylov.may_hide_more(found[0].value))
    assert krylov.eigenvalues()[0].value == pytest.approx(1.2, abs=0.05)


@pytest.mark.parametrize("correlation", [-0.8, 0.0, 0.9])
@pytest.mark.parametrize("target", [(0.3, 0.2), (3.0, -2.0), (4.0, 3.7)])
def test_an_orthant_against_the_law_of_two_gaussians(correlation, target):
    units = np.array([1e-6, 1e5])
    covariance = np.array([[1, correlation], [correlation, 1]])
    rates = np.linalg.solve(covariance, target)
    volume = laplace.orthant_volume(rates / units, covariance * np.outer(units, units))
    exact = toys.gaussian_orthant(covariance, target)
    density = scipy.stats.multivariate_normal(cov=covariance).pdf(target)
    assert volume / units.prod() * density == pytest.approx(exact, rel=1e-3)
