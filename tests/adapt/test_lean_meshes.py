"""Chosen meshes with a size for each axis, aliasing, and single precision.

The true actions are those of whole dealiased cubes in double precision.
"""

import numpy as np
import pytest
from helpers import relative

import hpcinst

RINGS = {"observable": "strain", "target": -25, "branch": "symmetric", "picture": False}
BROKEN = {"restarts": 0, "picture": False}


def holds(result, exact):
    request = result.settings["max_error"] * result.action
    return result.converged and abs(result.action - exact) < result.action_error <= request


def in_single(result):
    return [level["mesh"]["single_precision"] for level in result.ladder]


@pytest.fixture(scope="module")
def sheet():
    return hpcinst.solve(**RINGS | {"target": -60, "max_error": 1e-3})


def test_a_sheet_gets_its_modes_across_it_and_few_points(sheet):
    (x, y, z), points = sheet.mesh["k_max"][-1], sheet.mesh["aliased_points"][-1]
    assert holds(sheet, 10254.2)
    assert x == y < z / 2 and sheet.mesh["n"][-1] == 3 * z + 1
    assert 2 * z < points[2] < 3 * z


def test_its_fields_are_whole_cubes_in_double_precision(sheet):
    n = sheet.mesh["n"][-1]
    assert in_single(sheet)[-1]
    assert (sheet.velocity.shape, sheet.velocity.dtype) == ((3, n, n, n), np.float64)
    k = np.fft.fftfreq(n, 1 / n)
    assert np.fft.ifft(1j * k * np.fft.fft(sheet.velocity[2, 0, 0]))[0] == pytest.approx(-60, 2e-3)
    assert relative(np.asarray(sheet.field("velocity", 0.0)), sheet.velocity) < 1e-9


def test_the_error_holds_where_a_step_of_the_optimiser_seems_to_undo_it():
    """On this event's coarse mesh, the first and the second order of the error nearly cancel."""
    assert holds(
        hpcinst.solve(observable="gradient-xz", target=80, max_error=1e-2, **BROKEN), 6226.2
    )


def test_single_precision_is_the_default_and_can_be_forbidden():
    free, bound = (hpcinst.solve(max_error=1e-4, precision=p, **RINGS) for p in (None, "double"))
    assert all(in_single(free)) and not any(in_single(bound))
    assert holds(free, 1906.178) and holds(bound, 1906.178)


def test_a_request_near_the_rounding_ends_in_double_precision():
    result = hpcinst.solve(max_error=2e-6, **RINGS)
    assert in_single(result)[0] and not in_single(result)[-1]
    assert abs(result.action - 1906.178) < result.action_error + 5e-4


def test_a_tolerance_below_the_rounding_is_met_in_double_precision():
    result = hpcinst.solve(max_error=1e-3, tol=1e-9, **RINGS)
    assert holds(result, 1906.178) and result.residual < 1e-9 and not in_single(result)[-1]


def test_a_folder_in_double_precision_serves_the_default(tmp_path):
    exact = hpcinst.solve(max_error=1e-2, precision="double", out=tmp_path / "double", **RINGS)
    assert hpcinst.solve(max_error=1e-2, out=exact.folder, **RINGS).action == exact.action


def test_an_initial_field_is_never_aliased():
    case = {"observable": "strain", "target": 3, "initial": "taylor-green", "duration": 0.5}
    result = hpcinst.solve(max_error=1e-4, **case, **BROKEN)
    assert len(result.ladder) > 1
    assert not any(np.any(level["mesh"]["aliased_points"]) for level in result.ladder)


def test_a_broken_event_ends_in_its_cheaper_orientation():
    """Turned by 45 degrees, it has another minimum, which is 2% higher."""
    case = {"observable": "strain", "target": -22, "correlation_length": 2}
    assert holds(hpcinst.solve(max_error=3e-3, **case, **BROKEN), 1770.32)


def test_an_answer_in_single_precision_goes_on_in_double(tmp_path):
    rounded = hpcinst.solve(max_error=1e-3, out=tmp_path, **RINGS)
    assert rounded.mesh["single_precision"]
    exact = hpcinst.solve(max_error=1e-3, out=tmp_path, precision="double", **RINGS)
    assert not exact.mesh["single_precision"]
    assert 0 < abs(exact.action / rounded.action - 1) < 1e-5
