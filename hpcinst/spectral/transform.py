"""Dealiased pointwise products of spectral fields, by the method that suits the device."""

from hpcinst.spectral.fused import Fused
from hpcinst.spectral.grid import Grid
from hpcinst.spectral.product import Call, Product, Program, Transform
from hpcinst.spectral.slabs import Workspace
from hpcinst.spectral.staged import Staged


def make_transform(grid: Grid, product: Product, workspace: Workspace) -> Transform:
    if grid.is_idle:
        return _Idle()
    return (Fused if grid.device.name == "cpu" else Staged)(grid, product, workspace)


class _Idle:
    def program(self, load: Call, finish: Call) -> Program:
        return []
