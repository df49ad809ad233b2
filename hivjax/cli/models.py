"""`hivjax models`: the bundled models, or all that one model can be told."""

from __future__ import annotations

import dataclasses
import inspect
import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hivjax.cli import options
from hivjax.cli.console import print_json, print_table
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.limits import describe_range

if TYPE_CHECKING:
    from hivjax.core import Model


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A model's name, or your own .py file.")
    ] = None,
    preset: options.Preset = None,
    json: options.Json = False,
) -> None:
    """List the models, or show one's parameters, outputs, presets and programmes."""
    from hivjax.models import MODELS, load_model

    if name is None and preset:
        raise InputError("--preset needs a model. Write: hivjax models MODEL --preset NAME.")
    if name is None:
        listing = [{"name": name, "summary": _summary(kind)} for name, kind in MODELS.items()]
        if json:
            print_json({"models": listing})
        else:
            print_table(("Model", "What it is"), [list(entry.values()) for entry in listing])
            print("\nFor one model's parameters and presets: hivjax models MODEL")
    elif json:
        print_json(_facts(name, load_model(name, preset)))
    else:
        _print_model(name, load_model(name, preset))


def _summary(kind: type[Model]) -> str:
    return inspect.cleandoc(kind.__doc__ or "").partition("\n")[0]


def _facts(name: str, model: Model) -> dict[str, object]:
    from hivjax.core.outputs import outputs_of

    return {
        "name": name,
        "summary": _summary(type(model)),
        "start": model.start,
        "compartments": model.compartments,
        "axes": dict(model.axes()),
        "parameters": [_parameter_facts(model, name) for name in model.parameters()],
        "presets": ["default", *model.presets],
        "outputs": [
            {"name": name, "label": output.label, "unit": output.unit}
            for name, output in outputs_of(model).items()
        ],
        "programmes": [dataclasses.asdict(programme) for programme in model.programmes],
    }


def _parameter_facts(model: Model, name: str) -> Json:
    from hivjax.core import Curve

    facts = model.parameters()[name]
    value = getattr(model, name)
    if isinstance(value, Curve):
        value = {"curve": type(value).__name__, "times": value.times, "values": value.values}
    open_ends = {end: None for end in ("low", "high") if math.isinf(getattr(facts, end))}
    return {"name": name, "value": value} | dataclasses.asdict(facts) | open_ends


def _print_model(name: str, model: Model) -> None:
    from hivjax.core.outputs import outputs_of

    print(f"{name}: {_summary(type(model))}\n")
    rows = [
        (
            name + "".join(f".<{axis}>" for axis in facts.axes),
            _value_text(getattr(model, name)),
            facts.unit,
            describe_range(facts.low, facts.high),
            "{:g} to {:g}".format(*facts.plausible) if facts.plausible else "",
            facts.description,
        )
        for name, facts in model.parameters().items()
    ]
    print_table(("Parameter", "Value", "Unit", "Allowed", "Plausible", "Meaning"), rows)
    lists = {
        "Compartments": model.compartments,
        **{f"<{axis}>": labels for axis, labels in model.axes().items()},
        "Outputs": list(outputs_of(model)),
        "Presets": ["default", *model.presets],
        "Programmes": [f"{each.name} (sets {each.parameter})" for each in model.programmes],
    }
    print()
    for title, entries in lists.items():
        print(f"{title}: {', '.join(entries) or 'none'}")


def _value_text(value: Any) -> str:
    from hivjax.core import Curve

    if isinstance(value, Curve):
        return f"changes from {value.times[0]:g} to {value.times[-1]:g}"
    return ", ".join(f"{number:.7g}" for number in value.ravel())
