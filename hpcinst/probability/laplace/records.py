"""A fluctuation determinant, with all that probabilities at any noise need of it."""

from dataclasses import dataclass, field
from typing import Any

from hpcinst.probability.zero_modes.held import OrbitShape


@dataclass(kw_only=True)
class Section:
    """The value of log det(Id - A) across the constraints at one point, in the summary's names."""

    log_determinant: float | None  # None where it diverges.
    relative_error: float  # Of the prefactor, from the scatter of the probes.
    accuracy: float  # What was asked of that.
    norm: float = 0.0  # The Frobenius norm of A.
    hessian_products: int = 0
    softest_gaussian_mode: float = 0.0  # The largest eigenvalue.
    softest_sector: str = ""


@dataclass(kw_only=True)
class Determinant(Section):
    """The section at the minimum, with the orbit and the errors. Those are of log C, or None."""

    time_error: float | None = None
    space_error: float | None = None
    coarsening_error: float = 0.0  # The part of those that the solve's own mesh would not have.
    falls_short: bool = False  # Of the accuracy, for lack of memory.
    grid: list[int] = field(default_factory=list)  # n and nt
    largest_eigenvalue: float | None = None
    symmetry: str = ""
    axes: list[Any] = field(default_factory=list)  # About which the problem can be turned.
    copies: int = 1  # The minimum's distinct images under the cube's symmetries.
    orbit: OrbitShape | None = None
    sections: list[Section] = field(default_factory=list)  # On the orbit, from the minimum on.
