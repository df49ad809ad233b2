"""Our yearly estimates beside another model's, such as UNAIDS's, and where they differ."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hivjax.data.parsing.ages import age_group, age_range
from hivjax.json_types import Json
from hivjax.report import wording
from hivjax.report.estimates import People
from hivjax.report.results import Label, Results

# Two figures differ if they are further apart than this share of the other model's.
DIFFERENT = 0.1
# Prevalence is published to a tenth of a point, so a smaller gap may be rounding.
_ROUNDING = {"prevalence": 0.0005}
# The remark on a row of a year that had not ended when its publisher worked it out.
PROJECTED = "; projected"
BASE_YEAR = 2010  # Global targets count from it.
_ORDER = ("plhiv", "new_infections", "hiv_deaths", "prevalence", "incidence")


@dataclass(frozen=True)
class Pair:
    """One year of a series: the other model's row, and our median and interval."""

    year: int
    row: Json
    ours: dict[str, float]

    @property
    def theirs(self) -> dict[str, float]:
        value = self.row["value"]
        ends = {
            end: value if self.row[end] is None else self.row[end] for end in ("lower", "upper")
        }
        return {"median": value, **ends}

    @property
    def is_fitted(self) -> bool:
        return self.row["use"] == "fit"

    @property
    def gap(self) -> float:
        """Ours less theirs, as a share of theirs."""
        return self.ours["median"] / self.row["value"] - 1

    @property
    def side(self) -> str:
        """Whether ours is "higher" or "lower", or "" if the two agree."""
        rounding = _ROUNDING.get(self.row["indicator"], 0) / self.row["value"]
        if abs(self.gap) <= max(DIFFERENT, rounding):
            return ""
        return "higher" if self.gap > 0 else "lower"

    @property
    def overlaps(self) -> bool:
        theirs = self.theirs
        return self.ours["lower"] <= theirs["upper"] and theirs["lower"] <= self.ours["upper"]

    @property
    def gap_in_words(self) -> str:
        if self.gap >= 1:
            return f"{wording.number(1 + self.gap, 2)} times as high"
        size = f"{abs(self.gap):.0%}"
        return "the same" if size == "0%" else f"{size} {'higher' if self.gap > 0 else 'lower'}"


@dataclass(frozen=True)
class Series:
    """The years of one indicator, for the same people and from one source."""

    indicator: str
    label: Label
    people: People
    source: str
    pairs: list[Pair]

    @property
    def title(self) -> str:
        if self.people == People("female") and "women" in self.label.label:
            return self.label.label
        return f"{self.label.label}, {self.people.in_words}"

    @property
    def latest(self) -> Pair:
        """The last year that rests on data, and not on targets, if there is one."""
        past = [pair for pair in self.pairs if not pair.row["source"].endswith(PROJECTED)]
        return (past or self.pairs)[-1]

    @property
    def shown(self) -> list[Pair]:
        """The years of the table."""
        latest = self.latest
        return [pair for pair in self.pairs if pair.year == BASE_YEAR < latest.year] + [latest]

    @property
    def differences(self) -> str:
        """The years in which the two differ and how, or "" if there are none."""
        clauses = []
        for side, run in itertools.groupby(self.pairs, lambda pair: pair.side):
            pairs = list(run)
            if side:
                worst = max(pairs, key=lambda pair: abs(pair.gap))
                size = f"up to {worst.gap_in_words}" if pairs[1:] else worst.gap_in_words
                span = f"from {pairs[0].year} to" if pairs[1:] else "in"
                clauses.append(f"{size} {span} {pairs[-1].year}")
        if not clauses:
            return ""
        differing = [pair for pair in self.pairs if pair.side]
        apart = [pair.year for pair in differing if not pair.overlaps]
        verdict = (
            f"The 95% intervals do not meet in {wording.years(apart)}."
            if any(pair.row["lower"] is not None for pair in differing)
            else f"Their figure is outside our 95% interval in {wording.years(apart)}."
        )
        doubt = verdict if apart else "That is within the uncertainty of the estimates."
        return f"Ours is {wording.listing(clauses)}. {doubt}"


def compared(results: Results) -> list[Series]:
    """Each series of the general population that both models give, the broadest first."""
    assert results.projection and results.estimates
    found: dict[tuple[str, People, str], list[Pair]] = defaultdict(list)
    for row in sorted(results.projection["published"], key=lambda row: row["year"]):
        people = People(row["sex"], age_group(row["age_group"] or "all"), row["residence"])
        ours = results.estimates.at(row["indicator"], people, row["year"])
        if ours and row["value"] > 0 and not (row["bound"] or row.get("stratum")):
            source = row["source"].partition(";")[0]  # What follows is a remark on the row.
            found[row["indicator"], people, source].append(Pair(int(row["year"]), row, ours))
    series = [Series(key[0], results.label(key[0]), *key[1:], found[key]) for key in found]
    return sorted(series, key=_place)


def publisher(series: Sequence[Series]) -> str:
    """Whose the other estimates are."""
    named = (x for x in ("UNAIDS", "Spectrum") if all(x in each.source for each in series))
    return next(named, "the other model")


def in_brief(series: Sequence[Series]) -> str:
    """The latest year of the broadest series of people with HIV, infections and deaths."""
    main = [next((s for s in series if s.indicator == name), None) for name in _ORDER[:3]]
    latest = [(each, each.latest) for each in main if each]
    if not latest:
        return ""
    one_year = len({pair.year for _, pair in latest}) == 1
    clauses = [
        f"{pair.gap_in_words} for {wording.lower(each.label.label)}"
        + ("" if each.people == People() else f" ({each.people.in_words})")
        + ("" if one_year else f" in {pair.year}")
        for each, pair in latest
    ]
    when = f" for {latest[0][1].year}" if one_year else ""
    text = f"Beside {publisher(series)}'s figures{when}, ours are {wording.listing(clauses)}."
    if any(pair.is_fitted for each, _ in latest for pair in each.pairs):
        text += " Some of those series were fitted, so this is not an independent check."
    return text


def _place(series: Series) -> tuple[Any, ...]:
    youngest, oldest = age_range(series.people.age_group)
    order = _ORDER.index(series.indicator) if series.indicator in _ORDER else len(_ORDER)
    return (
        series.people.area != "all",
        series.people.sex != "all",
        youngest - min(oldest, 99),
        order,
    )
