"""A plain Navier-Stokes step on mpi4py-fft's PFFT, as one would write it without hpcinst.

    du/dt = P[u x curl u] + viscosity Laplacian u,      in the box of side 2 pi

P projects onto divergence-free fields. The step is Heun's with exact diffusion, on the modes of the
2/3 rule, so it gives the same flow as ours. It is the check on our own transforms, and the baseline
of our benchmarks.
"""

from typing import Any

import numpy as np

from hpcinst.spectral.decomposition import highest_wavenumber


class PlainFlow:
    """`modes` are this rank's, of the three components."""

    def __init__(self, transform: Any, viscosity: float, h: float) -> None:
        self._fft, self._h, self.n = transform, h, transform.global_shape(False)[0]
        whole = np.fft.fftfreq(self.n, 1 / self.n), np.fft.rfftfreq(self.n, 1 / self.n)
        own = zip((whole[0], *whole), transform.local_slice(True), strict=True)
        self._k = k = np.array(np.meshgrid(*(axis[part] for axis, part in own), indexing="ij"))
        square = np.sum(k**2, axis=0)
        self._kept = np.abs(k).max(axis=0) <= highest_wavenumber(self.n)
        self._over_square, self._decay = k / np.maximum(square, 1), np.exp(-viscosity * h * square)
        self.modes = np.zeros(k.shape, complex)
        self._u, self._curl = np.zeros((2, 3, *transform.shape(False)))

    @property
    def block(self) -> tuple[slice, ...]:
        """This rank's points."""
        return tuple(self._fft.local_slice(False))

    def start_from(self, velocity: np.ndarray) -> None:
        """Its values at this rank's points. They are cut to the kept modes, and projected."""
        for values, modes in zip(velocity, self.modes, strict=True):
            self._fft.forward(values, modes)
        self.modes = self._projected(self.modes)

    def velocity(self) -> np.ndarray:
        return np.array([self._fft.backward(modes).copy() for modes in self.modes])

    def step(self) -> None:
        first = self._rate(self.modes)
        second = self._rate(self._decay * (self.modes + self._h * first))
        self.modes = self._decay * (self.modes + self._h / 2 * first) + self._h / 2 * second

    def _rate(self, modes: np.ndarray) -> np.ndarray:
        fft, k, u, curl, rate = self._fft, self._k, self._u, self._curl, np.empty_like(modes)
        for i in range(3):
            fft.backward(modes[i], u[i])
            fft.backward(1j * (k[i - 2] * modes[i - 1] - k[i - 1] * modes[i - 2]), curl[i])
        for i in range(3):
            fft.forward(u[i - 2] * curl[i - 1] - u[i - 1] * curl[i - 2], rate[i])
        return self._projected(rate)

    def _projected(self, modes: np.ndarray) -> np.ndarray:
        modes *= self._kept
        modes -= self._k * np.sum(modes * self._over_square, axis=0)
        return modes
