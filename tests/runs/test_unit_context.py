import pickle
import re

import pytest

from hpcinst.errors import BlowUpError, InputError, NumericalError, Stopped
from hpcinst.optimize.state import Outcome
from hpcinst.parallel.group import Group
from hpcinst.runs.context import Context, Options
from hpcinst.runs.notices import STOP_REASONS, Notice, Remedy
from hpcinst.runs.report import Report
from hpcinst.runs.stopping import catching_signals
from hpcinst.studies.common.advice import advise, advising
from hpcinst.studies.settings.declared import DECLARED, normal_key


def context_with(**options):
    return Context(Options(**options), Group(), Report(), advise)


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize("remedy", Remedy)
def test_every_remedy_has_advice_that_names_only_real_flags(remedy, chosen):
    fact, advice = advise(Notice("a fact", remedy, 12), chosen=chosen).split("; ", 1)
    assert fact == "a fact" and advice and "{" not in advice
    flags = re.findall(r"--(?:no-)?([a-z-]+)", advice)
    assert {normal_key(flag) for flag in flags} <= set(DECLARED)


def test_no_stop_and_no_lost_branch_asks_a_chosen_mesh_for_steps():
    lost = [Notice("lost", Remedy.MORE_STEPS), Notice("lost", Remedy.MORE_STEPS_OR_ITERATIONS)]
    for notice in [*lost, *(STOP_REASONS[each] for each in Outcome), Notice.of(BlowUpError(0, 8))]:
        assert "--nt" not in advise(notice, chosen=True)


def test_an_error_gets_its_advice_once_and_keeps_it_in_a_pickle():
    with pytest.raises(BlowUpError) as caught, advising(), advising():
        raise pickle.loads(pickle.dumps(BlowUpError(-0.5, 8)))
    text = "the flow blew up at t = -0.5: the time step is too long; raise --nt above 8 (try 16)"
    assert str(caught.value) == str(pickle.loads(pickle.dumps(caught.value))) == text


def test_a_warning_is_given_once_by_a_context_and_its_parts():
    context, notice = context_with(), Notice("it is slow", Remedy.MORE_MEMORY)
    with pytest.warns(UserWarning) as caught:
        context.within(seed=1).warn(notice)
        context.warn(notice)
    assert [str(each.message) for each in caught] == context.warnings
    assert context.warnings == ["it is slow; raise --memory"]


def test_a_part_has_options_of_its_own():
    context = context_with(seed=1, history=7)
    part = context.within(seed=2)
    assert (context.options.seed, part.options.seed, part.options.history) == (1, 2, 7)


def test_the_wall_time_stops_the_work_until_overtime_is_taken():
    context = context_with(max_walltime=1e-9)
    with catching_signals():
        with pytest.raises(Stopped, match="wall-time limit"):
            context.poll()
        assert context.take_overtime()
        context.poll()


def test_teams_hand_back_our_errors_and_let_faults_through():
    context, failure = context_with(), NumericalError("lost")

    def fail():
        raise failure

    assert context.in_teams(lambda: 3) == ([3], None)
    assert context.in_teams(fail) == ([None], failure)
    with pytest.raises(ZeroDivisionError):
        context.in_teams(lambda: 1 / 0)


def test_a_team_must_divide_the_ranks():
    with pytest.raises(InputError, match="2 does not divide the 1 rank"):
        context_with(group_size=2).team(1)
