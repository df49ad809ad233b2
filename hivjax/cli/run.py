"""`hivjax run`: a whole study, from its data to its report."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax.cli import options
from hivjax.cli.console import print_run, progress, warnings_last
from hivjax.errors import InputError

StudyName = Annotated[
    str | None,
    typer.Argument(metavar="[STUDY]", help="A TOML file, a workbook, or the bundled `uganda`."),
]
Country = Annotated[
    str | None, typer.Option(metavar="NAME", help="One of `hivjax countries`, in place of STUDY.")
]
Spectrum = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A Spectrum file (PJNZ) to make the study from.")
]
Estimates = Annotated[
    str | None,
    typer.Option(
        metavar="fit|check|follow",
        help="Fit another model's estimates outside the surveys' years, or none after the first "
        "survey, or follow them closely, as a Spectrum file's study does.",
    ),
]
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The run folder. A rerun goes on in it.")]
Quick = Annotated[bool, typer.Option("--quick", help="An approximate fit, in place of NUTS.")]
StudySeed = Annotated[int | None, typer.Option(help="In place of the study's seed.")]
OwnModel = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Your own .py file, in place of the study's model."),
]


def command(
    out: Folder,
    study: StudyName = None,
    country: Country = None,
    spectrum: Spectrum = None,
    quick: Quick = False,
    estimates: Estimates = None,
    seed: StudySeed = None,
    model: OwnModel = None,
    solver: options.Solver = None,
    device: options.Device = "cpu",
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Calibrate to a study's data, find the best use of any budget, and write the report."""
    options.work_on(device)
    method = "laplace" if quick else None
    changes = {"estimates": estimates, "seed": seed, "model": model, "solver": solver}
    source = study, country, spectrum
    run_and_print(source, changes | {"method": method}, out, json, overwrite=overwrite)


def check_one_source(study: str | None, country: str | None, spectrum: Path | None) -> None:
    if spectrum is not None and (study, country) != (None, None):
        raise InputError("A Spectrum file is a study of its own. Give it alone.")
    if study is not None and country is not None:
        raise InputError(
            f"Give a study or --country, not both: {study} names its own data. If a country's "
            "name has several words, put it in quotes."
        )
    if study is None and country is None and spectrum is None:
        raise InputError(
            "Give a study file, --spectrum FILE or --country NAME. `hivjax countries` lists them."
        )


def run_and_print(
    source: tuple[str | None, str | None, Path | None],
    changes: dict[str, Any],
    out: Path,
    json: bool,
    **arguments: Any,
) -> None:
    """Run a study, a country or a Spectrum file, with the `changes` that `Study.read` takes."""
    study, country, spectrum = source
    check_one_source(*source)
    with warnings_last():
        with progress() as show:
            show("Reading the study", 0.0)
            from hivjax.study import Study, run_study
            from hivjax.study.inputs import opened, ready

            if country is not None:
                chosen = Study.of_country(country, **changes)
            else:
                model = changes.pop("model")
                chosen = ready(opened(str(study or spectrum), changes, model, bool(spectrum)))
            run = run_study(chosen, out, progress=show, **arguments)
        print_run(run, json)
