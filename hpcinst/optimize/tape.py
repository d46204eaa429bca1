"""A checkpoint schedule, played on real states."""

from collections.abc import Callable, Iterator, Sequence

from hpcinst.optimize.checkpoints import Advance, Reverse, Schedule
from hpcinst.parallel.device import Array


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
        self._advance, self._steps = advance, schedule.steps
        actions = list(schedule)
        turn = next(index for index, action in enumerate(actions) if isinstance(action, Reverse))
        self._outward, self._homeward = actions[:turn], actions[turn:]
        self._slots = list(states)
        self.initial, self.final = self._slots[0], self._slots[-1]
        self._reusable = schedule.slots >= schedule.steps
        self._recorded = False

    def run(self) -> Array:
        """Step from `initial` to `final`, leaving checkpoints."""
        self._recorded = False
        for action in self._outward:
            assert isinstance(action, Advance)
            self._play(action)
        self._advance(self._steps - 1, self._slots[self._homeward[0].slot], self.final)
        self._recorded = True
        return self.final

    def backwards(self) -> Iterator[tuple[int, Array]]:
        """Each step with the state before it, last first."""
        if not self._recorded:
            self.run()
        self._recorded = self._reusable
        for action in self._homeward:
            if isinstance(action, Advance):
                self._play(action)
            else:
                yield action.step, self._slots[action.slot]

    def _play(self, action: Advance) -> None:
        source, target = self._slots[action.slot], self._slots[action.slot + 1]
        for step in range(action.start, action.stop):
            self._advance(step, source, target)
            source = target
