"""How far a gradient has come, for a keeper that carries it over a stop."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Array

ADJOINT, SENSITIVITIES = "adjoint", "sensitivities"


class Question(NamedTuple):
    """A forward run. `problem` tells apart all that differ in their equations or their layout."""

    problem: str
    controls: Sequence[tuple[Space, Array]]

    def fingerprint(self) -> np.ndarray:
        sums = []
        for space, x in self.controls:
            values = space.device.to_host(x)
            places = np.arange(values.size).reshape(values.shape) + space.own.start * space.columns
            sums += [np.sum(values * np.cos(step * places)) for step in (0.0, 1.0, 2.0, 2.9)]
        return np.asarray(self.controls[0][0].group.sum(sums))


@dataclass
class Progress:
    readings: list[np.ndarray] | None = None  # Once the forward run has ended.
    back_to: int | None = None  # The node that the adjoint has reached, with these weights.
    weights: list[float] | None = None
    # States by their step, and the adjoint's two arrays. Each is read when it is needed.
    arrays: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)


class Keeper(Protocol):
    def recall(self, question: Question) -> Progress: ...

    def keep(self, share: float) -> None: ...


def thinned(steps: Iterable[int], node: int) -> list[int]:
    """Of the states up to a node, a few that lie further apart the earlier they are."""
    return list({(node - s).bit_length(): s for s in sorted(steps) if 0 < s <= node}.values())
