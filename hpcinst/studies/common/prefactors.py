"""A determinant and its probabilities, to and from the entries of a summary."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hpcinst.adapt.model import Model
from hpcinst.probability.laplace.determinant import DeterminantWork
from hpcinst.probability.laplace.formulas import (
    FALLS_SHORT,
    NO_ESTIMATE,
    RELIABLE_WITHIN,
    Probabilities,
    probabilities,
    scaled_tail,
)
from hpcinst.probability.laplace.records import Determinant
from hpcinst.probability.laplace.rivals import RivalsWork, is_up_to_date, with_rivals
from hpcinst.runs.notices import Notice, Remedy
from hpcinst.solver.instanton import Instanton
from hpcinst.storage.older import determinant_entry, lacks_mesh_errors
from hpcinst.storage.records import from_tree
from hpcinst.storage.result import Result
from hpcinst.studies.common.advice import advise
from hpcinst.studies.common.saved import instanton_of, rivals_of


@dataclass
class EventWork(DeterminantWork):
    """The work at a result's own minimum, and at the others with its target."""

    others: RivalsWork = field(default_factory=RivalsWork)


def determinant_of(result: Result) -> Determinant | None:
    """The one that the result holds, whatever its accuracy."""
    if not result.summary.get("determinant"):
        return None
    return from_tree(Determinant, _typed(determinant_entry(result.summary)[0]))


def is_complete(result: Result, found: Determinant, noise: float) -> bool:
    """Whether it knows all other solutions that may matter up to this noise, as they are now."""
    return is_up_to_date(instanton_of(result), rivals_of(result), found, noise)


def completed(
    model: Model, result: Result, found: Determinant, noise: float, record: RivalsWork
) -> Determinant:
    """With those solutions. The points of a sweep may have their determinants already."""

    def stored(rival: Instanton) -> Determinant | None:
        return None if rival.rank else stored_determinant(Result(rival.folder), found.accuracy)

    return with_rivals(model, instanton_of(result), found, rivals_of(result), noise, record, stored)


def stored_determinant(result: Result, accuracy: float) -> Determinant | None:
    """That one, if it serves this accuracy."""
    found = determinant_of(result)
    if not found or found.accuracy > accuracy or found.falls_short:
        return None
    return found if determinant_entry(result.summary)[1] else None


def probabilities_of(result: Result, found: Determinant, noises: Sequence[float]) -> Probabilities:
    each = probabilities(result.action, result.slope, found, noises)
    if _is_stored_without_errors(result, found):
        doubt = Notice(NO_ESTIMATE + "it was stored without one", Remedy.NEW_DETERMINANT)
        return each._replace(doubts=[doubt])
    return each


def doubt_of_the_action(result: Result, noise: float, accuracy: float) -> list[Notice]:
    """Warn if the action's error matters more than the prefactor's may."""
    if (exponent := (instanton_of(result).errors.total or 0.0) / noise) <= accuracy:
        return []
    fact = (
        f"the error of the action changes the probability at noise {noise:g} by a factor "
        f"of up to exp({exponent:.2g}), beyond the prefactor's"
    )
    return [Notice(fact, Remedy.FINER_SOLVE)]


def is_reliable(result: Result, each: Probabilities) -> bool:
    """Whether the formula holds, and the errors of the prefactor and the action are small too."""
    of_action = (instanton_of(result).errors.total or 0.0) / min(each.noises)
    of_prefactor = math.log1p(each.error if each.total_error is None else each.total_error)
    return not each.caveats and of_action + of_prefactor <= math.log(RELIABLE_WITHIN)


def sampled_ratios(result: Result, found: Determinant) -> dict[str, Any]:
    """The entries of earlier samples, with their ratios to this determinant's estimate."""

    def ratio(entry: Mapping[str, Any]) -> dict[str, Any]:
        noise, logarithm = entry["sampled_noise"], entry["sampled_log10_tail"]
        scaled = (
            0.0 if logarithm is None else math.exp(logarithm * math.log(10) + result.action / noise)
        )
        return {"sampled_over_prefactor": scaled / scaled_tail(result.action, found, noise)}

    if "sampled" not in result.summary:
        return {}
    return ratio(result.summary) | {"sampled": [e | ratio(e) for e in result.summary["sampled"]]}


def _is_stored_without_errors(result: Result, found: Determinant) -> bool:
    return lacks_mesh_errors(result.summary) and found == determinant_of(result)


def prefactor_entries(result: Result, found: Determinant, each: Probabilities) -> dict[str, Any]:
    """One value each for one noise level, and lists for several."""
    columns = {
        "noise": each.noises,
        "prefactor": each.prefactors,
        "tail_probability": each.tails,
        "density": each.densities,
        "share_of_this_minimum": each.shares,
        "formula_error": each.formula_errors,
    }
    # Writing such a one again would pass it off as one whose errors were sought.
    stored = _is_stored_without_errors(result, found)
    return {key: values[0] if len(values) == 1 else values for key, values in columns.items()} | {
        "prefactor_error": each.error,
        "prefactor_total_error": each.total_error,
        "caveats": list(map(advise, each.caveats)),
        "determinant": result.summary["determinant"] if stored else _entry(found),
    }


def _entry(found: Determinant) -> dict[str, Any]:
    entry = asdict(replace(found, rivals=[]))
    orbit, sections = entry.pop("orbit"), entry.pop("sections")
    if orbit:
        orbit = {key: value for key, value in orbit.items() if value is not None}
        orbit["sections"] = sections
    caveats = [advise(FALLS_SHORT)] if found.falls_short else []
    rivals = [
        vars(rival) | {"determinant": rival.determinant and _entry(rival.determinant)}
        for rival in found.rivals
    ]
    return entry | {"valley": orbit, "caveats": caveats, "rivals": rivals}


def _typed(entry: dict[str, Any]) -> dict[str, Any]:
    """The inverse of that, up to `from_tree`."""
    orbit = entry["valley"]
    rivals = [
        rival | {"determinant": rival["determinant"] and _typed(rival["determinant"])}
        for rival in entry.get("rivals", [])
    ]
    return entry | {
        "orbit": orbit,
        "sections": orbit["sections"] if orbit else [],
        "rivals": rivals,
    }
