"""Joining ensembles."""

from collections.abc import Sequence
from dataclasses import replace

from hpcinst.errors import InputError
from hpcinst.parallel.group import Group
from hpcinst.probability import statistics
from hpcinst.probability.ensemble import Ensemble, count_of, joined_spans, publish
from hpcinst.runs.identity import differing_settings
from hpcinst.runs.report import Report
from hpcinst.runs.run import open_run
from hpcinst.storage import hdf5
from hpcinst.storage.records import from_tree, to_tree
from hpcinst.storage.result import Result
from hpcinst.storage.settings import Settings
from hpcinst.storage.state import StateFile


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
    ranges = joined_spans([span for result in results for span in result.sample_ranges])
    plain = {name: records[0][name] for name in ("n", "viscosity", "box")}
    with open_run(
        replace(Settings("dns"), **plain, device="cpu", out=out), group, report, "merged"
    ) as run:
        if run.summary and run.summary.get("sample_ranges") != ranges:
            raise InputError(f"out: {out} holds another run; merge into a new folder")
        run.record = records[0] | {
            "out": out,
            "samples": count_of(ranges),
            "first_sample": ranges[0][1],
            "seed": ranges[0][0],
        }
        run.state = state = Ensemble()
        for result in results:
            file = StateFile(result.folder, "state", group, run.device)
            if not hdf5.is_intact(file.path):
                raise InputError(
                    f"{file.path} is missing or damaged; run that ensemble's command again"
                )
            part = from_tree(Ensemble, file.load(file.path))
            statistics.add_sums(state.sums, part.sums)
            state.done, state.steps, state.widths = (
                joined_spans(state.done + part.done),
                part.steps,
                part.widths,
            )
            state.blown_up += part.blown_up
        StateFile(run.folder, "state", group, run.device).save(to_tree(state), run.record)
        publish(run, state)
