"""The cylinder's control, against the flow that it drives in the box."""

import numpy as np
import pytest
from helpers import coarse_on_purpose
from models import policy_for

import hpcinst
from hpcinst.adapt.cylinder import Cells, revolved
from hpcinst.adapt.descent import Guess

pytestmark = coarse_on_purpose


def test_a_weak_control_reaches_the_same_strain_in_the_box(tmp_path):
    hpcinst.axisymmetric(
        observable="strain", target=-0.01, nr=48, nz=48, nt=64, out=tmp_path, picture=False
    )
    policy = policy_for(n=19, nt=32)
    model, mesh = policy.model, policy.fixed.finest
    saved = Guess.read(tmp_path / "result.h5", model.context.group)
    guess = revolved(saved, Cells(48, 48, np.pi, np.pi), 1.0, model.problem.control, 6)
    flow = model.flow(mesh)[0]
    assert flow.evaluate(guess.onto(flow.layout, flow.space)) == pytest.approx([-0.01], rel=0.03)
