"""`hivjax what-if`: what follows from spending or coverage that the user gives."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from hivjax import files
from hivjax.cli import console, funding, options
from hivjax.errors import InputError, warn


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A country's run.")],
    spend: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PROGRAMME=MONEY",
            help="A year, such as 20m. 0.5x or 50% is half of today's, 0 a pause, and `all` every "
            "programme. Repeats.",
        ),
    ] = None,
    coverage: Annotated[
        list[str] | None,
        typer.Option(metavar="PROGRAMME=SHARE", help="Such as 0.4 or 40%. Repeats."),
    ] = None,
    since: Annotated[
        int | None, typer.Option("--from", metavar="YEAR", help="By default, the plan's first.")
    ] = None,
    months: Annotated[float | None, typer.Option(help="For so long. By default, for good.")] = None,
    years: Annotated[int | None, typer.Option(help="How many years to follow.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write each year to a .csv or .xlsx.")] = None,
    device: options.Device = "cpu",
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Show what follows if some programmes' money or coverage changes, and the rest stays."""
    changes = [each | {"since": since, "months": months} for each in _changes(spend, coverage)]
    if not changes:
        raise InputError("Give a change, such as --spend condoms=0.5x or --coverage testing=0.4.")
    files.check_table(out, overwrite)
    options.work_on(device)

    from hivjax.report.funding import Funding
    from hivjax.study import open_run
    from hivjax.study.funding import described

    with console.progress() as progress:
        progress("Following the change", 0.0)
        settings: dict[str, Any] = {} if years is None else {"years": years, "what_if": {}}
        planner = open_run(folder).planner(**settings)
        future = planner.what_if(*changes)
        content = future.to_dict()
        more = described(planner)
    if out:
        files.write_table(out, future.to_pandas())
        files.write_warnings(out, content["warnings"])
    warn(content["unmet"])
    if json:
        console.print_json(content | more)
        return
    words = Funding(planner.settings, more)
    funding.say(
        f"Over {words.span(content)} this costs {words.money(content['cost'])}, against "
        f"{words.money(content['status_quo']['cost'])} today, and {words.effect(content)}."
    )
    funding.print_future(words, content)
    funding.say(words.prices())


def _changes(spend: list[str] | None, coverage: list[str] | None) -> Iterator[dict[str, Any]]:
    for key, flag, given in (("spending", "--spend", spend), ("coverage", "--coverage", coverage)):
        for name, text in options.named_texts(flag, given).items():
            if not name:
                raise InputError(f"{flag} needs a programme's name, as in {flag} testing={text}.")
            is_pause = key == "spending" and text == "0"
            yield {"programme": name, "relative" if is_pause else key: text}
