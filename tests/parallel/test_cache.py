"""Whatever happens to the cache of compiled code costs only time."""

import shutil

import pytest
from helpers import ROOT, python

PROGRAM = """
import warnings, hpcinst
warnings.simplefilter("ignore")
case = {"observable": "strain", "target": 3, "nt": 4, "ladder": False}
print(hpcinst.solve(n=7, branch="symmetric", **case).action)
print(hpcinst.axisymmetric(nr=8, nz=8, **case).action)
"""


def test_damage_changes_nothing_and_an_upgrade_runs_its_own_code(tmp_path):
    shutil.copytree(ROOT / "hpcinst", tmp_path / "hpcinst")

    def actions():
        printed = python(
            "-c", PROGRAM, cwd=tmp_path, env={"HPCINST_CACHE": str(tmp_path / "cache")}
        )
        return [float(line) for line in printed.stdout.split()]

    first = actions()
    files = sorted(
        path for path in (tmp_path / "cache").rglob("*") if path.suffix in (".o", ".nbc", ".nbi")
    )
    for index, path in enumerate(files):
        content = path.read_bytes()
        half = len(content) // 2
        path.write_bytes(
            [b"", content[:half], content[:half] + bytes(len(content) - half)][index % 3]
        )
    assert actions() == first

    # A helper that is not in the file of the kernels which use it.
    helper = tmp_path / "hpcinst" / "spectral" / "calculus.py"
    helper.write_text(helper.read_text().replace("_TINY = 1e-30", "_TINY = 1.0"))
    assert actions()[0] != pytest.approx(first[0], rel=1e-3)
