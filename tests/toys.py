"""Small problems with known answers, for the same optimisers as the flow."""

import numpy as np
import scipy.integrate
import scipy.stats

from hpcinst.optimize.space import Space
from hpcinst.parallel.device import Cpu
from hpcinst.parallel.group import Group


def space(rows, columns=1):
    return Space(rows, columns, Group(), Cpu())


class Toy:
    def __init__(self, shape, value, gradient):
        self.space, self.value, self.gradient = space(*shape), value, gradient

    def evaluate(self, x):
        self._x = x
        return np.array([self.value(x)])

    def gradients(self, weights):
        return weights[:, :, None] * self.gradient(self._x)


def planar_model(steps=1000):
    """dX = (-X - XY) dt + dB1, dY = (-4Y + X^2) dt + dB2 / 2, observing X + 2Y at T = 1.

    From Schorlepp, Tong, Grafke and Stadler, arXiv:2303.11919; Euler with an integrating factor.
    """
    h = 1 / steps
    ex, ey, root = np.exp(-h), np.exp(-4 * h), h**0.5

    def path(eta):
        points = [(0.0, 0.0)]
        for a, b in eta.tolist():
            x, y = points[-1]
            points.append((ex * (x - h * x * y + root * a), ey * (y + h * x * x + root * b / 2)))
        return points

    def gradient(eta):
        p, q, rows = 1.0, 2.0, []
        for x, y in reversed(path(eta)[:-1]):
            p, q = ex * p, ey * q
            rows.append((root * p, root * q / 2))
            p, q = p * (1 - h * y) + 2 * h * x * q, q - h * x * p
        return np.array(rows[::-1])

    return Toy((steps, 2), lambda eta: np.dot(path(eta)[-1], (1, 2)), gradient)


class Operator:
    """Symmetric maps, one for each sector."""

    batch, multiplicity = 1, 2

    def __init__(self, sectors, maps, excluded=None):
        self.sectors, self.maps = sectors, maps
        self.excluded = excluded or [[] for _ in sectors]

    def multiply(self, batch):
        return [[apply(v) for apply, v in zip(self.maps, item, strict=True)] for item in batch]


def fluctuations(toy, state, normals):
    """By complex steps, which are exact to rounding."""

    def apply(direction):
        return state.slope[0] * toy.gradient(state.x + 1e-30j * direction).imag * 1e30

    return Operator([toy.space], [apply], [normals])


def gaussian_orthant(covariance, target):
    """The probability that two Gaussians lie beyond the target, on the sides away from the mean."""
    signs, widths = np.sign(np.linalg.solve(covariance, target)), np.sqrt(np.diag(covariance))
    a, b = signs * target / widths
    rho = signs.prod() * covariance[0][1] / widths.prod()

    def conditional(x):
        return scipy.stats.norm.pdf(x) * scipy.stats.norm.sf((b - rho * x) / np.sqrt(1 - rho**2))

    return scipy.integrate.quad(conditional, a, a + 12, epsabs=0, epsrel=1e-8)[0]
