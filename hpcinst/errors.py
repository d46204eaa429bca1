"""The failures that hpcinst explains to its user, each with its exit status."""


class HpcinstError(Exception):
    """A failure whose message names the cause and the remedy."""

    exit_status = 1


class InputError(HpcinstError, ValueError):
    """A setting, file or request cannot be used."""

    exit_status = 2


class OutOfRoom(InputError):
    """A problem does not fit in memory."""


class StorageError(HpcinstError):
    """A file could not be written. What was saved before is intact."""


class NumericalError(HpcinstError):
    """The computation cannot reach an answer with these settings."""

    exit_status = 3


class BlowUpError(NumericalError):
    """The time stepping overflowed."""

    def __init__(self, time: float, steps: int) -> None:
        super().__init__(time, steps)
        self.time, self.steps = time, steps

    def __str__(self) -> str:
        return (
            f"the flow blew up at t = {self.time:.4g}: the time step is too long; "
            f"raise --nt above {self.steps} (try {2 * self.steps})"
        )


class Stopped(HpcinstError):
    """A signal or the wall-time limit ended the run early, with its state saved."""

    exit_status = 75
