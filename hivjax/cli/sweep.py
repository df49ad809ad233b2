"""`hivjax sweep`: a row of final outputs for each of many scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax import limits
from hivjax.cli import console, funding, options
from hivjax.errors import InputError

_LONGEST_AXIS = 1_000_000


def command(
    model: options.ModelOrRun,
    years: options.Years,
    out: Annotated[Path, typer.Option(help="The .parquet, .csv or .xlsx file to write.")],
    table: Annotated[
        Path | None,
        typer.Argument(metavar="[TABLE]", help="CSV, TSV, xlsx or Parquet; a column a parameter."),
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B,C", help="Or FROM:TO:COUNT. Repeat for every combination."),
    ] = None,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="NAME=LOW,HIGH", help="Of a Latin hypercube. Repeats."),
    ] = None,
    samples: Annotated[int, typer.Option(help="Scenarios in the Latin hypercube.")] = 1000,
    seed: options.Seed = 0,
    preset: options.Preset = None,
    settings: options.Settings = None,
    own_model: options.FittedModel = None,
    draws: Annotated[int, typer.Option(help="Posterior draws a scenario, for a run.")] = 100,
    output: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Write this output, such as plhiv.urban_men. Repeats."),
    ] = None,
    device: Annotated[
        str | None, typer.Option(metavar="cpu|gpu", help="By default, a GPU if JAX has one.")
    ] = None,
    chunk_size: Annotated[
        int | None, typer.Option(help="Scenarios a device solves at once.")
    ] = None,
    float32: Annotated[
        bool, typer.Option("--float32", help="Single precision, to a relative error of 1e-3.")
    ] = False,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Share the sweep; where process 0 is.")
    ] = None,
    processes: Annotated[
        int | None, typer.Option(envvar="SLURM_NTASKS", help="How many processes share it.")
    ] = None,
    process: Annotated[
        int | None, typer.Option(envvar="SLURM_PROCID", help="This one's number, from 0.")
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Run many scenarios from a table, a grid or a Latin hypercube.

    For a country's run, columns may be spending.PROGRAMME or relative_spending.PROGRAMME,
    with .YEAR for one year alone, beside any parameters. Its outputs may be NAME@YEAR or
    NAME@yearly.
    If a sweep is stopped, the same command resumes it.
    """
    if sum(map(bool, (table, grid, ranges))) != 1:
        raise InputError("Give the scenarios in one way: a TABLE, or --grid, or --range.")

    from hivjax.scenarios import Grid, LatinHypercube, join_hosts, sweep

    scenarios: Any = table
    if grid:
        scenarios = Grid(dict(map(_grid_axis, grid)))
    elif ranges:
        scenarios = LatinHypercube(options.parse_settings(ranges, "--range"), samples, seed=seed)
    if not table and len(scenarios.names) < len(grid or ranges or ()):
        raise InputError("A parameter is named twice. Give all its values at once.")
    if coordinator:
        if processes is None or process is None:
            raise InputError("Outside Slurm, --coordinator needs --processes and --process.")
        join_hosts(coordinator, processes, process)
    shared: dict[str, Any] = {
        "out": out,
        "outputs": output,
        "overwrite": overwrite,
        "device": device,
    }
    with console.progress() as progress:
        if funding.is_funded(model) and _is_of_spending(scenarios):
            from hivjax.study import open_run

            if preset or chunk_size or float32:
                raise InputError(
                    "A sweep of spending takes no --preset, --chunk-size or --float32."
                )
            changes: dict[str, Any] = {
                "years": limits.count("--years", years),
                "held_out_draws": draws,
            }
            changes |= {"budget": 1, "relative": True, "what_if": {}}
            run = open_run(model, model=own_model)
            values = options.parse_settings(settings)
            planner = run.planner(progress=progress, parameters=values, **changes)
            result = planner.sweep(scenarios, **shared)
        else:
            subject = options.chosen_subject(model, preset, settings, draws, own_model)
            shared |= {"chunk_size": chunk_size, "float32": float32}
            result = sweep(subject, scenarios, years, progress=progress, **shared)
    if coordinator and process:
        return
    if json:
        counts = {"rows": len(result), "statuses": result.statuses}
        console.print_json({"out": str(out), **counts, "warnings": result.warnings})
    else:
        print(result)


def _is_of_spending(scenarios: Any) -> bool:
    from hivjax.data.formats.columnar import read_columns

    def has_spending(titles: Sequence[str]) -> bool:
        return any("spending" in title.casefold().partition(".")[0] for title in titles)

    if not isinstance(scenarios, Path):
        return has_spending(scenarios.names)
    try:
        return has_spending(read_columns(scenarios, has_spending).titles)
    except InputError:  # The sweep itself will say what is wrong.
        return False


def _grid_axis(text: str) -> tuple[str, Any]:
    import numpy as np

    ((name, values),) = options.parse_settings([text.replace(":", ",")], "--grid").items()
    if ":" not in text:
        return name, values
    if text.count(":") != 2 or "," in text:
        raise InputError(
            f"Cannot read --grid '{text}'. Write name=FROM:TO:COUNT, as in tau=0:1:11."
        )
    count = limits.count(f"The count in --grid {name}", values[2], 2, _LONGEST_AXIS)
    # Rounded, so that 0:1:11 holds 0.3 and not 0.30000000000000004.
    return name, [float(f"{value:.15g}") for value in np.linspace(values[0], values[1], count)]
