"""`hivjax calibrate`: the first stage of a study alone."""

from typing import Annotated

import typer

from hivjax.cli import options, run
from hivjax.errors import InputError


def command(
    out: run.Folder,
    study: run.StudyName = None,
    country: run.Country = None,
    spectrum: run.Spectrum = None,
    quick: run.Quick = False,
    prior: Annotated[
        bool, typer.Option("--prior", help="Fit nothing: plot what the priors predict.")
    ] = False,
    estimates: run.Estimates = None,
    seed: run.StudySeed = None,
    model: run.OwnModel = None,
    solver: options.Solver = None,
    device: options.Device = "cpu",
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Fit a study's data and report on the fit. `hivjax run` can go on from its folder."""
    if quick and prior:
        raise InputError("--quick fits the data and --prior does not. Choose one.")
    options.work_on(device)
    method = "laplace" if quick else "prior" if prior else None
    changes = {"estimates": estimates, "seed": seed, "model": model, "solver": solver}
    run.run_and_print(
        (study, country, spectrum),
        changes | {"method": method},
        out,
        json,
        allocate=False,
        overwrite=overwrite,
    )
