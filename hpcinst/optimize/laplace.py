"""Small-noise probabilities from a minimiser (Schorlepp, Tong, Grafke and Stadler, 2023)."""

import numpy as np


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

    The valley is cut into pieces of these lengths, where the action exceeds its minimum by so much.
    """
    return float(np.sum(lengths * np.exp(-excess_actions / noise)) / np.sqrt(2 * np.pi * noise))
