from dataclasses import dataclass, field

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcinst.errors import InputError, Stopped
from hpcinst.parallel.group import Group
from hpcinst.probability.monte_carlo import Wanted, count_of, joined_spans, take_samples
from hpcinst.runs.context import Context, Options
from hpcinst.runs.report import Report

SAMPLES = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 15)), unique=True)


def spans_of(samples):
    return joined_spans([[seed, number, number + 1] for seed, number in samples])


@given(SAMPLES)
def test_spans_are_the_shortest_account_of_a_set(samples):
    spans = spans_of(samples)
    assert [(seed, n) for seed, *ends in spans for n in range(*ends)] == sorted(samples)
    assert count_of(spans) == len(samples)
    assert len(spans) == sum((seed, number - 1) not in samples for seed, number in samples)


@given(SAMPLES, st.integers(0, 2), st.integers(0, 18), st.integers(0, 18))
def test_the_missing_samples_are_the_difference_of_two_sets(samples, seed, first, count):
    expected = [n for n in range(first, first + count) if (seed, n) not in samples]
    assert list(Wanted(seed, first, count).missing(spans_of(samples))) == expected


def test_no_sample_counts_twice():
    with pytest.raises(InputError, match="sample 4 of seed 1 is in two"):
        joined_spans([[1, 4, 9], [0, 0, 9], [1, 0, 5]])


@dataclass
class Numbers:
    done: list = field(default_factory=list)
    total: int = 0

    def add(self, other):
        self.done, self.total = joined_spans(self.done + other.done), self.total + other.total


@pytest.mark.parametrize("per_round", [1, 4, 200])
def test_a_stop_loses_no_sample_and_repeats_none(per_round):
    context, total, stops, taken = Context(Options(), Group(), Report()), Numbers(), [43], []

    def take(number):
        if number in stops:
            raise Stopped(str(stops.pop()))
        taken.append(number)
        return Numbers([[7, number, number + 1]], number)

    arguments = context, context.group, Wanted(7, 1, 100), total, take, per_round
    with pytest.raises(Stopped):
        take_samples(*arguments)
    assert total.done == [[7, 1, 43]]
    take_samples(*arguments)
    assert total == Numbers([[7, 1, 101]], 5050) and len(taken) == 100
