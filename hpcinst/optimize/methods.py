"""The optimisers by name, each with the kind of memory that it keeps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from hpcinst.optimize import paper
from hpcinst.optimize.lbfgs import Lbfgs
from hpcinst.optimize.space import Functional, Space
from hpcinst.optimize.sqp import sqp
from hpcinst.optimize.state import Goal, Observer, State


class Optimiser(NamedTuple):
    run: Callable[[Functional, State, Goal, Observer], None]
    remembers: bool = True  # Without curvature pairs, L-BFGS is gradient descent.
    classic: bool = True  # Whether its L-BFGS is the paper's.

    def memory(self, space: Space, pairs: int) -> Lbfgs:
        return Lbfgs(space, pairs if self.remembers else 0, self.classic)


SQP = Optimiser(sqp, classic=False)
BOUNDED_SQP = Optimiser(functools.partial(sqp, bounded=True), classic=False)
OPTIMISERS = {"sqp": SQP, "cs-damped": Optimiser(paper.damped_iteration, remembers=False)} | {
    f"{family}-{kind}": Optimiser(
        functools.partial(paper.staged_descent, augmented=family == "augmented"), kind == "lbfgs"
    )
    for family in ("cs", "penalty", "augmented")
    for kind in ("lbfgs", "gd")
}
