"""Small-noise probabilities from a minimiser (Schorlepp, Tong, Grafke and Stadler, 2023)."""

import numpy as np
import scipy.fft

_REFINEMENT = 256


def prefactor(action: float, log_determinant: float) -> float:
    """C = [2 S det(Id - A)]^(-1/2)"""
    return float(np.exp(-log_determinant / 2) / np.sqrt(2 * action))


def tail_probability(action: float, constant: float, noise: float) -> float:
    """sqrt(eps / 2 pi) C exp(-S / eps)"""
    return float(np.sqrt(noise / (2 * np.pi)) * constant * np.exp(-action / noise))


def density(action: float, slope: float, constant: float, noise: float) -> float:
    """|dS/da| C exp(-S / eps) / sqrt(2 pi eps)"""
    return abs(slope) / noise * tail_probability(action, constant, noise)


def valley_weight(lengths: np.ndarray, excess_actions: np.ndarray, noise: float) -> float:
    """What a nearly flat valley contributes in place of its Gaussian factor.

    The valley is a closed loop, cut into pieces of these lengths, where the action exceeds its
    minimum by so much. Both are interpolated, since a small noise sees only part of a piece.
    """
    floor, count = min(excess_actions), len(lengths)
    waves = scipy.fft.rfft([lengths, excess_actions], norm="forward")
    waves[:, -1] /= 2 - count % 2  # The highest of an even count stands for two.
    lengths, excess_actions = scipy.fft.irfft(waves, _REFINEMENT * count, norm="forward")
    integral = np.sum(lengths * np.exp(-np.maximum(excess_actions, floor) / noise)) / _REFINEMENT
    return float(integral / np.sqrt(2 * np.pi * noise))
