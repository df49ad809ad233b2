"""Gathers the commands, and turns errors and warnings into plain messages."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from hivjax import __version__, _runtime
from hivjax.cli import console
from hivjax.errors import HivjaxError, HivjaxWarning, InputError

COMMANDS = (
    "run",
    "serve",
    "init",
    "countries",
    "data",
    "check",
    "calibrate",
    "optimize",
    "what_if",
    "compare",
    "report",
    "sweep",
    "models",
    "simulate",
    "analyze",
    "sensitivity",
)

INTERRUPTED = 130
_FIX_PERMISSION = "close any program that has the file open, or choose a folder you may write to,"

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in COMMANDS:
    app.command(_name.replace("_", "-"))(import_module(f"hivjax.cli.{_name}").command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hivjax {__version__}")
        raise typer.Exit


@app.callback()
def _hivjax(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Fit HIV models to surveys, optimise budgets and run scenarios.

    Start with: hivjax run --country Uganda --out runs/uganda
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exits with 2 for bad input and 1 for work that failed."""
    console.tolerate_any_encoding()
    _runtime.cache_compiled_code()
    gc.set_threshold(100_000)  # Importing and tracing make many objects and little garbage.
    atexit.register(gc.freeze)  # Collecting them as Python exits would take over a second.
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, set())
        warnings.simplefilter("default", HivjaxWarning)
        try:
            app(args=arguments, prog_name="hivjax")
        except SystemExit as stop:
            if stop.code == INTERRUPTED:
                print("Stopped. Finished work is kept for the same command.", file=sys.stderr)
            raise
        except HivjaxError as error:
            _fail(str(error), 2 if isinstance(error, InputError) else 1)
        except OSError as error:
            where = f": {error.filename}" if error.filename else ""
            fix = _FIX_PERMISSION if isinstance(error, PermissionError) else "mend it"
            _fail(f"{error.strerror or error}{where}. Finished work is kept; {fix} and rerun.", 1)
        except MemoryError:
            _fail("Out of memory. Ask for fewer draws, scenarios or years.", 1)


def _show_warning(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    """Each text once, though every step from a run to a result repeats it."""
    if str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {message}", file=sys.stderr)


def _fail(message: str, code: int) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    raise SystemExit(code)
