"""Ensembles of direct simulations."""

import itertools
import math
from dataclasses import replace

from hpcinst.errors import BlowUpError, InputError
from hpcinst.flow import events
from hpcinst.flow.linear import linear_variances
from hpcinst.flow.stochastic import Simulation, default_steps, variance_bias
from hpcinst.probability import statistics
from hpcinst.probability.ensemble import Ensemble, count_of, joined_spans, pending, publish
from hpcinst.runs.memory import flow_sizes, plan_memory
from hpcinst.runs.physics import physics_of
from hpcinst.runs.run import Run
from hpcinst.solver.estimates import NOTABLE_ERROR
from hpcinst.solver.initial import check_initial_field
from hpcinst.solver.model import FlowModel
from hpcinst.solver.rungs import Rung
from hpcinst.spectral.decomposition import highest_wavenumber
from hpcinst.storage import hdf5
from hpcinst.storage.result import RESULT_FILE

_WORK_PER_ROUND = 5e7  # Grid points times steps: a few seconds between two meetings of the teams.
_ANALYSIS_BYTES_PER_POINT = 150


def dns(run: Run) -> None:
    settings, noise = run.settings, run.settings.noise[0]
    if run.holds_result(
        lambda summary: (
            count_of(summary["sample_ranges"]) >= settings.samples
            and run.group.on_root(lambda: hdf5.is_intact(run.folder / RESULT_FILE))
        )
    ):
        return
    model = FlowModel(run.within(run.team(1)), physics_of(settings))
    physics, ranks, top = model.physics, model.ranks(settings.n), highest_wavenumber(settings.n)
    gpu = run.device.name == "gpu"
    sizes = flow_sizes(
        physics, model.mesh(Rung(settings.n, 1)), settings, ranks.process_grid, gpu, False
    )
    analysis = _ANALYSIS_BYTES_PER_POINT * events.refined_size(settings.n) ** 3 * (not gpu)
    plan_memory(
        replace(sizes, fixed=sizes.fixed + analysis), settings, run.memory, run.free_memory, 0
    )
    run.announce()
    state, square = run.resume(Ensemble), check_initial_field(model)
    if not noise and not square:
        raise InputError(
            "noise: with no noise and no initial field nothing moves; give --noise or --initial"
        )
    if not state.steps:
        state.steps = settings.nt or default_steps(physics, top, noise, square)
        scales = (
            math.sqrt(noise * variance + square) for variance in linear_variances(physics, top)[1:]
        )
        state.widths = dict(
            zip(statistics.OBSERVABLES, map(statistics.bin_width, scales), strict=True)
        )
    if noise and (bias := variance_bias(physics, top, state.steps)) > NOTABLE_ERROR:
        run.warn(
            f"the error in time is about {bias:.1%} of the variances; raise --nt, or leave it out"
        )

    simulation = Simulation(physics, top, ranks, state.steps, noise, settings.seed)
    run.report.stage(f"{settings.samples} samples on {settings.n}^3 with {state.steps} steps")
    teams, own = run.group.size // ranks.group.size, run.group.rank // ranks.group.size
    share = max(1, min(16, int(_WORK_PER_ROUND / (settings.n**3 * state.steps))))
    waiting = pending(settings, state.done)
    while batch := list(itertools.islice(waiting, teams * share)):
        _run_round(run, state, simulation, batch[own::teams])
        count = count_of(state.done)
        run.report.progress(count / settings.samples, f"{count} of {settings.samples} samples")
        run.save_if_due()
    run.save()
    publish(run, state)


def _run_round(run: Run, state: Ensemble, simulation: Simulation, indices: list[int]) -> None:
    settings = run.settings
    wanted = {"strain": settings.event_strain, "vorticity": settings.event_vorticity}
    spacing = statistics.SUBSAMPLING_LENGTH * settings.correlation_length
    sums: statistics.Sums = {}
    done, blown_up = [], []

    def work() -> None:
        for index in indices:
            try:
                fields = simulation.stable_sample(index)
            except BlowUpError as error:
                blown_up.append({"seed": settings.seed, "sample": index, "time": error.time})
            else:
                key = [settings.seed, index]
                statistics.add_sums(
                    sums,
                    statistics.measure(
                        fields["velocity"], settings.n, key, state.widths, spacing, wanted
                    ),
                )
            done.append([settings.seed, index, index + 1])

    failure = run.in_teams(work)[1]
    # Samples that ended before a stop still count.
    leads = simulation.grid.group.is_root
    for part in run.group.stream_to_root(sums):
        statistics.add_sums(state.sums, part)
    state.sums = run.group.broadcast(state.sums)
    for spans, failed in run.group.gather_all((done, blown_up) if leads else ([], [])):
        state.done = joined_spans(state.done + spans)
        state.blown_up += failed
    if failure:
        raise failure
