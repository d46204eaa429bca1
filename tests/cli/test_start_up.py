import pytest
from helpers import python

from hpcinst.parallel import select

SOLVE = """
import sys
from hpcinst.cli.main import main
flags = "solve --observable strain --target -5 --branch symmetric --max-error 1e-2 --quiet --out"
assert main([*flags.split(), sys.argv[1]]) == 0
print(*sys.modules)
"""
SLOW = "matplotlib numba netCDF4 scipy.sparse scipy.special scipy.linalg scipy.ndimage"


def test_a_solve_with_its_picture_loads_nothing_slow(tmp_path):
    loaded = set(python("-c", SOLVE, tmp_path).stdout.splitlines()[-1].split())
    assert (tmp_path / "vorticity.png").exists()
    assert not loaded & {*SLOW.split(), "hpcinst.studies.sweep", "hpcinst.probability.importance"}
    assert "cupy" not in loaded or not select._lacks_driver()


@pytest.mark.parametrize("sign", [None, "device file", "library", "another build"])
def test_cupy_is_asked_at_any_sign_of_a_gpu(tmp_path, monkeypatch, sign):
    def load(name):
        if sign != "library":
            raise OSError(name)

    (tmp_path / "cupy").mkdir()
    (tmp_path / "cupy" / "__init__.py").touch()
    build = "rocm_7_0" if sign == "another build" else "cuda13x"
    (tmp_path / f"cupy_{build}-14.2.0.dist-info").mkdir()
    if sign == "device file":
        (tmp_path / "device").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(select.sys.modules, "cupy", raising=False)
    monkeypatch.setattr(select.sys, "platform", "linux")
    monkeypatch.setattr(select.ctypes, "CDLL", load)
    monkeypatch.setattr(select, "_DEVICE_FILES", [tmp_path / "device"])
    assert select._lacks_driver() == (sign is None)
