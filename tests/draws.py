"""Whole problems drawn at random, and their judgement against the independent reference.

A draw is a dict of the keywords of `hpcinst.solve`. Its key `terms` stands for an equation of one's
own: Navier-Stokes with a drag, a lift of u_y into u_x, and a dispersion d_x d_y d_z u.

Every new equation, observable or setting joins `draw`, `POWERS` and the reference.
"""

import math
import warnings
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import reference
import scipy.stats

import hpcinst

# "fixed" is linear, and gives --n and --nt. The others ask for an error. "fine" starts from short
# waves, whose products are about as large as the event.
KINDS = ("linear", "nonlinear", "fixed", "fine")
GRADIENTS = [f"gradient-{i}{j}" for i in "xyz" for j in "xyz"]
# Of the units of length, time and the scalar.
POWERS = {
    **dict.fromkeys(["box", "correlation_length", "size", "radius"], (1, 0, 0)),
    **dict.fromkeys(["viscosity", "diffusivity", "resistivity", "circulation"], (2, -1, 0)),
    **dict.fromkeys(["rotation", "strain", "vorticity", "current", *GRADIENTS], (0, -1, 0)),
    **dict.fromkeys(["drag", "lift"], (0, -1, 0)),
    **dict.fromkeys(["guide_field", "increment", "velocity", "magnetic"], (1, -1, 0)),
    **dict.fromkeys(["mean_gradient", "scalar-gradient"], (-1, 0, 1)),
    **dict.fromkeys(["dissipation", "action"], (2, -3, 0)),
    "duration": (0, 1, 0), "buoyancy": (1, -2, -1), "scalar": (0, 0, 1), "spectrum": (3, 0, 0),
    "dispersion": (3, -1, 0),
}  # fmt: skip
MOST_GROWTH = 8  # Of an unstable state of rest, as an exponent. Longer durations are cut.
CLOSED_FORM_ERROR = 1e-7  # The closed form's own, and what the weak nonlinearity adds.


class Verdict(NamedTuple):
    outcome: str  # right, warned, refused, ill-posed (and refused), unjudged, or wrong.
    detail: str = ""
    share: float = 0.0  # The true error over `action_error`.


def draw(kind, seed):
    """In units in which the box is 2 pi. Nonlinear ones stay where the plain solver can follow."""
    rng, wide = np.random.default_rng([KINDS.index(kind), seed]), kind in ("linear", "fixed")

    def decades(low, high, signed=False):
        return float(10 ** rng.uniform(low, high) * (rng.choice([-1, 1]) if signed else 1))

    def diffusivity():
        return decades(-2, 1.5 if wide else 0.5) * (rng.random() > 0.08)

    fast = 1.4 if wide else 0.6  # The decades by which waves may outrun the unit of time.
    equation = str(
        rng.choice(["navier-stokes", "boussinesq", "mhd", "own"], p=[0.3, 0.3, 0.25, 0.15])
    )
    case = {"box": 2 * math.pi, "viscosity": diffusivity(), "equation": equation}
    observables = ["strain", "vorticity", "dissipation", "increment", "circulation"]
    observables += rng.choice(GRADIENTS, 2).tolist()
    if equation == "boussinesq":
        case |= {"diffusivity": diffusivity(), "mean_gradient": decades(-1, 1, True)}
        case["buoyancy"] = decades(-2, 2 * fast - 1, True) * (rng.random() < 0.8)
        observables += ["scalar-gradient"] * 4
    elif equation == "mhd":
        case |= {"resistivity": diffusivity(), "guide_field": decades(-1, fast - 0.2, True)}
        observables += ["current"] * 4
    elif equation == "own":
        terms = {"drag": decades(-2, fast), "lift": decades(-1, fast - 0.4, True)}
        case |= {"equation": "navier-stokes", "terms": terms}
        terms["dispersion"] = decades(-3, fast - 2, True)
    if rng.random() < 0.3:
        case["rotation"] = decades(-1, fast, True)
    case["correlation_length"] = rng.uniform(0.7 if wide else 1.4, 2.5)
    if rng.random() < 0.35:
        table = np.zeros(rng.integers(3, 60 if wide else 12))
        table[rng.integers(1, len(table), rng.integers(1, 6))] = 1
        case["spectrum"] = (table * 10 ** rng.uniform(-5 if wide else -3, 1, len(table))).tolist()
    case["duration"] = decades(-1.5, 1.2) if wide else decades(-1, 0.4)
    case["observable"] = observable = str(rng.choice(observables))
    if observable in ("increment", "circulation"):
        case["size"] = rng.uniform(0.1, 3)
    if rng.random() < 0.25:
        case["radius"] = rng.uniform(0.05, 1.2)

    if kind == "fixed":
        case |= {"n": int(rng.integers(16, 41)), "nt": round(decades(1.3, 2.4))}
        case["scheme"] = str(rng.choice(["heun", "rk4"]))
    else:
        case["max_error"] = decades(-5, -1.7) if wide else decades(-3.3, -1.7)
    start = rng.choice(["rest", "field", "endless"], p=[0.55, 0.3, 0.15])
    if kind == "fine":
        start = "field"
        case["viscosity"] /= 30
    if start == "endless" and kind == "linear":
        case["duration"] = math.inf
    given = start == "field" and (observable != "dissipation" or not wide)
    # The symmetric branch of dissipation is not the cheapest, even in the linear limit.
    free = given or rng.random() < 0.5 or observable == "dissipation"
    case["branch"] = "lowest" if free else "symmetric"
    case["restarts"] = None if rng.integers(2) else 0
    if not is_well_posed(case):
        return case | {"target": 1.0}
    if (rate := reference.growth_rate(problem_of(case))) > 0:
        case["duration"] = min(case["duration"], (MOST_GROWTH if wide else 2) / rate)
    nonlinearity = decades(-12, -10) if wide else decades(-0.7, 0.3)
    if kind == "fine":
        return _with_short_waves(case, rng)
    return _with_event(case, rng, nonlinearity, (10 if wide else 3) * given)


