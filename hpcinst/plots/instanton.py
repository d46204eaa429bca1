"""Pictures of one solution."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LightSource, to_rgb
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from PIL import Image
from skimage.measure import marching_cubes

from hpcinst.plots import style
from hpcinst.storage import hdf5
from hpcinst.storage.files import write_bytes
from hpcinst.storage.result import RESULT_FILE, Result

_POINTS = 96  # Fields are resampled to about this many points for drawing.
# The share of the enstrophy inside each surface, its colour and its opacity. Fixed shares of the
# peak would not do: they show only a tube's core, while it is the halo that breaks the symmetry.
_SURFACES = ((0.8, "#56B4E9", 0.22), (0.35, "#D55E00", 1.0))
_FIELD_SYMBOLS = {"vorticity": r"\omega", "current": "j", "scalar": r"\theta"}
_COMPONENTS = (r"$\omega_r$", r"$\omega_\theta$", r"$\omega_z$")


def magnitude(path: Path, dataset: str = "vorticity") -> tuple[np.ndarray, np.ndarray]:
    """Coordinates, and the length (x, y, z) of a saved vector field, with the origin mid-way."""
    with hdf5.open_own(path) as file:
        n = len(file[dataset])
        stride = max(1, n // _POINTS)  # A large field is never read whole.
        part = slice(n // 2 % stride, None, stride)
        field = file[dataset][part, part, part].astype(np.float32).T
        field, box = field.reshape(-1, *field.shape[-3:]), file[dataset].attrs.get("box", 2 * np.pi)
    axis = ((np.arange(n) - n // 2) * box / n)[part]
    factor = _POINTS // n
    if factor > 1:
        for dimension in (1, 2, 3):  # Zero padding is exact, since the highest modes are empty.
            modes = np.fft.rfft(field, axis=dimension, norm="forward")
            field = np.fft.irfft(modes, factor * n, axis=dimension, norm="forward")
        axis = axis[0] + np.arange(factor * n) * box / (factor * n)
    return axis, np.linalg.norm(field, axis=0)


def title_of(result: Result) -> str:
    names, values = result.settings["observable"], np.atleast_1d(result.observable_value)
    goals = ", ".join(
        f"{style.symbol(name)} = {value:.4g}" for name, value in zip(names, values, strict=True)
    )
    return f"${goals}$,  $S = {result.action:.6g}$"


def surface_levels(length: np.ndarray) -> np.ndarray:
    descending = np.sort(length, axis=None)[::-1]
    enclosed = np.cumsum(np.square(descending, dtype=float))
    return descending[np.searchsorted(enclosed, [share * enclosed[-1] for share, *_ in _SURFACES])]


def draw_isosurfaces(axes: Any, axis: np.ndarray, length: np.ndarray, levels: np.ndarray) -> None:
    faces, colours = [], []
    for level, (_, colour, opacity) in zip(levels, _SURFACES, strict=True):
        if length.min() < level < length.max():
            points, triangles, *_ = marching_cubes(length, level, spacing=(axis[1] - axis[0],) * 3)
            corners = points[triangles] + axis[0]
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30
            light = 0.5 + 0.5 * np.abs(normals @ LightSource(160, 50).direction)
            faces.append(corners)
            colours.append(np.c_[light[:, None] * to_rgb(colour), np.full(len(light), opacity)])
    if faces:  # One collection, so that the triangles of both surfaces are sorted together.
        surface = Poly3DCollection(
            np.concatenate(faces),
            facecolors=np.concatenate(colours),
            linewidths=0,
            antialiased=True,
        )
        axes.add_collection3d(surface)
    half = len(axis) * (axis[1] - axis[0]) / 2
    limits, ticks = (-half, half), np.array([-1, 0, 1]) * (int(half) or round(half, 2))
    axes.set(xlim=limits, ylim=limits, zlim=limits, xticks=ticks, yticks=ticks, zticks=ticks)
    for name in "xyz":
        getattr(axes, f"set_{name}label")(f"${name}$", labelpad=-9)
        getattr(axes, f"{name}axis").set_pane_color((1, 1, 1, 0))
    axes.tick_params(pad=-4, labelsize=8)
    axes.set_box_aspect((1, 1, 1))
    axes.view_init(18, -62)


@style.styled
def vorticity_figure(
    axis: np.ndarray,
    length: np.ndarray,
    title: str,
    strongest: np.ndarray | None = None,
    symbol: str = r"\omega",
) -> Figure:
    """The scales are those of `strongest`, so that the frames of an animation can share them."""
    strongest = length if strongest is None else strongest
    peak, levels = float(strongest.max()) or 1.0, surface_levels(strongest)
    # Placed by hand: automatic layout would draw the surfaces twice, and shift between frames.
    figure = Figure((11, 3.1))
    surfaces = figure.add_axes((0.0, 0.06, 0.215, 0.77), projection="3d")
    draw_isosurfaces(surfaces, axis, length, levels)
    surfaces.set_title(rf"$|{symbol}| = {levels[0]:.3g}$ and ${levels[1]:.3g}$", pad=1)
    # Rings leave the plane z = 0 empty, so the horizontal cut goes through the strongest layer.
    middle = int(np.argmin(np.abs(axis)))
    cuts = {
        "x": middle,
        "y": middle,
        "z": middle + int(np.argmax(length.max(axis=(0, 1))[middle:])),
    }
    edges = (1.5 * axis[0] - 0.5 * axis[1], 1.5 * axis[-1] - 0.5 * axis[-2])
    for position, (normal, across, up) in enumerate(map(tuple, ("yxz", "xyz", "zxy"))):
        axes = figure.add_axes((0.275 + 0.228 * position, 0.15, 0.186, 0.66))
        plane = length.take(cuts[normal], "xyz".index(normal)).T
        image = axes.imshow(
            plane,
            "magma",
            vmin=0,
            vmax=peak,
            interpolation="bicubic",
            origin="lower",
            extent=edges * 2,
        )
        place = f"${normal} = {round(axis[cuts[normal]], 2) + 0:g}$"
        axes.set(aspect="equal", xlabel=f"${across}$", ylabel=f"${up}$", title=place)
    figure.colorbar(image, figure.add_axes((0.93, 0.15, 0.01, 0.66)), label=f"$|{symbol}|$")
    figure.suptitle(title)
    return figure


def fields_to_draw(result: Result) -> list[str]:
    """Of a vector with a curl of its own name, that is drawn. The observable's field is first."""
    with hdf5.open_own(result.folder / RESULT_FILE) as file:
        names = [name for name, item in file.items() if "axes" in item.attrs]
    shown = [n for n in names if n not in ("velocity", "magnetic") and not n.startswith("initial_")]
    own = result.settings["observable"][0].partition("-")[0]
    return sorted(shown, key=lambda name: (name != own, name != "vorticity"))


