"""Independent descents side by side, with no exchange between the teams that take them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcinst.adapt.descent import Attempt
from hpcinst.adapt.model import Model
from hpcinst.flow.mesh import Mesh
from hpcinst.parallel.group import Group
from hpcinst.storage.state import Spread


def descend_in_teams(
    model: Model,
    team: Group,
    mesh: Mesh,
    attempts: Sequence[Attempt],
    descend: Callable[[Model, int, Attempt], None],
) -> None:
    """Let each team descend from one attempt at a time. All ranks then share where each ended.

    `descend` gets the team's model, the attempt's index, and the team's copy of it.
    """
    context, group = model.context, model.context.group
    teams, own = group.size // team.size, group.rank // team.size
    if teams == 1:  # The search takes them one by one anyway.
        return
    apart = replace(model, context=context.within(team))

    def whole(ranks: Group, vector: Spread) -> np.ndarray:
        return np.concatenate(ranks.gather_all(context.device.to_host(vector.block)))

    def take(index: int, attempt: Attempt) -> None:
        if attempt.start:
            descend(apart, index, attempt)

    for first in range(0, len(attempts), teams):
        batch, mine = attempts[first : first + teams], Attempt()
        context.report.stage(f"{mesh}: {len(batch)} starts side by side")
        for index, attempt in enumerate(batch):
            assert attempt.start
            start = attempt.start.regrouped(functools.partial(whole, group), team)
            mine.start = start if index == own else mine.start
        failure = context.in_teams(functools.partial(take, first + own, mine))[1]
        end = mine.start and mine.start.regrouped(functools.partial(whole, team), Group())
        for index, attempt in enumerate(batch):
            theirs = group.broadcast(end, index * team.size)
            assert theirs
            attempt.start = theirs.regrouped(lambda vector: vector.block, group)
        if failure:
            raise failure
