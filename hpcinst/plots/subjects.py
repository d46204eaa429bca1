"""What the pictures of a solution show, and what they call it."""

from typing import NamedTuple

import numpy as np

from hpcinst.storage import hdf5
from hpcinst.storage.fields import Volume, saved_volume
from hpcinst.storage.result import RESULT_FILE, Result

OBSERVABLES = {
    "strain": r"\partial_z u_z",
    "vorticity": r"\omega_z",
    "increment": r"\delta u_z",
    "circulation": r"\Gamma",
    "scalar-gradient": r"\partial_z \theta",
    "current": "j_z",
    "dissipation": "D",
    "q": "Q",
    "r": "R",
}
FIELDS = {"vorticity": r"\omega", "current": "j", "scalar": r"\theta"}


class Subject(NamedTuple):
    """A field, and the flow whose streamlines go with it."""

    field: Volume
    flow: Volume | None = None
    name: str = "vorticity"

    @property
    def symbol(self) -> str:
        return FIELDS.get(self.name, rf"\mathrm{{{self.name.replace('_', ' ')}}}")


def symbol(observable: str) -> str:
    return OBSERVABLES.get(observable, "O")


def title_of(result: Result) -> str:
    names, values = result.settings["observable"], np.atleast_1d(result.observable_value)
    goals = ", ".join(
        f"{symbol(name)} = {value:.4g}" for name, value in zip(names, values, strict=True)
    )
    return f"${goals}$,  $S = {result.action:.6g}$"


def fields_to_draw(result: Result) -> list[str]:
    """Of a vector with a curl of its own name, that is drawn. The observable's field is first."""
    with hdf5.open_own(result.folder / RESULT_FILE) as file:
        names = [name for name, item in file.items() if "axes" in item.attrs]
    shown = [n for n in names if n not in ("velocity", "magnetic") and not n.startswith("initial_")]
    own = result.settings["observable"][0].partition("-")[0]
    return sorted(shown, key=lambda name: (name != own, name != "vorticity"))


def subject_of(result: Result, name: str) -> Subject:
    path = result.folder / RESULT_FILE
    return Subject(saved_volume(path, name), saved_volume(path, "velocity"), name)
