"""`hivjax serve`: the planner's app."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import options
from hivjax.errors import InputError


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="A run to open, or a folder to keep runs in.")
    ] = Path("runs"),
    port: Annotated[int, typer.Option(help="On 127.0.0.1. With 0 the system chooses.")] = 8000,
    browser: Annotated[bool, typer.Option("--open", help="Open it in your browser.")] = False,
    device: options.Device = "cpu",
) -> None:
    """Fit a country and explore its budget in a browser, on this computer alone."""
    if not find_spec("shiny"):
        raise InputError("The app is an extra. Install it with: pip install 'hivjax[app]'")

    from hivjax.app import serve

    options.work_on(device)
    serve(folder, port=port, browser=browser)
