"""Schedules for going back through time steps with few stored states. They touch no data."""

import itertools
import math
from collections.abc import Iterator, Sequence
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
    first_kept: int = 0  # So many early steps, which may be small, have a slot each.
    keep_adjoint: bool = False  # Its stages, for further Hessian products. Only with `keep_stages`.

    @classmethod
    def within(cls, sizes: Sequence[int], room: int, stages: int) -> "Schedule":
        """The least work with this room for states of these sizes, down to logarithmic storage."""
        steps, before = len(sizes), list(itertools.accumulate(sizes, initial=0))
        if before[-1] <= room:
            return cls(steps, steps, keep_stages=0 < stages * before[-1] <= room)
        options = [cls(steps, min(steps, max(room // max(sizes[-1], 1), logarithmic_slots(steps))))]
        for kept in (step for step in range(1, steps) if sizes[step] > sizes[step - 1]):
            slots = (room - before[kept]) // sizes[-1]
            if slots >= logarithmic_slots(steps - kept):
                options.append(cls(steps, min(steps, kept + slots), first_kept=kept))
        return min(options, key=lambda o: o._work(before)) if options[1:] else options[0]

    @property
    def kept(self) -> int:
        """Up to here, slot i always holds the state before step i."""
        return self.steps if self.slots >= self.steps else self.first_kept

    def storage(self, sizes: Sequence[int], stages: int) -> int:
        held = sum(sizes[slot if slot <= self.kept else -1] for slot in range(self.slots))
        return held * (stages if self.keep_stages else 1)

    def _work(self, before: Sequence[int]) -> int:
        return sum(before[a.stop] - before[a.start] for a in self if isinstance(a, Advance))

    def __iter__(self) -> Iterator[Advance | Reverse]:
        held, stop = [0], self.steps
        while stop > 0:
            start, slot = held[-1], len(held) - 1
            if stop - start == 1:
                yield Reverse(start, slot)
                stop = held.pop()
            else:
                free = self.slots - len(held)
                held.append(start + (1 if start < self.kept else self._stride(stop - start, free)))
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
