import os

# The test runner's processes already fill the cores.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest
from hypothesis import settings

import hpcinst

# Or a tiny value, such as the action of a weak event, would equal any other.
type(pytest.approx(1.0)).DEFAULT_ABSOLUTE_TOLERANCE = 0.0
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def small_solve(tmp_path_factory):
    """A stable, symmetric strain instanton. Tests that change it work on a copy."""
    out = tmp_path_factory.mktemp("small") / "run"
    with pytest.warns(UserWarning, match="too coarse"):
        return hpcinst.solve(
            observable="strain", target=-10, n=12, nt=8, tol=1e-8, out=out, picture=False
        )


@pytest.fixture(scope="session")
def small_sweep(tmp_path_factory):
    """Past the first symmetry breaking. Its tests are in one xdist group, so it runs once."""
    out = tmp_path_factory.mktemp("sweep")
    with pytest.warns(UserWarning, match="too coarse"):
        return hpcinst.sweep(
            observable="strain", targets="8:16:4", n=10, nt=8, ladder=False, picture=False, out=out
        )
