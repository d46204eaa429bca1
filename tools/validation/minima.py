"""Whether the default search finds the least action.

    python tools/validation/minima.py [known] [others] [--log FILE]

`known` solves four problems whose continued branch is not the lowest, with ten seeds and several
requests. `others` solves ten more, and then again with other draws and ten times the starts.
Each run is added to the log, and a second call skips those that it holds.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import hpcinst

Case = dict[str, Any]
# Each with an action that lies between the lowest minimum and the next.
KNOWN: list[tuple[Case, float]] = [
    ({"target": -3, "box": 1.8}, 17000),
    ({"target": -50, "scheme": "rk4", "n": 28, "nt": 14}, 6600),
    ({"target": -100}, 17540),
    ({"target": -150}, 29900),
]
REQUESTS = 1e-2, 3e-3, 3e-2, 1e-3, 2e-2
OTHERS: list[Case] = [
    {"target": -40, "box": 4.0},
    {"target": 4, "box": 2.2},
    {"target": 30, "rotation": 10},
    {"observable": "vorticity", "target": 100, "box": 3.5},
    {"observable": "gradient-xy", "target": 70},
    {"observable": "increment", "target": -22},
    {"observable": "circulation", "target": 110},
    {"observable": "dissipation", "target": 3000, "box": 3.5},
    {"observable": "current", "target": 15, "equation": "mhd", "guide_field": 2},
    {"observable": "scalar-gradient", "target": 8, "equation": "boussinesq", "buoyancy": 2},
]


def solved(log: Path, case: Case) -> dict[str, Any]:
    rows = map(json.loads, log.read_text().splitlines() if log.exists() else [])
    if row := next((row for row in rows if row["case"] == case), None):
        return dict(row)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = hpcinst.solve(**{"observable": "strain"} | case, picture=False, threads=1)
    row = {"case": case, "seconds": round(time.process_time() - started, 1)}
    keys = "action", "action_error", "converged", "minima", "random_starts", "warnings"
    row |= {key: result.summary[key] for key in keys}
    with log.open("a") as file:
        print(json.dumps(row), file=file)
    return row


def show(row: dict[str, Any], is_right: bool) -> bool:
    minima = ", ".join(f"{each['action']:.6g} ({each['starts']})" for each in row["minima"])
    verdict = "right" if is_right else "WRONG"
    print(f"{verdict}: {row['case']} in {row['seconds']} s: {minima}", flush=True)
    return is_right


def known(log: Path) -> list[bool]:
    verdicts = []
    for seed in range(10):
        for case, below in KNOWN:
            request = {} if "n" in case else {"max_error": REQUESTS[seed % len(REQUESTS)]}
            row = solved(log, case | request | {"seed": seed})
            verdicts.append(show(row, row["converged"] and row["action"] < below))
    return verdicts


def others(log: Path) -> list[bool]:
    verdicts = []
    for case in OTHERS:
        usual = solved(log, case | {"max_error": 3e-3})
        longer = solved(log, usual["case"] | {"seed": 1, "restarts": 10 * usual["random_starts"]})
        show(longer, longer["converged"])
        bars = usual["action_error"] + longer["action_error"]
        verdicts.append(show(usual, usual["action"] <= longer["action"] + bars))
    return verdicts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["known", "others"])
    parser.add_argument("--log", type=Path, default=Path("minima.jsonl"))
    options = parser.parse_args()
    parts = {"known": known, "others": others}
    verdicts = [each for part in options.parts for each in parts[part](options.log)]
    print(f"{sum(verdicts)} of {len(verdicts)} are right")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
