"""Keeping a long gradient that a stop cuts short, so that short jobs still make progress.

A run that goes on asks for the same controls again. They are told by a fingerprint, and what is
known of each is used. States are kept as each rank holds them, so they serve the same layout only.
"""

import collections
import functools
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcinst.flow.progress import Progress, Question
from hpcinst.parallel.device import Array
from hpcinst.parallel.group import Group
from hpcinst.storage import hdf5

_FINISHED = 4  # Forward runs that are remembered, as a line search takes a few.


class Unfinished:
    """A gradient is kept if it would take more seconds than are `worth_keeping`."""

    def __init__(
        self, path: Path, group: Group, settings: Mapping[str, Any], worth_keeping: float
    ) -> None:
        self._path, self._group, self._settings = path, group, settings
        self._worth_keeping, self._started = worth_keeping, time.monotonic()
        self._recent: collections.deque[tuple[Question, Progress]] = collections.deque(
            maxlen=_FINISHED
        )
        self._resumed = False

    def recall(self, question: Question) -> Progress:
        """What is known of a forward run that begins now. It is kept up to date from here on."""
        self._started, progress = time.monotonic(), Progress()
        entries = [entry for entry in self._saved if entry["problem"] == question.problem]
        mark = question.fingerprint() if entries else np.zeros(1)
        for entry in entries:
            if np.allclose(entry["mark"], mark, 0, 1e-11 * np.abs(mark).max()):
                progress, self._resumed = self._revived(entry), True
        self._recent.append((question, progress))
        return progress

    def keep(self, share: float) -> None:
        """At a stop, with this share of a gradient done."""
        long = share > 0 and time.monotonic() - self._started > share * self._worth_keeping
        if not self._group.broadcast(self._resumed or long):
            return
        entries = []
        with hdf5.create(self._path, self._group, self._settings) as writer:
            for question, progress in self._recent:
                arrays = progress.arrays if progress is self._recent[-1][1] else {}
                entries.append(
                    {
                        "problem": question.problem,
                        "mark": question.fingerprint().tolist(),
                        "readings": progress.readings and [r.tolist() for r in progress.readings],
                        "back_to": progress.back_to if arrays else None,
                        "weights": progress.weights,
                        "arrays": list(arrays),
                    }
                )
                for name, read in arrays.items():
                    values = read()
                    shape = self._group.size, max(self._group.gather_all(values.size))
                    block = (self._group.rank, 0), values.reshape(1, -1)
                    writer.put_blocks(name, shape, [block])
            writer.put("entries", json.dumps(entries))
        vars(self).pop("_saved", None)

    def discard(self) -> None:
        if self._group.is_root:
            self._path.unlink(missing_ok=True)

    @functools.cached_property
    def _saved(self) -> list[dict[str, Any]]:
        if not self._group.on_root(lambda: hdf5.is_intact(self._path)):
            return []
        with hdf5.open_own(self._path) as file:
            return list(json.loads(file["entries"][()]))

    def _revived(self, entry: Mapping[str, Any]) -> Progress:
        def read(name: str) -> Array:
            with hdf5.open_own(self._path) as file:
                return np.asarray(file[name][self._group.rank])

        return Progress(
            entry["readings"] and [np.array(reading) for reading in entry["readings"]],
            entry["back_to"],
            entry["weights"],
            {name: functools.partial(read, name) for name in entry["arrays"]},
        )
