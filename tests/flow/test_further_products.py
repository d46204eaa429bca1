"""Hessian products at one point step the flow and its adjoint only once."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, make_problem, python, random_control, relative

from hpcinst.errors import Stopped
from hpcinst.flow.problem import Ranks
from hpcinst.flow.schemes import HEUN, RK4
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.problem.equations import boussinesq
from hpcinst.runs.context import Options
from hpcinst.runs.memory import PROCESS_BYTES, plan_memory
from hpcinst.runs.sizes import Sizes
from hpcinst.runs.unfinished import Unfinished

ONE, SIZES = np.ones(1), (4, 7, 7, 10)
KEPT, PLAIN = Schedule(4, 4, keep_stages=True, keep_adjoint=True), Schedule(4, 2)
CASE = {"varied": True, "sizes": SIZES, "scheme": RK4, "sectors": (0, 3, 5, 6)}


@pytest.mark.parametrize(
    "case",
    [
        CASE,
        CASE | {"scheme": HEUN, "observable": "dissipation"},
        CASE | {"scheme": HEUN, "sectors": (0,), "equation": boussinesq(1.0, 1.0, 1.0, 1.0)},
    ],
    ids=["rk4", "a nonlinear observable", "linear terms"],
)
def test_they_equal_plain_products_whatever_came_before(case):
    kept, plain = (make_problem(**case, schedule=schedule) for schedule in (KEPT, PLAIN))
    x, seeds = 3 * kept.space.random(0), itertools.count()

    def check(weights=ONE):
        for size in (1.0, 1e-9, 1.0):
            direction = random_control(kept, size, next(seeds))
            products = (flow.hessian_product(x, weights, direction) for flow in (kept, plain))
            assert relative(*products) < 1e-12

    check()
    check(-3 * ONE)
    x *= 1.5  # The same array, at another point.
    check(-3 * ONE)
    list(kept.trajectory(2 * x, [4]))
    check(-3 * ONE)
    kept.evaluate(2 * x)
    check(-3 * ONE)


def test_they_do_not_step_the_flow_again():
    flow = make_problem(**CASE, schedule=KEPT)
    x, direction = 3 * flow.space.random(0), random_control(flow, 1.0, 1)
    first = flow.hessian_product(x, ONE, direction)
    flow.drives[0].set = lambda x: flow.drives[0].forces.fill(np.nan)
    assert relative(flow.hessian_product(x.copy(), ONE, direction), first) < 1e-13


@pytest.mark.parametrize("steps", range(4 * len(SIZES)))
def test_a_stop_in_the_first_or_the_second_product_changes_nothing(steps, tmp_path):
    polls = itertools.count()

    def poll():
        if next(polls) == steps:
            raise Stopped("out of time")

    def job(**more):
        keeper = Unfinished(tmp_path / "unfinished.h5", Group(), {}, 0.0)
        ranks = Ranks(Group(), Cpu(), keeper=keeper, **more)
        return make_problem(**CASE, schedule=KEPT, ranks=ranks)

    plain, stopped = make_problem(**CASE, schedule=PLAIN), job(poll=poll)
    x, directions = 3 * plain.space.random(0), [random_control(plain, 1.0, s) for s in range(4)]
    with pytest.raises(Stopped):
        while stopped.hessian_product(x, ONE, directions[0]) is not None:
            del directions[0]
    for flow, direction in itertools.product((job(), stopped), directions):
        products = (each.hessian_product(x, ONE, direction) for each in (flow, plain))
        assert relative(*products) < 1e-12


@pytest.mark.parametrize(
    ("device", "ranks", "cases"),
    [
        ("cpu", 3, "3x1/auto 3x1/staged 1x3/auto"),
        ("cpu", 4, "2x2/auto"),
        ("gpu", 1, "1x1/auto"),
        ("gpu", 2, "2x1/staged 1x2/staged"),
    ],
)
def test_any_ranks_and_device_give_the_plain_products(device, ranks, cases):
    env = {"PYTHONPATH": str(ROOT / "tests" / "doubles")} if device == "gpu" else {}
    program = Path(__file__).with_name("further_products.py")
    assert float(python(program, device, *cases.split(), ranks=ranks, env=env).stdout) < 1e-11


def test_the_plan_counts_the_adjoint_and_gives_it_only_what_the_pairs_leave():
    sizes, kept = Sizes([1000] * 8, 100, 5000, 4, 9000), set()
    without = Sizes([1000] * 8, 100, 5000, 4)
    for budget in range(PROCESS_BYTES + 20_000, PROCESS_BYTES + 90_000, 500):
        plan, other = (plan_memory(s, Options(), budget, None, 80) for s in (sizes, without))
        kept.add(plan.schedule.keep_adjoint)
        assert plan.total == other.total + 9000 * plan.schedule.keep_adjoint == budget - plan.spare
        if plan.schedule.keep_adjoint:
            assert plan.schedule.keep_stages and 2 * plan.pairs + plan.spare // 100 >= 160
    assert kept == {False, True}
