"""Programs rely on every line of public_api.txt. Add to its end with care; never change a line.

A function may gain parameters with defaults. Its longer signature is then one more line.
"""

import dataclasses
import hashlib
import importlib
import inspect
import re
import shutil
from functools import partial
from pathlib import Path

import pytest
import typer

from hivjax import Model
from hivjax.cli.app import app

PINNED = Path(__file__).with_name("public_api.txt")
# How many lines have been released, and their digest.
RELEASED = 1201, "ae000611a7dc61cc728dc4d3b9392620"
PACKAGES = ("", ".allocation", ".analysis", ".data", ".inference", ".models", ".scenarios")
PACKAGES += (".funding", ".app")
THEORIES = ("behaviour_change", "genetic_resistance", "vaccine")
# Users make these. Any other class is a result, whose constructor is private.
BUILT = {
    *("Bounds", "Budget", "Cost", "CoverageFloor", "CoverageGap", "Demography", "Flow", "Grid"),
    *("LatinHypercube", "Linear", "Objective", "Observation", "Problem", "Programme", "Steps"),
    "Target",
    "Service",
    "Output",
    "Planner",
    "NoGroupWorseOff",
}
# Methods that serve hivjax's own tools.
INTERNAL = {"around", "member", "locate", "first_state", "blocks", "fingerprint", "limits"}
INTERNAL |= {"reached", "covers", "in_money", "table", "times"}
INTERNAL_FIELDS = {("Outcome", "solved"), ("Allocation", "solved"), ("Allocation", "caps")}
INTERNAL_FIELDS |= {("Run", "results"), ("Study", "origin")}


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
        is_internal = (
            member in INTERNAL if callable(value) else (kind.__name__, member) in INTERNAL_FIELDS
        )
        if not member.startswith("_") and not is_internal:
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


def parameters(text):
    """The positional and the keyword-only parameters in a signature."""
    listed = [part for part in re.split(r", (?![^()]*\))", text.removesuffix(")")) if part]
    others = [part for part in listed if part.startswith("**")]
    listed = [part for part in listed if part not in others]
    star = listed.index("*") if "*" in listed else len(listed)
    return listed[:star], listed[star + 1 :] + others


def serves(line, pinned):
    """Whether a program written against `pinned` works with what `line` describes."""
    (name, _, new), (pinned_name, _, old) = line.partition("("), pinned.partition("(")
    if name != pinned_name or not old:
        return name == pinned_name
    (by_place, by_name), (old_by_place, old_by_name) = parameters(new), parameters(old)
    added = {*by_place, *by_name} - {*old_by_place, *old_by_name}
    kept = by_place[: len(old_by_place)] == old_by_place and {*old_by_name} <= {*by_name}
    return kept and all("=" in parameter for parameter in added)


@pytest.mark.parametrize(
    ("line", "works"),
    [
        ("f(a, b=(1, 2), c=3, *, d=4, e=5)", True),
        ("f(a, b=(1, 2), *, e=5, d=4)", True),
        ("f(a, c=3, b=(1, 2), *, d=4)", False),
        ("f(a, b=(1, 3), *, d=4)", False),
        ("f(a, *, b=(1, 2), d=4)", False),
        ("f(a, b=(1, 2), *, d=4, e)", False),
        ("f(a, b=(1, 2))", False),
        ("f", False),
        ("g(a, b=(1, 2), *, d=4)", False),
    ],
)
def test_only_an_optional_parameter_is_a_safe_change(line, works):
    assert serves(line, "f(a, b=(1, 2), *, d=4)") == works


def test_other_keywords_must_still_be_taken():
    assert serves("f(a, *, b=1, **more)", "f(a, **more)")
    assert not serves("f(a, *, b=1)", "f(a, **more)")


def test_each_public_function_documents_its_arguments():
    def functions(value):
        if not inspect.isclass(value):
            return [value] * inspect.isfunction(value)
        if issubclass(value, Model) and value.parameters():
            return []
        names = {name for name in vars(value) if name[0] != "_"} - INTERNAL
        return [f for f in map(partial(getattr, value), names) if callable(f) and inspect.getdoc(f)]

    packages = [importlib.import_module(f"hivjax{suffix}") for suffix in PACKAGES]
    missing = {
        f"{function.__qualname__}: {name}"
        for package in packages
        for short in package.__all__
        for function in functions(getattr(package, short))
        for name in inspect.signature(function).parameters.keys() - {"self"}
        if not re.search(rf"(?m)`{name}`|^ +(\w+, )*{name}(, \w+)*:", inspect.getdoc(function))
    }
    assert not missing


def test_no_released_line_is_changed_or_taken_away():
    count, digest = RELEASED
    released = "\n".join(PINNED.read_text(encoding="utf-8").splitlines()[:count])
    assert hashlib.sha256(released.encode()).hexdigest().startswith(digest)


def test_names_signatures_flags_and_keys_are_the_pinned_ones(cli, tmp_path):
    found = {*python_names(), *flags(), *json_keys(cli, tmp_path)}
    pinned = set(PINNED.read_text(encoding="utf-8").splitlines())
    broken = [old for old in pinned - found if not any(serves(line, old) for line in found)]
    assert not broken, "Programs rely on these:\n" + "\n".join(sorted(broken))
    assert found <= pinned, "Pin these, or keep them private:\n" + "\n".join(sorted(found - pinned))
