import io
import shutil

import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageFilter

import hpcinst
from hpcinst.plots import first, lettering, painter, sheet, style, subjects, volumes
from hpcinst.storage.fields import Volume


def lopsided(length, height):
    def on(*axes):
        x, y, z = (each / length for each in np.meshgrid(*axes, indexing="ij"))
        return height * np.exp(-((x - 0.4) ** 2) - 2 * (y + 0.2) ** 2 - 3 * (z - 0.3) ** 2)[None]

    return subjects.Subject(Volume(16, 2 * np.pi * length, on), name="scalar")


def test_a_painted_sheet_looks_like_its_figure():
    given = lopsided(1.0, 23.0), r"$\partial_z \theta = -2.5$,  $S = 12$", sheet.FIRST_LOOK
    files = painter.png_of(sheet.sheet_of(*given)), style.render(volumes.field_figure(*given))
    # The blur forgives a letter that stands a pixel or two aside, but not one that is missing.
    ours, theirs = (
        np.asarray(Image.open(io.BytesIO(f)).convert("RGB").filter(ImageFilter.BoxBlur(8)), int)
        for f in files
    )
    assert np.abs(ours - theirs).mean() < 1 and np.abs(ours - theirs).max() < 60


def test_the_colours_are_those_of_the_figures():
    expected = matplotlib.colormaps["magma"](np.arange(0, 256, 5), bytes=True)[:, :3]
    assert expected.tobytes() == painter._MAGMA


@pytest.mark.parametrize(
    ("low", "high", "numbers", "power"),
    [
        (-2.3, 2.3, "-2 0 2", ""),
        (-0.9, 0.9, "-0.5 0.0 0.5", ""),
        (-4.1, 4.1, "-4 -2 0 2 4", ""),
        (-2.3e-7, 2.3e-7, "-2 0 2", "1e-7"),
        (0, 1.7e9, "0.0 0.5 1.0 1.5", "1e9"),
    ],
)
def test_ticks_are_round_in_any_units(low, high, numbers, power):
    values, *words = painter.ticks(low, high, sheet.TICK_BINS, sheet.TICK_STEPS)
    assert words == [
        numbers.replace("-", lettering.MINUS).split(),
        power.replace("-", lettering.MINUS),
    ]
    assert values == pytest.approx(np.array(numbers.split(), float) * float(power or 1), abs=0)


def test_every_symbol_can_be_lettered():
    for tex in [*subjects.OBSERVABLES.values(), *subjects.FIELDS.values(), r"\mathrm{my field}"]:
        assert all(
            run.text.isalpha() or run.text in ("∂", "my field")
            for run in lettering._runs(f"${tex}$")
        )


@pytest.mark.parametrize("fonts", [True, False])
def test_the_first_picture_is_drawn_with_or_without_the_fonts(
    small_solve, tmp_path, monkeypatch, fonts
):
    assert lettering.has_fonts()
    monkeypatch.setattr(lettering, "has_fonts", lambda: fonts)
    first.draw_first(hpcinst.load(shutil.copytree(small_solve.folder, tmp_path / "run")))
    with Image.open(tmp_path / "run" / "vorticity.png") as picture:
        assert picture.size == (1530, 765) and ("Software" in picture.info) != fonts
