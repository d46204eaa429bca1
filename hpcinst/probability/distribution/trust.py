"""The reasons why a part of a distribution, or all of it, cannot be trusted."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hpcinst.probability.distribution.density import Density
from hpcinst.probability.distribution.minima import Landscape
from hpcinst.probability.distribution.plan import Plan
from hpcinst.probability.distribution.tally import Tally
from hpcinst.runs.notices import Notice, Remedy

_FEWEST_GROUPS = 32  # Fewer may all miss the large weights, and show no sign of it.
_MOST_BLOWN_UP = 0.02  # Of a mesh's runs. Those noises are missing from what it measures.
_BEFORE_A_BOUND = 0.01  # The probability that may lie between a bound and the first value.


class Caveat(NamedTuple):
    notice: Notice
    values: np.ndarray  # Whether it affects each value of the density.


def caveats(
    plan: Plan, landscapes: Mapping[str, Landscape], tally: Tally, found: Density, down_to: float
) -> Iterator[Caveat]:
    assert plan.frame
    values, everywhere = found.values, np.ones(len(found.values), bool)
    if len(tally.sums) < _FEWEST_GROUPS:
        fact = f"a band needs {_FEWEST_GROUPS} samples or more in a row to be trusted"
        yield Caveat(Notice(fact, Remedy.MORE_SAMPLES), everywhere)
        return

    def where(chosen: np.ndarray) -> str:
        return f"at some values from {values[chosen][0]:.6g} to {values[chosen][-1]:.6g}"

    if (uneven := ~found.is_shared).any():
        fact = f"a few samples hold much of the density {where(uneven)}, so the band may fail there"
        yield Caveat(Notice(fact, Remedy.MORE_SAMPLES), uneven)
    if (rough := ~found.is_smooth).any():
        fact = f"the density has a kink or an edge {where(rough)}, which its curve does not follow"
        yield Caveat(Notice(fact), rough)
    # One is no sign, as the finest meshes have few runs.
    if (unstable := tally.failed > _MOST_BLOWN_UP * tally.tried + 1).any():
        failed, tried = tally.failed[unstable][0], tally.tried[unstable][0]
        fact = f"{failed} of the {tried} runs on one mesh blew up, which may bias the tails"
        yield Caveat(Notice(fact, Remedy.FINER_MESHES), everywhere)
    for side in plan.sides:
        sign = side.route.height.side
        if (known := landscapes.get(str(sign))) and known.doubt and not known.failure:
            # Nothing tells where that minimum takes over, so only the plain runs' core stands.
            distances = np.abs(values) if plan.is_odd else sign * values
            yield Caveat(known.doubt, distances > sign * plan.frame.edges[side.handover])
    for sign, end in ((-1, 0), (1, -1)):
        is_bounded, tail = sign == plan.frame.bounded, found.tails[0, end]
        if tail > (_BEFORE_A_BOUND if is_bounded else down_to):
            fact = f"the density ends at {values[end]:.6g}, where the tail is still {tail:.1g}"
            yield Caveat(Notice(fact, None if is_bounded else Remedy.NEARER_END), ~everywhere)
