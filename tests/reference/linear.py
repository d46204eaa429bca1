"""The linear limit of the continuous problem, in closed form.

Without the quadratic terms each mode is an Ornstein-Uhlenbeck process of its own, so the readings
are Gaussian. The symbols are those of `problem`. Matrices are written in its divergence-free basis,
so that no mode that the pressure forbids is taken for a slow one.
"""

from math import inf, isqrt

import numpy as np

from .problem import Problem


def linear_action(problem: Problem) -> float:
    """S = (a - a₀)² / 2V, with the target a, the free value a₀ and the variance V.

    Dissipation is the readings' squared length. It is cheapest along their widest axis: S = a / 2V.
    """
    if problem.observable != "dissipation":
        distance_squared = (problem.target - free_value(problem)) ** 2
    elif problem.initial_fields or problem.target < 0:
        raise ValueError("dissipation has a closed form only from rest, and is never negative")
    else:
        distance_squared = problem.target
    spread = variance(problem)
    return distance_squared / (2 * spread) if spread > 0 else inf


def variance(problem: Problem) -> float:
    """V, the largest eigenvalue of the readings' covariance."""
    return float(np.linalg.eigvalsh(covariance(problem))[-1])


def covariance(problem: Problem) -> np.ndarray:
    """That of the readings at unit noise, L⁻³ Σₖ c W C Wᴴ.

    C is a mode's covariance at t = 0, under white noise of unit strength on its velocity.
    """
    k = _within_the_forcing(problem)
    k = k[problem.forcing(k) > 0]
    basis = problem.basis(k)
    noise = _dagger(basis[:, :3]) @ basis[:, :3]
    _, of_modes = _evolve(_operator(problem, k), noise, _time_span(problem))
    weights = problem.weights(k) @ basis
    total = np.tensordot(problem.forcing(k), weights @ of_modes @ _dagger(weights), axes=1)
    return np.asarray(total.real / problem.box**3)


def free_value(problem: Problem) -> float:
    """a₀, the observable of the unforced readings Σₖ W exp(AT) q(k, -T)."""
    duration = _time_span(problem)
    if not problem.initial_fields or problem.duration == inf:
        return 0.0
    k = problem.wavevectors(max(f.shape[-1] for f in problem.initial_fields.values()) // 2)
    # No observable reads the mean.
    k = k[k.any(axis=1) & problem.initial_state(k).any(axis=1)]
    basis, operator = problem.basis(k), _operator(problem, k)
    propagator, _ = _evolve(operator, np.zeros_like(operator), duration)
    final = basis @ propagator @ _dagger(basis) @ problem.initial_state(k)[:, :, None]
    return problem.observe(np.sum(problem.weights(k) @ final, axis=(0, 2)).real)[0]


def growth_rate(problem: Problem) -> float:
    """The largest real part of an eigenvalue of A. Rest is stable if it is negative.

    It covers every k ≠ 0, forced or not, up to the last forced shell.
    """
    eigenvalues = np.linalg.eigvals(_operator(problem, _within_the_forcing(problem)))
    # Rounding must not give a neutral mode a sign.
    rounding = 1e-14 * np.abs(eigenvalues).max(axis=1, keepdims=True)
    return float(np.where(np.abs(eigenvalues.real) > rounding, eigenvalues.real, 0).max())


def _time_span(problem: Problem) -> float:
    """T, or in place of infinity a time in which the slowest mode decays by exp(-40)."""
    if problem.duration < inf:
        return problem.duration
    rate = growth_rate(problem)
    if rate >= 0:
        raise ValueError(f"rest is not stable: a mode grows at the rate {rate:g}")
    return -40 / rate


def _within_the_forcing(problem: Problem) -> np.ndarray:
    """Every k ≠ 0 up to the last forced shell."""
    last = len(problem.shells) - 1
    k = problem.wavevectors(isqrt(last))
    squares = np.sum(problem.waves(k) ** 2, axis=1)
    return k[(squares > 0) & (squares <= last)]


def _operator(problem: Problem, k: np.ndarray) -> np.ndarray:
    """A in the divergence-free basis."""
    basis = problem.basis(k)
    return _dagger(basis) @ problem.operator(k) @ basis


def _evolve(
    operator: np.ndarray, noise: np.ndarray, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """E(T) = exp(AT) and C(T) = ∫₀ᵀ E(t) Q E(t)ᴴ dt, for each mode's operator A and noise Q.

    Taylor series of dE/dt = AE and dC/dt = AC + CAᴴ + Q give both at a short time h = T/2ˢ. Then

        E(2h) = E(h)²,    C(2h) = C(h) + E(h) C(h) E(h)ᴴ,

    s times over. Nothing is inverted or diagonalised, so A may be singular, defective or stiff.

    Sums of products round alike in any units of the fields. So only the choice of h needs a
    balanced A, and the spectral radius of |A| is the least norm that balancing can reach.
    """
    norm = np.abs(np.linalg.eigvals(np.abs(operator))).max(axis=1)
    doublings = np.ceil(np.log2(np.maximum(4 * norm * duration, 1)))
    h = (duration / 2**doublings)[:, None, None]
    step = h * operator

    identity = np.eye(operator.shape[-1])
    propagator, covariance = identity + 0 * step, 0 * step
    # Horner's rule. The norm of hA is at most 1/4, so later terms are below rounding.
    for order in range(18, 0, -1):
        propagator = identity + step @ propagator / order
        drift = step @ covariance
        covariance = (h * noise + drift + _dagger(drift)) / order

    for done in range(int(doublings.max(initial=0))):
        short = doublings > done
        e, c = propagator[short], covariance[short]
        propagator[short], covariance[short] = e @ e, c + e @ c @ _dagger(e)
    return propagator, covariance


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
