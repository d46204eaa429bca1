import numpy as np
import pytest
from helpers import coarse_on_purpose
from PIL import Image

import hpcinst
from hpcinst.plots import branches, ensembles, instanton

pytestmark = coarse_on_purpose


def test_the_drawn_field_is_the_results(small_solve):
    axis, length = instanton.magnitude(small_solve.folder / "result.h5")
    expected = np.fft.fftshift(np.linalg.norm(small_solve.vorticity, axis=0))
    assert axis[::8] == pytest.approx(small_solve.coordinates)
    assert np.allclose(length[::8, ::8, ::8], expected, atol=1e-3)


@pytest.mark.xdist_group("sweep")
def test_every_figure_is_drawn_from_its_numbers(small_sweep, tmp_path):
    for curve in branches.curves([small_sweep]):
        for row in curve.rows:
            drawn = np.interp(row["target"], curve.targets, curve.actions)
            assert drawn == pytest.approx(row["action"], rel=1e-4)
    case = {"observable": "strain", "target": -10, "branch": "symmetric"}
    solved = hpcinst.solve(n=10, nt=8, save_times="-0.2:0:0.2", **case)
    samples = hpcinst.dns(noise=100, n=10, samples=30, event_strain=-10)
    flat = hpcinst.axisymmetric(observable="strain", targets=[4, 8], nr=16, nz=16, nt=16)
    assert ensembles.compare_events(samples, solved)["correlation"] > 0.9

    paths = hpcinst.plot(
        solved, small_sweep, flat, samples, flat.folder / "points/a8", out=tmp_path
    )
    for name in [
        "branches-strain",
        "density-strain",
        "conditional-averages",
        "aligned",
        "convergence",
    ]:
        assert any(name in path.name for path in paths)
    for path in paths:
        with Image.open(path) as picture:
            assert np.std(picture.convert("L")) > 10
            assert picture.n_frames == (2 if path.suffix == ".gif" else 1)
