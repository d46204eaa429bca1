"""Schedules for going back through time steps with few stored states. They touch no data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple


class Advance(NamedTuple):
    """Step from time `start`, held in `slot`, to `stop`, held in `slot + 1`."""

    start: int
    stop: int
    slot: int


class Reverse(NamedTuple):
    """Take the adjoint back over `step`, whose first state is in `slot`."""

    step: int
    slot: int


def logarithmic_slots(steps: int) -> int:
    return (steps - 1).bit_length() + 1


@dataclass(frozen=True)
class Schedule:
    steps: int
    slots: int
    bisect: bool = False  # The paper's halving, in place of the binomial optimum.
    keep_stages: bool = False  # Only with a slot for every step.

    @classmethod
    def within(cls, steps: int, states: int, logarithmic: bool = False) -> "Schedule":
        """The least work with room for so many states, down to logarithmic storage."""
        if logarithmic:
            return cls(steps, logarithmic_slots(steps), bisect=True)
        slots = min(steps, max(states, logarithmic_slots(steps)))
        return cls(steps, slots, keep_stages=states >= 2 * steps)

    @property
    def states(self) -> int:
        return self.slots + self.steps * self.keep_stages

    def __iter__(self) -> Iterator[Advance | Reverse]:
        held, stop = [0], self.steps
        while stop > 0:
            start, slot = held[-1], len(held) - 1
            if stop - start == 1:
                yield Reverse(start, slot)
                stop = held.pop()
            else:
                held.append(start + self._stride(stop - start, self.slots - len(held)))
                yield Advance(start, held[-1], slot)

    def _stride(self, length: int, free: int) -> int:
        if self.bisect:
            return length // 2
        # Griewank: c checkpoints and r repeats reach over comb(c + r, c) steps.
        repeats = 1
        while math.comb(free + repeats, free) < length:
            repeats += 1
        rest = math.comb(free - 1 + repeats, free - 1)
        return max(1, math.comb(free + repeats - 2, free), length - rest)

    @property
    def recomputation(self) -> float:
        """Forward steps per gradient, over those of one forward run."""
        return (1 + sum(a.stop - a.start for a in self if isinstance(a, Advance))) / self.steps

    def describe(self) -> str:
        if self.slots >= self.steps:
            return "every step and stage kept" if self.keep_stages else "every step kept"
        kind = "logarithmic" if self.bisect else "binomial"
        return f"{self.slots} {kind} checkpoints, recomputation factor {self.recomputation:.2f}"
