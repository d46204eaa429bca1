import numpy as np
import pytest
from helpers import gradient, make_problem, relative

from hpcinst.flow import fields
from hpcinst.flow.observables import Probe, named
from hpcinst.flow.symmetry import Symmetries, group_name, symmetries_of
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.optimize.taylor import taylor_order
from hpcinst.parallel.device import Cpu
from hpcinst.studies.search import random_control


def random_field(grid, seed):
    noise = np.random.default_rng(seed).standard_normal((3, grid.n, grid.n, grid.n))
    u_hat = grid.from_planes(grid.n, lambda x: noise[:, x])
    fields.make_solenoidal(grid, u_hat)
    return u_hat


@pytest.mark.parametrize("observable", ["strain", "vorticity", "dissipation"])
@pytest.mark.parametrize("seed", [1, 2])
def test_taylor_remainder_is_of_second_order(observable, seed):
    problem = make_problem(observable)
    x, direction = random_control(problem, 60.0 * seed, seed), random_control(problem, 0.1, 9)
    assert taylor_order(problem, x, direction) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("n", [10, 13])
def test_the_adjoint_step_is_the_transpose_of_the_tangent_step(n):
    tangent, adjoint = make_problem(n=n, copies=2).heun, make_problem(n=n).heun
    grid, rng, h = tangent.grid, np.random.default_rng(0), 0.07
    state = np.stack([random_field(grid, 1), random_field(grid, 2)])
    z = random_field(grid, 3)[None]
    # Real forces keep the two stored entries of a mode with k_z = 0 conjugate.
    modes = rng.standard_normal((2, 2, tangent.injection.mode.max() + 1, 2))
    before, after = np.ascontiguousarray(modes[:, :, tangent.injection.mode] + 0j)
    stage, out = grid.field(2), grid.field(2)
    tangent.predict(h, state, stage, before)
    tangent.correct(h, state, stage, out, after)
    forward = grid.mean_product(z[0], out[1])

    by_force = np.zeros((2, *before[0].shape), complex)
    adjoint.transpose(h, state[:1], stage[:1], z, grid.field(1), *by_force)
    once = ~tangent.injection.conjugated
    forces = np.sum((by_force * np.stack([before[1], after[1]])).real[:, once])
    assert grid.mean_product(z[0], state[1]) + forces == pytest.approx(forward, rel=1e-12)


@pytest.mark.parametrize("observable", ["strain", "vorticity"])
def test_the_gradient_is_the_transpose_of_the_whole_tangent_run(observable):
    problem, pair = make_problem(observable), make_problem(observable, copies=2)
    x, direction = random_control(problem, 80.0, 1), problem.space.random(2)
    change = Probe(pair.grid, 0.0).read(pair.final_variation(x, direction))
    expected = named(observable).value(change)
    assert problem.space.dot(gradient(problem, x), direction) == pytest.approx(expected, rel=1e-12)


def test_the_probe_is_its_own_transpose():
    grid = make_problem().grid
    probe, u_hat, z_hat = Probe(grid, 0.3), random_field(grid, 0), grid.field()
    weights = np.random.default_rng(1).standard_normal((3, 3))
    probe.add_transposed(weights, z_hat)
    assert grid.mean_product(z_hat, u_hat) == pytest.approx(
        np.sum(weights * probe.read(u_hat)), rel=1e-12
    )


def test_the_nonlinear_term_matches_its_definition_and_conserves_energy():
    problem = make_problem(n=13, viscosity=0.0)
    grid, heun = problem.grid, problem.heun
    u_hat, stage = random_field(grid, 0), grid.field(1)
    heun.predict(1.0, u_hat[None], stage, [])
    found, k = stage[0] - u_hat, grid.wavevectors()
    assert abs(grid.mean_product(u_hat, found)) < 1e-13 * grid.mean_product(found, found)

    u = heun.transform.to_physical(u_hat)
    advection = sum(
        u[..., j, None] * heun.transform.to_physical(1j * k[:, j, None] * u_hat) for j in range(3)
    )
    expected = -grid.from_planes(13, lambda x: np.moveaxis(advection[x], -1, 0))
    expected -= (
        k
        * np.sum(k * expected, axis=1, keepdims=True)
        / np.maximum(np.sum(k * k, axis=1, keepdims=True), 1)
    )
    assert relative(found, expected) < 1e-13


def test_stepping_is_of_second_order_in_time():
    finals = []
    for nt in (32, 64, 128):
        problem = make_problem(nt=nt, schedule=Schedule.within(nt, 9))
        shape = np.random.default_rng(0).standard_normal(problem.space.columns)
        weights = np.gradient(problem.times) * np.r_[0.5, np.ones(nt - 1), 0.5]
        finals.append(
            problem.velocity_for(
                np.outer(20 * np.sqrt(weights) * np.cos(3 * problem.times), shape)
            ).copy()
        )
    order = np.log2(np.linalg.norm(finals[0] - finals[1]) / np.linalg.norm(finals[1] - finals[2]))
    assert order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "schedule",
    [
        Schedule(11, 11),
        Schedule(11, 7),
        Schedule(11, 5),
        Schedule(11, 2),
        Schedule.within(11, 0, True),
    ],
)
def test_every_checkpoint_schedule_gives_the_same_derivatives(schedule):
    kept, other = make_problem(nt=11), make_problem(schedule=schedule)
    x = random_control(kept, 80.0, 1)
    assert kept.schedule.keep_stages
    assert other.evaluate(x) == kept.evaluate(x)
    expected = gradient(kept, x)
    for found in other.gradients(np.ones((2, 1))):
        assert relative(found, expected) < 1e-13
    products = [
        make_problem(copies=2, schedule=s).hessian_product(x, np.ones(1), x)
        for s in (schedule, kept.schedule)
    ]
    assert relative(*products) < 1e-13


@pytest.mark.parametrize("observable", ["strain", "vorticity", "dissipation"])
def test_the_hessian_is_symmetric_and_leaves_a_third_order_remainder(observable):
    problem, pair = make_problem(observable), make_problem(observable, copies=2)
    x, v, w = (random_control(problem, size, seed) for seed, size in enumerate((80.0, 1.0, 1.0)))
    hv, hw = (pair.hessian_product(x, np.ones(1), d) for d in (v, w))
    dot = problem.space.dot
    assert dot(w, hv) == pytest.approx(dot(v, hw), rel=1e-10)
    value, slope = problem.evaluate(x)[0], dot(gradient(problem, x), v)
    errors = [
        abs(problem.evaluate(x + h * v)[0] - value - h * slope - h * h * dot(v, hv) / 2)
        for h in (0.4, 0.2, 0.1)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(("observable", "name"), [("strain", "D4h"), ("vorticity", "C4h")])
def test_symmetries_keep_the_observable_and_their_sectors_span_the_space(observable, name):
    problem = make_problem(observable)
    elements = symmetries_of([named(observable)])
    assert group_name(elements) == name
    symmetries, x = (
        Symmetries(problem.modes, problem.space, elements),
        random_control(problem, 80.0, 1),
    )
    for element in elements:
        assert problem.evaluate(symmetries.apply(element, x)) == pytest.approx(
            problem.evaluate(x), rel=1e-11
        )
    basis = np.vstack([sector.toarray() for sector in symmetries.sectors(elements)])
    assert np.allclose(basis.T @ basis, np.eye(problem.space.columns), atol=1e-14)


def test_single_precision_is_close_to_double():
    double, single = make_problem(), make_problem(device=Cpu("single"))
    x = random_control(double, 80.0, 1)
    assert 0 < relative(gradient(single, x), gradient(double, x)) < 1e-5
