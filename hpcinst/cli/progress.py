"""Progress: a bar with the time left on a terminal, and plain lines in a log."""

import shutil
import sys
import time
from typing import Any

from tqdm import tqdm

from hpcinst.runs.report import Report

_SECONDS_BETWEEN_LINES = 5.0
_SECONDS_BETWEEN_SIGNS_OF_LIFE = 60.0


class Warnings(Report):
    def warn(self, text: str) -> None:
        tqdm.write(f"hpcinst: warning: {text}", file=sys.stderr)


class Log(Warnings):
    def __init__(self) -> None:
        self._start = self._last_line = time.monotonic()
        self._unsaid, self._steps = "", 0

    def note(self, text: str) -> None:
        self.close()
        self._line(text)

    def stage(self, title: str) -> None:
        self.note(title)

    def progress(self, fraction: float, text: str) -> None:
        self._unsaid = f"  {text}"
        if time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self.close()

    def pulse(self) -> None:
        self._steps += 1
        if time.monotonic() - self._last_line > _SECONDS_BETWEEN_SIGNS_OF_LIFE:
            self._line(f"  {self._steps} time steps since the last line")

    def close(self) -> None:
        if self._unsaid:
            self._line(self._unsaid)
        self._unsaid = ""

    def _line(self, text: str) -> None:
        self._last_line, self._steps = time.monotonic(), 0
        print(f"[{tqdm.format_interval(self._last_line - self._start)}] {text}", flush=True)


class Bar(Warnings):
    def __init__(self) -> None:
        self._bar: Any = None

    def note(self, text: str) -> None:
        tqdm.write(text)

    def stage(self, title: str) -> None:
        self.close()
        tqdm.write(title)
        layout = "  {percentage:3.0f}%|{bar:12}| {elapsed}, {remaining} left  {desc}"
        columns, lines = shutil.get_terminal_size()  # Some terminals report a size of zero.
        self._bar = tqdm(
            total=1.0,
            bar_format=layout,
            file=sys.stdout,
            miniters=0,
            smoothing=0,
            ncols=columns,
            nrows=lines,
        )

    def progress(self, fraction: float, text: str) -> None:
        if self._bar is not None:
            self._bar.n = min(1.0, fraction)
            self._bar.set_description_str(text)

    def pulse(self) -> None:
        if self._bar is not None:
            self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def reporter(quiet: bool) -> Warnings:
    if quiet:
        return Warnings()
    return Bar() if sys.stdout.isatty() else Log()
