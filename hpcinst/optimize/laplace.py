"""Small-noise probabilities from a minimiser (Schorlepp, Tong, Grafke and Stadler, 2023)."""

from collections.abc import Sequence

import numpy as np
import scipy  # It loads each of its parts on first use.
from numpy.typing import ArrayLike

_REFINEMENT = 256
_SOBOL_POWER = 16  # So many points give an orthant to about 1e-4.


def prefactor(action: float, log_determinant: float) -> float:
    """C = [2 S det(Id - A)]^(-1/2)"""
    return float(np.exp(-log_determinant / 2) / np.sqrt(2 * action))


def tail_probability(action: float, constant: float, noise: float) -> float:
    """sqrt(eps / 2 pi) C exp(-S / eps)"""
    return float(np.sqrt(noise / (2 * np.pi)) * constant * np.exp(-action / noise))


def exact_over_asymptotic(exponent: float, flat: int = 0) -> float:
    """Of the tail in the linear limit, at S / eps, around an orbit of so many `flat` directions.

    That tail is chi-squared with one more degree of freedom: Gaussian if there is no orbit.
    """
    half = (flat + 1) / 2
    exact = scipy.special.gammaincc(half, exponent) * scipy.special.gamma(half)
    return float(exact * exponent ** (1 - half) * np.exp(exponent))


def density(action: float, slope: float, constant: float, noise: float) -> float:
    """|dS/da| C exp(-S / eps) / sqrt(2 pi eps)"""
    return abs(slope) / noise * tail_probability(action, constant, noise)


def joint_density(factor: float, covariance: np.ndarray) -> float:
    """factor / sqrt(det(2 pi Sigma)), the density of several observables over exp(-S / eps).

    The factor is det(Id - A)^(-1/2), and Sigma is eps times their gradients' inner products.
    """
    return float(factor * np.exp(-np.linalg.slogdet(2 * np.pi * covariance)[1] / 2))


def orthant_volume(rates: np.ndarray, covariance: np.ndarray) -> float:
    """The probability that all observables lie beyond their targets, over the density there.

    It is the integral of exp(-rates.y - y.Sigma^-1 y / 2) over the y with the signs of the rates,
    which are the slopes over eps. It is exact for Gaussians, and tends to 1 / prod |rates|.
    """
    widths = np.sqrt(np.diag(covariance)) * np.where(rates < 0, -1, 1)
    precision, rates = np.linalg.inv(covariance / np.outer(widths, widths)), rates * widths
    # Exponential numbers fall more slowly than the integrand, so their weights are bounded.
    uniform = scipy.stats.qmc.Sobol(len(rates), seed=0).random_base2(_SOBOL_POWER)
    y = -np.log1p(-uniform) / (rates + 1)
    weights = np.exp(y.sum(axis=1) - np.sum(y @ precision * y, axis=1) / 2)
    return float(weights.mean() * np.prod(np.abs(widths) / (rates + 1)))


def orbit_weight(
    lengths: Sequence[float],
    excess_actions: Sequence[float],
    excess_log_determinants: Sequence[float],
    noise: float,
) -> tuple[float, np.ndarray]:
    """What the orbit of a quasi-zero mode contributes in place of its Gaussian factor.

    The orbit is a closed loop, cut into pieces of these lengths. The action and the determinant
    across it exceed those at its start by so much, at evenly spaced places. All are interpolated,
    since a small noise sees only part of a piece. Also returns the share that each determinant has.
    """
    fine = _REFINEMENT * len(lengths)
    actions = np.maximum(_interpolate(excess_actions, fine), min(excess_actions))
    cardinal = _interpolate(np.eye(len(excess_log_determinants)), fine)
    exponent = actions / noise + np.dot(excess_log_determinants, cardinal) / 2
    terms = _interpolate(lengths, fine) * np.exp(-exponent) / _REFINEMENT
    return float(terms.sum() / np.sqrt(2 * np.pi * noise)), cardinal @ terms / terms.sum()


def _interpolate(periodic: ArrayLike, count: int) -> np.ndarray:
    waves = np.fft.rfft(periodic, norm="forward")
    waves[..., -1] /= 2 - np.shape(periodic)[-1] % 2  # The highest of an even count stands for two.
    return np.asarray(np.fft.irfft(waves, count, norm="forward"))
