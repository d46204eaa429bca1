"""Paints a sheet as Matplotlib would, but with Pillow alone."""

import io
import math

import numpy as np
from PIL import Image, ImageDraw

from hpcinst.plots import lettering, sheet
from hpcinst.plots.lettering import MINUS, POINT
from hpcinst.plots.sheet import DPI, FONT_SIZE, Bar, Box, Label, Sheet, Slice, View

# Every fifth colour of Smith and van der Walt's map, which is in the public domain.
_MAGMA = bytes.fromhex(
    "000003 01010b 040415 09071f 0e0a2a 140d35 1a1041 20114d 281159 301065 390f6e 420f74 4a1079 "
    "52127c 5a157e 61187f 691c80 711f81 792281 812581 892881 912a80 992d7f a12f7e a9327c b1357a "
    "b93778 c23a75 ca3e72 d1426e d9466a e04b66 e65162 ec585f f0605d f4685b f7715b f97b5d fb8460 "
    "fc8e63 fd9768 fda16e feaa74 feb37b febc82 fec689 fdcf92 fdd89a fde1a3 fceaac fcf3b5 fbfcbf "
)
_SIZE = round(sheet.INCHES[0] * DPI), round(sheet.INCHES[1] * DPI)
_TICK = 3.5 * POINT  # A tick's length, and the gap to its number.
_LINE_HEIGHT = (lettering.ASCENT + lettering.DESCENT) * FONT_SIZE * POINT
_PEN = round(sheet.LINE_WIDTH * POINT)
_PLAIN_POWERS = range(-4, 6)  # Beyond these, an axis names its power of ten once.
_BAR_BINS, _BAR_STEPS = 3, (1, 2, 2.5, 5, 10)  # Matplotlib's choice for a bar of this length.
_FINER = 4  # Slanted lines are drawn so much larger, which smooths them.


def png_of(content: Sheet) -> bytes:
    page = Image.new("RGB", _SIZE, "white")
    _view(_Panel(page, content.view_box), content.view)
    for cut in content.slices:
        _slice(_Panel(page, cut.box), cut, content.bar.peak)
    _bar(_Panel(page, content.bar.box), content.bar)
    for label in content.labels:
        _Panel(page, (0, 0, 1, 1)).write(label)
    data = io.BytesIO()
    # The least compression is several times as fast, for a file of similar size.
    page.save(data, "PNG", compress_level=1, dpi=(DPI, DPI))
    return data.getvalue()


def ticks(
    low: float, high: float, bins: int, steps: tuple[float, ...]
) -> tuple[np.ndarray, list[str], str]:
    """Round values in a range that holds zero, their numbers, and any common power of ten."""
    decade = 10.0 ** math.floor(math.log10((high - low) / bins))
    sizes = decade * np.array(steps)
    # The least step that gives so few bins, unless it leaves only one tick.
    for step in sizes[np.searchsorted(sizes, (high - low) / bins) :: -1]:
        values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        if len(values) > 1:
            break
    power = math.floor(math.log10(values[-1]) + 1e-9)
    power = 0 if power in _PLAIN_POWERS else power
    shown = values / 10.0**power
    digits = max(len(f"{value:.8f}".rstrip("0").partition(".")[2]) for value in shown)
    numbers = [f"{value:.{digits}f}".replace("-", MINUS) for value in shown]
    return values, numbers, f"1e{power}".replace("-", MINUS) if power else ""


