import functools

import pytest

from hpcinst.optimize.checkpoints import Advance, Schedule, logarithmic_slots


@functools.cache
def fewest_advances(steps, free):
    if steps == 1:
        return 0
    if free == 0:
        return float("inf")
    return min(
        m + fewest_advances(steps - m, free - 1) + fewest_advances(m, free) for m in range(1, steps)
    )


def replay(schedule):
    held, reversed_steps, advances = {0: 0}, [], 0
    for action in schedule:
        if isinstance(action, Advance):
            assert held[action.slot] == action.start < action.stop
            held[action.slot + 1] = action.stop
            advances += action.stop - action.start
        else:
            assert held[action.slot] == action.step
            reversed_steps.append(action.step)
    assert reversed_steps == list(range(schedule.steps))[::-1]
    assert len(held) <= schedule.slots
    return advances


@pytest.mark.parametrize("slots", [2, 3, 5, 9, 40])
def test_the_binomial_schedule_is_valid_and_optimal(slots):
    for steps in range(1, 60):
        assert replay(Schedule(steps, slots)) == fewest_advances(steps, slots - 1)


def test_the_logarithmic_schedule_halves():
    for steps in range(1, 70):
        replay(Schedule(steps, logarithmic_slots(steps), bisect=True))
    paper = Schedule(512, logarithmic_slots(512), bisect=True)
    assert (paper.slots, replay(paper)) == (10, 512 * 9 // 2)


def test_more_memory_never_costs_more_work():
    factors = [Schedule.within([1] * 100, states, 2).recomputation for states in range(0, 220, 7)]
    assert factors == sorted(factors, reverse=True)
    assert factors[-1] == 1


def test_small_early_steps_are_all_kept_and_the_room_is_respected():
    sizes = [1] * 30 + [8] * 10 + [64] * 20
    for room in range(450, 3000, 50):
        schedule = Schedule.within(sizes, room, 2)
        replay(schedule)
        assert schedule.storage(sizes, 2) <= room
    assert Schedule.within(sizes, 600, 2).kept == 40
