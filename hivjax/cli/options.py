"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from hivjax.errors import InputError

if TYPE_CHECKING:
    from hivjax.core import Ensemble, Model

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A name from `hivjax models`, or your own .py file.")
]
ModelOrRun = Annotated[
    str,
    typer.Argument(metavar="MODEL|DIR", help="A model's name or .py file, or a calibrated run."),
]
FittedModel = Annotated[
    str | None,
    typer.Option(
        "--model", metavar="FILE", help="Your own .py file, if the run was fitted with it."
    ),
]
Preset = Annotated[str | None, typer.Option(help="A preset from `hivjax models MODEL`.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="Set a parameter; a vector is comma-separated. Repeats."
    ),
]
Years = Annotated[float, typer.Option(help="How many years to run.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Device = Annotated[str, typer.Option(metavar="cpu|gpu", help="Where the work is done.")]
Solver = Annotated[
    str | None,
    typer.Option(
        metavar="fixed|diffrax",
        help="hivjax's fixed steps (the default), or diffrax's adaptive solver and its adjoint.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]


def parse_settings(settings: list[str] | None, flag: str = "--set") -> dict[str, Any]:
    """`name=1` and `name=1,2,3` as a number and a list of numbers by name."""
    values: dict[str, Any] = {}
    for setting in settings or ():
        name, _, text = setting.partition("=")
        try:
            numbers = [float(part) for part in text.split(",")]
        except ValueError:
            raise InputError(
                f"Cannot read {flag} '{setting}'. Write name=number, or name=1,2,3 for a vector."
                + (" Write 50% as 0.5." if text.endswith("%") else "")
            ) from None
        values[name.strip()] = numbers[0] if len(numbers) == 1 else numbers
    return values


def named_numbers(flag: str, given: list[str] | None) -> dict[str, Any]:
    """As `parse_settings`, where a value with no name stands under ""."""
    return parse_settings([x if "=" in x else f"={x}" for x in given or ()], flag)


def named_texts(flag: str, given: list[str] | None) -> dict[str, str]:
    """Each `name=value` by its name, for a reader of units. One with no name stands under ""."""
    texts: dict[str, str] = {}
    for setting in given or ():
        name, _, text = (part.strip() for part in setting.rpartition("="))
        if name in texts:
            raise InputError(f"{flag} is given twice{f' for {name}' if name else ''}. Keep one.")
        texts[name] = text
    return texts


def yearly_budgets(given: list[str] | None) -> dict[str, str]:
    caps = named_texts("--yearly-budget", given)
    if "" in caps and len(caps) > 1:
        raise InputError("Give --yearly-budget once without a date, or each time with one.")
    return caps


def read(flag: str, unit: Literal["budget", "share"], text: str) -> float:
    from hivjax.data.parsing import units

    try:
        return units.read_budget(text) if unit == "budget" else units.read_share(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def typed(context: typer.Context, arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that the user gave."""
    sources = {name: context.get_parameter_source(name) for name in arguments}
    return {k: arguments[k] for k, source in sources.items() if source and source.name != "DEFAULT"}


def chosen_model(name: str, preset: str | None, settings: list[str] | None) -> Model:
    """The model that MODEL, --preset and --set describe."""
    from hivjax.models import load_model

    return load_model(name, preset).replace(parse_settings(settings))


def chosen_subject(
    name: str,
    preset: str | None,
    settings: list[str] | None,
    draws: int,
    own_model: str | None,
    start: float | None = None,
) -> Model | Ensemble:
    """Like `chosen_model`, but a run folder gives its posterior draws, where its plan starts."""
    from hivjax.core.simulation import restart

    if not Path(name).is_dir():
        if own_model:
            raise InputError("--model goes with a run folder. Give your file as MODEL instead.")
        model = chosen_model(name, preset, settings)
        return model if start is None else restart(model, start)
    if preset:
        raise InputError("--preset goes with a model's name, not with a run folder. Leave it out.")

    from hivjax.study import open_run

    members = open_run(name, model=own_model).projection(draws, start=start)
    return members.replace(parse_settings(settings))


def work_on(device: str) -> None:
    from hivjax.core.backend import devices

    devices.work_on(device)
