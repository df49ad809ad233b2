"""What differs between two runs: their inputs, their money, their outcomes, and why."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping

import pandas as pd

from hivjax.core import Progress, no_progress
from hivjax.errors import InputError
from hivjax.funding.revision import revised
from hivjax.funding.settings import Settings
from hivjax.json_types import Json
from hivjax.study.run import Run, open_run, planner_with
from hivjax.study.workbook.layout import flattened

HARMS = ("infections", "deaths")
FIT = "the fit to the data"
# The keys of `[funding]` in each cause, in the order in which they are put in place.
_CAUSES = {
    "the years and the currency": ("start", "years", "currency", "exchange_rate", "price_year"),
    "the programmes": ("programmes", "patients", "patients_year", "inflation", "reported_total"),
    "past changes": ("past_changes",),
    "the budget and its payers": (
        *("budget", "total_budget", "relative", "payers", "donor", "donors", "reported_year"),
    ),
    "the limits": ("locked", "max_change", "no_group_worse_off", "steady"),
    "the objective": ("objective", "discount", "cost_per_daly"),
    "the draws": ("draws", "held_out_draws", "seed", "solver"),
}
_NOT_OF_THE_PLAN: Json = {"what_if": {}, "cuts": [], "targets": [], "request_payer": None}
_ROW = ["indicator", "year", "sex", "age_group", "residence", "stratum", "site", "source", "use"]


def compare_runs(
    first: Run | str | os.PathLike[str],
    second: Run | str | os.PathLike[str],
    *,
    explain: bool = True,
    progress: Progress = no_progress,
) -> Json:
    """What changed from one run to another, as JSON.

    It has the `inputs` and the rows of `data` that differ, whether the `fit` does, and the `money`
    and `outcomes` of both. For two plans of money, `causes` shares the change in the plan's
    infections and deaths among the kinds of input that differ. They are put in place one after
    another, so the shares add up, and depend a little on that order.

    Args:
        first: A run, or its folder.
        second: Another.
        explain: Find the causes. Where there are several, that takes a plan for each.
        progress: Called with the current task and the share of it that is done.
    """
    before, after = (run if isinstance(run, Run) else open_run(run) for run in (first, second))
    is_refitted = not before.posterior.fit["median"].equals(after.posterior.fit["median"])
    found = {
        "runs": [str(run.path) for run in (before, after)],
        "currencies": [_currency(run) for run in (before, after)],
        "inputs": _inputs(before, after),
        "data": list(_rows(before.posterior.fit, after.posterior.fit)),
        "fit": is_refitted,
        "money": _paired(_money(before), _money(after)),
        "outcomes": _paired(_outcomes(before), _outcomes(after)),
        "causes": [],
    }
    if explain and before.results.funding and after.results.funding:
        found["causes"] = _causes(before, after, is_refitted, progress)
    return found


def _with_defaults(study: Json) -> Json:
    """So that a key which an earlier version lacked is no difference, nor a budget's form."""
    if not study.get("funding"):
        return study | {"funding": {}}
    funding = Settings.of(study["funding"]).model_dump()
    for payer in funding["payers"].values():
        if not isinstance(payer["budget"], dict):
            payer["budget"] = {str(funding["start"]): payer["budget"]}
    return study | {"funding": funding}


def _paired(first: Mapping[str, object], second: Mapping[str, object]) -> list[Json]:
    return [
        {"name": name, "first": first.get(name), "second": second.get(name)}
        for name in dict.fromkeys([*first, *second])
    ]


def _inputs(before: Run, after: Run) -> list[Json]:
    """The keys that differ, other than by being empty in two ways."""
    first, second = (dict(flattened(_with_defaults(run.results.study))) for run in (before, after))
    nothing: tuple[object, ...] = (None, "", [], {})
    changed = (row for row in _paired(first, second) if row["first"] != row["second"])
    return [row for row in changed if row["first"] not in nothing or row["second"] not in nothing]


