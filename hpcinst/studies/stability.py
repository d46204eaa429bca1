"""Whether a saved solution is a minimum."""

from collections.abc import Mapping

from hpcinst.flow.symmetry import group_name
from hpcinst.optimize.spectrum import Eigenvalue
from hpcinst.storage import xdmf
from hpcinst.storage.result import Result
from hpcinst.studies import modes
from hpcinst.studies.descent import Guess
from hpcinst.studies.model import FlowModel, Rung
from hpcinst.studies.run import Run
from hpcinst.studies.saved import reconverge
from hpcinst.studies.solve import put_flow

MODES_FILE = "modes.h5"
_ACCURACY = 5e-3  # Of the residual; an isolated eigenvalue is good to its square.


def stability(run: Run) -> None:
    result, count = Result(run.folder), run.settings.eigenvalues
    if len(result.summary.get("eigenvalues", [])) >= count:
        run.report.note(f"{run.folder} already holds this result")
        return
    model, rung = FlowModel(run), Rung(run.settings.n, run.settings.nt)
    run.announce()
    run.resume()
    point, symmetries = reconverge(model, result, rung, run.state.setdefault("solution", {}))
    kept = symmetries.kept_by(point.x, modes.SYMMETRY_TOLERANCE)
    krylov = modes.krylov_at(model, symmetries, point, 120 + 6 * count, kept)
    modes.keep_krylov(krylov, run.state)
    run.report.stage(f"{model.name(rung)}: eigenvalues in {len(krylov.bases)} symmetry sector(s)")

    def leading(eigenvalues: list[Eigenvalue]) -> list[Eigenvalue]:
        return sorted(eigenvalues, key=lambda eigenvalue: -abs(eigenvalue.value))[:count]

    def enough(eigenvalues: list[Eigenvalue]) -> bool:
        accurate = sum(e.error <= _ACCURACY * abs(e.value) + 1e-9 for e in leading(eigenvalues))
        run.report.progress(
            accurate / (count + 1), f"product {krylov.products}: {accurate} of {count} converged"
        )
        run.save_if_due()
        return (
            accurate == count
            and krylov.products >= 8
            and modes.verdict_is_settled(eigenvalues, _ACCURACY)
        )

    if not krylov.grow_until(enough):
        run.warn("the eigenvalues ran out of room before they converged; raise --memory")
    eigenvalues = krylov.eigenvalues()
    unstable = [modes.mode_of(krylov, e) for e in eigenvalues if e.value > modes.UNSTABLE_ABOVE]
    summary = {
        "largest_eigenvalue": eigenvalues[0].value,
        "eigenvalues": [e.value for e in leading(eigenvalues)],
        "unstable_eigenvalues": [mode.value for mode in unstable],
        "unstable_directions": len(unstable),
        "verdict": f"saddle with {len(unstable)} unstable direction(s)" if unstable else "minimum",
        "symmetry": group_name(kept),
        "hessian_products": krylov.products,
    }
    if unstable:
        _save_modes(run, krylov.operator, unstable)
    run.finish(summary)
    run.discard_state()


def _save_modes(run: Run, operator: object, unstable: list[modes.Mode]) -> None:
    """Each mode's control, and the change that it makes to the final fields."""
    assert isinstance(operator, modes.Fluctuations)
    problem = operator.problem
    names: dict[str, str] = {}
    with run.create(MODES_FILE) as writer:
        for index, mode in enumerate(unstable):
            Guess.at(problem.layout, mode.direction).put(writer, run, f"mode{index}/")
            change = run.device.to_host(operator.final_variation(mode.direction))
            saved: Mapping[str, str] = put_flow(writer, problem, change, f"mode{index}/")
            names |= {f"mode{index}_{name}": dataset for name, dataset in saved.items()}
        writer.put("eigenvalues", [mode.value for mode in unstable])
    path, n = run.folder / MODES_FILE, problem.grid.n
    run.group.on_root(lambda: xdmf.write_xdmf(path, n, run.device.precision, [(0.0, names)]))
