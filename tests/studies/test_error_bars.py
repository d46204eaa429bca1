"""Error bars far from the paper's parameters, against closed forms and fine fixed grids."""

import itertools
import math

import draws
import numpy as np
import pytest
import reference

import hpcinst

SYMMETRIC = {"branch": "symmetric", "max_error": 1e-2}
CONVECTION = {"equation": "boussinesq", "observable": "gradient-zx", "duration": np.inf}
WATER = {"viscosity": 1e-6, "box": 0.1, "correlation_length": 0.0159154943, "duration": 253.302959}


def bands(**values):
    return [values.get(f"at_{square}", 0.0) for square in range(51)]


def assert_holds(result, exact, doubt=0.0):
    assert result.converged and not result.warnings
    assert abs(result.action - exact) < result.action_error + doubt
    assert result.action_error <= result.settings["max_error"] * result.action


@pytest.mark.parametrize(
    "case",
    [
        CONVECTION | {"buoyancy": -0.98, "target": 1e-5},
        {"equation": "boussinesq", "diffusivity": 0.0, "observable": "scalar-gradient"}
        | {"target": 1e-6, "duration": 20.0, "correlation_length": 1.5, "max_error": 1e-3},
        {"spectrum": bands(at_1=1, at_2=1e-4, at_50=1e-5), "observable": "strain", "target": 1e-7},
        {"spectrum": bands(at_1=1, at_50=1e-5), "observable": "strain", "target": 1e-7},
        {"equation": "mhd", "guide_field": 20.0, "observable": "strain", "target": 1e-5},
    ],
    ids=["slow mode", "no diffusion", "far band", "far band alone", "fast waves"],
)
def test_the_linear_limit(case):
    exact = reference.linear_action(draws.problem_of(case))
    assert_holds(hpcinst.solve(**SYMMETRIC | case), exact)


@pytest.mark.parametrize("buoyancy", [-1.0, -1.02])
def test_no_event_is_stationary_where_rest_is_not_stable(buoyancy):
    with pytest.raises(hpcinst.InputError, match=r"rest is not stable.*give a number"):
        hpcinst.solve(**SYMMETRIC, **CONVECTION, buoyancy=buoyancy, target=1e-5)


def test_a_fine_initial_field_counts():
    u = np.zeros((3, 32, 32, 32))
    u[1] = 0.5 * np.sin(10 * np.arange(32) * np.pi / 16)[:, None, None]
    case = {"observable": "vorticity", "target": 1, "viscosity": 0.02, "initial": u}
    # The plain solver's, on 96^3 with 6 even steps.
    assert_holds(hpcinst.solve(**case, restarts=0, max_error=1e-4), 0.01135645, 1e-7)


def test_a_faint_part_of_an_initial_field_counts_where_the_event_is_fainter():
    x = np.arange(32)[:, None, None] * np.pi / 16 + np.zeros((32, 32, 32))
    u = 1e-6 * np.array([0 * x, np.cos(x) + 1e-3 * np.sin(14 * x), 0 * x])
    case = {"observable": "vorticity", "target": 3e-8, "viscosity": 1e-3, "initial": u}
    case["correlation_length"] = 2.0
    exact = reference.linear_action(draws.problem_of(case))
    assert_holds(hpcinst.solve(**case, restarts=0, max_error=1e-3), exact, 1e-6 * exact)


def test_the_products_of_fine_initial_waves_count():
    x, y, _ = np.indices([24] * 3) * np.pi / 12
    case = {"observable": "gradient-zx", "target": 1.6e-5, "viscosity": 0.002, "restarts": 0}
    case |= {"initial": 1e-3 * np.array([0 * x, np.cos(8 * x), np.cos(8 * x + y)])}
    case["correlation_length"] = 1.5
    assert_holds(hpcinst.solve(**case, max_error=1e-3), 6.20192e-11, 1e-16)  # The plain solver's.
    fixed = draws.solve(case, n=40, nt=8, scheme="rk4")
    assert any("may feed modes beyond both grids" in text for text in fixed.warnings)


