"""Ensembles of direct simulations: running, extending and merging them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from hpcinst.errors import BlowUpError, InputError, NumericalError
from hpcinst.flow import events
from hpcinst.flow.forcing import ForcedModes
from hpcinst.flow.stochastic import Simulation, default_steps, linear_variances
from hpcinst.parallel.group import Group
from hpcinst.spectral.decomposition import highest_wavenumber
from hpcinst.spectral.grid import Grid
from hpcinst.storage import hdf5
from hpcinst.storage.result import RESULT_FILE, Result
from hpcinst.storage.settings import Settings
from hpcinst.storage.state import StateFile
from hpcinst.studies import statistics
from hpcinst.studies.initial import check_initial_field
from hpcinst.studies.memory import flow_sizes, plan_memory
from hpcinst.studies.physics import physics_of
from hpcinst.studies.report import Report
from hpcinst.studies.run import Run, differing_settings, open_run

_WORK_PER_ROUND = 5e7  # Grid points times steps: a few seconds between two meetings of the teams.
_ANALYSIS_BYTES_PER_POINT = 150
_UNRESOLVED_TAIL = 0.01


def dns(run: Run) -> None:
    settings, noise = run.settings, run.settings.noise[0]
    held = _count(run.summary["sample_ranges"]) if run.summary else 0
    path = run.folder / RESULT_FILE
    if held >= settings.samples and run.group.on_root(lambda: hdf5.is_intact(path)):
        run.report.note(f"{run.folder} already holds {held} samples")
        return
    place = run.within(run.team(1))
    physics, top = physics_of(settings), highest_wavenumber(settings.n)
    sizes = flow_sizes(
        settings, physics.spectrum, settings.n, 1, place.group.size, run.device.name == "gpu"
    )
    analysis = (
        _ANALYSIS_BYTES_PER_POINT
        * events.refined_size(settings.n) ** 3
        * (run.device.name == "cpu")
    )
    plan_memory(
        replace(sizes, fixed=sizes.fixed + analysis), 1, settings, run.memory, run.free_memory, 0
    )
    run.announce()
    run.resume()
    square = check_initial_field(place, physics)
    if not noise and not square:
        raise InputError(
            "noise: with no noise and no initial field nothing moves; give --noise or --initial"
        )
    modes = ForcedModes(physics.spectrum, top)
    scales = [
        math.sqrt(noise * variance + square) for variance in linear_variances(physics, modes)[1:]
    ]
    state = run.state
    if not state:
        state.update(
            sums={},
            done=[],
            blown_up=[],
            steps=settings.nt or default_steps(physics, modes, top, noise, square),
        )
        state["widths"] = dict(
            zip(statistics.OBSERVABLES, map(statistics.bin_width, scales), strict=True)
        )

    grid = Grid(settings.n, place.group, run.device, settings.decomposition)
    simulation = Simulation(physics, grid, state["steps"], noise, settings.seed, place.poll)
    run.report.stage(f"{settings.samples} samples on {settings.n}^3 with {state['steps']} steps")
    teams, own = run.group.size // place.group.size, run.group.rank // place.group.size
    share = max(1, min(16, int(_WORK_PER_ROUND / (settings.n**3 * state["steps"]))))
    pending = _pending(settings, [tuple(span) for span in state["done"]])
    while batch := list(itertools.islice(pending, teams * share)):
        _run_round(run, simulation, batch[own::teams])
        count = _count(state["done"])
        run.report.progress(count / settings.samples, f"{count} of {settings.samples} samples")
        run.save_if_due()
    run.save()
    _publish(run)


def _run_round(run: Run, simulation: Simulation, indices: list[int]) -> None:
    settings, state = run.settings, run.state
    wanted = {"strain": settings.event_strain, "vorticity": settings.event_vorticity}
    spacing = statistics.SUBSAMPLING_LENGTH * settings.correlation_length
    sums: statistics.Sums = {}
    done, blown_up = [], []

    def work() -> None:
        for index in indices:
            try:
                u_hat = simulation.stable_sample(index)
            except BlowUpError as error:
                blown_up.append({"seed": settings.seed, "sample": index, "time": error.time})
            else:
                key = [settings.seed, index]
                statistics.add_sums(
                    sums,
                    statistics.measure(
                        simulation.grid, u_hat, key, state["widths"], spacing, wanted
                    ),
                )
            done.append([settings.seed, index, index + 1])

    failure = run.in_teams(work)[1]
    # Samples that ended before a stop still count.
    leads = simulation.grid.group.is_root
    for part in run.group.stream_to_root(sums):
        statistics.add_sums(state["sums"], part)
    state["sums"] = run.group.broadcast(state["sums"])
    for spans, failed in run.group.gather_all((done, blown_up) if leads else ([], [])):
        state["done"] = _joined(state["done"] + spans)
        state["blown_up"] += failed
    if failure:
        raise failure


def _pending(settings: Settings, done: Sequence[tuple[int, ...]]) -> Iterator[int]:
    start = settings.first_sample
    for seed, first, stop in done:
        if seed == settings.seed:
            yield from range(start, min(first, settings.first_sample + settings.samples))
            start = max(start, stop)
    yield from range(start, settings.first_sample + settings.samples)


def _joined(spans: list[list[int]]) -> list[list[int]]:
    """Spans (seed, first, stop) of sample numbers, in order and with neighbours joined."""
    joined: list[list[int]] = []
    for seed, first, stop in sorted(spans):
        if joined and joined[-1][0] == seed and first < joined[-1][2]:
            raise InputError(
                f"sample {first} of seed {seed} is in two of the ensembles, and would count twice; "
                "leave one out, and give each job its own --first-sample or --seed"
            )
        if joined and joined[-1][0] == seed and first == joined[-1][2]:
            joined[-1][2] = stop
        else:
            joined.append([seed, first, stop])
    return joined


def _count(spans: list[list[int]]) -> int:
    return sum(stop - first for _, first, stop in spans)


def _publish(run: Run) -> None:
    state, settings = run.state, run.settings
    sums, blown_up = state["sums"], state["blown_up"]
    samples = _count(state["done"]) - len(blown_up)
    if blown_up:
        first = BlowUpError(blown_up[0]["time"], state["steps"])
        if not samples:
            raise NumericalError(f"no sample survived: {first}")
        run.warn(
            f"{len(blown_up)} sample(s) blew up and are left out, which biases the tails; "
            f"in the first, {first}"
        )
    summary: dict[str, Any] = statistics.bulk_statistics(
        sums, samples, settings.viscosity, highest_wavenumber(settings.n)
    )
    summary |= {
        "samples": samples,
        "steps": state["steps"],
        "blown_up": blown_up,
        "converged": not blown_up,
    }
    summary |= {
        "sample_ranges": state["done"],
        "resolved": summary["spectral_tail"] <= _UNRESOLVED_TAIL,
        "events": {},
    }
    if not summary["resolved"]:
        run.warn(
            f"the grid is too coarse: its outermost modes hold {summary['spectral_tail']:.1%} of "
            f"the enstrophy; raise --n to {3 * settings.n // 2} or more"
        )
    with run.create(RESULT_FILE) as writer:
        writer.put("energy_spectrum", sums["spectrum"] / samples)
        for name, table in statistics.distributions(sums, samples, state["widths"]).items():
            writer.put(name, table)
        for name in statistics.OBSERVABLES:
            points, views, holders = sums.get(f"{name}/events/counts", (0, 0, 0))
            summary["events"][name] = {"points": points, "views": views, "samples": holders}
            if points:
                writer.put(f"{name}/conditional_average", sums[f"{name}/events/total"] / points)
    run.finish(summary)


def merge(results: Sequence[Result], out: str, group: Group, report: Report) -> None:
    """Join finished ensembles of the same physics into a new one."""
    records = [result.settings for result in results]
    for result, record in zip(results, records, strict=True):
        if record["command"] != "dns":
            raise InputError(
                f"{result.folder} is not an ensemble; merge takes the folders of dns runs"
            )
        if differences := differing_settings(record, records[0], ignored=("seed", "first_sample")):
            raise InputError(
                f"{result.folder} has other settings than {results[0].folder} "
                f"({'; '.join(differences)})"
            )
    ranges = _joined([span for result in results for span in result.sample_ranges])
    plain = {name: records[0][name] for name in ("n", "viscosity")}
    with open_run(
        replace(Settings("dns"), **plain, device="cpu", out=out), group, report, "merged"
    ) as run:
        if run.summary and run.summary.get("sample_ranges") != ranges:
            raise InputError(f"out: {out} holds another run; merge into a new folder")
        run.record = records[0] | {
            "out": out,
            "samples": _count(ranges),
            "first_sample": ranges[0][1],
            "seed": ranges[0][0],
        }
        state: dict[str, Any] = {"sums": {}, "done": [], "blown_up": []}
        for result in results:
            file = StateFile(result.folder, "state", group, run.device)
            if not hdf5.is_intact(file.path):
                raise InputError(
                    f"{file.path} is missing or damaged; run that ensemble's command again"
                )
            part = file.load(file.path)
            statistics.add_sums(state["sums"], part.pop("sums"))
            state |= part | {
                "done": _joined(state["done"] + part["done"]),
                "blown_up": state["blown_up"] + part["blown_up"],
            }
        run.state = state
        StateFile(run.folder, "state", group, run.device).save(state, run.record)
        _publish(run)
