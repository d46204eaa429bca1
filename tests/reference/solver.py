"""A plain pseudo-spectral solver of the full problem, in the symbols of `problem`.

A state is an array (m, modes). It holds the cube that the 2/3 rule keeps, and of that only k_z ≥ 0,
since the fields are real. Transposes are taken in the inner product Σₖ conj(p)·q over all k.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.optimize import LbfgsInvHessProduct

from .problem import Problem

# A symmetric tensor is transformed as six entries, and SYMMETRIC spreads them out again.
ROW, COLUMN = np.triu_indices(3)
SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def least_action(
    problem: Problem, n: int, nt: int, stretch: float = 3.0, tol: float = 1e-5, kick: float = 0.0
) -> float:
    """The action at which a descent from no force ends, on n³ points and nt steps.

    Its relative error is about tol². The descent keeps the problem's symmetry, so it can end on a
    saddle. With a kick, it starts from noise of that size relative to the linear limit's control.
    Dissipation gets another first strain from it, with its sign.
    """
    flow, random = Flow(problem, n, nt, stretch), np.random.default_rng(int(abs(kick)))
    start = np.zeros(flow.unknowns)
    if problem.observable == "dissipation" and not problem.initial_fields:
        # Dissipation has no gradient at rest, so aim at a random strain of the right size.
        noise = flow.modes(random.standard_normal((problem.components, n, n, n)))
        strain = flow.read(_times(flow.projector, noise))
        push = flow.pull_back(strain / np.linalg.norm(strain), flow.run(start)[1])
        start = np.copysign(np.sqrt(problem.target), kick) * push / (push @ push)
    elif kick:
        value, gradient = flow.observable(start)
        size = kick * abs(problem.target - value) / np.linalg.norm(gradient)
        start = size * random.standard_normal(start.size) / np.sqrt(start.size)
    return minimise(flow.observable, problem.target, start, tol)


class Flow:
    """The observable as a function of the control η, a real vector whose action is |η|²/2.

    The force at each node and midpoint is f = P η √(c / L³w), with Simpson's weight w.
    """

    def __init__(self, problem: Problem, n: int, nt: int, stretch: float = 3.0):
        self.problem, self.n = problem, n
        k = problem.wavevectors((n - 1) // 3)
        k = k[k[:, 2] >= 0]
        self.index = (..., *problem.waves(k).T)
        self.ik = 1j * k.T
        # A mode with k_z > 0 also stands for -k.
        self.copies = np.where(k[:, 2] > 0, 2, 1)
        self.projector, self.coupling = problem.projector(k), problem.coupling(k)
        self.diffusion, self.weights = problem.diffusion(k).T, problem.weights(k)
        self.initial = problem.initial_state(k).T

        s = np.linspace(1, 0, nt + 1)
        times = -problem.duration * (np.expm1(stretch * s) / np.expm1(stretch) if stretch else s)
        self.steps = np.diff(times)
        simpson = np.zeros(2 * nt + 1)
        for i, h in enumerate(self.steps):
            simpson[2 * i : 2 * i + 3] += h * np.array([1, 4, 1]) / 6

        c = problem.forcing(k)
        self.forced = c > 0
        gain = np.sqrt(c / (problem.box**3 * self.copies))[self.forced]
        self.gain = gain / np.sqrt(simpson)[:, None, None]
        self.unknowns = 6 * self.gain.size

    def observable(self, control: np.ndarray) -> tuple[float, np.ndarray]:
        """O and dO/dη."""
        final, stages = self.run(control)
        value, derivative = self.problem.observe(self.read(final))
        return value, self.pull_back(derivative, stages)

    def read(self, q: np.ndarray) -> np.ndarray:
        """The readings y."""
        return np.einsum("kri,ik->r", self.weights, self.copies * q).real

    def run(self, control: np.ndarray) -> tuple[np.ndarray, list]:
        """The final state and each step's four stages, by Lawson's RK4 with e = exp(-Dh/2)."""
        forces = self.gain * control.view(complex).reshape(len(self.gain), 3, -1)
        q, stages = self.initial, []
        for i, h in enumerate(self.steps):
            e = np.exp(-self.diffusion * h / 2)
            k1 = self.rate(q, forces[2 * i])
            k2 = self.rate(q2 := e * (q + h / 2 * k1), forces[2 * i + 1])
            k3 = self.rate(q3 := e * q + h / 2 * k2, forces[2 * i + 1])
            k4 = self.rate(q4 := e * (e * q + h * k3), forces[2 * i + 2])
            stages.append((q, q2, q3, q4))
            q = e * (e * (q + h / 6 * k1) + h / 3 * (k2 + k3)) + h / 6 * k4
        return q, stages

    def pull_back(self, derivative: np.ndarray, stages: list) -> np.ndarray:
        """dO/dη from dO/dy: the transpose of `run`. Here p is dO/dq, and kᵢ is dO/dkᵢ."""
        p = _times(self.projector, np.einsum("r,kri->ik", derivative, self.weights.conj()))
        forces = np.zeros((len(self.gain), 3, self.forced.sum()), complex)
        for i, h in reversed(list(enumerate(self.steps))):
            e = np.exp(-self.diffusion * h / 2)
            q1, q2, q3, q4 = stages[i]
            p4 = self.rate_transposed(q4, k4 := h / 6 * p)
            p3 = self.rate_transposed(q3, k3 := e * (h / 3 * p + h * p4))
            p2 = self.rate_transposed(q2, k2 := h / 3 * e * p + h / 2 * p3)
            p1 = self.rate_transposed(q1, k1 := e * (h / 6 * e * p + h / 2 * p2))
            forces[2 * i : 2 * i + 3] += np.array([k1, k2 + k3, k4])[:, :3, self.forced]
            p = e * (e * (p + p4) + p3 + p2) + p1
        return (self.gain * self.copies[self.forced] * forces).ravel().view(float)

    def rate(self, q: np.ndarray, force: np.ndarray) -> np.ndarray:
        """dq/dt without diffusion. Its quadratic terms are

        du/dt = -div(uu - bb),    dθ/dt = -div(uθ),    db/dt = curl(cross(u, b)).
        """
        u, other = np.split(self.values(q), [3])
        rate = np.zeros_like(q)
        stress = u[ROW] * u[COLUMN]
        if self.problem.equation == "boussinesq":
            rate[3] = -np.sum(self.ik * self.modes(u * other), axis=0)
        if self.problem.equation == "mhd":
            stress -= other[ROW] * other[COLUMN]
            rate[3:] = _cross(self.ik, self.modes(_cross(u, other)))
        rate[:3] = -np.sum(self.ik * self.modes(stress)[SYMMETRIC], axis=1)
        rate[:3, self.forced] += force
        return _times(self.projector, rate) + _times(self.coupling, q)

    def rate_transposed(self, q: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The transpose of `rate`'s derivative at q, applied to a divergence-free p.

        Let p have the parts v, φ and r, for u, θ and b. With Σ = ∇v + ∇vᵀ and j = curl r, the
        quadratic terms give Σu + θ∇φ + cross(b, j) for u, u·∇φ for θ, and cross(j, u) - Σb for b.
        """
        u, other = np.split(self.values(q), [3])
        strain = self.values(self.ik[ROW] * p[COLUMN] + self.ik[COLUMN] * p[ROW])[SYMMETRIC]
        parts = [np.einsum("ij...,j...->i...", strain, u)]
        if self.problem.equation == "boussinesq":
            gradient = self.values(self.ik * p[3])
            parts[0] += other * gradient
            parts.append(np.sum(u * gradient, axis=0, keepdims=True))
        if self.problem.equation == "mhd":
            j = self.values(_cross(self.ik, p[3:]))
            parts[0] += _cross(other, j)
            parts.append(_cross(j, u) - np.einsum("ij...,j...->i...", strain, other))
        quadratic = _times(self.projector, self.modes(np.concatenate(parts)))
        return quadratic + _times(self.coupling.swapaxes(1, 2), p.conj()).conj()

    def values(self, modes: np.ndarray) -> np.ndarray:
        """Fields on the grid, from their kept modes."""
        padded = np.zeros((len(modes), self.n, self.n, self.n // 2 + 1), complex)
        padded[self.index] = modes
        return fft.irfftn(padded, 3 * [self.n], axes=(1, 2, 3), norm="forward")

    def modes(self, values: np.ndarray) -> np.ndarray:
        """The kept modes of fields on the grid."""
        return fft.rfftn(values, axes=(1, 2, 3), norm="forward")[self.index]


def minimise(
    observable: Callable[[np.ndarray], tuple[float, np.ndarray]],
    target: float,
    control: np.ndarray,
    tol: float,
) -> float:
    """The least |η|²/2 with O(η) = a, by sequential quadratic programming from `control`.

    With g = dO/dη, a step is -H(η - μg), where the multiplier μ makes it meet the linearised
    constraint. H is BFGS's inverse Hessian of the merit |η|²/2 + μ(a - O) + w(a - O)²/2, and a step
    is halved until that falls. The penalty w makes the merit convex along g.
    """
    value, g = observable(control)
    moves, changes = np.empty((2, 0, control.size))
    for _ in range(500):
        miss, slope = target - value, control @ g / (g @ g)
        # How far the control is from being parallel to g, and from the constraint.
        error = np.linalg.norm(control - (slope + miss / (g @ g)) * g)
        if error <= tol * np.linalg.norm(control):
            return float(control @ control / 2 + slope * miss)

        inverse = LbfgsInvHessProduct(moves, changes)
        along, back = inverse.matvec(g), inverse.matvec(control - slope * g)
        correction = (miss + g @ back) / (g @ along)
        move = correction * along - back
        # H holds the penalty's curvature, whose pull is no part of the multiplier.
        penalty = 1 / (g @ g)
        multiplier = slope + correction - (penalty * miss if len(moves) else 0)
        merit = control @ control / 2 + multiplier * miss + penalty * miss**2 / 2
        for _ in range(30):
            trial = control + move
            # Too long a step can blow the flow up, which fails the test below.
            with np.errstate(over="ignore", invalid="ignore"):
                new_value, new_g = observable(trial)
                miss = np.float64(target - new_value)
                if trial @ trial / 2 + multiplier * miss + penalty * miss**2 / 2 < merit:
                    break
            move /= 2
        else:
            break

        slope = trial @ new_g / (new_g @ new_g)
        change = move - slope * (new_g - g) + penalty * (new_g @ move) * new_g
        if move @ change > 0:
            moves, changes = np.vstack([moves[-40:], move]), np.vstack([changes[-40:], change])
        control, value, g = trial, new_value, new_g
    raise RuntimeError(f"the descent stalled with the observable at {value:g}, for {target:g}")


def _times(matrices: np.ndarray, q: np.ndarray) -> np.ndarray:
    return np.einsum("kij,jk->ik", matrices, q)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.cross(a, b, axis=0)