@pytest.mark.parametrize(("speed", "steps"), [(6, 24), (6, 48), (10, 32), (10, 96), (15, 48)])
def test_a_fixed_mesh_in_a_mean_flow_holds_its_error_or_warns(speed, steps):
    case = {"observable": "vorticity", "target": 1e-6, "correlation_length": 1.5}
    drift = np.multiply.outer([0, 0, speed], np.ones((4, 4, 4)))
    result = draws.solve(case, initial=drift, n=16, nt=steps, scheme="rk4", restarts=0)
    # A uniform flow only turns each wave's phase, so the action is that at rest.
    error = abs(result.action - reference.linear_action(draws.problem_of(case)))
    assert error < result.action_error or any("waves' period" in w for w in result.warnings)


@pytest.mark.parametrize("viscosity", [1e-3, 0.0])
def test_a_drag_alone_makes_an_event_stationary_within_a_short_time(viscosity):
    case = {"observable": "strain", "target": 1e-8, "correlation_length": 1.5, "duration": np.inf}
    case |= {"viscosity": viscosity, "terms": {"drag": 5.0, "lift": 0.0, "dispersion": 0.0}}
    result = draws.solve(case | SYMMETRIC)
    assert_holds(result, reference.linear_action(draws.problem_of(case)))
    assert len(result.mesh["n"]) < 40


def test_a_spectrum_with_a_slow_tail_fits_in_little_memory():
    table = [0.0] + [square**-2.5 for square in range(1, 3 * 40**2)]
    case = {"observable": "strain", "target": 1e-6, "spectrum": table}
    k = np.indices([2 * 69 + 1] * 3).reshape(3, -1) - 69.0
    k2, kz2 = (
        part[np.isin(np.sum(k**2, axis=0), range(1, len(table)))]
        for part in (np.sum(k**2, axis=0), k[2] ** 2)
    )
    variance = (
        np.sum(k2**-2.5 * kz2 * (1 - kz2 / k2) * -np.expm1(-2 * k2) / (2 * k2)) / (2 * np.pi) ** 3
    )
    assert_holds(hpcinst.solve(**SYMMETRIC | case, memory="1500MB"), 1e-12 / (2 * variance))


def test_an_observable_may_fail_on_readings_that_no_flow_has():
    along_z = np.diag([0.0, 0.0, 1.0])
    own = hpcinst.Observable(lambda g: math.exp(-g[2, 2]), lambda g: -math.exp(-g[2, 2]) * along_z)
    same = hpcinst.solve(observable="strain", target=-math.log(2), max_error=1e-4, restarts=0)
    assert_holds(hpcinst.solve(observable=own, target=2, max_error=1e-2, restarts=0), same.action)


def test_a_field_that_only_products_feed_is_reached_from_rest():
    heat = hpcinst.Equation(
        [hpcinst.Field("velocity", 1.0), hpcinst.Field("heat", 1.0, vector=False)],
        lambda u, heat: (-hpcinst.div(hpcinst.outer(u, u)), u @ u),
    )
    at_origin = hpcinst.Observable(
        lambda values: values[0], np.ones_like, probes=[hpcinst.Probe.point("heat")]
    )
    case = {"equation": heat, "observable": at_origin, "n": 10, "nt": 16, "restarts": 0}
    weak, weaker = (draws.solve(case, target=target) for target in (4e-6, 1e-6))
    # It is quadratic in the control, as the action is.
    assert weak.converged and weak.action == pytest.approx(4 * weaker.action, rel=1e-3)


def test_a_target_next_to_the_unforced_value_still_costs_its_action():
    case = {"observable": "vorticity", "initial": 1e-6 * draws.waves(np.random.default_rng(1), 1)}
    case["target"] = 1.0002 * reference.free_value(draws.problem_of(case))
    exact = reference.linear_action(draws.problem_of(case))
    assert_holds(hpcinst.solve(**case, restarts=0, max_error=3e-2), exact, 1e-2 * exact)


def test_a_flat_minimum_of_an_observable_of_ones_own():
    axis = np.linspace(-0.5, 0.5, 5)
    ball = [p for p in itertools.product(axis, repeat=3) if np.linalg.norm(p) <= 0.5]
    probes = [
        [[hpcinst.Probe.point("velocity", i, p, j) for j in "xyz"] for i in "xyz"] for p in ball
    ]
    mean = hpcinst.Observable(
        value=lambda g: np.sum((g + g.swapaxes(1, 2)) ** 2) / (2 * len(ball)),
        derivative=lambda g: 2 * (g + g.swapaxes(1, 2)) / len(ball),
        probes=probes,
    )
    loose, tight = (hpcinst.solve(observable=mean, target=600, max_error=e) for e in (1e-2, 1e-4))
    assert_holds(loose, tight.action)
    assert tight.action_error < 1e-4 * tight.action


