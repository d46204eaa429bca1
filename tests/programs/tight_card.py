"""On the double: runs each command on the smallest card that it accepts. Prints JSON.

A refusal is in order, and running out of memory is not. Each flow also takes all that its plan has
spare, as the checkpoints of a long mesh would, and no other may be alive beside such a one.

The arguments are a folder, and the names of the commands.
"""

import json
import sys
import warnings
import weakref
from pathlib import Path

from cupy import _memory

import hpcinst
from hpcinst.adapt.model import Model
from hpcinst.cli.main import main
from hpcinst.errors import OutOfRoom
from hpcinst.runs import memory

warnings.simplefilter("ignore")
memory.PROCESS_BYTES = 0  # The double has no context and no libraries on its card.
folder, *wanted = sys.argv[1:]
run = Path(folder, "run")
event = {"observable": "strain", "spectrum": [0, 1, 1], "picture": False, "symmetry": False}
fixed = event | {"n": 7, "nt": 12, "tol": 1e-2, "ladder": False, "duration": 0.3}
chosen = event | {"max_error": 1e-3, "restarts": 0, "save_times": [-0.3, -0.1]}

build, filled = Model.flow, weakref.WeakKeyDictionary()


def filling_its_budget(self, *arguments, **options):
    flow, plan = build(self, *arguments, **options)
    if not self.context.options.fewest_checkpoints:
        filled[flow] = self.context.device.zeros(plan.spare // 8)
    assert set(filled) <= {flow}, "an earlier flow still holds its memory"
    return flow, plan


Model.flow = filling_its_budget


def command_line(*words):
    if (status := main([*words, "--out", folder])) == 2:
        raise OutOfRoom
    assert status == 0


def met(result):
    if not result.converged:  # The next mesh did not fit.
        raise OutOfRoom


COMMANDS = {
    "solve": lambda: hpcinst.solve(**fixed, target=-1, restarts=1, save_times=[-0.1], out=run),
    "saved times": lambda: met(hpcinst.solve(**chosen, target=-1, branch="symmetric")),
    "stability": lambda: hpcinst.stability(run, eigenvalues=1),
    "prefactor": lambda: hpcinst.prefactor(run, noise=10, accuracy=0.9),
    "sample": lambda: hpcinst.sample(run, noise=1, samples=2),
    "field": lambda: hpcinst.load(run).field("forcing", -0.1, distributed=True),
    "sweep": lambda: met(hpcinst.sweep(**event, max_error=0.03, targets=[-0.5], restarts=0)),
    "dns": lambda: hpcinst.dns(noise=1, n=7, nt=4, samples=2),
    "bench": lambda: command_line("bench", "--n", "7", "--nt", "24", "--seconds", "0"),
}
report = {}
for name in wanted or COMMANDS:
    _memory.CAPACITY = 600_000
    while name not in report:
        _memory.pool.free_all_blocks()
        _memory.taken["peak"] = 0
        try:
            COMMANDS[name]()
            report[name] = _memory.CAPACITY, _memory.taken["peak"]
        except OutOfRoom:
            _memory.CAPACITY = int(1.25 * _memory.CAPACITY)
print(json.dumps(report))
