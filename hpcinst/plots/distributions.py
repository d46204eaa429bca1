"""Whole distributions with their bands, and moments against the Reynolds number."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from hpcinst.plots import style
from hpcinst.plots.subjects import symbol
from hpcinst.storage.files import read_csv
from hpcinst.storage.result import MOMENTS_FILE, Result

_ORDERS = 4, 6, 8, 12, 16, 20


@style.styled
def distribution_figure(result: Result) -> Figure:
    """With several noises, the moments stand beside the densities."""
    several = has_series(result)
    figure = style.new_figure(10.0 if several else 6.0, 4.2)
    panels = figure.subplots(1, 1 + several, squeeze=False, width_ratios=[3, 2][: 1 + several])[0]
    draw_distribution(panels[0], result)
    if several:
        draw_moments(panels[1], result)
    return figure


def draw_distribution(axes: Any, result: Result) -> None:
    """Several noises share one axis, in units of each one's root mean square."""
    columns, name = result.array("/"), symbol(result.settings["observable"][0])
    entries = sorted(result.noises, key=lambda entry: entry["noise"])
    scaled = len(entries) > 1 and all(entry["moments"][2] for entry in entries)
    for index, entry in enumerate(entries):
        own = {key: column[columns["noise"] == entry["noise"]] for key, column in columns.items()}
        unit = entry["moments"][2] ** 0.5 if scaled else 1.0
        draw_band(axes, own, unit, style.COLOURS[index % len(style.COLOURS)], _label(entry))
    lowest, highest = axes.dataLim.intervaly
    if (variance := _variance(entries[-1])) and columns["value"].min() < 0:
        mean, unit = entries[-1]["moments"][1], entries[-1]["moments"][2] ** 0.5 if scaled else 1.0
        values = mean + variance**0.5 * np.linspace(-12, 12, 300)
        normal = np.exp(-((values - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        shown = normal * unit > lowest
        axes.semilogy(
            values[shown] / unit, normal[shown] * unit, "k:", linewidth=0.9, label="Gaussian"
        )
    axes.set(
        xlabel=rf"${name} \,/\, \mathrm{{rms}}$" if scaled else f"${name}$",
        ylabel="probability density",
        ylim=(lowest, 4 * highest),
    )
    if not columns["trusted"].all():
        axes.plot([], [], "--", color="0.4", label="not to be trusted")
    axes.legend(loc="lower center", title="with 95% bands", title_fontsize=9)


def draw_band(
    axes: Any, columns: Mapping[str, np.ndarray], unit: float, colour: str, label: str
) -> None:
    values, density, low, high = (columns[key] for key in ("value", "density", "low", "high"))
    axes.fill_between(values / unit, low * unit, high * unit, color=colour, alpha=0.35, linewidth=0)
    trusted = np.where(columns["trusted"], density, np.nan)
    axes.semilogy(values / unit, density * unit, "--", color=colour, linewidth=0.7)
    axes.semilogy(values / unit, trusted * unit, color=colour, linewidth=1.0, label=label)


def has_series(result: Result) -> bool:
    """Whether it has even moments at several Reynolds numbers."""
    return len({row["noise"] for row in _even_moments(result)}) > 1


def draw_moments(axes: Any, result: Result) -> None:
    """The first observable's normalised moments, over those of a Gaussian."""
    rows = sorted(_even_moments(result), key=lambda row: row["taylor_reynolds"])
    for order in sorted({int(row["order"]) for row in rows}):
        keys = "taylor_reynolds", "normalised", "normalised_low", "normalised_high"
        reynolds, *ends = np.transpose(
            [[r[key] for key in keys] for r in rows if r["order"] == order]
        )
        value, low, high = np.array(ends) / np.prod(np.arange(1.0, order, 2))
        bars = value - low, high - value
        axes.errorbar(
            reynolds, value, bars, marker="o", markersize=3, capsize=2, label=f"$n = {order}$"
        )
    name = symbol(rows[0]["observable"])
    axes.set(
        xscale="log",
        yscale="log",
        xlabel=r"Re$_\lambda$",
        ylabel=rf"normalised moment of ${name}$, over a Gaussian's",
    )
    ticks = sorted({row["taylor_reynolds"] for row in rows})
    axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(reverse=True)


def _even_moments(result: Result) -> list[dict[str, Any]]:
    rows = read_csv(result.folder / MOMENTS_FILE) if len(result.settings["noise"]) > 1 else []
    own = (row for row in rows if row["observable"] == rows[0]["observable"])
    return [row for row in own if row["order"] in _ORDERS and row["taylor_reynolds"]]


def _variance(entry: Mapping[str, Any]) -> float | None:
    _, mean, square, *_ = entry["moments"]
    return square and square - mean**2


def _label(entry: Mapping[str, Any]) -> str:
    reynolds = entry["taylor_reynolds"]
    return rf"$\varepsilon = {entry['noise']:g}$" + (
        rf",  Re$_\lambda = {reynolds:.3g}$" if reynolds else ""
    )
