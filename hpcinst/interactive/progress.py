"""Progress in a notebook: one line that is redrawn, and needs no widgets."""

import html
import sys
import time
from typing import Any

from hpcinst.runs.report import Report

_SECONDS_BETWEEN_UPDATES = 0.3


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class NotebookProgress(Report):
    """A call that ends at once shows nothing."""

    def __init__(self) -> None:
        self._start = self._shown = time.monotonic()
        self._stage, self._fraction, self._text = "", 0.0, ""
        self._handle: Any = None

    def stage(self, title: str) -> None:
        self._stage, self._fraction, self._text = title, 0.0, ""
        self.pulse()

    def progress(self, fraction: float, text: str) -> None:
        self._fraction, self._text = min(1.0, fraction), text
        self.pulse()

    def pulse(self) -> None:
        if time.monotonic() - self._shown > _SECONDS_BETWEEN_UPDATES:
            self._shown = time.monotonic()
            parts = f"{self._shown - self._start:.0f} s", self._stage, self._text
            bar = f'<progress value="{self._fraction:.3f}"></progress> '
            self._show(" | ".join(filter(None, parts)), bar)

    def close(self) -> None:
        if self._handle is not None:
            self._show(f"ran for {time.monotonic() - self._start:.1f} s")

    def _show(self, text: str, bar: str = "") -> None:
        from IPython.display import display

        forms = {"text/plain": text, "text/html": bar + html.escape(text)}
        if self._handle is None:
            self._handle = display(forms, raw=True, display_id=True)
        else:
            self._handle.update(forms, raw=True)
