"""The paper's filtering: find extreme events in a field, and view each in a frame of its own."""

from typing import NamedTuple

import numpy as np
import scipy  # It loads each of its parts on first use.

WINDOW = 0.01
RADII = np.linspace(0.0, 2.0, 17)
ANGLES = np.arange(16) * (2 * np.pi / 16)
HEIGHTS = np.linspace(-2.0, 2.0, 33)
VIEW_SHAPE = (3, len(RADII), len(ANGLES), len(HEIGHTS))
_MOST_VIEWS = 4


class Events(NamedTuple):
    points: int  # Grid points within the window.
    views: int  # Those that were looked at; each stands for its share of the points.
    total: np.ndarray  # The sum over all points of the vorticity (r, theta, z components).


def gradient_field(cube: np.ndarray, size: int, box: float) -> np.ndarray:
    """G[i, j, x, y, z] on a grid of any size, from the kept modes (3, k_x, k_y, k_z >= 0)."""
    return at_points(np.stack([1j * k * cube for k in wavenumbers(cube, box)], axis=1), size)


def wavenumbers(cube: np.ndarray, box: float) -> list[np.ndarray]:
    top = cube.shape[-1] - 1
    axis = np.r_[0 : top + 1, -top:0] * (2 * np.pi / box)
    return [axis[:, None, None], axis[None, :, None], axis[None, None, : top + 1]]


def at_points(modes: np.ndarray, size: int) -> np.ndarray:
    """Of an array of fields with two leading axes, in single precision."""
    top, values = modes.shape[-1] - 1, modes.astype(np.complex64)
    axis = np.r_[0 : top + 1, -top:0]
    for dimension in (2, 3):
        shape = list(values.shape)
        shape[dimension] = size
        padded = np.zeros(shape, np.complex64)
        padded[(slice(None),) * dimension + (axis,)] = values
        values = scipy.fft.ifft(padded, axis=dimension, norm="forward", overwrite_x=True)
    return scipy.fft.irfft(values, size, norm="forward")


def vorticity_of(g: np.ndarray) -> np.ndarray:
    return np.stack([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])


def event_frame(g: np.ndarray, observable: str, value: float) -> np.ndarray:
    """Rows x, y, z. The z axis is the vorticity or the extreme strain; x is the most stretching
    direction normal to it. Of the frames that leaves, the vorticity picks one."""
    strain, vorticity = (g + g.T) / 2, vorticity_of(g)
    if observable == "vorticity":
        z = np.sign(value) * vorticity / np.linalg.norm(vorticity)
    else:
        z = np.linalg.eigh(strain)[1][:, 2 if value > 0 else 0]
    plane = np.linalg.svd(z[None])[2][1:]
    x = np.linalg.eigh(plane @ strain @ plane.T)[1][:, 1] @ plane
    frame = np.array([x, np.cross(z, x), z])
    if observable == "vorticity":
        return frame * np.array([-1, -1, 1])[:, None] if x @ strain @ z < 0 else frame
    flips = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    return frame * flips[np.argmax(flips @ frame @ vorticity)][:, None]


def view(vorticity: np.ndarray, centre: np.ndarray, frame: np.ndarray, box: float) -> np.ndarray:
    """Cylindrical components around a grid point, by linear interpolation on the refined grid."""
    r, theta, z = np.meshgrid(RADII, ANGLES, HEIGHTS, indexing="ij")
    local = np.stack([r * np.cos(theta), r * np.sin(theta), z]).reshape(3, -1)
    points = centre[:, None] + frame.T @ local * (vorticity.shape[-1] / box)
    sampled = [
        scipy.ndimage.map_coordinates(part, points, order=1, mode="grid-wrap") for part in vorticity
    ]
    x, y, axial = (frame @ np.array(sampled)).reshape(VIEW_SHAPE)
    return np.stack(
        [x * np.cos(theta) + y * np.sin(theta), y * np.cos(theta) - x * np.sin(theta), axial]
    )


def find_events(g: np.ndarray, observable: str, value: float, box: float) -> Events:
    """Points where |omega|, or the extreme eigenvalue of the strain, is within 1% of a value."""
    vorticity = vorticity_of(g)
    if observable == "vorticity":
        found = np.argwhere(np.abs(np.linalg.norm(vorticity, axis=0) / abs(value) - 1) < WINDOW)
    else:
        square = sum(g[i, i] ** 2 + (g[i, i - 1] + g[i - 1, i]) ** 2 / 2 for i in range(3))
        # No eigenvalue of a traceless tensor exceeds sqrt(2/3) of its norm.
        found = np.argwhere(square > 1.5 * ((1 - WINDOW) * value) ** 2)
        tensors = np.moveaxis(g[(..., *found.T)], -1, 0)
        extreme = (
            np.linalg.eigvalsh(tensors + tensors.transpose(0, 2, 1))[:, 2 if value > 0 else 0] / 2
        )
        found = found[np.abs(extreme / value - 1) < WINDOW]
    views = min(len(found), _MOST_VIEWS)
    total = np.zeros(VIEW_SHAPE)
    for point in found[((np.arange(views) + 0.5) * len(found) / max(views, 1)).astype(int)]:
        frame = event_frame(g[(..., *point)].astype(float), observable, value)
        total += view(vorticity, point, frame, box) * (len(found) / views)
    return Events(len(found), views, total)


def refined_size(n: int) -> int:
    return max(n, min(2 * n, 128))


def view_of_origin(velocity: np.ndarray, observable: str, value: float, box: float) -> np.ndarray:
    """An instanton (3, n, n, n), seen as its events are."""
    n = velocity.shape[-1]
    top = (n - 1) // 3
    axis = np.r_[0 : top + 1, -top:0]
    cube = scipy.fft.rfftn(velocity, axes=(1, 2, 3), norm="forward")[:, axis][:, :, axis, : top + 1]
    g = gradient_field(cube, refined_size(n), box)
    frame = event_frame(g[..., 0, 0, 0].astype(float), observable, value)
    return view(vorticity_of(g), np.zeros(3), frame, box)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of two views, or of their angle averages (3, r, z), weighted by volume."""
    weight = RADII.reshape(-1, *[1] * (first.ndim - 2))
    norms = np.sum(weight * first**2) * np.sum(weight * second**2)
    return float(np.sum(weight * first * second) / np.sqrt(norms))
