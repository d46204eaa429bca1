"""An instanton problem, stated mode by mode.

The state q has m components: the velocity u, followed by the scalar θ or the magnetic field b if
the equation has one. In the periodic box of side L it is q(x) = Σₖ q(k) exp(ik·x), and

    dq(k)/dt = A(k) q(k) + quadratic terms + f(k)    for -T < t < 0.

The force f acts on u alone and is divergence-free. With the spectrum c, its action is

    S = ½ L³ ∫ Σₖ |f(k)|² / c(k) dt.

The instanton is the force of least action that brings the observable to its target at t = 0.

Methods take wavevectors k of shape (modes, 3), and the first axis of each result is the modes'.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

# Each equation's fields, and where they lie in the state.
FIELDS = {
    "navier-stokes": {"velocity": slice(0, 3)},
    "boussinesq": {"velocity": slice(0, 3), "scalar": slice(3, 4)},
    "mhd": {"velocity": slice(0, 3), "magnetic": slice(3, 6)},
}
# A mode counts if it has more than this share of the largest, whatever the units.
NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class Problem:
    """The fields are keywords of hpcinst.solve, except for `linear`.

    That is a further term of A, as a function from wavevectors to matrices (modes, m, m). It needs
    no pressure. A real equation has linear(-k) = conj(linear(k)).
    """

    observable: str
    target: float | None = None
    size: float = 1.0
    radius: float = 0.0
    duration: float = 1.0
    viscosity: float = 1.0
    box: float = 2 * np.pi
    rotation: float = 0.0
    equation: str = "navier-stokes"
    diffusivity: float = 1.0
    mean_gradient: float = 1.0
    buoyancy: float = 0.0
    resistivity: float = 1.0
    guide_field: float = 1.0
    correlation_length: float = 1.0
    spectrum: Sequence[float] | None = None
    initial: np.ndarray | dict[str, np.ndarray] | None = None
    linear: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def fields(self) -> dict[str, slice]:
        return FIELDS[self.equation]

    @property
    def components(self) -> int:
        """m."""
        return max(place.stop for place in self.fields.values())

    def wavevectors(self, reach: int) -> np.ndarray:
        """Every k with at most `reach` whole waves along each axis."""
        waves = np.indices(3 * [2 * reach + 1]).reshape(3, -1).T - reach
        return 2 * np.pi / self.box * waves

    def waves(self, k: np.ndarray) -> np.ndarray:
        """The integers kL/2π."""
        return np.rint(k * self.box / (2 * np.pi)).astype(int)

    @cached_property
    def shells(self) -> np.ndarray:
        """c at 0, 1, 2, ... whole waves squared, up to the last shell that counts.

        Without a table, c = √2 π^(3/2) λ⁵ k² exp(-λ²k²/2) with the correlation length λ.
        """
        if self.spectrum is None:
            length = self.correlation_length
            first = (2 * np.pi * length / self.box) ** 2
            # These values of λ²k² go on until c is negligible.
            squares = first * np.arange(2 + 80 / first)
            c = np.sqrt(2) * np.pi**1.5 * length**3 * squares * np.exp(-squares / 2)
        else:
            c = np.array([0, *self.spectrum[1:]], float)
        return np.trim_zeros(np.where(c > NEGLIGIBLE * c.max(), c, 0), "b")

    def forcing(self, k: np.ndarray) -> np.ndarray:
        """The spectrum c(k), which is zero for the mean and for the modes that do not count."""
        return np.append(self.shells, 0).take(np.sum(self.waves(k) ** 2, axis=1), mode="clip")

    def basis(self, k: np.ndarray) -> np.ndarray:
        """Orthonormal columns that span the divergence-free states at k ≠ 0: (modes, m, r).

        A vector has two of them and a scalar has one. No column mixes two fields, whose units may
        differ.
        """
        first = np.cross(k, np.eye(3)[np.abs(k).argmin(axis=1)])
        across = np.stack([first, np.cross(k, first)], axis=2)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        columns = []
        for name, place in self.fields.items():
            block = np.ones((1, 1)) if name == "scalar" else across
            columns.append(np.zeros((len(k), self.components, block.shape[-1])))
            columns[-1][:, place] = block
        return np.concatenate(columns, axis=2)

    def projector(self, k: np.ndarray) -> np.ndarray:
        """P, which does the pressure's work: 1 - kkᵀ/k² on vectors, and 1 on scalars and means."""
        matrix = np.tile(np.eye(self.components), (len(k), 1, 1))
        wavy = k.any(axis=1)
        basis = self.basis(k[wavy])
        matrix[wavy] = basis @ basis.swapaxes(1, 2)
        return matrix

    def diffusion(self, k: np.ndarray) -> np.ndarray:
        """D, each component's diffusivity times k²: (modes, m)."""
        other = self.resistivity if self.equation == "mhd" else self.diffusivity
        each = np.where(np.arange(self.components) < 3, self.viscosity, other)
        return np.outer(np.sum(k**2, axis=1), each)

    def coupling(self, k: np.ndarray) -> np.ndarray:
        """PMP, the linear terms other than diffusion: (modes, m, m). M holds `linear` and

        rotation Ω                      du/dt = -2Ω cross(e_z, u)
        buoyancy β, mean gradient G     du/dt = βθ e_z,     dθ/dt = -G u_z
        guide field B                   du/dt = B ∂b/∂z,    db/dt = B ∂u/∂z
        """
        matrix = np.zeros((len(k), self.components, self.components), complex)
        matrix[:, 0, 1], matrix[:, 1, 0] = 2 * self.rotation, -2 * self.rotation
        if self.equation == "boussinesq":
            matrix[:, 2, 3], matrix[:, 3, 2] = self.buoyancy, -self.mean_gradient
        if self.equation == "mhd":
            alfven = 1j * self.guide_field * k[:, 2, None, None] * np.eye(3)
            matrix[:, :3, 3:] = matrix[:, 3:, :3] = alfven
        if self.linear is not None:
            matrix += self.linear(k)
        projector = self.projector(k)
        return projector @ matrix @ projector

    def operator(self, k: np.ndarray) -> np.ndarray:
        """A = PMP - D: (modes, m, m)."""
        return self.coupling(k) - self.diffusion(k)[:, :, None] * np.eye(self.components)

    def weights(self, k: np.ndarray) -> np.ndarray:
        """W, which takes the readings y = Σₖ W(k) q(k) at the origin: (modes, readings, m).

        Dissipation is |y|², where y is the strain tensor's nine entries times √(2 viscosity). Every
        other observable is its one reading. The radius R smooths by exp(-k²R²/2).
        """
        unit = np.eye(self.components)

        def derivative(component: int, axis: int) -> np.ndarray:
            return np.outer(1j * k[:, axis], unit[component])

        match self.observable.split("-"), self.equation:
            case ["strain"], _:
                rows = [derivative(2, 2)]
            case ["vorticity"], _:
                rows = [derivative(1, 0) - derivative(0, 1)]
            case ["gradient", pair], _:
                rows = [derivative(*map("xyz".index, pair))]
            case ["gradient"], _:  # All nine entries, for their covariance.
                rows = [derivative(i, j) for i, j in np.ndindex(3, 3)]
            case ["dissipation"], _:
                scale = np.sqrt(self.viscosity / 2)
                rows = [scale * (derivative(i, j) + derivative(j, i)) for i, j in np.ndindex(3, 3)]
            case ["increment"], _:
                rows = [np.outer(2j * np.sin(k[:, 2] * self.size / 2), unit[2])]
            case ["circulation"], _:
                # A wave's mean over the disc is 2 J₁(s)/s, and this form of it holds at s = 0 too.
                s = self.size * np.hypot(k[:, :1], k[:, 1:2])
                disc = np.pi * self.size**2 * (special.jv(0, s) + special.jv(2, s))
                rows = [disc * (derivative(1, 0) - derivative(0, 1))]
            case ["scalar", "gradient"], "boussinesq":
                rows = [derivative(3, 2)]
            case ["current"], "mhd":
                rows = [derivative(4, 0) - derivative(3, 1)]
            case _:
                raise ValueError(f"{self.equation} has no observable {self.observable}")
        smoothing = np.exp(-np.sum(k**2, axis=1) * self.radius**2 / 2)
        return smoothing[:, None, None] * np.stack(rows, axis=1)

    def observe(self, readings: np.ndarray) -> tuple[float, np.ndarray]:
        """The observable O(y), and dO/dy."""
        if self.observable == "dissipation":
            return float(readings @ readings), 2 * readings
        return float(readings[0]), np.ones(1)

    @property
    def initial_fields(self) -> dict[str, np.ndarray]:
        """The fields that do not start from zero, by name."""
        if self.initial is None:
            return {}
        return self.initial if isinstance(self.initial, dict) else {"velocity": self.initial}

    def initial_state(self, k: np.ndarray) -> np.ndarray:
        """The divergence-free part of q(k) at t = -T: (modes, m)."""
        state = np.zeros((len(k), self.components), complex)
        waves = self.waves(k)
        for name, values in self.initial_fields.items():
            n = values.shape[-1]
            modes = fft.fftn(values.reshape(-1, n, n, n), axes=(1, 2, 3), norm="forward")
            modes[np.abs(modes) < NEGLIGIBLE * np.abs(modes).max()] = 0
            # The samples do not tell the phase of a wave with two points to its period.
            held = 2 * np.abs(waves).max(axis=1) < n
            state[held, self.fields[name]] = modes[:, *waves[held].T].T
        return np.einsum("kij,kj->ki", self.projector(k), state)
