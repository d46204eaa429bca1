"""Pictures of a 3D field as Matplotlib figures."""

from typing import Any

from matplotlib.figure import Figure

from hpcinst.plots import sheet, style
from hpcinst.plots.scene import Frame, frame_of, scene_of
from hpcinst.plots.sheet import Label, Look, View
from hpcinst.plots.subjects import Subject


def draw_scene(axes: Any, subject: Subject, look: Look) -> None:
    scene = scene_of(frame_of(subject.field), subject.flow)
    _show(axes, sheet.view_of(scene, min(axes.bbox.size) / axes.figure.dpi, look))


@style.styled
def field_figure(subject: Subject, title: str, look: Look, scale: Frame | None = None) -> Figure:
    content, figure = sheet.sheet_of(subject, title, look, scale), style.Picture(sheet.INCHES)
    _show(figure.add_axes(content.view_box), content.view)
    for cut in content.slices:
        axes = figure.add_axes(cut.box)
        image = axes.imshow(
            cut.values, "magma", vmin=0, vmax=content.bar.peak, interpolation="bilinear",
            interpolation_stage="data", origin="lower", extent=(-cut.reach, cut.reach) * 2,
        )  # fmt: skip
        axes.locator_params(nbins=sheet.TICK_BINS, steps=sheet.TICK_STEPS)
        axes.set_xlabel(cut.across, labelpad=sheet.SLICE_LABEL_PAD)
        axes.set_ylabel(cut.up, labelpad=sheet.SLICE_LABEL_PAD, rotation=0)
        _write(axes, cut.label, transform=axes.transAxes)
    bar = figure.colorbar(image, figure.add_axes(content.bar.box), location="bottom")
    bar.set_label(content.bar.label, labelpad=sheet.BAR_LABEL_PAD)
    for label in content.labels:
        _write(figure, label)
    return figure


def _show(axes: Any, view: View) -> None:
    axes.imshow(view.pixels, extent=(-view.reach, view.reach) * 2)
    axes.set_axis_off()
    pen = {"color": sheet.INK, "linewidth": sheet.LINE_WIDTH, "clip_on": False}
    for line in view.lines:
        axes.plot(*line.T, scalex=False, scaley=False, **pen)
    for label in view.labels:
        _write(axes, label)


def _write(owner: Any, label: Label, **options: Any) -> None:
    owner.text(
        label.x, label.y, label.text, ha=label.ha, va=label.va, fontsize=label.size,
        color=label.colour, linespacing=label.spacing, **options,
    )  # fmt: skip