def test_dissipation_in_water():
    result = hpcinst.solve(**WATER, observable="dissipation", target=1.5585e-8, max_error=1e-3)
    # Target 1000 in the default units, on 64^3 with 32 steps of RK4.
    unit = WATER["viscosity"] ** 3 / WATER["correlation_length"] ** 4
    assert_holds(result, 1050.48 * unit, 0.05 * unit)


@pytest.mark.parametrize("second", [0.0, 2.0])
@pytest.mark.parametrize("mesh", [{"n": 16, "nt": 16}, {"max_error": 1e-3}])
def test_two_constraints_may_differ_in_scale(mesh, second):
    def action(scale):
        weights = scale * np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1]])
        other = hpcinst.Observable(lambda g: np.sum(weights * g), lambda g: weights)
        result = draws.solve(
            {"observable": ["strain", other], "target": [-5, second * scale], "restarts": 0} | mesh
        )
        assert result.converged
        assert result.observable_value[1] / scale == pytest.approx(second, abs=0.02)
        return result.action

    assert [action(1e-8), action(1e8)] == pytest.approx([action(1)] * 2, rel=1e-6)


@pytest.mark.parametrize("units", [(1e-12, 1e9, 1e11), (1e18, 1e13, 1e-9), (1e6, 1e-9, 1e-12)])
def test_far_units_give_the_same_action_and_eigenvalues(units):
    case = {"equation": "boussinesq", "observable": "scalar-gradient", "target": 0.4, "n": 13}
    case |= {"viscosity": 1.0, "diffusivity": 0.5, "mean_gradient": 1.0, "buoyancy": 2.0, "nt": 12}
    case |= {"box": 2 * np.pi, "correlation_length": 1.5, "duration": 1.0, "tol": 1e-6}
    plain, far = (
        hpcinst.stability(draws.solve(each, restarts=0), eigenvalues=2)
        for each in (case, draws.rescaled(case, units))
    )
    assert far.action == pytest.approx(plain.action * draws.unit_of("action", units), rel=1e-9)
    assert far.eigenvalues == pytest.approx(plain.eigenvalues, rel=1e-4)


def test_single_precision_works_in_water_and_refuses_what_it_cannot_hold():
    case = {"observable": "strain", "target": -10.0, "n": 16, "nt": 16, "branch": "symmetric"}
    water = draws.solve(case | WATER, target=-10 / WATER["duration"], precision="single")
    unit = WATER["viscosity"] ** 3 / WATER["correlation_length"] ** 4
    assert water.action == pytest.approx(draws.solve(case).action * unit, rel=1e-5)
    with pytest.raises(hpcinst.InputError, match=r"range of single precision; use double"):
        draws.solve(case, box=1e12, correlation_length=1e11, precision="single")


def test_a_descent_that_is_far_from_its_end_has_no_estimate():
    result = draws.solve(SYMMETRIC, observable="strain", target=20, max_iterations=1)
    assert not result.converged and result.action_error is None
    assert [text[:25] for text in result.warnings] == ["the error has no estimate"]


@pytest.mark.parametrize("mesh", [{"max_error": 1e-2, "memory": "8GB"}, {"n": 16, "nt": 8}])
def test_a_far_target_says_what_it_would_need(mesh):
    with pytest.raises(hpcinst.HpcinstError, match=r"event needs \d{4}\^3 x \d+ at the very least"):
        hpcinst.solve(observable="strain", target=1e6, **mesh)


def test_an_observable_that_nothing_changes_is_refused():
    with pytest.raises(hpcinst.InputError, match="stays 0 in a random flow"):
        hpcinst.solve(observable="dissipation", viscosity=0, target=1, max_error=1e-2)


@pytest.mark.parametrize("speed", [12.0, 30.0])
def test_a_uniform_flow_changes_nothing(speed):
    """White forcing looks the same from a moving frame."""
    case = {"observable": "strain", "target": 0.01, "correlation_length": 1.5, "restarts": 0}
    drift = np.multiply.outer([0, 0, speed], np.ones((4, 4, 4)))
    at_rest = hpcinst.solve(**case, max_error=1e-6)
    assert_holds(hpcinst.solve(**case, max_error=1e-3, initial=drift), at_rest.action, 1e-6)