def _with_event(case, rng, nonlinearity, initial_reach):
    """A target, and an initial field, whose strains act for about this many turnover times."""
    problem = problem_of(case)
    gradients = replace(problem, observable="vorticity", radius=0.0)
    time = min(problem.duration, 1 / (problem.viscosity * 4 + 1e-2))
    if case["observable"] in ("scalar-gradient", "current") and problem.duration < math.inf:
        time = math.sqrt(time * problem.duration)
    size = nonlinearity / (time * math.sqrt(reference.variance(gradients)))
    gap = size * math.sqrt(reference.variance(problem))
    if initial_reach:
        strain = nonlinearity / problem.duration * 10 ** rng.uniform(-0.7, 0.2)
        scales = {"velocity": 1, "magnetic": 1, "scalar": problem.mean_gradient * time}
        case["initial"] = {
            name: strain * scales[name] * waves(rng, initial_reach, name != "scalar")
            for name in list(problem.fields)[: rng.integers(1, 3)]
        }
    if case["observable"] == "dissipation":
        free = reference.free_value(problem_of(case))
        return case | {"target": (math.sqrt(free) + gap) ** 2}
    return case | {"target": reference.free_value(problem_of(case)) + gap * rng.choice([-1, 1])}


def _with_short_waves(case, rng):
    """Two waves of one shell, which turn each other a little."""
    x, shell = np.indices([16] * 3) * np.pi / 8, rng.integers(3, 6)
    strain, field = 10 ** rng.uniform(-2.5, -0.7) / case["duration"], 0
    for k in np.c_[[shell, shell], rng.integers(-1, 2, (2, 2))]:
        across = np.cross(k, rng.standard_normal(3))
        wave = np.sin(np.tensordot(k, x, 1) + rng.uniform(0, 7)) * strain / shell
        field += np.multiply.outer(across / np.linalg.norm(across), wave)
    case = _with_event(case, rng, (strain * case["duration"]) ** 2, 0)
    gap, case["initial"] = case["target"], {"velocity": field}
    free = reference.free_value(problem_of(case))
    quadratic = case["observable"] == "dissipation"
    return case | {"target": (math.sqrt(free) + math.sqrt(gap)) ** 2 if quadratic else free + gap}


def waves(rng, reach, vector=True):
    """A few plane waves, with gradients of about 1."""
    x = np.indices([2 * reach + 4] * 3) * 2 * np.pi / (2 * reach + 4)
    total = 0
    for _ in range(rng.integers(1, 4)):
        k = rng.integers(-(most := rng.integers(1, reach + 1)), most + 1, 3)
        k[rng.integers(3)] = most
        wave = np.sin(np.tensordot(k, x, 1) + rng.uniform(0, 7)) / np.linalg.norm(k)
        across = np.cross(k, rng.standard_normal(3))
        total += np.multiply.outer(across / np.linalg.norm(across), wave) if vector else wave
    return total


