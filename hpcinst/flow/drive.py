"""The control on a mesh: from whitened unknowns to forces, the transpose, and random draws."""

import functools

import numpy as np

from hpcinst.flow.controls import Layout, to_columns, to_rows
from hpcinst.flow.injection import Injection
from hpcinst.flow.mesh import Mesh
from hpcinst.flow.stepping import Force
from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array
from hpcinst.parallel.group import Group
from hpcinst.problem.forcing import WhiteForcing

_RANDOM_RATES = (3.0, 6.0, 12.0)  # At which the parts of a random control fade over its span.


class Drive:
    """`set` turns a control into this rank's forces, and `gradient` is its transpose."""

    def __init__(self, injection: Injection, mesh: Mesh, group: Group) -> None:
        self.injection, device = injection, injection.device
        self.layout = Layout(mesh.times, injection.labels, mesh.scheme.name)
        self.space = Space(len(self.layout.times), len(injection.labels), group, device)
        self._unweight = device.from_host(self.layout.weights[:, None] ** -0.5)
        self._stride = mesh.scheme.rows_per_step
        self.forces = device.zeros(self.space.rows, injection.widths[group.rank])

    @functools.cached_property
    def sensitivities(self) -> Array:
        return self.space.device.zeros(*self.forces.shape)

    def set(self, x: Array) -> None:
        entries = to_columns(self.space, self.injection.to_entries(x), self.injection.widths)
        self.forces[...] = entries * self._unweight

    def gradient(self) -> Array:
        entries = to_rows(self.space, self.sensitivities * self._unweight, self.injection.widths)
        return self.injection.to_labels(entries)

    def during(self, step: int, rows: Array) -> Force:
        return Force(self.injection, rows[step * self._stride :])


def random_control(
    forcing: WhiteForcing, mesh: Mesh, span: float, key: tuple[int, ...]
) -> tuple[Layout, np.ndarray, np.ndarray]:
    """A control that is spent within about `span` of the event.

    It is given as the product of (row, part) and (part, wave), with a layout of travelling waves.
    """
    labels = forcing.travelling_labels(mesh.k_maxes[-1])
    strong = forcing.is_strong(labels[:, :3])  # So that all units give the same draws.
    layout = Layout(mesh.times, labels[strong] if strong.any() else labels, mesh.scheme.name)
    k = layout.labels[:, :3]
    shapes = np.random.default_rng([*key, 3]).standard_normal((len(_RANDOM_RATES), len(k)))
    shapes *= np.sqrt(forcing.strength(k)) * np.linalg.norm(k, axis=1)
    return layout, np.exp(np.outer(layout.times / span, _RANDOM_RATES)), shapes
