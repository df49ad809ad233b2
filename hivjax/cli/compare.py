"""`hivjax compare`: what changed between two runs, and why."""

from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import console, options
from hivjax.cli.funding import say
from hivjax.json_types import Json

_INPUTS_SHOWN = 40
_WIDEST_VALUE = 40


def command(
    first: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    second: Annotated[Path, typer.Argument(metavar="DIR", help="The one to set beside it.")],
    quick: Annotated[
        bool, typer.Option("--quick", help="Leave out the causes, which may take a plan each.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Show what differs in two runs' inputs, money and outcomes, and which inputs are the cause."""
    from hivjax.study import compare_runs

    with console.warnings_last():
        with console.progress() as progress:
            found = compare_runs(first, second, explain=not quick, progress=progress)
        if json:
            console.print_json(found)
        else:
            _print(found)


def _print(found: Json) -> None:
    from hivjax.report.wording import number

    names = found["runs"]
    if inputs := found["inputs"]:
        # A source's wording changes no figure, so those come last.
        inputs = sorted(inputs, key=lambda row: (row["name"].endswith("source"), row["name"]))
        rows = [[row["name"], *_differing(row["first"], row["second"])] for row in inputs]
        console.print_table(["Input", *names], rows[:_INPUTS_SHOWN])
        if len(inputs) > _INPUTS_SHOWN:
            say(f"{len(inputs) - _INPUTS_SHOWN} more differ. --json lists them all.")
    else:
        print("The two studies have the same settings.")
    for row in found["data"]:
        say(f"{row['source'] or 'Data'}: {row['added']} rows are new, and {row['removed']} gone.")
    say("The fits differ." if found["fit"] else "Both rest on the same fit.")

    def figures(row: Json, is_comparable: bool) -> list[str]:
        ends = row["first"], row["second"]
        cells = ["" if value is None else number(round(value)) for value in ends]
        has_change = is_comparable and None not in ends
        return [row["name"], *cells, _signed(ends[1] - ends[0]) if has_change else ""]

    currencies = list(dict.fromkeys(found["currencies"]))
    titles = {
        "money": f"Planned money, {' and '.join(currencies)}",
        "outcomes": "Means over the plan",
    }
    for key, title in titles.items():
        is_comparable = key == "outcomes" or len(currencies) == 1
        if rows := [figures(x, is_comparable) for x in found[key] if x["first"] or x["second"]]:
            print()
            console.print_table([title, *names, "Change"], rows)
    if found["money"][1:]:
        say("Money is that of an average year.")
    if found["causes"]:
        print()
        console.print_table(
            ["The plan changes because of", "Infections", "Deaths"],
            ([x["cause"], _signed(x["infections"]), _signed(x["deaths"])] for x in found["causes"]),
        )


def _signed(change: float) -> str:
    from hivjax.report.wording import number

    return f"{'+' if round(change) > 0 else ''}{number(round(change))}"


def _differing(first: object, second: object) -> list[str]:
    """Of two lists, only the items that the other lacks."""
    if isinstance(first, list) and isinstance(second, list):
        return [_shown([x for x in a if x not in b]) for a, b in ((first, second), (second, first))]
    return [_shown(first), _shown(second)]


def _shown(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, dict):
        value = [part for part in value.values() if part is not None]
    if isinstance(value, list):
        text = ", ".join(map(_shown, value))
    else:
        text = f"{value:,.10g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _WIDEST_VALUE else f"{text[: _WIDEST_VALUE - 3]}..."
