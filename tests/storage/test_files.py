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
DECAY = {"noise": 0, "n": 10, "nt": 2, "duration": 0.01}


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


@pytest.mark.parametrize("kind", ["npy", "last", "single", "finer", "hdf5", "named", "components"])
def test_initial_fields_as_other_codes_save_them(kind, tmp_path):
    field, path = sampled(15 if kind == "finer" else 8), tmp_path / "my field.h5"
    if kind in ("hdf5", "named", "components"):
        with h5py.File(path, "w") as file:
            if kind == "components":
                file.update(zip(("state/vx", "state/vy", "state/vz"), field, strict=True))
            else:
                file.update({"u": field} | ({"b": 2 * field} if kind == "named" else {}))
    else:
        path = tmp_path / "my field.npy"
        field = np.moveaxis(field, 0, -1) if kind == "last" else field
        np.save(path, field.astype(np.float32 if kind == "single" else float))
    result = hpcinst.dns(initial=f"{path}{':u' * (kind == 'named')}", **DECAY)
    expected = hpcinst.dns(initial=sampled(8), **DECAY)
    assert result.energy_spectrum == pytest.approx(expected.energy_spectrum, rel=1e-6, abs=1e-12)
    assert result.energy == pytest.approx(15 / 4, rel=0.05)
    assert not any("initial" in warning for warning in result.warnings)


def test_a_field_that_had_to_be_projected_is_reported():
    with pytest.warns(UserWarning, match="was projected"):
        hpcinst.dns(initial=sampled(8)[::-1], **DECAY)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (np.ones((3, 3, 3, 3)), "ambiguous"),
        (np.ones((3, 8, 8, 4)), "cubic grid"),
        (np.full((3, 4, 4, 4), np.nan), "NaN"),
        (np.ones((3, 4, 4, 4), complex), "real field"),
        (np.array([{"a": 1}], object), "not a plain"),
    ],
)
def test_unusable_fields_are_refused(field, message, tmp_path):
    np.save(tmp_path / "u.npy", field)
    with pytest.raises(hpcinst.InputError, match=f"initial: .*{message}"):
        hpcinst.dns(initial=tmp_path / "u.npy", **DECAY)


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
