import json
import shutil

import h5py
import numpy as np
import pytest
from helpers import ROOT, coarse_on_purpose

import hpcinst
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.storage.state import StateFile

pytestmark = coarse_on_purpose
VERSION_1 = ROOT / "tests" / "data" / "format-1"


def velocity(x, y, z):
    """Divergence-free, and with no symmetry."""
    return np.stack([np.sin(y + 0.3) + np.cos(2 * z), 2 * np.sin(z + x + 1), 3 * np.cos(x - 0.7)])


def sampled(n):
    return velocity(*np.meshgrid(*[np.arange(n) * 2 * np.pi / n] * 3, indexing="ij"))


def test_vtk_finds_a_known_field_at_the_right_coordinates(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    out = tmp_path / "R&D runs"
    case = {"observable": "strain", "target": 0.1, "n": 9, "nt": 2, "duration": 0.5, "restarts": 0}
    hpcinst.solve(initial=sampled(8), save_times=[-0.5, 0], out=out, picture=False, **case)

    def read(name, time):
        reader = vtkXdmfReader()
        reader.SetFileName(str(out / name))
        reader.UpdateTimeStep(time)
        image = reader.GetOutputDataObject(0)
        points = np.array([image.GetPoint(i) for i in range(image.GetNumberOfPoints())])
        return points, vtk_to_numpy(image.GetPointData().GetArray("velocity"))

    points, first = read("history.xdmf", -0.5)
    assert np.allclose(first, velocity(*points.T).T, atol=1e-6)
    points, last = read("result.xdmf", 0)
    index = np.rint(points.T * 9 / (2 * np.pi)).astype(int)
    assert np.allclose(last, hpcinst.load(out).velocity[:, *index].T)


def test_a_state_that_is_not_finite_never_replaces_a_good_one(tmp_path):
    file = StateFile(tmp_path, "state", Group(), Cpu())
    assert file.save({"x": np.ones(2)}, {})
    for broken in ({"x": np.array([1, np.nan])}, {"x": np.ones(2), "action": float("inf")}):
        assert not file.save(broken, {})
    assert file.load(file.find(pytest.fail))["x"].tolist() == [1, 1]


def test_files_of_format_1_open_and_go_on(tmp_path):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    old = hpcinst.load(tmp_path / "solve")
    assert old.velocity.shape == old.vorticity.shape == (3, 7, 7, 7)
    assert np.sum(old.control**2) / 2 == pytest.approx(old.action, rel=1e-3)
    case = {"observable": "strain", "target": -3, "n": 7, "nt": 2, "tol": 1e-9, "picture": False}
    tighter = hpcinst.solve(out=tmp_path / "solve", **case)
    assert tighter.gradient_evaluations > old.gradient_evaluations
    assert tighter.action == pytest.approx(hpcinst.solve(**case).action, rel=1e-12)
    case = {"noise": 1, "n": 4, "nt": 3, "samples": 3, "picture": False}
    assert hpcinst.load(tmp_path / "dns").samples == 2
    assert hpcinst.dns(out=tmp_path / "dns", **case).energy == pytest.approx(
        hpcinst.dns(**case).energy
    )


def test_files_of_a_newer_format_are_refused_by_name(tmp_path):
    shutil.copytree(VERSION_1 / "solve", tmp_path, dirs_exist_ok=True)
    with h5py.File(tmp_path / "result.h5", "r+") as file:
        file.attrs["format_version"] = 99
    result = hpcinst.load(tmp_path)
    with pytest.raises(hpcinst.InputError, match=r"result\.h5 has format version 99"):
        result.array("velocity")
    (tmp_path / "summary.json").write_text(json.dumps(result.summary | {"format_version": 99}))
    with pytest.raises(hpcinst.InputError, match=r"summary\.json has format version 99"):
        hpcinst.load(tmp_path)


@pytest.mark.parametrize(
    ("study", "goal", "key"),
    [("solve", {"target": -2}, "action"), ("sweep", {"targets": [-1, -2, -3]}, "points")],
)
def test_unfinished_runs_of_format_1_go_on(study, goal, key, tmp_path):
    shutil.copytree(VERSION_1 / f"stopped-{study}", tmp_path, dirs_exist_ok=True)
    case = {"observable": "strain", "n": 4, "nt": 4, "history": 3, "picture": False} | goal
    found, expected = (getattr(hpcinst, study)(out=out, **case) for out in (tmp_path, None))
    assert found.converged and found.summary[key] == pytest.approx(expected.summary[key], rel=1e-7)
    if study == "sweep":
        actions = ([row["action"] for row in each.branch_table] for each in (found, expected))
        assert next(actions) == pytest.approx(next(actions), rel=1e-7)
        assert hpcinst.load(tmp_path / found.branch_table[-1]["folder"]).format_version == 1


def test_an_unfinished_prefactor_of_format_1_goes_on(tmp_path):
    shutil.copytree(VERSION_1 / "stopped-prefactor", tmp_path, dirs_exist_ok=True)
    found = hpcinst.prefactor(tmp_path, noise=1)
    expected = hpcinst.prefactor(hpcinst.solve(**found.settings | {"out": None}), noise=1)
    assert found.prefactor == pytest.approx(expected.prefactor, rel=1e-4)


def test_files_of_format_2_open_and_go_on(tmp_path):
    shutil.copytree(VERSION_1.with_name("format-2") / "solve", tmp_path, dirs_exist_ok=True)
    old = hpcinst.load(tmp_path)
    assert old.magnetic.shape == old.velocity.shape == (3, *[old.mesh["n"][-1]] * 3)
    assert np.sum(old.control**2) / 2 == pytest.approx(old.action, rel=1e-2)
    tighter = hpcinst.solve(**old.settings | {"out": tmp_path, "max_error": 1e-4})
    kept, first = tighter.ladder[0], old.ladder[0]
    assert kept | {"mesh": {key: kept["mesh"][key] for key in first["mesh"]}} == first
    assert abs(tighter.action - old.action) < old.action_error


def test_vtk_reads_a_scalar_in_another_box(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    case = {"observable": "scalar-gradient", "target": 0.1, "n": 8, "nt": 2, "branch": "symmetric"}
    result = hpcinst.solve(equation="boussinesq", box=9, out=tmp_path, picture=False, **case)
    reader = vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "result.xdmf"))
    reader.Update()
    image = reader.GetOutputDataObject(0)
    points = np.array([image.GetPoint(i) for i in range(image.GetNumberOfPoints())])
    scalar = vtk_to_numpy(image.GetPointData().GetArray("scalar"))
    assert np.allclose(scalar, result.scalar[*np.rint(points.T * 8 / 9).astype(int)])
    assert points.min() == pytest.approx(-4.5) and abs(scalar).max() > 0.01


def test_a_result_keeps_its_folder_when_the_working_one_changes(small_solve, monkeypatch, tmp_path):
    small_solve.save(tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    result = hpcinst.load("run")
    assert str(result.folder) == "run"
    monkeypatch.chdir(small_solve.folder)
    assert result.folder == tmp_path / "run" and result.vorticity.shape == (3, 12, 12, 12)
