"""Scenarios that others have published, asked of our fits. docs/evidence.md has their figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from calibration.funding.common import OUT, planner
from hivjax.funding import Future, Planner
from hivjax.models import Cascade

COUNTRIES = ("Uganda", "Malawi", "South Africa")
_CONDOMS = ("condoms", "sex_work_condoms")
_PREP = ("oral_prep", "oral_prep_young_women")
_ROUTINE_TESTS = ("testing", "index_testing", "self_testing")


def main() -> None:
    rows = [
        {"scenario": scenario, "quantity": quantity, "country": country, "value": value}
        for country in COUNTRIES
        for scenario, quantity, value in _scenarios(planner(country))
    ]
    table = pd.DataFrame(rows).pivot_table("value", ["scenario", "quantity"], "country", sort=False)
    OUT.table("published", table.round(3).reset_index())


def _ratio(future: Future, harm: str, group: str | None = None) -> float:
    """To today's services, as the median over draws."""
    key = f"{harm}.{Cascade.reported_groups[group]}" if group else harm
    ours, today = (each.outcomes[key].sum(axis=1) for each in (future, future.status_quo))
    return float(np.median(ours / today))


def _delay(whole: Planner, *names: str) -> float:
    """How much later incidence at 15-49 falls to 1 in 1,000, if some programmes are halved.

    It is the median path's, over 50 years. NaN means that it does not fall so far in that time.
    """
    long = whole.replace(years=50, draws=1, held_out_draws=40)
    today = np.column_stack([*long.status_quo.spending.values()])
    halved = today * np.where(np.isin([*long.status_quo.spending], names), 0.5, 1)
    dates = []
    for spending in (today, halved):
        found = long.outcomes(spending, as_needed=True, outputs="incidence.15-49")
        is_below = np.median(found["incidence.15-49"], axis=0) <= 1e-3
        dates.append(is_below.argmax() if is_below.any() else np.nan)
    return dates[1] - dates[0]


def _scenarios(whole: Planner) -> Iterator[tuple[str, str, float]]:
    def paused(share: float, months: int, *names: str) -> list[dict[str, Any]]:
        return [{"programme": name, "relative": share, "months": months} for name in names]

    year = whole.replace(years=1)
    six = whole.replace(years=6)
    off = year.what_if(*paused(0.5, 6, "art", "child_art"))
    yield "half off ART for six months", "deaths in a year", _ratio(off, "deaths")
    off = year.what_if(*paused(0.5, 6, "art", "child_art", "pmtct"))
    yield "the same, with mothers' care", "children infected", _ratio(off, "infections", "children")
    off = year.what_if(*paused(0.5, 6, *_CONDOMS))
    yield "half of condoms for six months", "infections in a year", _ratio(off, "infections")
    off = year.what_if(*paused(0, 6, "circumcision"))
    yield "no circumcision for six months", "infections in a year", _ratio(off, "infections")
    for name, future in {
        "PEPFAR ends, six years": six.replace(donor="pepfar", budget=0).pro_rata(),
        "PEPFAR pauses for 90 days, six years": six.what_if(
            {"programme": "all", "relative": 1 - six.settings["donors"]["pepfar"], "months": 3}
        ),
    }.items():
        for harm in ("infections", "deaths"):
            yield name, f"{harm}, ratio", _ratio(future, harm)
            yield name, f"{harm}, added", -round(future.averted[harm].median, -2)
    best = whole.replace(objective="infections").solve()
    yield "today's money, for fewest infections", "infections", _ratio(best, "infections")
    wider = whole.what_if(*({"programme": name, "coverage": 0.25} for name in _PREP))
    yield "oral PrEP for 25% of priority groups", "infections", _ratio(wider, "infections")
    new = whole.what_if({"programme": "lenacapavir", "coverage": 0.4})
    yield "lenacapavir for 40% of sex workers", "infections", _ratio(new, "infections")
    yield "half of general testing", "years until 1 in 1,000", _delay(whole, "testing")
    yield "half of all routine testing", "years until 1 in 1,000", _delay(whole, *_ROUTINE_TESTS)
    margin = whole.marginal().set_index("programme")
    yield "more circumcision", "US$ a DALY", round(margin.cost_per_daly["circumcision"])