def unit_of(name, units):
    return math.prod(unit**power for unit, power in zip(units, POWERS[name], strict=True))


def draw_units(seed):
    return tuple(10 ** np.random.default_rng([7, seed]).uniform(-5, 5, 3))


def rescaled(case, units):
    """The same problem in other units. Its action is `unit_of("action", units)` times as large."""
    new = dict(case, target=case["target"] * unit_of(case["observable"], units))
    for name in POWERS.keys() & case.keys():
        new[name] = (np.array(case[name]) * unit_of(name, units)).tolist()
    for key in {"terms", "initial"} & case.keys():
        new[key] = {name: value * unit_of(name, units) for name, value in case[key].items()}
    return new


def turned(case):
    """The same problem in turned axes, or None if the settings cannot name it."""
    if "terms" in case:
        return None
    name = {"strain": "gradient-zz"}.get(case["observable"], case["observable"])
    isotropic = case["equation"] == "navier-stokes" and "rotation" not in case
    # A third of a turn about the diagonal, or a quarter turn about z.
    axes, signs = (
        ([2, 0, 1], [1, 1, 1]) if isotropic and name in GRADIENTS else ([1, 0, 2], [-1, 1, 1])
    )
    new = dict(case)
    if name in GRADIENTS:
        i, j = (axes.index("xyz".index(letter)) for letter in name[-2:])
        new |= {"observable": GRADIENTS[3 * i + j], "target": case["target"] * signs[i] * signs[j]}

    def turn(field):
        if field.ndim == 4:
            return np.array([sign * turn(field[a]) for a, sign in zip(axes, signs, strict=True)])
        points = np.arange(len(field))
        return field.transpose(axes)[np.ix_(*(sign * points for sign in signs))]

    if "initial" in case:
        new["initial"] = {name: turn(field) for name, field in case["initial"].items()}
    return new


def problem_of(case):
    """For the reference."""
    known = {entry.name for entry in fields(reference.Problem)}
    problem = reference.Problem(**{name: case[name] for name in known & case.keys()})
    if "terms" not in case:
        return problem
    drag, lift, dispersion = case["terms"].values()

    def linear(k):
        diagonal = -drag - 1j * dispersion * k.prod(axis=1)
        return diagonal[:, None, None] * np.eye(3) + lift * np.outer([1, 0, 0], [0, 1, 0])

    return replace(problem, linear=linear)


