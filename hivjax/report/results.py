"""What a report is made from: only what a run folder stores, so it needs no model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax.core import Programme
from hivjax.funding.results import HELD_BACK
from hivjax.inference import Posterior
from hivjax.inference.diagnostics import MISSES_LISTED, badly_missed
from hivjax.json_types import Json
from hivjax.report import wording
from hivjax.report.estimates import Estimates, People
from hivjax.report.funding import Funding
from hivjax.report.futures import Answer
from hivjax.report.misses import MISS, Total, missed_totals, poor_as_a_whole
from hivjax.text import words

UNCONVERGED = (
    "The search for a plan has not converged, so a better one may exist. Do not act on it as it "
    "stands: run the study with another seed, or with fewer periods or constraints."
)
# The warnings of a plan that should change the decision.
DECISIVE = (UNCONVERGED, HELD_BACK)


class Label(NamedTuple):
    """What a model says of one of its outputs."""

    label: str
    unit: str

    @property
    def is_share(self) -> bool:
        return self.unit.startswith("share")

    @property
    def title(self) -> str:
        """The label, with any unit that neither it nor a percent sign makes plain."""
        unit = self.unit.removeprefix("share").removeprefix("people").strip()
        if not unit or unit in self.label:
            return self.label
        return f"{self.label} {unit}" if self.unit != unit else f"{self.label} ({unit})"

    @property
    def style(self) -> Callable[[float], str]:
        if self.is_share:
            return wording.percent
        return wording.people if self.unit.startswith("people") else wording.number


# The outputs that every summary has, as they are labelled in runs that stored no labels.
HEADLINES = {
    "prevalence": Label("Prevalence", "share"),
    "incidence": Label("Incidence", "share a year"),
    "art_coverage": Label("ART coverage", "share"),
    "plhiv": Label("People with HIV", "people"),
    "new_infections": Label("New infections", "people a year"),
    "hiv_deaths": Label("HIV deaths", "people a year"),
}


@dataclass(frozen=True)
class Results:
    """The manifest and each stage. A stage that is not finished is None."""

    manifest: Json
    posterior: Posterior
    projection: Json | None
    allocation: Json | None
    funding: Funding | None = None

    @property
    def study(self) -> Json:
        return self.manifest["study"]

    @property
    def title(self) -> str:
        country = self.study["country"]
        return self.study["title"] or (f"HIV in {country}" if country else self.study["model"])

    @cached_property
    def estimates(self) -> Estimates | None:
        """Those of a model with ages."""
        stored = self.projection and self.projection.get("estimates")
        return Estimates(stored) if stored else None

    @property
    def is_of_country(self) -> bool:
        """Whether the model has ages and a demography, and so gets a country's report."""
        return bool(self.estimates and self.study["demography"])

    @property
    def currency(self) -> str:
        return self.study["plan"]["currency"] if self.study["plan"] else ""

    def money(self, amount: float) -> str:
        return self.currency + wording.number(amount)

    @cached_property
    def labels(self) -> dict[str, Label]:
        stored = self.manifest.get("outputs", {})
        return HEADLINES | {name: Label(**facts) for name, facts in stored.items()}

    def label(self, output: str) -> Label:
        return self.labels.get(output) or Label(words(output), "people")

    def heading(self, name: str) -> str:
        """A group, rule or programme in words: `women.15-24` is "Women aged 15-24"."""
        return words(self.manifest.get("strata", {}).get(name, name))

    def rule_name(self, name: str) -> str:
        return self.heading(name) + ("" if name in ("status_quo", "everyone_alike") else " first")

    def losers(self, plan: Answer) -> str:
        """The groups that a plan leaves worse off."""
        if len(plan["worse_off"]) == len(plan["averted_by_group"]):
            return "every group" if len(plan["worse_off"]) > 1 else "people as a whole"
        return wording.listing(wording.lower(self.heading(group)) for group in plan["worse_off"])

    @property
    def unconstrained(self) -> Json | None:
        """The plan without the limit that no group's deaths may rise, if that limit binds."""
        plan = (self.allocation or {}).get("no_group_worse_off", {}).get("baseline")
        binds = plan and any("deaths" in harms for harms in plan["worse_off"].values())
        return plan if binds else None

    @property
    def projected(self) -> list[str]:
        """The headline outputs and the model's own, but for any that is zero throughout."""
        paths = self.projection["outputs"] if self.projection else {}
        wanted = dict.fromkeys((*HEADLINES, *self.manifest.get("own_outputs", ())))
        return [
            name
            for name in wanted
            if name in paths and np.any([paths[name]["lower"], paths[name]["upper"]])
        ]

    @property
    def projected_by_group(self) -> list[str]:
        stored = self.projection["outputs"] if self.projection else ()
        by_group = {name.partition(".")[0] for name in stored if "." in name}
        return [name for name in self.projected if name in by_group]

    def at(self, output: str, time: float) -> dict[str, float]:
        """The projection's median and interval of one output at one of its times."""
        assert self.projection
        place = np.searchsorted(self.projection["time"], time)
        return {name: path[place] for name, path in self.projection["outputs"][output].items()}

    @cached_property
    def programmes(self) -> list[Programme]:
        """Those that the plan sets."""
        assert self.allocation
        plan = self.allocation["optimum"]
        declared = self.manifest.get("programmes") or _undeclared_programmes(plan)
        return [
            Programme(each["name"], parameter, coverage=each["coverage"])
            for each in declared
            if (parameter := each["parameter"]) in plan["plan"]
        ]

    def controls(self, plan: Answer, status_quo: Answer, statistic: str = "median") -> pd.DataFrame:
        """A row for each period and control of a stored plan, beside the status quo."""
        by_parameter = {programme.parameter: programme for programme in self.programmes}
        shape = len(plan["periods"]), len(plan["controls"])
        ours, theirs = (np.broadcast_to(_rates(outcome), shape) for outcome in (plan, status_quo))
        rows = []
        for row, column in np.ndindex(shape):
            parameter, dot, group = plan["controls"][column].partition(".")
            programme = by_parameter[parameter]
            coverage, before = (
                outcome["final_coverage"].get(f"{programme.coverage}{dot}{group}", {})
                for outcome in (plan, status_quo)
            )
            rows.append(
                {
                    "period": plan["periods"][row],
                    "control": plan["controls"][column],
                    "group": group,
                    "rate": ours[row, column],
                    "status_quo_rate": theirs[row, column],
                    "final_coverage": coverage.get(statistic),
                    "status_quo_final_coverage": before.get(statistic),
                    "programme": programme.name,
                    "spending": spending(plan, f"{programme.name}{dot}{group}"),
                    "status_quo_spending": spending(status_quo, f"{programme.name}{dot}{group}"),
                }
            )
        return pd.DataFrame(rows)

    @property
    def surveys(self) -> pd.DataFrame:
        """The fitted survey rows that have a z."""
        fit = self.posterior.fit
        return fit[(fit["kind"] == "survey") & fit["z"].notna()]

    @property
    def missed_checks(self) -> list[str]:
        """For each indicator, how many unfitted rows lie outside what the model predicts."""
        fit = self.posterior.fit
        checks = fit[(fit["use"] == "check") & (fit["bound"] == "")]
        inside = checks["observed"].between(checks["predicted_lower"], checks["predicted_upper"])
        return [
            f"{(~rows).sum()} of {len(rows)} for {wording.lower(self.label(str(name)).label)}"
            for name, rows in inside.groupby(checks["indicator"])
        ]

    @cached_property
    def poor_fit(self) -> str:
        """The warning of surveys that are missed, if any are."""
        sizes = self.surveys["z"].abs()
        if self.posterior.diagnostics.method == "prior" or not (sizes > MISS).any():
            return ""
        return (
            f"The fit is poor in places: it misses {(sizes > MISS).sum()} of {len(sizes)} survey "
            f"rows by more than {MISS} standard errors, the worst by {sizes.max():.1f}."
        )

    @property
    def misses(self) -> list[str]:
        """Every warning about what the fit misses."""
        return [*self.decisive_misses, *self.smaller_misses]

    @cached_property
    def decisive_misses(self) -> list[str]:
        """Warnings of the misses that could change a decision.

        For a country, `hivjax.report.misses` has the rule. Nothing says which rows another model's
        plan rests on, so there every miss counts.
        """
        if not self.has_country_fit:
            return self._missed_rows
        texts = self._warning_of_totals, poor_as_a_whole(self.posterior.fit)
        return [text for text in texts if text]

    @property
    def smaller_misses(self) -> list[str]:
        """Warnings of a country's single rows, which belong with the fit."""
        return self._missed_rows if self.has_country_fit else []

    @property
    def has_country_fit(self) -> bool:
        return self.is_of_country and self.posterior.diagnostics.method != "prior"

    @cached_property
    def _missed_rows(self) -> list[str]:
        """Warnings of fitted rows that are badly missed, and of surveys that are missed at all."""
        if self.posterior.diagnostics.method == "prior":
            return []
        return [text for text in (badly_missed(self.posterior.fit), self.poor_fit) if text]

    @cached_property
    def totals_missed(self) -> list[str]:
        """Each of a country's recent totals that is missed, in words, the worst first."""
        return [self._total_in_words(total) for total in missed_totals(self.posterior.fit)]

    @property
    def _warning_of_totals(self) -> str:
        if not self.totals_missed:
            return ""
        named = self.totals_missed[:MISSES_LISTED]
        if others := self.totals_missed[MISSES_LISTED:]:
            named.append(f"and {len(others)} more")
        return (
            f"The fit misses recent figures that a plan rests on: {'; '.join(named)}. "
            "Check them before deciding anything."
        )

    def _total_in_words(self, total: Total) -> str:
        row = next(total.rows.itertuples())
        label = self.label(str(row.indicator))
        group = str(row.stratum).split("=")[-1] or "all"
        # A key population's name implies its sex.
        sex = "all" if str(row.stratum).startswith("subpopulation=") else total.sex
        who = People(sex, total.age_group, str(row.residence), group).in_words
        if total.is_share and len(total.rows) > 1:
            who += f", averaged over {len(total.rows)} groups"
        return (
            f"{wording.lower(label.label)} ({who}, {wording.when(row)}) is "
            f"{label.style(total.observed)} in the data and {label.style(total.modelled)} in the "
            "model"
        )

    @cached_property
    def alerts(self) -> list[str]:
        """What a reader must know before any result: of the plan, then of the fit."""
        first = [text for text in self.plan_warnings if text in DECISIVE]
        texts = dict.fromkeys((*first, *self.posterior.warnings, *self.decisive_misses))
        return [text for text in texts if text not in self.smaller_misses]

    @property
    def cautions(self) -> list[str]:
        """Every warning that is not an alert."""
        return [*self.smaller_misses, *self.opening_cautions]

    @property
    def opening_cautions(self) -> list[str]:
        """What needs care in the data, the demography and the plan's further questions."""
        texts = [text for text in self.manifest["warnings"] if text not in self.alerts]
        return [*texts, *(text for text in self.plan_warnings if text not in DECISIVE)]

    @cached_property
    def plan_warnings(self) -> list[str]:
        """Of unconverged searches, and of requests not met. They do not bear on the fit."""
        answers = self.funding.answers if self.funding else self.allocation or {}
        unsettled = [name for name, answer in answers.items() if _unconverged(answer)]
        unmet = self.funding.unmet() if self.funding else []
        if "optimum" in unsettled:
            return [UNCONVERGED, *unmet]
        found = []
        if unsettled:
            questions = wording.listing([name.replace("_", " ") for name in unsettled])
            found.append(
                f"Some searches have not converged, and the report marks them: see {questions}."
            )
        if self.funding and HELD_BACK in self.funding.plan["warnings"]:
            found.append(HELD_BACK)
        return found + unmet

    def searches(self) -> Iterator[tuple[str, Answer]]:
        """How the search for each plan of rates ended, under the name of its question."""

        def within(answer: object, name: str) -> Iterator[tuple[str, Answer]]:
            if isinstance(answer, dict) and "evidence" in answer:
                detail = answer.get("name") or (
                    answer.get("budget") and self.money(answer["budget"])
                )
                yield words(name) + (f": {detail}" if detail else ""), answer["evidence"]
            elif isinstance(answer, dict | list):
                for part in answer.values() if isinstance(answer, dict) else answer:
                    yield from within(part, name)

        for name, answer in (self.allocation or {}).items():
            yield from within(answer, name) if name != "rules" else ()


