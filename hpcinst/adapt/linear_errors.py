"""The errors that a mesh makes in the linear limit, where the exact answer is known.

There the observable's variance is V = |dO/d eta|^2, and the action is target^2 / (2 V). Each wave
adds its own part to V. `problem/covariance.py` gives that part exactly, and the adjoint of the
mesh's steps gives it as the solver will find it.
"""

from collections.abc import Mapping

import numpy as np

from hpcinst.flow.mesh import Mesh
from hpcinst.flow.schemes import Scheme
from hpcinst.problem.covariance import ForcedWaves
from hpcinst.problem.linear import LinearLimit
from hpcinst.spectral.parities import ALL_SECTORS, AXIS_BITS
from hpcinst.spectral.waves import Waves


def missed_by(mesh: Mesh, linear: LinearLimit, weights: np.ndarray) -> tuple[float, float]:
    """The variance that the mesh's grids cut, and that by which its steps err.

    What the first grid's waves gain before the first node is in neither.
    """
    waves = linear.waves
    whole, held = (waves.variances(weights, span) for span in (linear.span, _spans(waves, mesh)))
    cut = float(np.abs(whole - held)[_first_steps(waves, mesh) > 0].sum())
    if (
        min(mesh.truncations[-1].k_max) < linear.k_max
    ):  # Unseen shells are taken to fall as 1 / k^2 at least.
        cut += linear.k_max * float(whole[waves.shells == linear.k_max].sum())
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.bincount(waves.shells, discrete_variances(waves, weights, mesh) - held)
    return cut, float(np.nan_to_num(np.abs(errors).sum(), nan=np.inf, posinf=np.inf))


def step_error(mesh: Mesh, linear: LinearLimit) -> float:
    """The true action over that with the mesh's steps, less 1. The worst observable counts."""
    waves, spans = linear.waves, _spans(linear.waves, mesh)
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = [
            discrete_variances(waves, w, mesh).sum() / waves.variances(w, spans).sum()
            for w in linear.weights
        ]
    return float(max(np.nan_to_num(ratios, nan=1e100, posinf=1e100) - 1, key=abs))


def weights_of_adjoint(waves: ForcedWaves, fields: Mapping[str, Waves]) -> np.ndarray:
    """The weights of the inner product with these fields. All their ranks must call it."""
    k_max = int(waves.shells[-1])
    amplitudes = np.concatenate([field.low_modes(k_max) for field in fields.values()])
    held = waves.shells < amplitudes.shape[-1]
    modes, weights = waves.modes[held], np.zeros(waves.decays.shape, complex)
    x, y, z = np.abs(modes).T
    for parity in ALL_SECTORS:
        sines = [bool(parity & bit) for bit in AXIS_BITS]
        phases = np.prod(1j * np.sign(modes[:, sines]), axis=1)
        weights[held] += (phases * amplitudes[:, parity, y, x, z]).T
    weights[held] *= 2 ** -(np.count_nonzero(modes, axis=1, keepdims=True) / 2)
    return waves.equation.structure.projected(weights, waves.k)


def discrete_variances(waves: ForcedWaves, weights: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Each wave's squared gradient by the control, through the mesh's steps and grids."""
    scheme, stride = mesh.scheme.transposed, mesh.scheme.rows_per_step
    quadrature = mesh.scheme.weights(mesh.times)
    rows = [mesh.scheme.fractions.index(c) for c in mesh.scheme.c[::-1]]
    z, total, later = weights, np.zeros(len(weights)), np.zeros((len(weights), 3), complex)
    lengths, counts = np.diff(mesh.nodes), np.searchsorted(waves.shells, mesh.k_maxes, "right")
    first_steps = _first_steps(waves, mesh)
    for step in reversed(range(mesh.nt)):
        h, count = lengths[step], counts[step]
        z = z[:count] * (first_steps[:count, None] <= step)
        gains = np.zeros((stride + 1, len(later), 3), complex)
        gains[-1] = later
        *stages, z = _step_back(waves, z, h, scheme)
        for row, b, stage in zip(rows, scheme.b, stages, strict=True):
            gains[row, :count] += h * b * stage[:, :3]
        squares = np.einsum("rwc,rwc->rw", *[gains.view(float)] * 2)
        first = 1 if step else 0  # The row at a node also gains from the step before.
        total[: len(later)] += (1 / quadrature[step * stride :][first : stride + 1]) @ squares[
            first:
        ]
        later = gains[0, :count]
    return np.asarray(waves.sources * total)


def _step_back(waves: ForcedWaves, z: np.ndarray, h: float, scheme: Scheme) -> list[np.ndarray]:
    """The adjoint's stages, and its value after the step."""
    decays = {c: np.exp(-c * h * waves.decays[: len(z)]) if c else 1.0 for c in {*scheme.c, 1}}
    stages: list[np.ndarray] = []
    rates: list[np.ndarray] = []
    for row, c in zip((*scheme.a, scheme.b), (*scheme.c, 1), strict=True):
        stage = decays[c] * z
        for a, before, rate in zip(row, scheme.c, rates, strict=False):
            if a:
                stage += h * a * decays[c - before] * rate
        stages.append(stage)
        if waves.coupling is not None and len(stages) <= len(scheme.b):
            rates.append(np.einsum("wi,wij->wj", stage, waves.coupling[: len(z)]))
    return stages


def _spans(waves: ForcedWaves, mesh: Mesh) -> np.ndarray:
    """For how long the mesh's grids hold each wave."""
    return np.asarray(-np.array(mesh.nodes)[_first_steps(waves, mesh)])


def _first_steps(waves: ForcedWaves, mesh: Mesh) -> np.ndarray:
    """For each wave, the first step whose grid holds it, or the count of steps."""
    along_axes = np.transpose([grid.k_max for grid in mesh.truncations]), np.abs(waves.modes).T
    return np.asarray(np.max(list(map(np.searchsorted, *along_axes)), axis=0))
