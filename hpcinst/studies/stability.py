"""Whether a saved solution is a minimum."""

from dataclasses import dataclass, field

from hpcinst.flow.groups import group_name
from hpcinst.optimize.spectrum import Eigenvalue
from hpcinst.runs.run import Run
from hpcinst.solver import modes
from hpcinst.solver.descent import Attempt, Guess
from hpcinst.solver.model import FlowModel
from hpcinst.solver.results import as_travelling, put_flow
from hpcinst.solver.saved import mesh_of, reconverge
from hpcinst.storage import xdmf
from hpcinst.storage.result import MODES_FILE, Result

_ACCURACY = 5e-3  # Of the residual; an isolated eigenvalue is good to its square.
_NO_ROOM = "the eigenvalues ran out of room before they converged; raise --memory"


@dataclass
class Stability:
    solution: Attempt = field(default_factory=Attempt)
    krylov: modes.Bases = field(default_factory=modes.Bases)


def stability(run: Run) -> None:
    result, count = Result(run.folder), run.settings.eigenvalues
    if run.holds_result(
        lambda s: len(s.get("eigenvalues", [])) >= count and _NO_ROOM not in s["warnings"]
    ):
        return
    model = FlowModel.of(run)
    run.announce()
    record = run.resume(Stability)
    point = reconverge(model, result, mesh_of(model, result), record.solution)
    capacity, spread = modes.USUAL_VECTORS + 6 * count, bool(run.settings.group_size)
    spectrum = modes.Spectrum(model, point, capacity, record.krylov, spread)
    names = spectrum.operator.names
    run.report.stage(f"{point.mesh}: eigenvalues in {len(names)} symmetry sector(s)")

    def leading(eigenvalues: list[Eigenvalue]) -> list[Eigenvalue]:
        return sorted(eigenvalues, key=lambda eigenvalue: -abs(eigenvalue.value))[:count]

    def judge(eigenvalues: list[Eigenvalue]) -> tuple[float, str]:
        accurate = sum(e.error <= _ACCURACY * abs(e.value) + 1e-9 for e in leading(eigenvalues))
        settled = spectrum.verdict_is_settled(eigenvalues, _ACCURACY)
        return (accurate + settled) / (count + 1), f"{accurate} of {count} converged"

    if not spectrum.grow_until(judge):
        run.warn(_NO_ROOM)
    elif run.summary and _NO_ROOM in run.summary["warnings"]:
        run.summary["warnings"].remove(_NO_ROOM)
    eigenvalues = spectrum.krylov.eigenvalues()
    unstable = [spectrum.mode(e) for e in eigenvalues if e.value > modes.UNSTABLE_ABOVE]
    if unstable:  # All ranks write a mode's fields together.
        together = modes.Spectrum(model, point, 1) if spectrum.operator.batch > 1 else spectrum
        _save_modes(run, model, together, point, unstable)
    summary = {
        "largest_eigenvalue": eigenvalues[0].value,
        "eigenvalues": [e.value for e in leading(eigenvalues)],
        "sectors": [names[e.sector] for e in leading(eigenvalues)],
        "unstable_eigenvalues": [mode.value for mode in unstable],
        "unstable_sectors": [mode.sector for mode in unstable],
        "unstable_directions": len(unstable),
        "verdict": f"saddle with {len(unstable)} unstable direction(s)" if unstable else "minimum",
        "symmetry": group_name(point.kept),
        "hessian_products": spectrum.krylov.products,
    }
    run.finish(summary)
    run.discard_state()


def _save_modes(
    run: Run,
    model: FlowModel,
    spectrum: modes.Spectrum,
    point: modes.Point,
    unstable: list[modes.Mode],
) -> None:
    """Each mode's control, and the change that it makes to the final fields."""
    problem, n = spectrum.operator.problem, point.mesh.n
    names: dict[str, xdmf.Dataset] = {}
    with run.create(MODES_FILE) as writer:
        for index, mode in enumerate(unstable):
            control = Guess.at(point.symmetries.layout, mode.direction)
            as_travelling(model, problem, control).put(writer, run, f"mode{index}/")
            saved = put_flow(
                writer, spectrum.operator.final_variation(mode.direction), n, f"mode{index}/"
            )
            names |= {f"mode{index}_{name}": dataset for name, dataset in saved.items()}
        writer.put("eigenvalues", [mode.value for mode in unstable])
    run.group.on_root(
        lambda: xdmf.write_xdmf(run.folder / MODES_FILE, n, problem.grid, [(0.0, names)])
    )
