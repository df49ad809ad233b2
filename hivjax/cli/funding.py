"""`hivjax optimize` for a run whose study has a `[funding]` section."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivjax import files, limits
from hivjax.cli import console, options
from hivjax.errors import InputError, unknown_name, warn
from hivjax.json_types import Json

if TYPE_CHECKING:
    from hivjax.funding import Planner
    from hivjax.report.funding import Funding

# The arguments of `optimize` that only a plan of money has, and those that only one of rates has.
OWN = {"donor", "protect", "max_change", "marginal", "optimiser"}
FOREIGN = {"start_cost", "ceiling", "max_rate", "tail", "periods", "change_at", "coverage_floor"}
FOREIGN |= {"coverage_gap", "evpi", "starts", "preset", "rules", "anchored"}
_SAME = ("donor", "max_change", "no_group_worse_off", "discount", "seed", "solver", "optimiser")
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
    run = open_run(given["model"], model=given.get("own_model"))
    changes = _changes(given, read_manifest(run.path)["study"]["funding"])
    values = options.parse_settings(given.get("settings"))
    with console.progress() as progress:
        progress("Preparing the budget decision", 0.0)
        planner = run.planner(progress=progress, parameters=values, **changes)
        plan = planner.least_budget(*goals).to_dict() if goals else funding.priced(planner)
        more = _further_answers(planner, given) | funding.described(planner)
    described = Funding(planner.settings, {"optimum": plan, **more})
    _write(described, given.get("out"), given.get("plot"))
    warn(plan["warnings"])
    if given.get("json"):
        console.print_json(plan | more)
    else:
        print_plan(described)


def _changes(given: Mapping[str, Any], study: Mapping[str, Any]) -> Json:
    changes = {name: given[name] for name in _SAME if name in given}
    rate = given.get("objective_discount")
    discount = options.read("--discount", "share", changes.get("discount", str(rate or 0)))
    if rate is not None:
        changes["discount"] = discount
    if rate not in (None, discount):
        raise InputError("Costs and DALYs share one discount rate here. Give --discount alone.")
    if "years" in given:
        changes["years"] = limits.count("--years", given["years"])
    if "since" in given:
        changes["start"] = limits.count("--from", given["since"])
    if changes.keys() & {"years", "start"}:
        changes["what_if"] = {}
    if "draws" in given:
        count = limits.count("--draws", given["draws"], 2)
        own = min(study["draws"], count // 2)
        changes |= {"draws": own, "held_out_draws": count - own}
    if terms := given.get("objective"):
        changes["objective"] = ";".join(terms)
    if {"budget", "yearly_budget"} & given.keys():
        caps = options.yearly_budgets(given.get("yearly_budget"))
        changes |= {"budget": caps.get("", caps or None), "total_budget": given.get("budget")}
        changes |= {"relative": given.get("relative", False), "donor": given.get("donor")}
    elif given.get("relative"):
        raise InputError("--relative goes with --budget or --yearly-budget. Give one.")
    return changes | {"programmes": _programmes(given, study["programmes"])}


def _programmes(given: Mapping[str, Any], known: Iterable[str]) -> dict[str, Json]:
    changed: dict[str, Json] = {name: {} for name in known}

    def of(name: str) -> Json:
        alike = (known for known in changed if known.casefold() == name.casefold())
        name = name if name in changed else next(alike, name)
        if name not in changed:
            raise unknown_name("programme", name, changed)
        return changed[name]

    for name, cost in options.named_texts("--unit-cost", given.get("unit_cost")).items():
        of(name or "art")["unit_cost"] = cost
    for name, text in options.named_texts("--bound", given.get("bound")).items():
        ends = text.split(",")
        if len(ends) != 2:
            raise InputError(
                f"--bound needs the least and most money a year, as in {name or 'testing'}=0,5m, "
                "or shares of today's, as in 80%,150%."
            )
        of(name)["least"] = None if ends[0].strip() == "0" else ends[0]
        of(name)["most"] = None if ends[1].strip() == "inf" else ends[1]
    if "protect" in given:
        for keys in changed.values():
            keys["protected"] = False
        for name in set(given["protect"]) - {"none", "None"}:
            of(name)["protected"] = True
    return changed


def _further_answers(planner: Planner, given: Mapping[str, Any]) -> Json:
    import numpy as np

    from hivjax.study.funding import at_the_margin

    found = at_the_margin(planner) if given.get("marginal") else {}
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


def print_future(funding: Funding, future: Mapping[str, Any]) -> None:
    """Its money and people, who gains and loses, and what follows to 2050."""
    from hivjax.report.funding import group_name
    from hivjax.report.futures import periods
    from hivjax.report.wording import interval, more_or_fewer, number

    as_needed = funding.art.as_needed(future)
    print()
    console.print_table(
        ["In an average year", "Today", "Planned", "Which buys", "In place of"],
        (
            [
                funding.label(name) + (" (as needed)" if name in as_needed else ""),
                *(funding.money(row[key]) for key in ("status_quo_spending", "spending")),
                f"{number(round(row['people']))} {funding.programmes[name]['unit']}",
                number(round(row["status_quo_people"])),
            ]
            for name, row in funding.yearly(future).to_dict("index").items()
        ),
    )
    say(funding.art.patients(future))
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
