"""The mesh on which a determinant is taken, and the error that its steps leave in the prefactor C.

On nt steps, the error of log C is taken to be

    (2.5 |A| + 1 / (1 - mu)) r (nt_0 / nt)^2      for a scheme of second order,
    6 sqrt(r) (nt_0 / nt)^2                       for one of fourth order.

r is the action's relative error in time on the solve's nt_0 steps. A is the fluctuation operator,
|A| its Frobenius norm and mu its largest eigenvalue. The action's error is no guide by itself: C
can be 50% off where the action is good to 1%.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcinst.adapt.model import Model
from hpcinst.flow.mesh import Mesh
from hpcinst.solver.instanton import Instanton

_GOOD_ENOUGH = 0.0075  # The share by which a coarse mesh's action may be off.
# Both are fitted; tools/validation/prefactor.py checks them.
_FOURTH_ORDER_SENSITIVITY, _SENSITIVITY_PER_NORM = 6.0, 2.5
_USUAL_SENSITIVITY = 25.0  # Until A has been measured.
_SHARE_OF_STEPS = 0.7  # Of the accuracy. The rest is a margin, since a second try starts afresh.
_MORE_SHELLS = 2  # For a wider grid. With one, even and odd shells would make the change erratic.
_MOST_WIDENINGS = 3  # Each starts afresh too. After these, the error is reported as it is.


def coarsest_good_mesh(model: Model, instanton: Instanton) -> Mesh:
    """Pick the coarsest of the solve's levels whose action is close to the last one's.

    The changes from level to level add by size, as they may cancel.
    """
    changes = np.abs(np.diff([level.action for level in instanton.levels])) / instanton.action
    for index, mesh in enumerate(level.mesh for level in instanton.levels[:-1]):
        fits = not instanton.fixed or (
            model.context.can_decompose(mesh.n) and mesh.k_maxes[-1] >= model.linear.reach
        )
        if fits and changes[index:].sum() < _GOOD_ENOUGH:
            return instanton.noisy_mesh(model, index)
    return instanton.noisy_mesh(model)


def sensitivity_to_steps(norm: float, softest: float) -> float:
    """Return the error of log C per relative error of the action, from |A| and mu."""
    return _SENSITIVITY_PER_NORM * norm + 1 / (1 - softest)


def widened(mesh: Mesh, times: int = 1) -> Mesh:
    """Add a few shells of modes to every grid of a mesh, so many `times`."""
    return replace(mesh, sizes=tuple(n + 3 * _MORE_SHELLS * times for n in mesh.sizes))


@dataclass(frozen=True)
class Meshes:
    """The meshes that a determinant may take: from `base` up to the `limit` that a user fixed."""

    instanton: Instanton
    base: Mesh
    limit: Mesh | None

    @classmethod
    def of(cls, model: Model, instanton: Instanton) -> "Meshes":
        limit = instanton.levels[-1].mesh if instanton.fixed else None
        return cls(instanton, coarsest_good_mesh(model, instanton), limit)

    def at(self, steps: int, widenings: int) -> Mesh:
        mesh = widened(self.base, widenings)
        if fixed := self.instanton.fixed:
            return fixed.at(min(mesh.n, fixed.n), steps)
        return mesh.with_steps(steps) if steps > mesh.nt else mesh

    def is_narrower_than_asked(self, mesh: Mesh) -> bool:
        return not self.limit or mesh.k_maxes[-1] < self.limit.k_maxes[-1]

    def can_widen(self, mesh: Mesh) -> bool:
        return mesh.n < widened(self.base, _MOST_WIDENINGS).n and self.is_narrower_than_asked(mesh)

    def error_of_steps(self, steps: int, sensitivity: float) -> float | None:
        """Estimate the error of log C. Fluctuations are rough, so it is always of second order."""
        if (share := self._error_of_action()) is None:
            return None
        if self.base.scheme.order == 2:
            error = sensitivity * share
        else:
            error = _FOURTH_ORDER_SENSITIVITY * share**0.5
        return float(error * ((self.limit or self.base).nt / steps) ** 2)

    def error_of_fewer_steps(self, steps: int, sensitivity: float) -> float:
        """Return the part of that error which the steps that the user fixed would not have."""
        own = (steps / self.limit.nt) ** 2 if self.limit else 0.0
        return (self.error_of_steps(steps, sensitivity) or 0.0) * (1 - own)

    def steps_for(self, accuracy: float, sensitivity: float = _USUAL_SENSITIVITY) -> int:
        """Choose the count of steps at which that part is within the accuracy."""
        if not (single := self.error_of_steps(1, sensitivity)):
            return (self.limit or self.base).nt
        least = self.limit.nt**-2 if self.limit else 0.0
        return max(self.base.nt, math.ceil((least + _SHARE_OF_STEPS * accuracy / single) ** -0.5))

    def _error_of_action(self) -> float | None:
        """Return the action's relative error in time, on the fixed mesh or else on the base."""
        own = (a.errors for a in self.instanton.levels if a.mesh.nodes == self.base.nodes)
        known = [self.instanton.errors] if self.limit else own
        times = [errors.time for errors in known if errors and errors.time is not None]
        return max(times) / self.instanton.action if times else None
