"""What came from one solution never passes for that of the next."""

import shutil

import h5py
import numpy as np
import pytest
from helpers import ROOT

import hpcinst
from hpcinst.errors import Stopped

pytestmark = pytest.mark.filterwarnings("ignore:the (grid|time steps|bias|error|weights)")
TINY = {"observable": "strain", "n": 7, "nt": 8, "ladder": False, "picture": False, "restarts": 0}


def names_in(folder):
    return {path.name for path in folder.iterdir() if not path.name.startswith(".")}


def test_a_new_solution_moves_its_studies_aside(tmp_path):
    case = TINY | {"target": -5, "out": tmp_path}
    old = hpcinst.solve(tol=0.05, save_times=[-0.5], **case)
    hpcinst.stability(old, eigenvalues=1)
    with pytest.raises(Stopped):
        hpcinst.prefactor(old, noise=10, max_walltime=1e-9)
    weights = hpcinst.sample(old, noise=100, samples=5).array("weights", "samples.h5")
    for name in ("tail.png", "mode0.png", "event.gif", "holiday.png"):
        (tmp_path / name).touch()
    with pytest.warns(UserWarning, match="what was derived from the last is now in .*earlier/1"):
        new = hpcinst.solve(tol=1e-8, **case)
    kept = {"summary.json", "result.h5", "result.xdmf", "state.h5", "holiday.png", "earlier"}
    assert names_in(tmp_path) == kept
    assert new.action != old.action and not {"verdict", "sampled"} & set(new.summary)
    earlier = hpcinst.load(tmp_path / "earlier" / "1")
    assert (earlier.action, earlier.samples, earlier.verdict) == (old.action, 5, "minimum")
    assert np.array_equal(earlier.array("weights", "samples.h5"), weights)
    assert {"history.h5", "history.xdmf", "prefactor-state.h5"} < names_in(earlier.folder)
    assert hpcinst.sample(new, noise=100, samples=2).samples == 2


def test_the_modes_of_a_saddle_go_and_a_new_history_stays(tmp_path):
    case = TINY | {"n": 10, "target": 20, "branch": "symmetric", "save_times": [0], "out": tmp_path}
    hpcinst.stability(hpcinst.solve(tol=1e-2, **case), eigenvalues=1)
    with pytest.warns(UserWarning, match="new solution"):
        new = hpcinst.solve(tol=1e-6, **case)
    assert names_in(tmp_path / "earlier" / "1") == {"modes.h5", "modes.xdmf", "summary.json"}
    assert np.allclose(new.array("frames/0/velocity", "history.h5"), new.velocity)


def test_the_same_solution_keeps_its_studies(tmp_path):
    case = TINY | {"target": -5, "out": tmp_path}
    hpcinst.sample(hpcinst.solve(**case), noise=100, samples=5)
    again = hpcinst.solve(save_times=[-0.5], **case)
    assert again.samples == 5 and again.settings["save_times"] == [-0.5]
    assert {"samples.h5", "history.h5"} < names_in(tmp_path) and "earlier" not in names_in(tmp_path)


def test_files_of_the_folders_owner_stay(tmp_path):
    with h5py.File(tmp_path / "history.h5", "w") as file:
        file["notes"] = 1
    (tmp_path / "spectrum.png").touch()
    hpcinst.solve(target=-5, out=tmp_path, **TINY)
    assert {"history.h5", "spectrum.png"} < names_in(tmp_path)


def test_a_larger_ensemble_drops_the_pictures_of_the_smaller(tmp_path):
    case = {"noise": 1, "n": 7, "picture": False, "out": tmp_path}
    hpcinst.dns(samples=1, **case)
    (tmp_path / "density-vorticity.png").touch()
    hpcinst.dns(samples=2, **case)
    assert names_in(tmp_path) == {"summary.json", "result.h5", "state.h5", "moments.csv"}


def test_a_tighter_sweep_drops_its_probabilities_or_takes_them_anew(tmp_path):
    case = TINY | {"targets": [-5], "out": tmp_path}
    (old,) = hpcinst.sweep(tol=0.05, noise=10, **case).branch_table
    (same,) = hpcinst.sweep(tol=0.05, **case).branch_table
    assert same == old and old["reliable"]
    with pytest.warns(UserWarning, match="give --noise for their probabilities"):
        sweep = hpcinst.sweep(tol=1e-8, **case)
    (row,) = sweep.branch_table
    point = hpcinst.load(tmp_path / row["folder"])
    assert not {"reliable", "tail_probability", "determinant"} & {*row, *point.summary}
    assert not any("prefactor" in text for text in sweep.warnings)
    assert (point.symmetry, point.unstable_directions, point.settings["tol"]) == ("D4h", 0, 1e-8)
    assert hpcinst.load(point.folder / "earlier" / "1").tail_probability == old["tail_probability"]
    (row,) = hpcinst.sweep(tol=1e-8, noise=10, **case).branch_table
    tail = np.sqrt(5 / np.pi) * row["prefactor"] * np.exp(-row["action"] / 10)
    assert row["tail_probability"] == pytest.approx(tail, rel=1e-12)


def test_probabilities_that_an_earlier_version_left_stale_are_found(tmp_path):
    """The folder was swept with tol=0.05 and noise=10, and then with tol=1e-8 and no noise."""
    shutil.copytree(ROOT / "tests/data/format-2/stale-sweep", tmp_path, dirs_exist_ok=True)
    assert hpcinst.load(tmp_path).branch_table[0]["density"] > 0
    sweep = hpcinst.sweep(targets=[-5], tol=1e-8, out=tmp_path, **TINY)
    assert "density" not in sweep.branch_table[0]
