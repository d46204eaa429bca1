"""From a minimum's action S, slope and determinant to its probabilities at any noise eps.

    P(O beyond a) = sqrt(eps / 2 pi) C exp(-S / eps),      density = |slope| / eps * P.

This is Laplace's method, and holds as eps falls (Schorlepp, Tong, Grafke and Stadler, Stat. Comput.
33, 137, 2023). The prefactor C counts every image of the minimum. On an orbit of quasi-zero modes
it is an integral, and then depends on eps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcinst.optimize import laplace
from hpcinst.probability.laplace.records import Determinant
from hpcinst.probability.zero_modes.orientations import orientation_weight
from hpcinst.runs.notices import Notice, Remedy

RARE_ENOUGH = 3.0  # S / eps. At that, the formula is 13% above a Gaussian's exact tail.
_HANDOVER = 0.5  # Below that, over which the tail passes to its exact form without a jump.
_NEAR_CRITICAL = 0.9  # An eigenvalue from which on samples show the formula to be too high.
_NOTABLY_MORE = 2.0  # Than the error that is shown first.
_HOPELESS = 20.0  # An error of log C, beyond which its size is of no interest.
_NEGLIGIBLE = 0.02  # A section's share of the integral over an orbit.
NO_ESTIMATE = "the error of the prefactor from its grid and steps has no estimate, as "
FALLS_SHORT = Notice("the determinant is less accurate than was asked", Remedy.MORE_MEMORY)


class Probabilities(NamedTuple):
    """What a determinant gives. Each list of numbers has one entry for each noise."""

    noises: list[float]
    prefactors: list[float]
    tails: list[float]
    densities: list[float]
    error: float  # Relative, of the problem on the solve's own mesh.
    total_error: float | None  # With that of the mesh.
    caveats: list[Notice]  # Why the formula does not hold.
    doubts: list[Notice]  # About the errors.


class _Prefactor(NamedTuple):
    value: float
    error: float
    softest: float  # The largest eigenvalue of the Gaussian factors that matter.


def probabilities(
    action: float, slope: float, found: Determinant, noises: Sequence[float]
) -> Probabilities:
    each = [_prefactor(action, found, noise) for noise in noises]
    pairs = [(prefactor.value, noise) for prefactor, noise in zip(each, noises, strict=True)]
    tails = [_tail(action, found, *pair) for pair in pairs]
    densities = [laplace.density(action, slope, *pair) for pair in pairs]
    scatter, softest = max(c.error for c in each), max(c.softest for c in each)
    error, total = _combined(scatter, found.coarsening_error), None
    if found.time_error is not None and found.space_error is not None:
        total = _combined(scatter, found.time_error, found.space_error)
    caveats = _caveats(found, softest, action, max(noises), max(tails))
    return Probabilities(
        list(noises), [c.value for c in each], tails, densities, error, total, caveats,
        _doubts(found, error, total),
    )  # fmt: skip


def common_factor(exponent: float, flat: int = 0) -> float:
    """Return the factor that mends the asymptotic tail as S / eps falls. It is 1 if rare."""
    share = min((RARE_ENOUGH - exponent) / _HANDOVER, 1.0)
    return laplace.exact_over_asymptotic(exponent, flat) ** share if share > 0 else 1.0


def scaled_tail(action: float, found: Determinant, noise: float) -> float:
    """Return the tail probability over exp(-S / eps), which does not underflow."""
    prefactor = _prefactor(action, found, noise).value
    if action < RARE_ENOUGH * noise:
        return _tail(action, found, prefactor, noise) * math.exp(action / noise)
    return laplace.tail_probability(0.0, prefactor, noise)


def _prefactor(action: float, found: Determinant, noise: float) -> _Prefactor:
    assert found.log_determinant is not None
    gaussian, orbit = laplace.prefactor(action, found.log_determinant), found.orbit
    if not orbit:
        return _Prefactor(
            gaussian * found.copies, found.relative_error, found.softest_gaussian_mode
        )
    # Where a section diverges, the minimum's determinant stands in, and a caveat tells of it.
    changes = [
        0.0 if section.log_determinant is None else section.log_determinant - found.log_determinant
        for section in found.sections
    ]
    if orbit.lengths is None:
        weight, shares, misfit = orientation_weight(orbit, changes, noise)
    else:
        weight, shares = laplace.orbit_weight(orbit.lengths, orbit.excess_actions, changes, noise)
        misfit = 0.0
    scatter = np.linalg.norm(shares * [section.relative_error for section in found.sections])
    modes = np.array([section.softest_gaussian_mode for section in found.sections])
    softest = float(modes[shares > _NEGLIGIBLE].max())
    return _Prefactor(gaussian * weight, float(scatter + misfit), softest)


def _tail(action: float, found: Determinant, prefactor: float, noise: float) -> float:
    factor = common_factor(action / noise, found.orbit.dimensions if found.orbit else 0)
    return min(factor * laplace.tail_probability(action, prefactor, noise), 1.0)


def _combined(relative: float, *of_logarithm: float) -> float:
    """The mesh's errors are a bias, so they add to the probes' scatter by size."""
    return relative + math.expm1(min(math.hypot(*of_logarithm), _HOPELESS))


def _caveats(
    found: Determinant, softest: float, action: float, noise: float, tail: float
) -> list[Notice]:
    """List the reasons why Laplace's formula may not hold here."""
    caveats = [FALLS_SHORT] if found.falls_short else []
    if softest > _NEAR_CRITICAL:
        fact = (
            f"an eigenvalue of {softest:.3f} is close to 1: "
            "near a critical target the Gaussian estimate does not hold, and is too high"
        )
        caveats.append(Notice(fact))
    if action < RARE_ENOUGH * noise:
        fact = (
            f"S / eps is below {RARE_ENOUGH:g} at noise {noise:g}: the event is not rare, "
            "so the estimate holds only if that noise leaves the flow linear"
        )
        caveats.append(Notice(fact, Remedy.SAMPLE_IT))
    elif tail > math.exp(-RARE_ENOUGH):
        fact = (
            f"the prefactor raises the probability to {tail:.2g}: the event is not rare, "
            "so the estimate does not hold"
        )
        caveats.append(Notice(fact, Remedy.SAMPLE_IT))
    return caveats


def _doubts(found: Determinant, error: float, total: float | None) -> list[Notice]:
    """Warn if the `total` error is unknown, or far above the `error` that is shown first."""
    if found.time_error is None:
        return [Notice(NO_ESTIMATE + "only one count of steps was solved", Remedy.CHOSEN_MESH)]
    if found.space_error is None or total is None:
        fact = NO_ESTIMATE + "a wider grid did not fit or did not converge"
        return [Notice(fact, Remedy.MORE_MEMORY_OR_FINER_SOLVE)]
    if total <= max(_NOTABLY_MORE * error, found.accuracy):
        return []
    fact = f"the error of the prefactor is up to {total:.0%} with that of the grid and the steps"
    larger = "the steps" if found.time_error > found.space_error else "the grid"
    return [Notice(f"{fact}, and more from {larger}", Remedy.CHOSEN_MESH)]
