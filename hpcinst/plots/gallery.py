"""Which figures a set of results allows."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from hpcinst.plots import instanton, style
from hpcinst.storage.files import make_folder
from hpcinst.storage.result import HISTORY_FILE, MODES_FILE, Result


def draw_first(result: Result) -> None:
    """The one picture that every run leaves."""
    for name, figure in _figures([result]):
        style.save(figure, result.folder / f"{name}.png")
        return


def draw_all(results: Sequence[Result], folder: Path) -> list[Path]:
    make_folder(folder)
    paths = [style.save(figure, folder / f"{name}.png") for name, figure in _figures(results)]
    for result in results:
        if (result.folder / HISTORY_FILE).exists():
            name = f"{_prefix(result, results)}event.gif"
            paths.append(instanton.save_animation(result.folder / HISTORY_FILE, folder / name))
    return paths


def _prefix(result: Result, results: Sequence[Result]) -> str:
    return (
        f"{results.index(result) + 1}-{result.folder.resolve().name}-" if len(results) > 1 else ""
    )


def _figures(results: Sequence[Result]) -> Iterator[tuple[str, Figure]]:
    singles = [result for result in results if "action" in result.summary]
    sweeps = [result for result in results if result.summary.get("points")]
    samples = [result for result in results if result.settings["command"] == "dns"]
    for result in singles:
        yield from (
            (_prefix(result, results) + name, figure) for name, figure in _of_solution(result)
        )
    from hpcinst.plots import branches, ensembles  # A solve's own picture needs neither.

    by_observable: dict[str, list[Result]] = {}
    for sweep in sweeps:
        by_observable.setdefault(sweep.settings["observable"][0], []).append(sweep)
    for name, group in by_observable.items():
        yield f"branches-{name}", branches.branch_diagram(group)
    gathered = [each.summary.get("observables", ["strain", "vorticity"]) for each in samples]
    for name in dict.fromkeys(name for names in gathered for name in names):
        having = [each for each, names in zip(samples, gathered, strict=True) if name in names]
        yield f"density-{name}", ensembles.densities(having, name, by_observable.get(name, []))
    for ensemble in samples:
        prefix = _prefix(ensemble, results) * (len(samples) > 1)
        yield f"{_prefix(ensemble, results)}spectrum", instanton.spectrum(ensemble)
        pairs = (
            ensembles.compare_events(ensemble, one)
            for one in singles
            if one.settings["command"] == "solve"
        )
        if comparisons := list(filter(None, pairs)):
            yield f"{prefix}conditional-averages", ensembles.conditional_averages(comparisons)
            for comparison in comparisons:
                yield (
                    f"{prefix}aligned-{comparison['observable']}",
                    ensembles.aligned_average(comparison),
                )


def _of_solution(result: Result) -> Iterator[tuple[str, Figure]]:
    if result.settings["command"] == "axisym":
        yield "vorticity", instanton.axisymmetric_vorticity(result)
    else:
        for name in instanton.fields_to_draw(result):
            yield name, instanton.final_field(result, name)
        yield "spectrum", instanton.spectrum(result)
    yield "convergence", instanton.convergence(result)
    for index, value in enumerate(result.summary.get("unstable_eigenvalues", [])):
        field = instanton.magnitude(result.folder / MODES_FILE, f"mode{index}/vorticity")
        yield (
            f"mode{index}",
            instanton.vorticity_figure(*field, f"unstable mode, eigenvalue {value:.3f}"),
        )
