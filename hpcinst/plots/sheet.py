"""The content and layout of a 3D field's picture: its scene, with three slices beside it.

`volumes.py` makes a Matplotlib figure of a sheet, and `painter.py` makes pixels of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcinst.errors import InputError
from hpcinst.plots import opengl, raster
from hpcinst.plots.scene import VIEW, Frame, Scene, frame_of, scene_of
from hpcinst.plots.subjects import Subject

DPI, INCHES = 170, (9, 4.5)
FONT_SIZE, LINE_WIDTH = 11, 0.8  # In points.
INK = "#404040"  # Of the marks on a scene.
TICK_BINS, TICK_STEPS = 4, (1, 2, 5, 10)
SLICE_LABEL_PAD, BAR_LABEL_PAD = -1, 0  # In points.
_MOST_PIXELS = 2400
Box = tuple[float, float, float, float]  # Left, bottom, width and height, as shares of the sheet.


class Look(NamedTuple):
    render: Callable[[Scene, int], np.ndarray] = raster.render
    dpi: int = 2 * DPI  # Finer than the file's, which smooths the edges.

    @classmethod
    def of(cls, renderer: str) -> "Look":
        if renderer == "vtk" and (reason := opengl.obstacle()):
            raise InputError(f"renderer: {reason}, or leave this setting out")
        return cls(opengl.render if renderer == "vtk" else raster.render)


FIRST_LOOK = Look(dpi=DPI)


class Label(NamedTuple):
    x: float
    y: float
    text: str
    ha: str = "center"
    va: str = "center"
    size: float = FONT_SIZE
    colour: str = "black"
    spacing: float | None = None  # Between lines, in font sizes.


class View(NamedTuple):
    """A scene's pixels, with marks whose coordinates run from -reach to reach."""

    pixels: np.ndarray
    reach: float
    lines: list[np.ndarray]
    labels: list[Label]


class Slice(NamedTuple):
    box: Box
    values: np.ndarray  # Rows from the bottom.
    reach: float
    across: str
    up: str
    label: Label  # Placed in shares of the slice.


class Bar(NamedTuple):
    """The colours of all slices, from zero to the peak."""

    box: Box
    peak: float
    label: str


class Sheet(NamedTuple):
    view_box: Box
    view: View
    slices: list[Slice]
    bar: Bar
    labels: list[Label]  # Placed in shares of the sheet.


def view_of(scene: Scene, inches: float, look: Look) -> View:
    reach, lines, labels = scene.reach, [], []
    image = look.render(scene, min(_MOST_PIXELS, max(200, round(inches * look.dpi))))
    if inches > 2:
        corner = np.array([-0.93, -0.9]) * reach
        for name, direction in zip("xyz", 0.14 * reach * VIEW[:2].T, strict=True):
            lines.append(np.array([corner, corner + direction]))
            x, y = corner + direction * (1 + 0.05 * reach / math.hypot(*direction))
            labels.append(Label(x, y, f"${name}$", size=9, colour=INK))
    decade = 10.0 ** math.floor(math.log10(reach / 2))
    bar = max(step * decade for step in (1, 2, 5) if step * decade <= reach / 2)
    lines.append(np.array([[0.95 * reach - bar, -0.97 * reach], [0.95 * reach, -0.97 * reach]]))
    x, y = 0.95 * reach - bar / 2, -0.96 * reach
    labels.append(Label(x, y, f"{bar:g}", va="bottom", size=9, colour=INK))
    return View(np.rint(255 * image).astype(np.uint8), reach, lines, labels)


def sheet_of(subject: Subject, title: str, look: Look, scale: Frame | None = None) -> Sheet:
    """The pictures of a movie take their size and colours from one `scale`."""
    frame = frame_of(subject.field, scale.axis[-1] if scale else None)
    reach, peak = (1.2 * scale.axis[-1], scale.peak) if scale else (None, frame.peak)
    # Placed by hand: automatic layout is slow, and would shift between a movie's pictures.
    box = (0.01, 0.02, 0.45, 0.9)
    view = view_of(scene_of(frame, subject.flow, reach), box[2] * INCHES[0], look)
    size, (outer, inner) = f"|{subject.symbol}|", frame.levels
    key = [f"orange: ${size} = {inner:.3g}$", f"blue: ${size} = {outer:.3g}$"]
    if subject.flow:
        key.append("lines: along the velocity")
    labels = [
        Label(0.235, 0.955, title, size=13),
        Label(0.785, 0.09, "\n".join(key), "left", "baseline", spacing=1.5),
    ]
    bar = Bar((0.785, 0.4, 0.2, 0.03), peak or 1.0, f"${size}$")
    return Sheet(box, view, _slices(frame), bar, labels)


def _slices(frame: Frame) -> list[Slice]:
    axis, length, slices = frame.axis, frame.length, []
    # Rings leave the plane z = 0 empty, so the horizontal cut goes through the strongest layer.
    middle = len(axis) // 2
    strongest = middle + int(np.argmax(length.max(axis=(0, 1))[middle:]))
    reach, digits = 1.5 * axis[-1] - 0.5 * axis[-2], 2 - math.floor(math.log10(axis[-1]))
    for place, (normal, across, up) in enumerate(map(tuple, ("yxz", "xyz", "zxy"))):
        box = (0.535 + 0.25 * (place % 2), 0.575 - 0.485 * (place // 2), 0.2, 0.4)
        cut = strongest if normal == "z" else middle
        where = f"${normal} = {round(axis[cut], digits) + 0:g}$"
        label = Label(0.04, 0.96, where, "left", "top", colour="white")
        plane = length.take(cut, "xyz".index(normal)).T
        slices.append(Slice(box, plane, reach, f"${across}$", f"${up}$", label))
    return slices
