"""`hivjax analyze`: R0, equilibria and, if asked, a bifurcation diagram or R(t)."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import options
from hivjax.cli.console import print_json, print_table
from hivjax.errors import InputError

ELASTICITIES_SHOWN = 10


def command(
    model: options.ModelName,
    preset: options.Preset = None,
    settings: options.Settings = None,
    time: Annotated[
        float | None, typer.Option(help="Freeze changing rates at this date, not at the start.")
    ] = None,
    along: Annotated[
        str | None,
        typer.Option(metavar="NAME[=LOW,HIGH]", help="Follow the equilibria along a parameter."),
    ] = None,
    years: Annotated[float | None, typer.Option(help="Give R(t) along a run this long.")] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw --along, --years or else R0's elasticities to a PNG, SVG or PDF."),
    ] = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Show R0 and what drives it, and every equilibrium with its stability."""
    from hivjax import analysis, plotting
    from hivjax.cli.sensitivity import check_plot, parse_ranges

    if plot and along and years is not None:
        raise InputError("--plot draws either --along or --years. Leave one of them out.")
    if plot:
        check_plot(plot, overwrite)
    chosen = options.chosen_model(model, preset, settings)
    diagram = None
    if along:
        ((name, ends),) = parse_ranges([along], "--along").items()
        low, high = ends or (None, None)
        diagram = analysis.bifurcation(chosen, name, low, high, time=time)
    course = None if years is None else analysis.effective_r(chosen, years)
    result = analysis.analyze(chosen, time=time)
    if plot:
        plotting.save((diagram or course or result).plot(), plot)
    if json:
        extras = {
            "bifurcation": diagram and diagram.to_dict(),
            "effective_r": course and vars(course),
        }
        print_json(result.to_dict() | {key: value for key, value in extras.items() if value})
        return
    print(result, end="\n\n")
    shares = sorted(result.elasticities.items(), key=lambda pair: -abs(pair[1]))
    strongest = [(name, share) for name, share in shares[:ELASTICITIES_SHOWN] if abs(share) > 1e-9]
    if strongest:
        print_table(("parameter", "elasticity of R0"), strongest)
    if diagram:
        unsaid = tuple(note for note in diagram.notes if note not in result.notes)
        diagram = dataclasses.replace(diagram, notes=unsaid)
    for extra in filter(None, (diagram, course)):
        print(f"\n{extra}")