def solve(case, study=hpcinst.solve, **more):
    settings = case | {"picture": False, "threads": 1} | more
    if terms := settings.pop("terms", None):
        drag, lift, dispersion = terms.values()

        def linear(u):
            mixed = [hpcinst.grad(hpcinst.grad(hpcinst.grad(part)[0])[1])[2] for part in u]
            return -drag * u + lift * u[1] * np.array([1, 0, 0]) + dispersion * np.array(mixed)

        settings["equation"] = hpcinst.Equation(
            [hpcinst.Field("velocity", settings.pop("viscosity"))],
            lambda u: -hpcinst.div(hpcinst.outer(u, u)),
            linear,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return study(**settings)


def is_well_posed(case):
    """Whether the forcing reaches the observable linearly, and an endless flow is stationary."""
    problem = problem_of(case)
    if not _is_stationary_and_forced(problem):
        return False
    # Next to the vorticity's, the variance of an observable that sees no forced mode is rounding.
    others = replace(problem, observable="vorticity")
    return reference.variance(problem) > 1e-20 * reference.variance(others)


def _is_stationary_and_forced(problem):
    if not len(problem.shells) or not problem.forcing(problem.wavevectors(8)).any():
        return False
    return problem.duration < math.inf or reference.growth_rate(problem) < 0


def judge(kind, seed):
    """A draw is solved in units of its own."""
    case, units = draw(kind, seed), draw_units(seed)
    try:
        result = solve(rescaled(case, units))
    except hpcinst.HpcinstError as error:
        return Verdict("refused" if is_well_posed(case) else "ill-posed", str(error))
    # The reference has the same box, so that warning is no doubt about the action.
    doubts = [text for text in result.warnings if "periodic images" not in text]
    if doubts or not result.converged:
        outcome = "warned" if is_well_posed(case) else "ill-posed"
        return Verdict(outcome, "; ".join(doubts or [result.stop_reason]))
    if not is_well_posed(case) and _is_stationary_and_forced(problem_of(case)):
        return Verdict("unjudged", "only products of forced waves reach the observable")
    if not is_well_posed(case):
        return Verdict("wrong", "an ill-posed problem has an answer")
    action, bar = (
        value / unit_of("action", units) for value in (result.action, result.action_error)
    )
    if kind == "fine":  # Twice the waves' shell is 10 at most, and three times it 15.
        truth, doubt = _plain_action(case, action, bar, 12)
    elif kind == "nonlinear":
        truth, doubt = _plain_action(case, action, bar, (result.mesh["n"][-1] - 1) // 3)
    else:
        truth = reference.linear_action(problem_of(case))
        doubt = CLOSED_FORM_ERROR * truth
    right = abs(action - truth) <= bar + doubt and bar <= case.get("max_error", 1) * action * 1.0001
    detail = f"{action:.9g} +- {bar:.2g}, and the reference has {truth:.9g} +- {doubt:.2g}"
    return Verdict("right" if right else "wrong", detail, abs(action - truth) / bar)


def judge_distribution(seed, **more):
    """A linear draw, at a noise that puts its target three standard deviations out."""
    case, units = draw("linear", seed), draw_units(seed)
    if case["observable"] == "dissipation" or not is_well_posed(case):
        return Verdict("unjudged", "it has no Gaussian law")
    mean, unit = reference.free_value(problem_of(case)), unit_of(case["observable"], units)
    spread = abs(case["target"] - mean) / 3
    noise = spread**2 / reference.variance(problem_of(case)) * unit_of("action", units)
    settings = rescaled(case, units)
    for name in ("target", "max_error", "branch", "restarts"):
        del settings[name]
    try:
        result = solve(settings, hpcinst.distribution, noise=noise, seed=seed, **more)
    except hpcinst.HpcinstError as error:
        return Verdict("refused", str(error))
    if not result.converged:
        return Verdict("warned", "; ".join(result.warnings))
    exact = scipy.stats.norm.pdf(result.value, mean * unit, spread * abs(unit))
    ends = np.where(exact > result.density, result.high, result.low)
    share = float(np.max(np.log(exact / result.density) / np.log(ends / result.density)))
    detail = f"a band of {result.band:.0%} on {result.meshes['main']}"
    return Verdict("right" if share <= 1 else "wrong", detail, share)


def _plain_action(case, action, bar, k_max):
    """The plain solver's, and its error. If it ends elsewhere, it gets random starts."""
    tries = []
    for kick in (0.0, 0.5, -0.5, 2.0, -2.0) if case["branch"] == "lowest" else (0.0,):
        tries.append(_converged_action(problem_of(case), bar, k_max, kick))
        if abs(action - tries[-1][0]) <= bar + tries[-1][1]:
            break
    return tries[-1] if abs(action - tries[-1][0]) <= bar + tries[-1][1] else min(tries)


def _converged_action(problem, bar, k_max, kick):
    """Steps are doubled, and then grids widened, until the action changes by less than the bar."""
    stretch = 0.0 if problem.initial else 2.0

    def action(k_max, steps):
        try:
            with np.errstate(all="ignore"):
                return reference.least_action(problem, 3 * k_max + 1, steps, stretch, 1e-4, kick)
        except RuntimeError:  # The steps are unstable.
            return math.nan

    steps, actions = 6, [action(k_max, 6)]
    while steps < 300 and not (steps > 6 and abs(actions[-1] - actions[-2]) < bar):
        steps *= 2
        actions.append(action(k_max, steps))
    # Fourth-order steps leave a fifteenth of the last change. Grids are judged on the longer.
    in_time, wider = actions[-1] - actions[-2], actions[-2:-1]
    while len(wider) < 4 and not (wider[1:] and abs(wider[-1] - wider[-2]) < bar / 2):
        k_max += max(2, k_max // 4)
        wider.append(action(k_max, steps // 2))
    return wider[-1] + in_time * 16 / 15, abs(in_time) / 15 + abs(wider[-1] - wider[-2]) / 4
