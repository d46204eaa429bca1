"""Absolute probabilities, from the fluctuations around a saved minimiser."""

from hpcinst.errors import InputError
from hpcinst.probability.determinant import Determining, determinant, stored_determinant
from hpcinst.probability.formulas import mesh_warnings, probabilities
from hpcinst.runs.run import Run
from hpcinst.solver.model import FlowModel
from hpcinst.storage.result import Result


def prefactor(run: Run) -> None:
    result, noises = Result(run.folder), run.settings.noise
    if len(result.settings["observable"]) > 1:
        raise InputError(
            f"{run.folder} has several constraints; a prefactor needs a single observable"
        )
    if stored := stored_determinant(result, run.settings.accuracy):
        run.report.note("using the stored determinant")
    else:
        run.announce()
        stored = determinant(FlowModel.of(run), result, run.resume(Determining))
    summary = probabilities(result.summary, stored, noises)
    for caveat in summary["caveats"] + mesh_warnings(summary):
        run.report.warn(caveat)
    if (
        exponent := (result.summary.get("action_error") or 0.0) / min(noises)
    ) > run.settings.accuracy:
        run.report.warn(
            f"the error of the action changes the probability at noise {min(noises):g} by a factor "
            f"of up to exp({exponent:.2g}), beyond the prefactor's; solve more finely"
        )
    largest = result.summary.get("largest_eigenvalue", stored["largest_eigenvalue"])
    run.finish({"largest_eigenvalue": largest} | summary)
    run.discard_state()
