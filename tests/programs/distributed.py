"""Fields as mpi4py-fft's arrays, against whole ones. Argument: a folder. It fails or is silent."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py_fft import PFFT, DistArray, newDistArray

import hpcinst

warnings.simplefilter("ignore")
folder, size = Path(sys.argv[1]), MPI.COMM_WORLD.size
case = {"observable": "strain", "target": -4, "equation": "boussinesq", "buoyancy": 1}
case |= {"restarts": 0, "picture": False}
result = hpcinst.solve(**case, max_error=1e-2, precision="double", out=folder / "chosen")


def agree(part, whole):
    assert isinstance(part, DistArray) and part.global_shape == whole.shape
    assert MPI.COMM_WORLD.allreduce(part.size) == whole.size
    assert np.abs(part.v - whole[part.local_slice()]).max() < 1e-11 * np.abs(whole).max()


for name, time, grid in (("velocity", 0, None), ("scalar", 0, 9), ("vorticity", -0.013, 11)):
    agree(result.field(name, time, grid, distributed=True), result.field(name, time, grid))
times = [0, -0.4, -0.07]
fft = PFFT(MPI.COMM_WORLD, (10,) * 3, axes=(2, 1, 0), grid=(1, 1, size))
parts = result.field("forcing", times, distributed=fft)
for part, whole in zip(parts, result.field("forcing", times, 10), strict=True):
    agree(part, whole)
    assert part.local_slice() == newDistArray(fft, False, rank=1).local_slice()
with pytest.raises(hpcinst.InputError, match="give a number of points"):
    result.field("velocity", grid=([0], [0], [0]), distributed=True)

small = case | {"n": 10, "nt": 6, "duration": 0.2, "target": 1, "tol": 1e-8, "restarts": 2}
parts, wholes = (
    {name: result.field(name, 0, 12, distributed=each) for name in ("velocity", "scalar")}
    for each in (True, False)
)
expected = hpcinst.solve(**small, initial=wholes).action
found = hpcinst.solve(**small, initial=parts, out=folder / "from parts")
assert found.action == pytest.approx(expected, rel=1e-9)
assert hpcinst.solve(**small, initial=parts, out=found.folder).summary == found.summary
agree(found.field("velocity", -0.2, 12, distributed=True), found.field("velocity", -0.2, 12))
alone = hpcinst.dns(noise=0, n=12, nt=4, duration=0.01, initial=parts["velocity"]).energy
assert alone == pytest.approx(
    hpcinst.dns(noise=0, n=12, nt=4, duration=0.01, initial=wholes["velocity"]).energy
)
with pytest.raises(hpcinst.InputError, match="physical space"):
    hpcinst.dns(noise=0, initial=newDistArray(fft, True, rank=1))
