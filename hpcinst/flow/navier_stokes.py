"""du/dt = nu Laplacian(u) - div(u u) - grad(pressure)"""

from hpcinst.flow.algebra import div, outer
from hpcinst.flow.equation import Equation, Field


def navier_stokes(viscosity: float = 1.0) -> Equation:
    fields = [Field("velocity", viscosity)]
    return Equation(fields, lambda u: -div(outer(u, u)), name="navier-stokes")
