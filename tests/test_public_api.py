"""Programs rely on every line of public_api.txt. Add to it with care; never take one away.

A parameter with a default may be added to a line. `UPDATE_PUBLIC_API=1 pytest` rewrites the file.
"""

import dataclasses
import importlib
import inspect
import os
import shutil
from pathlib import Path

import typer

from hivjax import Model
from hivjax.cli.app import app

PINNED = Path(__file__).with_name("public_api.txt")
PACKAGES = ("", ".allocation", ".analysis", ".data", ".inference", ".models", ".scenarios")
THEORIES = ("behaviour_change", "genetic_resistance", "vaccine")
# Users make these. Any other class is a result, whose constructor is private.
BUILT = {
    *("Bounds", "Budget", "Cost", "CoverageFloor", "CoverageGap", "Demography", "Flow", "Grid"),
    *("LatinHypercube", "Linear", "Objective", "Observation", "Problem", "Programme", "Steps"),
    "Target",
}
# Methods that serve hivjax's own tools.
INTERNAL = {"around", "member", "locate", "first_state", "blocks", "fingerprint", "limits"}
INTERNAL |= {"reached", "covers", "in_money", "table", "times"}


def signature(function):
    def bare(parameter):
        default = "..." if callable(parameter.default) else parameter.default
        optional = parameter.default is not parameter.empty
        return parameter.replace(
            annotation=parameter.empty, default=default if optional else parameter.empty
        )

    return str(inspect.Signature(map(bare, inspect.signature(function).parameters.values())))


def members(name, kind):
    yield name + (signature(kind) if kind.__name__ in BUILT else "")
    if issubclass(kind, Model) and kind.parameters():
        yield from (f"{name}.{parameter}" for parameter in kind.parameters())
        yield from (f"{name} preset {preset}" for preset in kind.presets)
        return
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    own = {
        k: v for base in kind.__mro__ if "hivjax" in base.__module__ for k, v in vars(base).items()
    }
    for member in sorted({*own, *(field.name for field in fields)}):
        value = getattr(kind, member, None)
        if not member.startswith("_") and not (callable(value) and member in INTERNAL):
            yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def python_names():
    described = set()
    for package in (importlib.import_module(f"hivjax{suffix}") for suffix in PACKAGES):
        for short in package.__all__:
            name, value = f"{package.__name__}.{short}", getattr(package, short)
            if id(value) in described or not callable(value):
                yield name
            else:
                yield from (
                    members(name, value) if inspect.isclass(value) else [name + signature(value)]
                )
            described.add(id(value))
    for module in (importlib.import_module(f"hivjax.models.{model}_theory") for model in THEORIES):
        for short, value in vars(module).items():
            if (
                inspect.isfunction(value)
                and value.__module__ == module.__name__
                and short[0] != "_"
            ):
                yield f"{module.__name__}.{short}{signature(value)}"


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"hivjax {name} {parameter.opts[0]}" for parameter in command.params)


def keys(prefix, content, depth=2):
    content = content[0] if isinstance(content, list) and content else content
    for key, value in content.items() if isinstance(content, dict) and depth else ():
        yield f"{prefix}{key}"
        yield from keys(f"{prefix}{key}.", value, depth - 1)


def json_keys(cli, folder):
    run = shutil.copytree(PINNED.with_name("study") / "v1" / "run-python3.11", folder / "run")
    questions = "--rules", "--frontier=2", "--cost-variants", "--coverage-floor=0.2"
    commands = [
        ["report", run],
        ["init", folder / "new"],
        ["data", folder / "new" / "uganda_surveys.csv"],
        ["models"],
        ["simulate", "two-sex-art", "--years=100"],
        ["analyze", "vaccine"],
        ["sensitivity", "sir", "--method=gradient", "--output=r0", "--plot", folder / "a.png"],
        ["optimize", "two-sex-art", "--years=20", "--budget=4e7", *questions],
        ["sweep", "sir", "--grid=recovery_rate=1", "--years=1", "--out", folder / "a.csv"],
    ]
    for name, *arguments in commands:
        yield from keys(f"hivjax {name} --json: ", cli(name, *arguments, "--json").json)
    for table in ("fit.csv", "allocation.csv"):
        header = (run / table).read_text().partition("\n")[0]
        yield from (f"{table}: {column}" for column in header.split(","))


def test_names_signatures_flags_and_keys_are_the_pinned_ones(cli, tmp_path):
    found = [*python_names(), *flags(), *json_keys(cli, tmp_path)]
    if os.environ.get("UPDATE_PUBLIC_API"):
        PINNED.write_text("\n".join(found) + "\n")
    assert sorted(found) == sorted(PINNED.read_text().splitlines())
