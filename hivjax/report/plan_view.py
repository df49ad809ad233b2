"""A run's plan as the report sees it, whether it is of rates or of money."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import pandas as pd

from hivjax.json_types import Json
from hivjax.report.brief import Brief, money_brief, rates_brief
from hivjax.report.funding import Funding
from hivjax.report.futures import Answer
from hivjax.report.rates import rates_findings
from hivjax.report.results import Results

_OF_ANY_PLAN = (
    "plan",
    "controls",
    "periods",
    "objective",
    "cost",
    "budget",
    "averted",
    "averted_by_group",
    "worse_off",
    "probability_beats_status_quo",
    "evidence",
)
_OF_MONEY = ("programme_years", "averted_to_2050", "over_protected_pro_rata", "cost_of_cut")
_OF_A_COMPARATOR = ("cost", "averted", "averted_by_group", "averted_to_2050")


class PlanView(Protocol):
    """The page, summary.json and allocation.csv ask nothing else of a plan."""

    def brief(self) -> Brief:
        """The report's first screen."""

    def findings(self) -> list[str]:
        """Short paragraphs on the plan, who loses by it, and its rivals."""

    def assumptions(self) -> list[str]:
        """What it rests on, in sentences."""

    def table(self) -> pd.DataFrame:
        """A row for each period and each thing that it sets."""

    def summary(self) -> Json:
        """Its keys in summary.json. What an earlier version did not store is None."""


def view_of_plan(results: Results) -> PlanView | None:
    """None for a run without a plan."""
    if results.funding:
        return _OfMoney(results.funding)
    return _OfRates(results, results.allocation) if results.allocation else None


class _OfRates(NamedTuple):
    results: Results
    answers: Answer

    def brief(self) -> Brief:
        return rates_brief(self.results, self.answers["optimum"])

    def findings(self) -> list[str]:
        return rates_findings(self.results, self.answers)

    def assumptions(self) -> list[str]:
        return self.answers["optimum"]["assumptions"]

    def table(self) -> pd.DataFrame:
        plan = self.answers["optimum"]
        return self.results.controls(plan, plan["status_quo"], statistic="mean")

    def summary(self) -> Json:
        return {"allocation": _picked(self.answers["optimum"], _OF_ANY_PLAN)}


class _OfMoney(NamedTuple):
    funding: Funding

    def brief(self) -> Brief:
        return money_brief(self.funding)

    def findings(self) -> list[str]:
        return self.funding.findings()

    def assumptions(self) -> list[str]:
        return self.funding.answers["assumptions"]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.funding.plan["programme_years"])

    def summary(self) -> Json:
        return {
            "allocation": _main_parts(self.funding.plan),
            "cuts": [{"cut": cut["cut"], **_main_parts(cut)} for cut in self.funding.cuts],
        }


def _main_parts(plan: Answer) -> Json:
    parts = _picked(plan, (*_OF_ANY_PLAN, *_OF_MONEY))
    for name in ("protected_pro_rata", "pro_rata"):
        future = plan.get(name)
        parts[name] = future and _picked(future, _OF_A_COMPARATOR)
    return parts


def _picked(answer: Mapping[str, object], keys: tuple[str, ...]) -> Json:
    return {key: answer.get(key) for key in keys}
