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
    """Let each team descend from its share of the attempts. All ranks then share where each ended.

    `descend` gets the team's model, the attempt's index, and the team's copy of it.
    """
    context, group = model.context, model.context.group
    teams, own = group.size // team.size, group.rank // team.size
    if teams == 1:  # The search takes them one by one anyway.
        return
    apart = replace(model, context=context.within(team))

    def whole(ranks: Group, vector: Spread) -> np.ndarray:
        return np.concatenate(ranks.gather_all(context.device.to_host(vector.block)))

    def take_all() -> None:
        for index, attempt in mine.items():
            descend(apart, index, attempt)

    context.report.stage(f"{mesh}: {len(attempts)} starts side by side, on {teams} teams")
    mine: dict[int, Attempt] = {}
    for index, attempt in enumerate(attempts):
        assert attempt.start
        start = attempt.start.regrouped(functools.partial(whole, group), team)
        if index % teams == own:
            mine[index] = Attempt(start)
    failure = context.in_teams(take_all)[1]
    for index, attempt in enumerate(attempts):
        end = mine.pop(index, Attempt()).start
        end = end and end.regrouped(functools.partial(whole, team), Group())
        theirs = group.broadcast(end, index % teams * team.size)
        assert theirs
        attempt.start = theirs.regrouped(lambda vector: vector.block, group)
    if failure:
        raise failure
