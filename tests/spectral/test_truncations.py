"""Products on grids with a size for each axis, with aliasing and without."""

import json
from pathlib import Path

import pytest
from helpers import ROOT, python

DOUBLE = {"PYTHONPATH": str(ROOT / "tests" / "doubles")}


@pytest.mark.parametrize(
    ("device", "ranks", "cases"),
    [
        ("cpu", 1, "1x1/auto"),
        ("cpu", 3, "3x1/auto 3x1/staged 1x3/auto"),
        ("cpu", 4, "2x2/auto 2x2/staged"),
        ("gpu", 1, "1x1/auto"),
        ("gpu", 3, "3x1/staged 1x3/staged"),
    ],
)
def test_products_equal_plain_sums_at_the_points(device, ranks, cases):
    program, env = (
        Path(__file__).with_name("products_at_points.py"),
        DOUBLE if device == "gpu" else {},
    )
    reports = json.loads(python(program, device, *cases.split(), ranks=ranks, env=env).stdout)
    for case in cases.split():
        assert not {k: v for k, v in reports[case]["roundings"].items() if not v < 100}, case
        assert reports[case]["a rank is empty"] == (ranks == 3)
