"""Independent descents side by side, with no exchange between the teams that take them."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcinst.adapt.descent import Attempt, Descent
from hpcinst.adapt.model import Model
from hpcinst.errors import BlowUpError
from hpcinst.flow.mesh import Mesh
from hpcinst.optimize.state import Goal
from hpcinst.parallel.group import Group
from hpcinst.problem.groups import Subgroup
from hpcinst.storage.state import Spread


def descend_in_teams(
    model: Model, team: Group, mesh: Mesh, attempts: Sequence[tuple[Attempt, Subgroup]], goal: Goal
) -> None:
    """Let each team descend from one attempt at a time. All ranks then share where each ended."""
    context, group = model.context, model.context.group
    teams, own = group.size // team.size, group.rank // team.size
    if teams == 1:  # The search takes them one by one anyway.
        return
    apart = replace(model, context=context.within(team))

    def whole(ranks: Group, vector: Spread) -> np.ndarray:
        return np.concatenate(ranks.gather_all(context.device.to_host(vector.block)))

    def descend(attempt: Attempt, symmetry: Subgroup) -> None:
        with contextlib.suppress(BlowUpError):  # It is met again when the ends are judged.
            if attempt.start:
                Descent(apart, mesh, attempt, symmetry).reach(goal)

    for first in range(0, len(attempts), teams):
        batch, mine = attempts[first : first + teams], Attempt()
        context.report.stage(f"{mesh}: {len(batch)} starts side by side")
        for index, (attempt, _) in enumerate(batch):
            assert attempt.start
            start = attempt.start.regrouped(functools.partial(whole, group), team)
            mine.start = start if index == own else mine.start
        failure = context.in_teams(functools.partial(descend, mine, batch[own % len(batch)][1]))[1]
        end = mine.start and mine.start.regrouped(functools.partial(whole, team), Group())
        for index, (attempt, _) in enumerate(batch):
            theirs = group.broadcast(end, index * team.size)
            assert theirs
            attempt.start = theirs.regrouped(lambda vector: vector.block, group)
        if failure:
            raise failure
