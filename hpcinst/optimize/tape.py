"""A checkpoint schedule, played on real states.

A slot is filled only when its state is needed, from the nearest earlier one. That may be a state
which an interrupted run has left, so a sweep can be taken up anywhere.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

from hpcinst.optimize.checkpoints import Advance, Reverse, Schedule
from hpcinst.parallel.device import Array

Loaders = Mapping[int, Callable[[Array], None]]  # Each puts the state before its step into a slot.


class Tape:
    """`advance(n, source, target)` takes step n, and must allow the target to be the source.

    `states` are the schedule's slots, and one more for the final state.
    """

    def __init__(
        self,
        schedule: Schedule,
        states: Sequence[Array],
        advance: Callable[[int, Array, Array], None],
    ) -> None:
        self._advance, self._steps, self._actions = advance, schedule.steps, list(schedule)
        self._slots = list(states)
        self.initial, self.final = self._slots[0], self._slots[-1]
        self.begin()

    def begin(self, known: Loaders | None = None) -> None:
        """For another control."""
        self._known, self._held = known or {}, {0: 0}
        self.taken: set[int] = set()  # The steps that have been computed.

    def run(self) -> Array:
        """The final state. The way there leaves checkpoints."""
        last = len(self._slots) - 1
        if self._held.get(last) != self._steps:
            chain = next(self._chains())
            self._fill([*enumerate(chain), (last, self._steps)])
        return self.final

    def backwards(self, stop: int | None = None) -> Iterator[tuple[int, Array]]:
        """Each step below `stop` with the state before it, last first."""
        for chain in self._chains():
            if stop is None or chain[-1] < stop:
                if self._held.get(len(chain) - 1) != chain[-1]:
                    self._fill(list(enumerate(chain)))
                yield chain[-1], self._slots[len(chain) - 1]

    def held(self) -> dict[int, Array]:
        """The states in the slots, by the step that follows each."""
        return {step: self._slots[slot] for slot, step in self._held.items()}

    def _chains(self) -> Iterator[list[int]]:
        """For each step on the way back, those that the slots hold, up to its own."""
        chain = [0]
        for action in self._actions:
            del chain[action.slot + 1 :]
            if isinstance(action, Advance):
                chain.append(action.stop)
            elif isinstance(action, Reverse):
                yield chain

    def _fill(self, wanted: list[tuple[int, int]]) -> None:
        """Give the last of these slots its step, by way of as few of the others as need it."""
        first = len(wanted) - 1
        while self._held.get(wanted[first][0]) != wanted[first][1]:
            (slot, step), below = wanted[first], wanted[first - 1][1]
            if nearest := max((s for s in self._known if below < s <= step), default=0):
                self._known[nearest](self._slots[slot])
                self._held[slot] = nearest
                break
            first -= 1
        source = wanted[first][0]
        for slot, stop in wanted[first:]:
            for step in range(self._held[source], stop):
                self._advance(step, self._slots[source], self._slots[slot])
                self._held[slot], source = step + 1, slot
                self.taken.add(step)
