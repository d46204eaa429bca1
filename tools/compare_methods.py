"""Times a default solve against the paper's method, on the same kernels and grid.

The paper's method has the settings of --preset paper. It starts from a small random control, so
that it can leave a saddle, and does no stability check. It is stopped once its action is within
1e-4 of the default's, or once it has taken --patience times as long, so that the ratio is a bound.
"""

import argparse
import contextlib
import time

import threadpoolctl

import hpcinst
from hpcinst.optimize.state import State
from hpcinst.parallel.world import world
from hpcinst.storage.settings import Settings, make_settings
from hpcinst.studies.descent import goal_of, new_memory, optimise
from hpcinst.studies.model import FlowModel, Rung
from hpcinst.studies.report import Report
from hpcinst.studies.run import Workplace
from hpcinst.studies.search import random_control

AGREEMENT = 1e-4


def run_paper_method(settings: Settings, action: float, deadline: float) -> State:
    place = Workplace(settings, world(), Report())
    problem, plan = FlowModel(place).build(Rung(settings.n, settings.nt))
    memory = new_memory(settings.method, problem.space, plan.pairs)
    state = State(random_control(problem, 1.0, 0), memory)

    def observe(state: State) -> None:
        if abs(state.action / action - 1) <= AGREEMENT or time.perf_counter() > deadline:
            raise TimeoutError

    with contextlib.suppress(TimeoutError), threadpoolctl.threadpool_limits(1):
        optimise(settings.method, problem, state, goal_of(settings), observe)
    return state


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", type=float, nargs="*", default=[-25, 25], help="of the strain")
    parser.add_argument("--n", type=int, default=64)
    parser.add_argument("--nt", type=int, default=128)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--patience", type=float, default=10.0)
    options = parser.parse_args()
    grid = {"observable": "strain", "n": options.n, "nt": options.nt, "threads": options.threads}
    hpcinst.solve(target=0.1, **grid | {"nt": 2})  # Fills the caches of plans and kernels.
    for target in options.targets:
        start = time.perf_counter()
        action = hpcinst.solve(target=target, **grid).action
        seconds = time.perf_counter() - start
        print(f"strain {target:g}: the default gives {action:.7g} in {seconds:.0f} s", flush=True)

        start = time.perf_counter()
        settings = make_settings("solve", grid, {"target": target, "preset": "paper"})
        state = run_paper_method(settings, action, start + options.patience * seconds)
        print(
            f"  after {(time.perf_counter() - start) / seconds:.1f} times as long and "
            f"{state.gradient_evaluations} gradients, the paper's method is "
            f"{abs(state.action / action - 1):.1e} off {state.stop_reason}",
            flush=True,
        )


if __name__ == "__main__":
    main()