def final_field(result: Result, name: str) -> Figure:
    symbol = _FIELD_SYMBOLS.get(name, rf"\mathrm{{{name.replace('_', ' ')}}}")
    return vorticity_figure(
        *magnitude(result.folder / RESULT_FILE, name), title_of(result), None, symbol
    )


@style.styled
def axisymmetric_vorticity(result: Result) -> Figure:
    figure, half = style.new_figure(8, 4), result.vorticity
    whole = np.concatenate([half[:, :, :0:-1] * np.array([-1, -1, 1])[:, None, None], half], axis=2)
    z = np.r_[-result.z[:0:-1], result.z]
    reach = 3.2 * result.settings["correlation_length"]
    for axes, values, name in zip(
        figure.subplots(1, 3, sharey=True), whole, _COMPONENTS, strict=True
    ):
        image = style.signed_map(axes, result.r, z, values, float(np.abs(values).max()))
        axes.set(
            title=name,
            xlim=(0, min(reach, result.r[-1])),
            ylim=np.clip([-reach, reach], z[0], z[-1]),
        )
        style.colour_bar(figure, image, axes)
    figure.axes[0].set_ylabel("$z$")
    figure.suptitle(title_of(result))
    return figure


@style.styled
def spectrum(result: Result) -> Figure:
    figure, energy = style.new_figure(4.5, 3.4), result.energy_spectrum
    axes, k = figure.subplots(), np.arange(len(energy))
    shown = (k > 0) & (energy > 0)
    axes.semilogy(k[shown], energy[shown], "o-", markersize=3, color=style.COLOURS[1])
    axes.axvline(
        ((result.settings["n"] or result.mesh["n"][-1]) - 1) // 3,
        color="0.5",
        linestyle=":",
        label="last complete shell",
    )
    axes.set(xlabel=r"$k L / 2 \pi$", ylabel="$E(k)$")
    axes.legend()
    return figure


@style.styled
def convergence(result: Result) -> Figure:
    figure, history = style.new_figure(4.5, 3.4), result.history
    axes, counts = figure.subplots(), np.arange(1, len(history["residual"]) + 1)
    for name in ("residual", "constraint_error"):
        axes.semilogy(
            counts,
            np.maximum(history[name], 1e-16),
            "o-",
            markersize=3,
            label=name.replace("_", " "),
        )
    axes.axhline(result.settings["tol"], color="0.5", linestyle=":", label="tolerance")
    axes.set(xlabel="gradients on the final grid", ylabel="relative size")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.legend()
    return figure


def save_animation(history: Path, path: Path) -> Path:
    with hdf5.open_own(history) as file:
        times = file["times"][...]
    names = [f"frames/{index}/vorticity" for index in range(len(times))]
    tried = names[-1:] + names[:: max(1, len(names) // 4)]
    strongest = max((magnitude(history, name)[1] for name in tried), key=np.max)
    figures = (
        vorticity_figure(*magnitude(history, name), f"$t = {time + 0:.3f}$", strongest)
        for name, time in zip(names, times, strict=True)
    )
    pictures = [Image.open(io.BytesIO(style.render(figure, 90))) for figure in figures]
    data = io.BytesIO()
    pictures[0].save(
        data,
        "GIF",
        save_all=True,
        append_images=pictures[1:],
        loop=0,
        duration=[150] * (len(times) - 1) + [1200] if len(times) > 1 else 1200,
    )
    write_bytes(path, data.getvalue())
    return path
