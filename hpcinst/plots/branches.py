"""The action of every branch against the target."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicHermiteSpline

from hpcinst.plots import instanton, style
from hpcinst.storage.result import RESULT_FILE, Result


class Curve(NamedTuple):
    """One branch on one side of zero."""

    label: str
    colour: str
    rows: list[dict[str, Any]]
    targets: np.ndarray
    actions: np.ndarray

    @property
    def is_symmetric(self) -> bool:
        return not self.rows[0]["branch"].startswith("broken")


def curves(sweeps: Sequence[Result]) -> Iterator[Curve]:
    """Between the points, the action is the cubic that also has their slopes."""
    kinds: list[str] = []  # A symmetry and its diagonal twin share a colour.
    for sweep in sweeps:
        table = sweep.branch_table
        for name, side in dict.fromkeys((row["branch"], row["slope"] > 0) for row in table):
            rows = [row for row in table if (row["branch"], row["slope"] > 0) == (name, side)]
            known = [(row["target"], row["action"], row["slope"]) for row in rows]
            label, colour = name, "black" if name == "axisymmetric" else style.COLOURS[0]
            if name.startswith("broken"):
                label, kind = f"broken, {rows[0]['symmetry']}", rows[0]["symmetry"].rstrip("'")
                kinds += [kind] * (kind not in kinds)
                colour = style.COLOURS[1 + kinds.index(kind) % (len(style.COLOURS) - 1)]
            elif sweep.settings.get("initial", "rest") == "rest":
                known.append((0.0, 0.0, 0.0))
            targets, actions, slopes = np.transpose(sorted(known))
            if len(known) > 1:
                smooth = np.linspace(targets[0], targets[-1], 2000)
                targets, actions = smooth, CubicHermiteSpline(targets, actions, slopes)(smooth)
            yield Curve(label, colour, rows, targets, actions)


@style.styled
def branch_diagram(sweeps: Sequence[Result]) -> Figure:
    """With the local exponents, and the outermost solution of each 3D branch."""
    name = style.symbol(sweeps[0].settings["observable"][0])
    shown = _showcase(sweeps)
    figure = style.new_figure(10, 4.2 + 2.3 * bool(shown))
    parts: Any = figure.subfigures(2, 1, height_ratios=(4.2, 2.3)) if shown else (figure, None)
    top, bottom = parts
    action, exponent = top.subplots(1, 2, width_ratios=(3, 2))
    labels: set[str] = set()
    for curve in curves(sweeps):
        flat = curve.label == "axisymmetric"
        dashes = ":" if flat else "--" if curve.label.endswith("'") else "-"
        line = {"color": curve.colour, "linestyle": dashes, "linewidth": 1.1}
        action.plot(
            curve.targets,
            curve.actions,
            **line,
            label=None if curve.label in labels else curve.label,
        )
        exponent.plot(
            [row["target"] for row in curve.rows], [row["exponent"] for row in curve.rows], **line
        )
        labels.add(curve.label)
        for row in () if flat else curve.rows:
            marker = {
                "color": curve.colour,
                "markerfacecolor": curve.colour if row["stable"] else "white",
                "markersize": 4,
                "zorder": 3 + row["stable"],
            }
            action.plot(row["target"], row["action"], "o", **marker)
            exponent.plot(row["target"], row["exponent"], "o", **marker)
    for target in (target for sweep in sweeps for target in sweep.critical_targets):
        for axes in (action, exponent):
            axes.axvline(target, color="0.6", linewidth=0.7, linestyle="--", zorder=0)
        action.annotate(
            f"$a_c = {target:.1f}$",
            (target, 0.3),
            xycoords=("data", "axes fraction"),
            rotation=90,
            ha="right",
            fontsize=9,
        )
    if shown:
        action.plot([], [], "ko", markersize=4, label="minimum")
        action.plot([], [], "ko", markersize=4, markerfacecolor="white", label="saddle")
    action.set(xlabel=f"$a = {name}$", ylabel="$S(a)$", ylim=(0, None))
    exponent.set(xlabel=f"$a = {name}$", ylabel=r"$d \ln S \,/\, d \ln |a|$")
    action.legend(ncols=1 + (len(labels) > 6), frameon=True, edgecolor="none", framealpha=0.9)
    top_action = max((row["action"] for _, row in shown), default=0)
    for index, (sweep, row) in enumerate(shown):
        assert bottom is not None
        letter = "ABCDEF"[index]
        # Letters of nearly equal actions move apart.
        gaps = [row["action"] - r["action"] for _, r in shown if r["target"] == row["target"]]
        apart = sum(np.sign(gap) for gap in gaps if abs(gap) < 0.04 * top_action)
        outwards = (5 if row["target"] > 0 else -13, -3 + 5 * apart)
        action.annotate(
            letter, (row["target"], row["action"]), outwards, textcoords="offset points"
        )
        axes = bottom.add_subplot(1, len(shown), index + 1, projection="3d")
        axis, length = instanton.magnitude(sweep.folder / row["folder"] / RESULT_FILE)
        instanton.draw_isosurfaces(axes, axis, length, instanton.surface_levels(length))
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
        axes.set_title(f"{letter}: $a = {row['target']:g}$, {row['symmetry']}", fontsize=10)
    return figure


def _showcase(sweeps: Sequence[Result]) -> list[tuple[Result, dict[str, Any]]]:
    """At each end of the range: the symmetric branch, the first to split off, and the lowest."""
    shown = []
    for sweep in [sweep for sweep in sweeps if sweep.settings["command"] == "sweep"][:1]:
        for side in (-1, 1):
            rows = [row for row in sweep.branch_table if row["target"] * side > 0]
            end = max((abs(row["target"]) for row in rows), default=0)
            last = [row for row in rows if abs(row["target"]) == end]  # In order of discovery.
            lowest = min(last, key=lambda row: row["action"], default=None)
            shown += [(sweep, row) for index, row in enumerate(last) if index < 2 or row is lowest]
    return shown