class _Panel:
    """A box on the page, whose sides are in pixels from the top left."""

    def __init__(self, page: Image.Image, box: Box) -> None:
        self.page, self.draw = page, ImageDraw.Draw(page)
        self.width, self.height = round(box[2] * page.width), round(box[3] * page.height)
        self.left, self.bottom = round(box[0] * page.width), round((1 - box[1]) * page.height)
        self.right, self.top = self.left + self.width, self.bottom - self.height

    def at(self, x: float, y: float) -> tuple[float, float]:
        """From shares of the box, counted from its bottom left."""
        return self.left + x * self.width, self.bottom - y * self.height

    def write(self, label: Label) -> None:
        x, y = self.at(label.x, label.y)
        lettering.write(self.draw, label._replace(x=x, y=y))

    def rule(self, left: float, top: float, right: float, bottom: float) -> None:
        """A line along the rows or the columns."""
        x0, y0, x1, y1 = (round(side) - _PEN // 2 for side in (left, top, right, bottom))
        self.draw.rectangle((x0, y0, x1 + _PEN - 1, y1 + _PEN - 1), "black")

    def heat_map(self, shares: np.ndarray) -> None:
        """Of values between 0 and 1, in rows from the bottom, with a frame."""
        image = Image.fromarray(np.ascontiguousarray(shares[::-1], np.float32))
        fine = np.asarray(image.resize((self.width, self.height), Image.Resampling.BILINEAR))
        colours = Image.fromarray(np.clip(256 * fine, 0, 255).astype(np.uint8))
        knots = np.frombuffer(_MAGMA, np.uint8).reshape(-1, 3)
        palette = [np.interp(np.arange(256), np.linspace(0, 255, len(c)), c) for c in knots.T]
        colours.putpalette(np.rint(palette).T.astype(np.uint8).tobytes())
        self.page.paste(colours, (self.left, self.top))
        for x in (self.left, self.right):
            self.rule(x, self.top, x, self.bottom)
        for y in (self.top, self.bottom):
            self.rule(self.left, y, self.right, y)

    def x_axis(
        self, shares: np.ndarray, numbers: list[str], power: str, name: str, pad: float
    ) -> None:
        y = self.bottom + _TICK
        for share, number in zip(shares, numbers, strict=True):
            x = self.at(share, 0)[0]
            self.rule(x, self.bottom - _TICK, x, self.bottom)
            lettering.write(self.draw, Label(x, y, number, va="top"))
        y += _LINE_HEIGHT
        lettering.write(self.draw, Label(self.at(0.5, 0)[0], y + pad * POINT, name, va="top"))
        lettering.write(self.draw, Label(self.right, y + pad * POINT, power, "right", "top"))

    def y_axis(
        self, shares: np.ndarray, numbers: list[str], power: str, name: str, pad: float
    ) -> None:
        x = self.left - _TICK
        for share, number in zip(shares, numbers, strict=True):
            y = self.at(0, share)[1]
            self.rule(self.left, y, self.left + _TICK, y)
            if not power or y - self.top > _LINE_HEIGHT:
                lettering.write(self.draw, Label(x, y + POINT, number, "right"))
        x -= max(lettering.width(number, FONT_SIZE) for number in numbers) + pad * POINT
        lettering.write(self.draw, Label(x, self.at(0, 0.5)[1], name, va="bottom"))
        # The top row has no room above its frames, so the power may take a number's place.
        lettering.write(self.draw, Label(self.left - _TICK, self.top, power, "right", "center"))


def _view(panel: _Panel, view: View) -> None:
    panel.page.paste(
        Image.fromarray(view.pixels).resize((panel.width, panel.height)), (panel.left, panel.top)
    )
    for line in view.lines:
        ends = np.rint([panel.at(*end) for end in (line / view.reach + 1) / 2]).astype(int)
        corner = ends.min(axis=0) - _PEN
        mask = Image.new("L", tuple(_FINER * (ends.max(axis=0) + _PEN - corner)))
        ImageDraw.Draw(mask).line((_FINER * (ends - corner)).ravel().tolist(), 255, _FINER * _PEN)
        panel.page.paste(sheet.INK, tuple(corner), mask.reduce(_FINER))
    for label in view.labels:
        x, y = ((place / view.reach + 1) / 2 for place in (label.x, label.y))
        panel.write(label._replace(x=x, y=y))


def _slice(panel: _Panel, cut: Slice, peak: float) -> None:
    panel.heat_map(cut.values / peak)
    values, numbers, power = ticks(-cut.reach, cut.reach, sheet.TICK_BINS, sheet.TICK_STEPS)
    shares = (values / cut.reach + 1) / 2
    panel.x_axis(shares, numbers, power, cut.across, sheet.SLICE_LABEL_PAD)
    panel.y_axis(shares, numbers, power, cut.up, sheet.SLICE_LABEL_PAD)
    panel.write(cut.label)


def _bar(panel: _Panel, bar: Bar) -> None:
    panel.heat_map(np.linspace(0, 1, panel.width)[None])
    values, numbers, power = ticks(0, bar.peak, _BAR_BINS, _BAR_STEPS)
    panel.x_axis(values / bar.peak, numbers, power, bar.label, sheet.BAR_LABEL_PAD)
