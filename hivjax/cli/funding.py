"""`hivjax optimize` for a run whose study has a `[funding]` section."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivjax import files, limits
from hivjax.cli import console, options
from hivjax.cli.funding_flags import settings_of
from hivjax.errors import InputError, warn
from hivjax.json_types import Json

if TYPE_CHECKING:
    from hivjax.funding import Planner
    from hivjax.report.funding import Funding

# The arguments of `optimize` that only a plan of money has, and those that only one of rates has.
OWN = {"donor", "protect", "max_change", "marginal", "optimiser", "programme", "past", "any_move"}
OWN |= {"payer", "payer_growth", "may_fund", "request_payer", "above", "may_cut", "robustness"}
FOREIGN = {"start_cost", "ceiling", "max_rate", "tail", "periods", "change_at", "coverage_floor"}
FOREIGN |= {"coverage_gap", "evpi", "starts", "preset", "rules", "anchored"}
# The smallest and the largest budget of a frontier, as multiples of today's.
_FRONTIER = (0.3, 2.0)


def is_funded(name: str) -> bool:
    """Whether this is a run whose study plans money."""
    from hivjax.study.folder import read_manifest

    return Path(name).is_dir() and bool(read_manifest(Path(name))["study"].get("funding"))


def optimize(given: Mapping[str, Any]) -> None:
    """`given` has the arguments that the user gave. The study has the others."""
    from hivjax.report.funding import Funding
    from hivjax.study import funding, open_run
    from hivjax.study.folder import read_manifest

    for name in sorted(FOREIGN & given.keys()):
        raise InputError(
            f"{options.flag(name)} is for plans of rates, and this run plans money year by year. "
            "Leave it out, or set the programme's keys in the study's [funding] section."
        )
    goals = given.get("target", ())
    is_budgeted = {"budget", "yearly_budget"} & given.keys()
    if goals and (is_budgeted or "frontier" in given):
        raise InputError("--target finds the least budget. Give it or a budget, not both.")
    if goals and {"above", "robustness"} & given.keys():
        raise InputError("--above and --robustness are about a budget's plan. Leave out --target.")
    if "may_cut" in given and not goals:
        raise InputError("--may-cut goes with --target. Give one.")
    run = open_run(given["model"], model=given.get("own_model"))
    changes = settings_of(given, read_manifest(run.path)["study"]["funding"])
    values = options.parse_settings(given.get("settings"))
    with console.progress() as progress:
        progress("Preparing the budget decision", 0.0)
        planner = run.planner(progress=progress, parameters=values, **changes)
        if goals:
            plan = planner.least_budget(*goals).to_dict()
        else:
            plan = funding.priced(planner, "robustness" in given)
        more = _further_answers(planner, given) | funding.described(planner)
    described = Funding(planner.settings, {"optimum": plan, **more})
    _write(described, given.get("out"), given.get("plot"))
    warn(plan["warnings"])
    if given.get("json"):
        console.print_json(plan | more)
    else:
        print_plan(described)


def _further_answers(planner: Planner, given: Mapping[str, Any]) -> Json:
    import numpy as np

    from hivjax.study.funding import at_the_margin

    found = at_the_margin(planner) if given.get("marginal") else {}
    if "above" in given:
        found["above_budget"] = planner.above(given["above"])
    if given.get("robustness"):
        found["worth_checking"] = planner.worth_checking()
    if given.get("cost_variants"):
        found["cost_variants"] = planner.cost_variants().to_dict("records")
    if "frontier" in given:
        shares = np.linspace(*_FRONTIER, limits.count("--frontier", given["frontier"], 2, 100))
        others = (
            planner.replace(budget=x, total_budget=None, relative=True) for x in shares.tolist()
        )
        found["frontier"] = {"points": [other.solve().to_dict() for other in others]}
    return found


def _write(funding: Funding, out: Path | None, plot: Path | None) -> None:
    import pandas as pd

    from hivjax import plotting
    from hivjax.report.funding_figures import plan_money_figure

    if out:
        files.write_table(out, pd.DataFrame(funding.plan["programme_years"]))
    if plot:
        plotting.save(plan_money_figure(funding, funding.plan), plot)
    for path in filter(None, (out, plot)):
        files.write_warnings(path, funding.plan["warnings"])


def print_plan(funding: Funding) -> None:
    plan = funding.plan
    answers = funding.answers
    if plan["targets"]:
        say(funding.analyses.least_money(plan), funding.who_loses(plan))
        header = ["Measure", "Target", "At today's spending", "With this money", "Chance it is met"]
        console.print_table(header, map(funding.analyses.target_row, plan["targets"]))
    else:
        say(funding.decision(plan), f"{funding.outcome(plan)} {funding.comparators.sureness(plan)}")
        say(funding.comparators.cost_of_cut(plan), funding.comparators.if_unprotected(plan))
    print_future(funding, plan)
    if not plan["targets"]:
        say(funding.comparators.who_loses_by_plan(plan))
    say(*map(funding.analyses.price_of, plan.get("limits", ())))
    say(funding.doubts.of_plan(plan), funding.doubts.worth_checking())
    _print_request(funding)
    if "marginal" in answers:
        console.print_table(
            ["At today's spending", "Cost per DALY, discounted", "Deserves more", "Rests on"],
            (
                [
                    funding.analyses.marginal_label(row),
                    funding.analyses.cost_per_daly(row),
                    funding.analyses.deserves_more(row),
                    funding.caveats(row["programme"]),
                ]
                for row in answers["marginal"]
            ),
        )
        say(funding.analyses.art_at_the_margin(), *funding.analyses.entry_prices())
    if "cost_variants" in answers:
        say(f"What each programme gets, beside {funding.comparators.in_words(plan)}:")
        console.print_table(
            ["Programme", "Gets", "But not with the cost of"], funding.analyses.survivals()
        )
    for point in answers.get("frontier", {}).get("points", ()):
        say(f"With {funding.budget(point)}, the best plan {funding.effect(point)}.")
    say(funding.prices())


def _print_request(funding: Funding) -> None:
    """The main tables. A run's results.xlsx has them all."""
    from hivjax.plotting import compact
    from hivjax.report.wording import percent

    request = funding.request
    tables = list(request.additions())[:1]
    if request.is_asked:
        of_payers = list(request.payers())
        base = [table for table in of_payers if table.title.startswith("The base request")]
        tables = [of_payers[0], *base, *list(request.gaps())[:1], *tables, *request.framework()]
    say(request.summary())
    for table in tables:
        say(f"{table.title}:")
        console.print_table(
            ["", *map(str, table.rows.columns)],
            (
                [str(name), *map(percent if name in request.shares else compact, row)]
                for name, row in table.rows.iterrows()
            ),
        )


