"""The orbit of all orientations, for an observable with no axis, such as dissipation.

A solution is held at an orientation by asking that its G has no part along the ways in which the
turned G of the minimum can turn: three, or two if that is symmetric about an axis. Only the cube
tells orientations apart, so the action is fitted by the cube's lowest invariants of the frame.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from hpcinst.adapt.model import Model
from hpcinst.errors import NumericalError, Remedy
from hpcinst.optimize.state import Goal
from hpcinst.probability.zero_modes.held import (
    SECTIONS,
    Held,
    Orbit,
    OrbitShape,
    Walk,
    hold,
    point_at,
    velocity_gradient,
)
from hpcinst.problem.groups import INVERSION
from hpcinst.problem.invariance import rotation
from hpcinst.solver.stability import Point

_SAME = 0.05  # Relative to G. A loose descent leaves less of a broken symmetry.
_STRIDE, _STRIDES = np.pi / 12, 4  # Along each ray from the minimum, until a frame repeats.
_RAYS: dict[int, list[tuple[float, ...]]] = {
    2: [(1, 0, 0), (0.5, 0.87, 0), (-0.5, 0.87, 0)],
    3: [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0.6, 0.7, 0.4), (-0.7, 0.4, 0.6), (0.4, -0.6, 0.7)],
}
_GENERATORS = np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)])


def trace_orientations(model: Model, point: Point, goal: Goal, record: dict[str, Walk]) -> Orbit:
    """Hold the solution at orientations along a few rays from the minimum."""
    gradient = velocity_gradient(model, point)
    frame, angles = model.context.group.broadcast(_frame_of(gradient))  # Its signs are arbitrary.
    signs = (frame @ np.diag(s) @ frame.T for s in itertools.product((1, -1), repeat=3))
    copies = sum(
        np.linalg.norm(r @ gradient @ r.T - gradient) < _SAME * np.linalg.norm(gradient)
        for r in signs
    )
    # Of all rotations and reflections, over that of those that leave the solution as it is.
    stabiliser = copies * (1 if angles == 3 else np.pi)
    volume = 16 * np.pi**2 / stabiliser * (1 if INVERSION in point.kept else 2)
    solutions: list[Held] = []
    frames, points, all_rates = [], [], []
    for number, ray in enumerate(_RAYS[angles]):
        walk = record.setdefault(f"ray {number}", Walk())
        for index, stride in enumerate(range(1 if number else 0, _STRIDES + 1)):
            turn = rotation(stride * _STRIDE * frame @ ray)
            generators = np.einsum("ia,ijk->ajk", (turn @ frame)[:, :angles], _GENERATORS)
            across = _turned(generators, turn @ gradient @ turn.T)
            across /= np.linalg.norm(across, axis=(1, 2), keepdims=True)
            rates = np.stack([-_turned(generators, weights) for weights in across], axis=1)
            if index == len(walk.solutions):
                model.context.report.stage(f"{point.mesh}: orientation {len(solutions) + 1}")
                if not hold(model, point, goal, walk, list(across), rates):
                    raise NumericalError("the solution cannot be turned", Remedy.FINER_SOLVE)
            frames.append((turn @ frame).T[3 - (1 if angles == 2 else 3) :])
            solutions.append(walk.solutions[index])
            all_rates.append(rates)
            points.append(functools.partial(point_at, model, point, solutions[-1], list(across)))
    excess = [held.action - solutions[0].action for held in solutions]
    ranks = np.linspace(0, len(excess) - 1, SECTIONS).astype(int)
    chosen = [0, *np.argsort(excess)[ranks[1:]].tolist()]
    volumes = [volume * abs(held.speed) for held in solutions]
    shape = OrbitShape(excess, None, np.array(frames).tolist(), volumes, chosen)
    sections = [points[index]() for index in chosen]
    return Orbit(sections, shape, (make() for make in points), [all_rates[i] for i in chosen])


def orientation_weight(
    shape: OrbitShape, excess_log_determinants: Sequence[float], noise: float
) -> tuple[float, np.ndarray, float]:
    """Integrate over all orientations, with the action and the volume fitted to the held solutions.

    Returns the weight that replaces the Gaussian factors of the quasi-zero modes, the share of each
    section's determinant in it, and its relative error from the fits.
    """
    frames, excess = np.array(shape.frames), np.array(shape.excess_actions)
    known, anywhere = _invariants(frames), _invariants(_all_frames()[:, -frames.shape[1] :])
    values = np.c_[excess, np.log(np.asarray(shape.volumes))]
    fit = np.linalg.lstsq(known[1:] - known[0], values[1:] - values[0], rcond=1e-3)[0]
    misfit = np.sqrt(np.mean((values - values[0] - (known - known[0]) @ fit) ** 2, axis=0))
    actions, volumes = (values[0] + (anywhere - known[0]) @ fit).T
    actions = np.maximum(actions, excess.min())
    # The determinant is taken to vary with the action.
    heights = excess[np.asarray(shape.section_places)]
    design = np.vander(heights, 2 if np.ptp(heights) > 1e-3 * noise else 1)
    inverse = np.linalg.pinv(design)
    cardinal = np.vander(np.clip(actions, heights.min(), heights.max()), design.shape[1]) @ inverse
    scatter = np.std(excess_log_determinants - design @ inverse @ excess_log_determinants)
    terms = np.exp(volumes - actions / noise - cardinal @ excess_log_determinants / 2)
    weight = terms.mean() / (2 * np.pi * noise) ** (1 if frames.shape[1] == 1 else 1.5)
    shares = terms / (terms.sum() or 1.0)
    of_mean = np.sqrt(np.sum((shares - 1 / len(shares)) ** 2))
    error = misfit[0] / noise + misfit[1] + scatter / 2 + of_mean
    return float(weight), np.abs(shares @ cardinal), float(error)


def _frame_of(gradient: np.ndarray) -> tuple[np.ndarray, int]:
    """Return axes as columns, and about how many a turn changes G. Its own axis is the last."""
    tangents = _turned(_GENERATORS, gradient).reshape(3, 9)
    axes, speeds, _ = np.linalg.svd(tangents)
    if speeds[2] < _SAME * speeds[0]:
        return axes * np.linalg.det(axes), 2
    axes = np.linalg.eigh(gradient + gradient.T)[1]
    return axes * np.linalg.det(axes), 3


def _turned(generators: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Return the rate at which a tensor changes under each generator of rotations."""
    return np.asarray(generators @ tensor - tensor @ generators)


def _invariants(frames: np.ndarray) -> np.ndarray:
    """Evaluate the cube's invariants of fourth and sixth order on each axis of each frame."""
    return np.c_[np.sum(frames**4, axis=2), 9 * np.prod(frames**2, axis=2)]


@functools.cache
def _all_frames() -> np.ndarray:
    """Draw uniformly random frames, the same on every call."""
    from scipy.spatial.transform import Rotation

    return np.asarray(
        Rotation.from_quat(np.random.default_rng(0).standard_normal((2**17, 4))).as_matrix()
    )
