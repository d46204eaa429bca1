"""Draws a scene with NumPy alone, so that a first picture needs neither an extra nor OpenGL."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcinst.plots.scene import AMBIENT, LIGHTS, SHINE, SHININESS, VIEW, Scene, Surface

_TRIANGLES_AT_A_TIME = 2**12  # Their pixels stay in the cache, and take little memory.
_SLIVER = 1e-3  # In square pixels. Rounding would swamp the slopes of a smaller triangle.


class _Fragments(NamedTuple):
    """Each pixel that each triangle covers."""

    pixels: np.ndarray
    triangles: np.ndarray
    right: np.ndarray  # From the triangle's top corner.
    down: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Fragments":
        indices = np.flatnonzero(chosen)
        return _Fragments(*(part.take(indices) for part in self))

    def values(self, plane: np.ndarray) -> np.ndarray:
        """Of what has these values at the top corners, and these slopes to the right and down."""
        value, right, down = (part.take(self.triangles) for part in plane)
        return np.asarray(value + right * self.right + down * self.down)


def render(scene: Scene, size: int) -> np.ndarray:
    """Rows from the top, columns, and RGB in [0, 1], on white."""
    image = np.ones((3, size * size), np.float32)
    nearest = np.full(size * size, -np.inf, np.float32)
    solid = [surface for surface in scene.surfaces if surface.opacity == 1]
    for covered, (depths, *colours, _) in _batches(solid, scene.reach, size):
        depth = covered.values(depths)
        np.maximum.at(nearest, covered.pixels, depth)
        front = covered.where(depth == nearest.take(covered.pixels))
        for channel, colour in zip(image, colours, strict=True):
            channel[front.pixels] = front.values(colour)
    # These all have one hue, so their order hardly shows, and a mean spares the sorting.
    clear = [surface for surface in scene.surfaces if surface.opacity < 1]
    weight, thickness, *tint = np.zeros((5, size * size), np.float32)
    for covered, (depths, *colours, opacities) in _batches(clear, scene.reach, size):
        seen = covered.where(covered.values(depths) > nearest.take(covered.pixels))
        opacity = np.clip(seen.values(opacities), 0, 0.99)
        np.add.at(weight, seen.pixels, opacity)
        np.add.at(thickness, seen.pixels, np.log1p(-opacity))
        for total, colour in zip(tint, colours, strict=True):
            np.add.at(total, seen.pixels, opacity * seen.values(colour))
    cover = -np.expm1(thickness)
    for channel, total in zip(image, tint, strict=True):
        channel += cover * (total / (weight + 1e-12) - channel)
    return np.clip(image, 0, 1, out=image).T.reshape(size, size, 3)


def _lit(surface: Surface) -> np.ndarray:
    """RGBA at each point, by Blinn and Phong's model, on the side that faces the viewer."""
    normals = surface.normals @ VIEW.T
    normals *= np.where(normals[:, 2:] < -1e-9, -1, 1)  # Rounding must not flip an outline.
    diffuse = AMBIENT + np.sum([p * np.maximum(normals @ light, 0) for light, p in LIGHTS], axis=0)
    halfway = np.add(LIGHTS[0][0], (0, 0, 1))
    gloss = SHINE * np.maximum(normals @ halfway / np.linalg.norm(halfway), 0) ** SHININESS
    return np.c_[surface.colours * diffuse[:, None] + gloss[:, None], surface.opacities()]


def _batches(
    surfaces: list[Surface], reach: float, size: int
) -> Iterator[tuple[_Fragments, np.ndarray]]:
    """Some triangles' fragments, with their planes (depth and RGBA, value and slopes, triangle)."""
    scale = np.array([1, -1, 1]) * size / (2 * reach)
    for surface in surfaces:
        points = np.c_[surface.points @ VIEW.T * scale + (size - 1) / 2, _lit(surface)]
        points = points.T.astype(np.float32, "C")
        for start in range(0, len(surface.triangles), _TRIANGLES_AT_A_TIME):
            triangles = surface.triangles[start : start + _TRIANGLES_AT_A_TIME]
            downwards = np.take_along_axis(triangles, points[1, triangles].argsort(axis=1), axis=1)
            corners = points.take(downwards.T, axis=1)
            yield _fragments(corners[0], corners[1], size), _planes(corners)


def _planes(corners: np.ndarray) -> np.ndarray:
    x, y, *_ = sides = corners[:, 1:] - corners[:, :1]
    area, one, other = x[0] * y[1] - x[1] * y[0], sides[2:, 0], sides[2:, 1]
    area[np.abs(area) < _SLIVER] = np.inf
    slopes = (one * y[1] - other * y[0]) / area, (other * x[0] - one * x[1]) / area
    return np.stack([corners[2:, 0], *slopes], axis=1)


def _fragments(x: np.ndarray, y: np.ndarray, size: int) -> _Fragments:
    """From the (corner, triangle) coordinates, with the corners in order from the top."""
    owner, row = _whole_numbers(y[0], y[2], size)
    height, (x0, x1, x2), (y0, y1, y2) = row.astype(np.float32), x.take(owner, 1), y.take(owner, 1)
    # An edge is always followed downwards, so two triangles that share it leave no gap.
    one = x0 + (height - y0) / (y2 - y0) * (x2 - x0)
    with np.errstate(divide="ignore", invalid="ignore"):  # A level edge is never the one chosen.
        upper = x0 + (height - y0) / (y1 - y0) * (x1 - x0)
        lower = x1 + (height - y1) / (y2 - y1) * (x2 - x1)
    other = np.where(height < y1, upper, lower)
    span, column = _whole_numbers(np.minimum(one, other), np.maximum(one, other), size)
    right, down = column.astype(np.float32) - x0.take(span), (height - y0).take(span)
    return _Fragments((row * size).take(span) + column, owner.take(span), right, down)


def _whole_numbers(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """All in each [low, high) and below the size, each with the index of its range."""
    first, stop = (np.clip(np.ceil(end), 0, size).astype(int) for end in (low, high))
    owner = np.repeat(np.arange(len(first)), stop - first)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(stop - first)).take(owner)
