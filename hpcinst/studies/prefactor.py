"""Absolute probabilities, from the fluctuations around a saved minimiser."""

from hpcinst.errors import InputError
from hpcinst.probability.laplace.determinant import DeterminantWork, determinant
from hpcinst.storage.result import Result
from hpcinst.studies.common.models import model_of
from hpcinst.studies.common.prefactors import (
    prefactor_entries,
    probabilities_of,
    stored_determinant,
)
from hpcinst.studies.common.run import Run
from hpcinst.studies.common.saved import instanton_of


def prefactor(run: Run) -> None:
    result, noises, accuracy = Result(run.folder), run.settings.noise, run.settings.accuracy
    instanton = instanton_of(result)
    if len(instanton.target) > 1:
        raise InputError(
            f"{run.folder} has several constraints; a prefactor needs a single observable"
        )
    if found := stored_determinant(result, accuracy):
        run.report.note("using the stored determinant")
    else:
        run.announce()
        found = determinant(
            model_of(run, run.settings), instanton, accuracy, run.resume(DeterminantWork)
        )
    each = probabilities_of(result, found, noises)
    for notice in each.caveats + each.doubts:
        run.report.warn(run.advise(notice))
    if (exponent := (instanton.errors.total or 0.0) / min(noises)) > accuracy:
        run.report.warn(
            f"the error of the action changes the probability at noise {min(noises):g} by a factor "
            f"of up to exp({exponent:.2g}), beyond the prefactor's; solve more finely"
        )
    largest = result.summary.get("largest_eigenvalue", found.largest_eigenvalue)
    run.finish({"largest_eigenvalue": largest} | prefactor_entries(result, found, each))
    run.discard_state()