def spending(plan: Answer, account: str) -> float | None:
    """A plan's mean spending on a programme, or on the part of it that `account` names."""
    parts = [
        sum_ for name, sum_ in plan["spending"].items() if f"{name}.".startswith(f"{account}.")
    ]
    return sum(parts) if parts else None


def _unconverged(answer: object) -> bool:
    """Whether an answer holds, at any depth, a plan whose search has not converged."""
    if not isinstance(answer, dict | list):
        return False
    if isinstance(answer, list):
        return any(map(_unconverged, answer))
    return answer.get("converged") is False or any(map(_unconverged, answer.values()))


def _rates(plan: Answer) -> np.ndarray:
    """By period and control."""
    count = len(plan["periods"])
    return np.hstack([np.reshape(values, (count, -1)) for values in plan["plan"].values()])


def _undeclared_programmes(plan: Answer) -> list[Json]:
    """For a run that did not store its programmes: a plan lists them in one order throughout."""
    names = dict.fromkeys(account.partition(".")[0] for account in plan["spending"])
    coverages = [name for name in plan["final_coverage"] if "." not in name]
    alone = coverages[0] if len(names) == len(coverages) == 1 else None
    return [
        {"name": name, "parameter": parameter, "coverage": alone or f"{name}_coverage"}
        for name, parameter in zip(names, plan["plan"], strict=True)
    ]
