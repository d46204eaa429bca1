"""One look for all figures, drawn without a display and without pyplot's global state."""

import contextlib
import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler
from matplotlib.ticker import MaxNLocator

from hpcinst.plots.sheet import DPI, FONT_SIZE
from hpcinst.storage.files import write_bytes

P = ParamSpec("P")
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
_STYLE: Any = {
    "font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": FONT_SIZE,
    "legend.fontsize": 9, "legend.frameon": False, "axes.titlesize": FONT_SIZE,
    "xtick.direction": "in", "ytick.direction": "in",
    "axes.prop_cycle": cycler(color=COLOURS), "lines.linewidth": 1.4,
}  # fmt: skip


class Picture(Figure):
    """A figure that a notebook shows, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return render(self, 100)


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    @functools.wraps(draw)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            return draw(*arguments, **keywords)

    return wrapper


def new_figure(width: float, height: float) -> Figure:
    return Picture((width, height), layout="constrained")


@styled
def single_panel(draw: Callable[[Any], None]) -> Figure:
    figure = new_figure(4.5, 3.4)
    draw(figure.subplots())
    return figure


def render(figure: Figure, dpi: int = DPI) -> bytes:
    data = io.BytesIO()
    with mpl.rc_context(_STYLE):
        figure.savefig(data, format="png", dpi=dpi)
    _forget_glyphs()
    return data.getvalue()


def _forget_glyphs() -> None:
    """Matplotlib's cached fonts keep every glyph that they have drawn. It has no public way out."""
    for owner, name in ((font_manager, "_get_font"), (MathTextParser, "_parse_cached")):
        with contextlib.suppress(AttributeError):
            getattr(owner, name).cache_clear()


def save(figure: Figure, path: Path) -> Path:
    write_bytes(path, render(figure))
    return path


def signed_map(axes: Any, r: np.ndarray, z: np.ndarray, values: np.ndarray, limit: float) -> Any:
    """A field (r, z) in red and blue, with white at zero."""
    limit = limit or 1.0
    axes.set(aspect="equal", xlabel="$r$")
    levels = np.linspace(-limit, limit, 42)
    return axes.contourf(r, z, np.clip(values.T, -limit, limit), levels, cmap="RdBu_r")


def colour_bar(figure: Figure, image: Any, axes: Any, **options: Any) -> None:
    figure.colorbar(image, ax=axes, ticks=MaxNLocator(5), **options)
