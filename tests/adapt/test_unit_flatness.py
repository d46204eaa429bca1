import numpy as np
import pytest
from models import policy_for

from hpcinst.adapt import flatness
from hpcinst.adapt.driver import Refinement
from hpcinst.problem.groups import IDENTITY


@pytest.mark.parametrize("largest", [0.0, 0.5, 0.9, 0.99])
def test_the_share_left_covers_the_excess_of_a_quadratic_action(largest):
    """The action is 1/2 + y.(Id - A) y / 2, at a distance y from a minimum of norm 1."""
    model, rng = policy_for(n=8, nt=4).model, np.random.default_rng(0)
    record = Refinement(symmetry=[IDENTITY], largest_eigenvalue=largest)
    stiffness = flatness.stiffness(model, record)
    curvatures = 1 - np.array([largest, largest / 2, -1.0])
    for y in 1e-3 * np.r_[np.eye(3), rng.standard_normal((20, 3))]:
        assert flatness.share_left(np.linalg.norm(curvatures * y), stiffness) >= curvatures @ y**2


@pytest.mark.parametrize("stiffness", [0.0, 1e-4, 0.5])
@pytest.mark.parametrize("share", [1e-8, 1e-2])
def test_the_residual_for_a_share_leaves_that_share(share, stiffness):
    residual = flatness.residual_for(share, stiffness)
    assert flatness.share_left(residual, stiffness) == pytest.approx(share)


@pytest.mark.parametrize(("observable", "flat"), [("strain", False), ("dissipation", True)])
def test_all_symmetry_leaves_a_flat_direction_only_to_a_nonlinear_observable(observable, flat):
    model = policy_for(observable=observable, n=8, nt=4).model
    assert (
        flatness.stiffness(model, Refinement(symmetry=model.symmetry.axial)) is not None
    ) == flat
