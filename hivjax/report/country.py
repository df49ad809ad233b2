"""What a country's report says: its surveys by name, its headline figures, and what was fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from hivjax.data.parsing.ages import age_group, age_range
from hivjax.report import comparison, wording
from hivjax.report.comparison import BASE_YEAR
from hivjax.report.estimates import Estimates, People
from hivjax.report.misses import MISS, missed_rows
from hivjax.report.results import Results
from hivjax.report.wording import when

# The three 95s, each a share of the one before, and the last two as shares of all with HIV.
CASCADE = ("aware", "art_among_aware", "suppression_on_art")
OF_ALL = ("art_coverage", "viral_suppression")
EVERYBODY = People()
ADULTS = People(age_group="15-49")
MAIN_GROUPS = (People("female", "15+"), People("male", "15+"), People(age_group="0-14"))
# A group with less than this share of the population is shown apart, as sex workers are.
MINORITY = 0.25
_KINDS = {
    "survey": "Surveys",
    "programme": "Programme figures",
    "antenatal": "Antenatal clinics",
    "count": "Counts",
    "estimate": "Other models' estimates",
}


class Survey(NamedTuple):
    name: str
    rows: pd.DataFrame

    @property
    def prevalence(self) -> pd.DataFrame:
        """In the general population."""
        rows = self.rows
        return rows[(rows["indicator"] == "prevalence") & (rows["stratum"] == "")]


@dataclass(frozen=True)
class Country:
    """The results of a model with ages and a demography, arranged for the country's own experts."""

    results: Results

    @property
    def estimates(self) -> Estimates:
        assert self.results.estimates
        return self.results.estimates

    @property
    def year(self) -> int:
        """That of the headline figures."""
        assert self.results.projection
        return self.results.projection["now"]

    def text(self, indicator: str, people: People = EVERYBODY, year: int | None = None) -> str:
        """A median and its interval, or "" if the model does not give it."""
        found = self.estimates.at(indicator, people, year or self.year)
        return wording.interval(found, self.results.label(indicator).style) if found else ""

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The fit's table, with each row's `when` as a reader would say it."""
        fit = self.results.posterior.fit
        ages = [age_group(ages or "all") for ages in fit["age_group"]]
        return fit.assign(age_group=ages, when=list(map(when, fit.itertuples())))

    @cached_property
    def surveys(self) -> list[Survey]:
        rows = self.rows[self.rows["measured_by"] == "survey"].sort_values("year", kind="stable")
        return [Survey(str(key[1]), own) for key, own in rows.groupby(["year", "when"], sort=False)]

    @cached_property
    def compared(self) -> list[comparison.Series]:
        return comparison.compared(self.results)

    @property
    def publisher(self) -> str:
        return comparison.publisher(self.compared)

    @property
    def beside_publisher(self) -> str:
        return comparison.in_brief(self.compared)

    @property
    def misses_by_chance(self) -> float:
        """How many survey rows a true model would miss."""
        return len(self.results.surveys) * math.erfc(MISS / math.sqrt(2))

    @property
    def missed(self) -> pd.DataFrame:
        """Every fitted row that is missed, the worst first."""
        return missed_rows(self.rows)

    @property
    def main_groups(self) -> list[People]:
        return [people for people in MAIN_GROUPS if self.estimates.path("plhiv", people)]

    @property
    def young(self) -> list[People]:
        both = (People(sex, "15-24") for sex in ("female", "male"))
        return [people for people in both if self.estimates.path("plhiv", people)]

    @property
    def minorities(self) -> list[People]:
        groups = dict.fromkeys(who for _, who in self.estimates.series if who.group != "all")
        return [people for people in groups if self.share("population", people) < MINORITY]

    @property
    def age_bands(self) -> list[str]:
        """The model's own: the age groups that hold no other."""
        spans = {who.age_group: age_range(who.age_group) for _, who in self.estimates.series}
        return [
            band
            for band, (low, high) in sorted(spans.items(), key=lambda item: item[1])
            if not any(low <= a <= b <= high and (a, b) != (low, high) for a, b in spans.values())
        ]

    @property
    def areas(self) -> list[People]:
        areas = dict.fromkeys(who.area for _, who in self.estimates.series if who.area != "all")
        return [People(area=area) for area in areas]

    def share(self, indicator: str, people: People) -> float:
        """Some people's median as a share of everybody's."""
        part, whole = (self.estimates.at(indicator, who, self.year) for who in (people, EVERYBODY))
        return part["median"] / whole["median"] if part and whole and whole["median"] else 0.0

    def having(self, *indicators: str) -> list[str]:
        """Those that the model gives, and that are not always zero."""
        paths = {name: self.estimates.path(name, EVERYBODY) for name in indicators}
        return [name for name, path in paths.items() if path and any(path["upper"])]

    def observed(self, *indicators: str) -> pd.DataFrame:
        """The whole country's rows of these indicators that are not another model's."""
        rows = self.rows
        general = (rows["stratum"] == "") & (rows["residence"] == "all")
        return rows[
            general & rows["indicator"].isin(indicators) & (rows["measured_by"] != "estimate")
        ]

    def uses(self) -> Iterator[tuple[str, str]]:
        """For each kind of row: how many were fitted, of what and in which years."""
        for kind, rows in self.rows.groupby("measured_by", sort=False):
            fitted = rows[rows["use"] == "fit"]
            measures = [
                wording.lower(self.results.label(str(name)).label)
                + (f" of {People(group=str(stratum).split('=')[-1]).in_words}" if stratum else "")
                + f" ({wording.years(own['year'])})"
                for (name, stratum), own in fitted.groupby(["indicator", "stratum"], sort=False)
            ]
            text = f"{len(fitted)} of {len(rows)} rows"
            yield _KINDS[str(kind)], f"{text}: {'; '.join(measures)}." if measures else f"{text}."

    def findings(self) -> list[str]:
        """The opening paragraphs."""
        texts = [self._epidemic(), self._treatment()]
        if self.results.posterior.diagnostics.method != "prior":
            texts += [self._basis(), self.beside_publisher]
        return [text for text in texts if text]

    def _epidemic(self) -> str:
        country = self.results.study["country"]
        adults = self.text("prevalence", ADULTS)
        text = (
            f"In {self.year}, the model puts the number of people with HIV"
            f"{f' in {country}' if country else ''} at {self.text('plhiv')}"
            f"{f', and prevalence at ages 15-49 at {adults}' if adults else ''}. That year it has "
            f"{self.text('new_infections')} new infections and {self.text('hiv_deaths')} HIV "
            "deaths."
        )
        changes = []
        for name, noun in (("new_infections", "infections"), ("hiv_deaths", "deaths")):
            then, now = (self.estimates.at(name, EVERYBODY, y) for y in (BASE_YEAR, self.year))
            if then and now and then["median"] and self.year > BASE_YEAR:
                change = now["median"] / then["median"] - 1
                changes.append(
                    f"{noun} have {'risen' if change > 0 else 'fallen'} {abs(change):.0%}"
                )
        return f"{text} Since {BASE_YEAR}, {wording.listing(changes)}." if changes else text

    def _treatment(self) -> str:
        if not self.having("on_art"):
            return ""
        text = f"At mid-year {self.text('on_art')} are on ART"
        if len(self.having(*CASCADE)) < len(CASCADE):
            return f"{text}, which is {self.text('art_coverage')} of people with HIV."
        aware, treated, suppressed = map(self.text, CASCADE)
        text += (
            f". Against the targets of 95-95-95: {aware} of people with HIV know their status, "
            f"{treated} of those are on ART, and {suppressed} of those are virally suppressed."
        )
        measures = {
            "awareness": ("aware", "art_among_aware"),
            "viral suppression": ("viral_suppression", "suppression_on_art"),
        }
        fitted = set(self.rows[self.rows["use"] == "fit"]["indicator"])
        if unseen := [noun for noun, names in measures.items() if not fitted & {*names}]:
            text += f" No figure for {' or '.join(unseen)} was fitted, so these lean on the priors."
        return text + self._reported()

    def _reported(self) -> str:
        """The latest count of everybody on ART, if it lies outside the model's interval."""
        rows = self.observed("on_art").query("sex == 'all' and age_group == 'all'")
        for row in rows.nlargest(1, "year").itertuples():
            if not row.lower <= row.observed <= row.upper:
                side = "above" if row.observed > row.upper else "below"
                return (
                    f" The number reported on ART ({row.when}) is {wording.number(row.observed)}, "
                    f"{side} the model's interval for that date."
                )
        return ""

    def _basis(self) -> str:
        fitted = [s for s in self.surveys if (s.prevalence["use"] == "fit").any()]
        if not fitted:
            return "No survey of prevalence was fitted, so these figures have little to rest on."
        name = fitted[-1].name
        since = self.year - int(fitted[-1].rows["year"].max())
        text = f"{len(fitted)} surveys, the latest {name}" if fitted[1:] else f"one survey, {name}"
        later = (
            f" No survey of prevalence covers the {since} years since, so the recent trend is less "
            "sure than the level."
        )
        return f"The fit rests on {text}.{later * (since > 1)}"


def describe(row: Any) -> str:
    return f"{wording.lower(row.title)} ({when(row)})"
