"""The axisymmetric instanton problem, with the exact transpose of its steps."""

from collections.abc import Callable

import numpy as np

from hpcinst.axisym.forcing import CylinderModes
from hpcinst.axisym.mesh import Cells
from hpcinst.axisym.stepping import Leapfrog, Solver
from hpcinst.errors import BlowUpError
from hpcinst.flow.controls import Layout
from hpcinst.optimize.checkpoints import Schedule
from hpcinst.optimize.space import Space
from hpcinst.optimize.tape import Tape
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group
from hpcinst.problem.problem import Problem


class AxisymmetricProblem:
    """Leapfrog has two interleaved chains of steps. Each is driven by the trapezoidal integral of
    the force; given only every other node, a control could halve its action by feeding one."""

    def __init__(
        self,
        problem: Problem,
        mesh: Cells,
        times: np.ndarray,
        solver: Solver,
        schedule: Schedule,
        poll: Callable[[], None] = lambda: None,
    ) -> None:
        self.mesh, self._poll = mesh, poll
        self.times = times
        self.modes = CylinderModes(mesh, problem.control.spectrum, problem.control.threshold)
        self.layout = Layout(self.times, np.indices(self.modes.shape).reshape(3, -1).T)
        self.space = Space(len(self.times), len(self.layout.labels), Group(), Cpu())
        self._half_steps = np.diff(self.times)[:, None, None, None] / 2
        self._scale = np.sqrt(self.modes.strength / self.layout.weights[:, None, None, None])
        self._leapfrog = Leapfrog(mesh, solver, self.times, problem.equation.viscosity)
        self._tape = Tape(
            schedule, list(np.zeros((schedule.slots + 1, 2, 2, *mesh.shape))), self._advance
        )
        self._impulses = np.zeros(0)
        (observable,) = problem.observables
        self._probe = self._make_probe(observable.name, observable.radius or max(mesh.dr, mesh.dz))

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        force = self._scale * x.reshape(-1, *self.modes.shape)
        intervals = self._half_steps * (force[:-1] + force[1:])
        self._impulses = intervals.copy()
        self._impulses[1:] += intervals[:-1]
        with np.errstate(over="ignore", invalid="ignore"):
            self._tape.begin()
            return np.array([np.sum(self._probe * self._tape.run()[1])])

    def gradients(self, weights: np.ndarray) -> np.ndarray:
        adjoint = np.stack([np.zeros_like(self._probe), self._probe])
        by_interval = np.zeros_like(self._impulses)
        for step, state in self._tape.backwards():
            self._poll()
            by_impulse = self._leapfrog.transpose(step, state, adjoint)
            by_interval[max(step - 1, 0) : step + 1] += self.modes.synthesise_transposed(by_impulse)
        by_force = np.zeros((len(self.times), *self.modes.shape))
        by_force[:-1] += self._half_steps * by_interval
        by_force[1:] += self._half_steps * by_interval
        return weights[:, :, None] * (self._scale * by_force).reshape(self.space.shape)

    def final_fields(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Velocity and vorticity (3, r, z) in cylindrical components, on the half domain."""
        self.evaluate(x)
        swirl, vorticity = self._tape.final[1].copy()
        psi = self._leapfrog.streamfunction(vorticity)
        (u_r, u_z), (w_r, w_z) = self._curl(psi, "odd"), self._curl(swirl, "even")
        return {
            "velocity": np.stack([u_r, swirl, u_z]),
            "vorticity": np.stack([w_r, vorticity, w_z]),
            "streamfunction": psi,
        }

    def _curl(self, azimuthal: np.ndarray, parity: str) -> tuple[np.ndarray, np.ndarray]:
        mesh = self.mesh
        mirrored = np.pad(azimuthal, ((0, 0), (1, 1)), "reflect", reflect_type=parity)  # type: ignore[call-overload]
        axial = np.gradient(azimuthal, mesh.dr, axis=0)
        axial[0] *= 2
        axial[1:] += azimuthal[1:] / mesh.r[1:, None]
        return (mirrored[:, :-2] - mirrored[:, 2:]) / (2 * mesh.dz), axial

    def _advance(self, step: int, state: np.ndarray, out: np.ndarray) -> None:
        self._poll()
        self._leapfrog.advance(step, state, out, self.modes.synthesise(self._impulses[step]))
        if not np.abs(out[1, 1]).max() < 1e50:
            raise BlowUpError(float(self.times[step + 1]), len(self.times) - 1)

    def _make_probe(self, name: str, radius: float) -> np.ndarray:
        """The smoothed observable as weights on the two fields, after integrating by parts.

        They are scaled to be exact for rigid rotation (u = r / 2) and pure strain (psi = r z / 2).
        """
        mesh = self.mesh
        r, z = mesh.r[:, None], mesh.z
        unit = r / 2 if name == "vorticity" else r * z / 2
        weights = mesh.volumes * unit * np.exp(-(r**2 + z**2 - mesh.dr**2) / (2 * radius**2))
        weights /= np.sum(weights * unit)
        if name == "vorticity":
            return np.stack([weights, np.zeros(mesh.shape)])
        return np.stack([np.zeros(mesh.shape), self._leapfrog.streamfunction_transposed(weights)])
