"""Draws a scene with NumPy alone, so that a first picture needs neither an extra nor OpenGL."""

import numpy as np

from hpcinst.plots.scene import AMBIENT, LIGHTS, SHINE, SHININESS, VIEW, Scene, Surface


def render(scene: Scene, size: int) -> np.ndarray:
    """Rows from the top, columns, and RGB in [0, 1], on white."""
    image, nearest = (
        np.ones((3, size * size), np.float32),
        np.full(size * size, -np.inf, np.float32),
    )
    solid = [surface for surface in scene.surfaces if surface.opacity == 1]
    if solid:
        pixels, (depth, *colour, _) = _fragments(solid, scene.reach, size)
        np.maximum.at(nearest, pixels, depth)
        front = depth == nearest[pixels]
        image[:, pixels[front]] = [channel[front] for channel in colour]
    if clear := [surface for surface in scene.surfaces if surface.opacity < 1]:
        # These all have one hue, so their order hardly shows, and a mean spares the sorting.
        pixels, (depth, *colour, opacity) = _fragments(clear, scene.reach, size)
        opacity = np.clip(opacity, 0, 0.99) * (depth > nearest[pixels])
        weight, thickness, *tint = (
            np.bincount(pixels, values, size * size)
            for values in (opacity, np.log1p(-opacity), *(opacity * c for c in colour))
        )
        image += -np.expm1(thickness) * (np.divide(tint, weight + 1e-12) - image)
    return np.clip(image.T.reshape(size, size, 3), 0, 1)


def _lit(surface: Surface) -> np.ndarray:
    """RGBA at each point, by Blinn and Phong's model, on the side that faces the viewer."""
    normals = surface.normals @ VIEW.T
    normals *= np.where(normals[:, 2:] < 0, -1, 1)
    diffuse = AMBIENT + np.sum([p * np.maximum(normals @ light, 0) for light, p in LIGHTS], axis=0)
    halfway = np.add(LIGHTS[0][0], (0, 0, 1))
    gloss = SHINE * np.maximum(normals @ halfway / np.linalg.norm(halfway), 0) ** SHININESS
    return np.c_[surface.colours * diffuse[:, None] + gloss[:, None], surface.opacities()]


def _fragments(surfaces: list[Surface], reach: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel that each triangle covers, with (depth and RGBA, fragments) there."""
    scale = np.array([1, -1, 1]) * size / (2 * reach)
    corners = np.concatenate(
        [np.c_[s.points @ VIEW.T * scale + (size - 1) / 2, _lit(s)][s.triangles] for s in surfaces]
    ).astype(np.float32)
    order = np.argsort(corners[:, :, 1], axis=1)
    corners = corners[np.arange(len(corners))[:, None], order]
    owner, row = _whole_numbers(corners[:, 0, 1], corners[:, 2, 1], size)
    top, middle, bottom = (corners[owner, index] for index in range(3))

    def crossing(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        share = (row.astype(np.float32) - start[:, 1]) / (end[:, 1] - start[:, 1])
        return start + share[:, None] * (end - start)

    upper = (row < middle[:, 1])[:, None]
    one = crossing(top, bottom)
    other = crossing(np.where(upper, top, middle), np.where(upper, middle, bottom))
    x, width = one[:, 0], other[:, 0] - one[:, 0]
    span, column = _whole_numbers(np.minimum(x, other[:, 0]), np.maximum(x, other[:, 0]), size)
    share = (column.astype(np.float32) - x[span]) / width[span]
    values = one.T[2:].take(span, 1) + share * (other - one).T[2:].take(span, 1)
    return row[span] * size + column, values


def _whole_numbers(low: np.ndarray, high: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """All in each [low, high) and below the size, each with the index of its range."""
    first, stop = (np.clip(np.ceil(end), 0, size).astype(int) for end in (low, high))
    owner = np.repeat(np.arange(len(first)), stop - first)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(stop - first))[owner]
