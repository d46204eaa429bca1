import numpy as np
import pytest
import scipy.fft
from helpers import from_points
from scipy.spatial.transform import Rotation

from hpcinst.flow import events
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.spectral.grid import Grid

N = 48


def planted(observable, centre, rotation):
    """A localised flow with no axial symmetry, from its vector potential."""
    axis = 2 * np.pi * np.arange(N) / N
    offsets = (np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1) - centre + np.pi) % (
        2 * np.pi
    ) - np.pi
    x, y, z = np.moveaxis(offsets @ rotation, -1, 0)
    envelope = np.exp(-(1.3 * x**2 + y**2 + 1.1 * z**2))
    parts = (
        [0 * x, 0 * x, 1 + 0.3 * x * y]
        if observable == "vorticity"
        else [1.4 * y * z + 0.02, -x * z + 0.03, 0.04 + 0 * x]
    )
    potential = np.einsum("ij,j...->i...", rotation, np.array(parts) * envelope)
    k = np.stack(np.meshgrid(*[np.fft.fftfreq(N, 1 / N)] * 3, indexing="ij"))
    return scipy.fft.ifftn(
        1j * np.cross(k, scipy.fft.fftn(potential, axes=(1, 2, 3)), axis=0), axes=(1, 2, 3)
    ).real


def waves(velocity):
    return from_points(Grid(15, Group(), Cpu()), velocity)


@pytest.mark.parametrize("observable", ["vorticity", "strain"])
def test_the_filter_recovers_a_field_planted_anywhere_in_any_orientation(observable):
    upright = planted(observable, 0.0, np.eye(3))
    at_origin = next(events.gradient_layers(waves(upright), 1))[1][..., 0, 0, 0]
    value = events.vorticity_of(at_origin)[2] if observable == "vorticity" else at_origin[2, 2]
    expected, rng = (
        events.view_of_origin(waves(upright), observable, value),
        np.random.default_rng(5),
    )
    total, points = 0, 0
    for _ in range(3):
        field = planted(
            observable, rng.uniform(0, 2 * np.pi, 3), Rotation.random(random_state=rng).as_matrix()
        )
        found = events.find_events(waves(field), 2 * N, {observable: value * 0.995})[observable]
        total, points = total + found.total, points + found.points
    average = total / points
    assert events.correlation(average.mean(axis=2), expected.mean(axis=2)) > 0.99
    assert np.abs(average.mean(axis=2)).max() == pytest.approx(
        np.abs(expected.mean(axis=2)).max(), rel=0.05
    )
    # Aligning in angle keeps what the average over the angle loses.
    smeared = np.broadcast_to(expected.mean(axis=2, keepdims=True), expected.shape)
    assert events.correlation(average, expected) > events.correlation(smeared, expected)