def print_future(funding: Funding, future: Mapping[str, Any]) -> None:
    """Its money and people, who gains and loses, and what follows to 2050."""
    from hivjax.report.funding import group_name
    from hivjax.report.futures import periods
    from hivjax.report.wording import interval, more_or_fewer

    as_needed = funding.art.as_needed(future)
    print()
    console.print_table(
        ["In an average year", "Today", "Planned", "Which buys", "In place of"],
        (
            [
                funding.label(name) + (" (as needed)" if name in as_needed else ""),
                *(funding.money(row[key]) for key in ("status_quo_spending", "spending")),
                *funding.served(str(name), row["people"], row["status_quo_people"]),
            ]
            for name, row in funding.yearly(future).to_dict("index").items()
        ),
    )
    say(funding.art.patients(future), funding.doubts.unmodelled(future))
    print()
    rows = {group_name(group): each for group, each in future["averted_by_group"].items()}
    rows |= {f"everybody, {period.span}": period.averted for period in periods(future)}
    console.print_table(
        [f"Beside today's spending, {funding.span(future)}", "Infections", "Deaths"],
        (
            [name.capitalize(), more_or_fewer(each["infections"]), more_or_fewer(each["deaths"])]
            for name, each in rows.items()
        ),
    )
    dalys = interval(future["averted"]["dalys"])
    say(f"DALYs averted, discounted: {dalys}. {funding.who_loses(future)}")
    say(funding.diagnosis(future), funding.after_the_plan(future))


def say(*paragraphs: str) -> None:
    for text in filter(None, paragraphs):
        print(f"\n{textwrap.fill(text, 100)}")
