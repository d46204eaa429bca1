"""Generalised splitting: a promising draw gives way to a short Markov chain among such draws.

The chain keeps the proposal's law above a threshold of the promise, so a family's weighted sum has
the mean of one plain draw. But a rare large weight is spread over many members, which also seek
out the larger ones that plain draws would miss (Botev and Kroese, Stat. Comput. 22, 1, 2012).
"""

import math
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

_CHILDREN, _GENERATIONS = 4, 5  # They bound a family at 1024 members.
_RISE = math.log(5)  # From one threshold to the next, so that all members weigh about the same.
_FIRST_STEP = 0.5  # Of a Crank-Nicolson move, in standard deviations. About 40% are accepted.


class Promising(Protocol):
    @property
    def promise(self) -> float:
        """This is the logarithm of a guessed weight. A poor guess adds scatter, and no bias."""


Draw = TypeVar("Draw", bound=Promising)


def family(
    draw: Draw, threshold: float, move: Callable[[Draw, float], Draw], generation: int = 0
) -> Iterator[tuple[Draw, float]]:
    """Yield a draw's members and their shares. `move` must be reversible under the proposal."""
    if draw.promise <= threshold or generation == _GENERATIONS:
        yield draw, float(_CHILDREN**-generation)
        return
    for _ in range(_CHILDREN):
        trial = move(draw, _FIRST_STEP / math.sqrt(1 + generation / 2))
        draw = trial if trial.promise > threshold else draw
        yield from family(draw, threshold + _RISE, move, generation + 1)
