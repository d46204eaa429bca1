"""The steered noise: a mixture of Gaussians, and its likelihood ratio at every translation.

Controls are in units of sqrt(eps), so the true noise is standard normal. A Gaussian differs from
it only on a few shapes in time and on the most strongly forced waves, and is held as coordinates
(shape, travelling wave) there. That makes it small enough for every rank to have it whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hpcinst.flow.controls import Layout, standing_from_travelling
from hpcinst.flow.symmetry import Symmetries
from hpcinst.optimize.space import Space
from hpcinst.problem.forcing import WhiteForcing
from hpcinst.problem.groups import Element

SPACING = 1.8  # Of the lattice, in the shift that lowers the mean's likelihood by exp(-1/2).


@dataclass
class Gaussian:
    """One part of the mixture. It also stands for its `images`, each with the same `share`."""

    shapes: np.ndarray  # (row, shape), orthonormal.
    vectors: np.ndarray  # (1 + mode, shape, wave): the mean, and then orthonormal modes.
    variances: np.ndarray  # Along the modes. Across them it is 1.
    images: list[Element]
    share: float


@dataclass
class Proposal:
    """The Gaussians, on the waves with these `labels`. A `spacing` repeats them on a lattice."""

    labels: np.ndarray
    gaussians: list[Gaussian]
    spacing: float


class _Image(NamedTuple):
    owner: int
    share: float
    waves: np.ndarray  # (wavevector, 1 + mode, shape and polarisation), conjugated.
    offsets: np.ndarray  # Each vector times the mean.


class Mixture:
    """A proposal on the controls of one layout. It works on this rank's rows, on the host."""

    def __init__(
        self, proposal: Proposal, forcing: WhiteForcing, layout: Layout, space: Space
    ) -> None:
        self._gaussians, self._space, self._unit = proposal.gaussians, space, forcing.unit
        self._standing = standing_from_travelling(layout.labels, proposal.labels)
        self._shapes = [g.shapes[space.own.start : space.own.stop] for g in self._gaussians]
        self._k = proposal.labels[::4, :3]
        self._symmetries, self._images = Symmetries(layout, space, ()), []
        total = sum(g.share * len(g.images) for g in self._gaussians)
        for index, gaussian in enumerate(self._gaussians):
            flat = gaussian.vectors.reshape(-1, len(proposal.labels))
            for element in gaussian.images:
                turned = (self.turn(element) @ flat.T).T.reshape(gaussian.vectors.shape)
                waves = _by_wavevector(turned).conj()
                offsets = np.tensordot(gaussian.vectors, gaussian.vectors[0])
                self._images.append(_Image(index, gaussian.share / total, waves, offsets))

    def turn(self, element: Element) -> scipy.sparse.sparray:
        """Return the matrix by which a symmetry acts on the steered waves."""
        return self._standing.T @ self._symmetries.matrix(element) @ self._standing

    def draw(self, *key: int, again: int = 0) -> tuple[np.ndarray, np.ndarray, float]:
        """Draw a noise. Returns it, the mean that it was drawn around, and that mean's norm.

        The noise lacks the standard normal part along the mean. Any number of ranks draw the same.
        `again` counts further draws around the same mean.
        """
        chooser = np.random.default_rng([*key, 5])
        image = self._images[chooser.choice(len(self._images), p=[i.share for i in self._images])]
        noise, owner = self._space.random_on_host(*key, 6, again), image.owner
        along = np.sum(image.waves @ self._as_waves(noise)[owner], axis=(0, 2)).real
        stretches = np.sqrt(self._gaussians[owner].variances) - 1

        def control(amounts: np.ndarray) -> np.ndarray:
            waves = (amounts @ image.waves).conj().reshape(len(self._k), -1, 2).swapaxes(0, 1)
            waves = np.ascontiguousarray(waves).view(float).reshape(len(waves), -1)
            return np.asarray(self._shapes[owner] @ (self._standing @ waves.T).T)

        noise += control(np.r_[1 - along[0] / image.offsets[0], stretches * along[1:]])
        return noise, control(np.r_[1.0, 0 * stretches]), float(image.offsets[0] ** 0.5)

    def log_ratios(self, noise: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
        """Return log(q / p), the mixture's density over the true one, seen from each (x, y, z)."""
        reach, coordinates = np.abs(self._k).max(), self._as_waves(noise)
        axes = np.arange(-reach, reach + 1), np.arange(-reach, reach + 1), np.arange(reach + 1)
        x, y, z = (
            np.exp(1j * self._unit * np.outer(s, k)) for s, k in zip(places, axes, strict=True)
        )
        z = np.stack([z.real, -z.imag], axis=2).reshape(len(z), -1)
        total = np.full((len(z), len(x), len(y)), -np.inf)
        for image in self._images:
            cube = np.zeros((len(axes[0]), len(axes[1]), len(image.offsets), reach + 1), complex)
            kx, ky, kz = self._k.T
            cube[kx + reach, ky + reach, :, kz] = (image.waves @ coordinates[image.owner])[..., 0]
            planes = y @ (x @ cube.reshape(len(cube), -1)).reshape(len(x), len(axes[1]), -1)
            along = z @ planes.view(float).reshape(-1, z.shape[1]).T
            along = along.reshape(*total.shape, -1)
            variances = self._gaussians[image.owner].variances
            ratio = along[..., 0] + np.log(image.share)
            ratio -= (image.offsets[0] + np.log(variances).sum()) / 2
            along -= image.offsets
            ratio += np.square(along, out=along) @ np.r_[0.0, (1 - 1 / variances) / 2]
            np.logaddexp(total, ratio, out=total)
        return np.moveaxis(total, 0, -1)

    def coordinates(self, control: np.ndarray) -> list[np.ndarray]:
        """Project a control onto each Gaussian's shapes and waves, as an array (shape, wave)."""
        waves = control @ self._standing
        sums = self._space.group.sum(np.concatenate([shapes.T @ waves for shapes in self._shapes]))
        return np.split(sums, np.cumsum([shapes.shape[1] for shapes in self._shapes])[:-1])

    def _as_waves(self, noise: np.ndarray) -> list[np.ndarray]:
        return [_by_wavevector(part[None]).swapaxes(1, 2) for part in self.coordinates(noise)]


def _by_wavevector(vectors: np.ndarray) -> np.ndarray:
    """Rearrange (vector, shape, wave) as complex (wavevector, vector, shape and polarisation)."""
    waves = np.ascontiguousarray(vectors).view(complex).reshape(*vectors.shape[:2], -1, 2)
    return np.ascontiguousarray(np.moveaxis(waves, 2, 0)).reshape(waves.shape[2], len(vectors), -1)
