"""How a study tells its user what is going on."""

import sys
import traceback
import warnings


class Report:
    """For Python callers: warnings only. The command line shows the rest too."""

    def note(self, text: str) -> None:
        """A fact worth a line."""

    def warn(self, text: str) -> None:
        modules = (
            frame.f_globals.get("__package__") for frame, _ in traceback.walk_stack(sys._getframe())
        )
        ours = [(name or "").partition(".")[0] == "hpcinst" for name in modules]
        warnings.warn(text, stacklevel=len(ours) - ours[::-1].index(True) + 1)  # The user's line.

    def stage(self, title: str) -> None:
        """A new part of the work begins."""

    def progress(self, fraction: float, text: str) -> None:
        """How far the current part has come."""

    def pulse(self) -> None:
        """Called at every time step."""

    def close(self) -> None:
        """Finish the last line."""


class Silent(Report):
    """For all ranks but the first."""

    def warn(self, text: str) -> None:
        """The first rank says it."""
