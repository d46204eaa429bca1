"""Checks of stability that start from the modes of a solution nearby."""

import numpy as np
import pytest
from models import policy_for

from hpcinst.adapt.descent import Attempt, Descent
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.problem import FlowProblem
from hpcinst.flow.schemes import RK4
from hpcinst.optimize.state import Goal
from hpcinst.solver.stability import Point, check_stability


def test_they_give_the_same_eigenvalue_from_fewer_products(monkeypatch):
    model, products, plain = policy_for(max_error=1e-2).model, [], FlowProblem.hessian_product
    monkeypatch.setattr(FlowProblem, "hessian_product", lambda *a: products.append(1) or plain(*a))

    def check(n, known=None):
        mesh, symmetry = Mesh.stretched(n, 10, 1.0, 3.0, RK4), model.symmetry.axial
        descent = Descent(model, mesh, Attempt(), symmetry).reach(Goal(np.array([-30.0])))
        products.clear()
        modes, softest = check_stability(model, Point.of(model, descent), 0.02, known)
        return modes[0].value, len(products), softest

    blind, known = check(28), check(28, check(22)[2])
    assert known[0] == pytest.approx(blind[0], abs=2e-3)
    assert known[1] < 0.7 * blind[1]