def _rows(first: pd.DataFrame, second: pd.DataFrame) -> Iterator[Json]:
    """By source, how many rows of data were added and removed. One that was edited is both."""
    tables = []
    for fit in (first, second):
        rows = fit.reindex(columns=[*_ROW, "observed"]).astype(object).fillna("").astype(str)
        tables.append(rows.value_counts())
    more = tables[1].sub(tables[0], fill_value=0)
    for source, counts in more[more != 0].groupby("source", sort=False):
        added = int(counts.clip(lower=0).sum())
        yield {"source": source, "added": added, "removed": added - int(counts.sum())}


def _currency(run: Run) -> str:
    results = run.results
    return results.funding.settings["currency"] if results.funding else results.currency


def _money(run: Run) -> dict[str, float]:
    """A plan of money's, by programme and payer in an average year. Else only a total."""
    if funding := run.results.funding:
        money = funding.yearly(funding.plan)["spending"]
        found = {**money.to_dict(), "all": float(money.sum())}
        for row in funding.plan.get("payer_years", ()):
            name = f"paid by {row['payer']}"
            found[name] = found.get(name, 0) + row["spending"] / len(funding.plan["years"])
        return found
    return {"all": run.allocation["optimum"]["cost"]} if run.allocation else {}


def _outcomes(run: Run) -> dict[str, float]:
    """Means over each plan's own years."""
    if not run.allocation:
        return {}
    plan = run.allocation["optimum"]
    found = {}
    for harm in HARMS:
        if run.results.funding:
            found[f"{harm} with today's spending"] = plan["status_quo"]["totals"][harm]["mean"]
            found[f"{harm} with the plan"] = plan["totals"][harm]["mean"]
        found[f"{harm} averted"] = plan["averted"][harm]["mean"]
    return found


def _causes(before: Run, after: Run, is_refitted: bool, progress: Progress) -> list[Json]:
    """From the first plan to the second. Causes that give no plan alone are taken with the next."""
    settings, wanted = (_settings(run) for run in (before, after))
    steps = {FIT: ()} if is_refitted else dict[str, tuple[str, ...]]()
    steps |= {
        name: keys for name, keys in _CAUSES.items() if any(settings[x] != wanted[x] for x in keys)
    }
    if settings["currency"] != wanted["currency"] and len(steps) > 1 + is_refitted:
        settings = _in_currency_of(before, wanted) or settings

    last, final = (
        _totals(run.results.funding.plan) for run in (before, after) if run.results.funding
    )
    rows = []
    pending = []
    for place, (name, keys) in enumerate(steps.items()):
        progress("Planning with one change at a time", place / len(steps))
        settings |= {key: wanted[key] for key in keys}
        pending.append(name)
        try:
            totals = final if place == len(steps) - 1 else _planned(after, settings)
        except InputError:
            continue
        rows.append({"cause": " and ".join(pending), **{x: totals[x] - last[x] for x in totals}})
        last = totals
        pending = []
    return rows


def _settings(run: Run) -> Json:
    study = run.results.study
    return _with_defaults(study)["funding"] | {"seed": study["seed"], "solver": study["solver"]}


def _in_currency_of(run: Run, other: Json) -> Json | None:
    """A run's settings converted to another's currency, if both have a rate."""
    keys = {key: other[key] for key in ("currency", "exchange_rate")}
    try:
        converted = revised(Settings.of(run.results.study["funding"]), keys)
    except InputError:
        return None
    return _settings(run) | converted.model_dump()


def _totals(plan: Mapping[str, Json]) -> dict[str, float]:
    return {harm: plan["totals"][harm]["mean"] for harm in HARMS}


def _planned(run: Run, settings: Json) -> dict[str, float]:
    """The best plan's mean totals, with a run's fit and wholly other settings."""
    outcomes = planner_with(run, settings | _NOT_OF_THE_PLAN).solve().outcomes
    return {harm: float(outcomes[harm].sum(axis=1).mean()) for harm in HARMS}
