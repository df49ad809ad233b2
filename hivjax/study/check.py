"""What a study would fit, and what in it disagrees, without solving or compiling anything."""

import datetime
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hivjax.data import Demography, Observation
from hivjax.data.observation import COUNTS, PROPORTIONS
from hivjax.data.parsing.ages import age_group, age_range
from hivjax.data.parsing.country_names import probably_meant
from hivjax.errors import InputError
from hivjax.inference.likelihood import FITTED_ERROR, error_models
from hivjax.inference.observation import describe
from hivjax.json_types import Json
from hivjax.report.wording import number, percent, years
from hivjax.study.inputs import Study, opened, timeline_of

# No country's prevalence at any age, or incidence, has been seen above these.
HIGHEST = {"prevalence": 0.65, "incidence": 0.08}
# Figures of the same thing that differ by this factor are likely in different units.
OTHER_UNIT = 8
# Publishers round counts to two figures, so parts may exceed their total by this share.
ROUNDED = 0.1
LONGEST_GAP = {"on_art": 4, "prevalence": 8}
_LISTED = 3


@dataclass(frozen=True, repr=False)
class Check:
    """What `check_study` found.

    Attributes:
        fitted: For each kind and indicator: how many rows are fitted or only shown, and when.
        flags: Each thing that disagrees or is missing, as its `kind` and its `text`.
        rows: The observations, after the study's rules.
    """

    title: str
    fitted: list[Json]
    flags: list[dict[str, str]]
    rows: list[Observation]

    def to_dict(self) -> Json:
        """As JSON."""
        return {"title": self.title, "fitted": self.fitted, "flags": self.flags}

    def __repr__(self) -> str:
        lines = [
            f"  {row['kind']}, {row['indicator']}: {row['fit']} fitted ({row['years']}), "
            f"{row['check']} only shown".replace(" ()", "")
            for row in self.fitted
        ]
        flags = [f"Flag: {flag['text']}" for flag in self.flags] or ["Nothing disagrees."]
        return "\n".join([self.title, *lines, *flags])


def check_study(study: str | os.PathLike[str] | Study) -> Check:
    """Show what a study would fit, and flag what disagrees. It takes seconds.

    Args:
        study: A TOML file, a workbook, a Spectrum file, a bundled study's name, or a `Study`.
    """
    return checked(study if isinstance(study, Study) else opened(study, {}))


def checked(study: Study) -> Check:
    rows = study.rows
    settings = study.settings
    by_kind = defaultdict(list)
    for row in rows:
        by_kind[row.kind, row.indicator].append(row)
    fitted = [
        {
            "kind": kind,
            "indicator": indicator,
            "fit": sum(row.use == "fit" for row in some),
            "check": sum(row.use == "check" for row in some),
            "years": years(row.year for row in some if row.use == "fit"),
        }
        for (kind, indicator), some in by_kind.items()
    ]
    found = {
        "twice": [text for text in study.warnings if "twice" in text],
        "art": _more_on_art_than_infected(rows, study.demography),
        "totals": _sexes_above_their_total(rows),
        "units": _doubtful_units(rows, study.demography),
        "years": [*_misdated(rows, study), *_missing_years(rows, study)],
        "errors": _without_errors(rows, study),
        "other": [
            *_misspelt(settings.country),
            *(text for text in study.warnings if "twice" not in text),
        ],
    }
    flags = [{"kind": kind, "text": text} for kind, texts in found.items() for text in texts]
    title = settings.title or (f"HIV in {settings.country}" if settings.country else settings.model)
    return Check(title, fitted, flags, rows)


def _people(row: Observation) -> tuple[object, ...]:
    return row.sex, row.residence, age_group(row.age_group or "all"), *row.stratum.items()


def _is_within(part: Observation, whole: Observation) -> bool:
    """By sex and age."""
    (youngest, oldest), (low, high) = (age_range(x.age_group or "all") for x in (part, whole))
    return whole.sex in (part.sex, "all") and low <= youngest and oldest <= high


def _some(texts: Sequence[str]) -> str:
    listed = "; ".join(texts[:_LISTED])
    return f"{listed}; and {len(texts) - _LISTED} more" if len(texts) > _LISTED else listed


def _population(row: Observation, demography: Demography | None, ages: str = "") -> float | None:
    if demography is None or demography.population is None or row.stratum:
        return None
    youngest, oldest = age_range(ages or row.age_group or "all")
    bands = [youngest <= age + 4 and age <= oldest for age in range(0, 75, 5)]
    sexes = {"female": [0], "male": [1], "all": [0, 1]}[row.sex]
    totals = demography.population[:, sexes][..., bands].sum(axis=(1, 2))
    return float(np.interp(row.year, demography.years, totals))


def _infected(
    row: Observation, rows: Sequence[Observation], people: Demography | None
) -> tuple[float, str] | None:
    """The most people with HIV that the other rows allow, among a row's people."""
    general = [one for one in rows if one.residence == "all" and not one.stratum and not one.bound]
    near = [x for x in general if x.indicator == "plhiv" and abs(x.year - row.year) <= 2]
    counts = [x for x in near if _is_within(row, x)]
    if counts:
        nearest = min(counts, key=lambda one: (abs(one.year - row.year) > 0.5, one.value))
        return nearest.value, f"{number(nearest.value)} with HIV in {int(nearest.year)}"
    surveys = [x for x in general if (x.indicator, x.kind) == ("prevalence", "survey")]
    adults = _population(row, people, "15+")
    if not (surveys and adults):
        return None
    date = min((one.year for one in surveys), key=lambda year: abs(year - row.year))
    # Generous, since the survey may be years away and leaves out children.
    most = 1.5 * adults * float(np.mean([one.value for one in surveys if one.year == date]))
    return most, f"at most about {number(most, 2)} with HIV by the survey of {int(date)}"


def _more_on_art_than_infected(
    rows: Sequence[Observation], demography: Demography | None
) -> Iterator[str]:
    found = [
        f"{number(row.value)} for {describe(row)}, against {limit[1]}"
        for row in rows
        if row.indicator == "on_art"
        and (limit := _infected(row, rows, demography))
        and row.value > limit[0]
    ]
    if found:
        yield (
            f"More people are on ART than have HIV: {_some(found)}. Check the counts and their "
            "units, and whether patients come from elsewhere or are counted twice."
        )


def _sexes_above_their_total(rows: Sequence[Observation]) -> Iterator[str]:
    figures = defaultdict(list)
    found = []
    for row in (row for row in rows if row.indicator in COUNTS and not (row.bound or row.stratum)):
        figures[row.year, row.indicator, row.kind, row.site, row.residence].append(row)
    for alike in figures.values():
        for total in (row for row in alike if row.sex == "all"):
            parts = sum(
                max((x.value for x in alike if x.sex == sex and _is_within(x, total)), default=0)
                for sex in ("female", "male")
            )
            if parts > (1 + ROUNDED) * total.value:
                found.append(f"{number(parts)} against {number(total.value)} for {describe(total)}")
    if found:
        yield f"Women and men add up to more than their total: {_some(found)}. Check those rows."


def _doubtful_units(rows: Sequence[Observation], demography: Demography | None) -> Iterator[str]:
    general = [row for row in rows if not (row.stratum or row.bound or row.site)]
    if high := [row for row in general if row.value > HIGHEST.get(row.indicator, np.inf)]:
        texts = [f"{percent(row.value)} for {describe(row)}" for row in high]
        yield f"Higher than any country has seen: {_some(texts)}. Is the unit percent?"
    if low := [
        r
        for r in general
        if r.indicator in PROPORTIONS[2:7] and 0 < r.value < 0.0101 and r.year > 2012
    ]:
        texts = [f"{percent(row.value)} for {describe(row)}" for row in low]
        yield f"Very low for its date: {_some(texts)}. Is a proportion marked as percent?"
    counted = [row for row in general if row.indicator in COUNTS and row.kind == "programme"]
    if fractions := [row for row in counted if row.value < 10 and row.value % 1]:
        texts = [f"{row.value:g} for {describe(row)}" for row in fractions]
        yield f"Not a number of people: {_some(texts)}. Is it in thousands or millions?"
    series = defaultdict(list)
    surveys = defaultdict(list)
    odd = []
    for row in (row for row in general if row.value > 0):
        if row.indicator in COUNTS and row.year >= 2008:  # Before then ART grew manyfold a year.
            series[row.indicator, *_people(row)].append(row)
        elif row.indicator == "prevalence" and 15 <= age_range(row.age_group or "15-49")[0] < 50:
            surveys[row.year, row.kind].append(row)
    for some in series.values():
        for first, second in pairwise(sorted(some, key=lambda row: row.year)):
            if second.year - first.year <= 4 and _are_far_apart(first.value, second.value):
                then = f"then {number(second.value)} in {int(second.year)}"
                odd.append(f"{number(first.value)} for {describe(first)}, {then}")
    levels = {key: float(np.median([row.value for row in some])) for key, some in surveys.items()}
    for (year, kind), level in levels.items():
        others = [
            x
            for (when, how), x in levels.items()
            if (when, how) != (year, kind) and abs(when - year) <= 8
        ]
        if kind == "survey" and others and _are_far_apart(level, float(np.median(others))):
            odd.append(
                f"prevalence is about {percent(level)} in the survey of {int(year)}, and "
                f"{percent(float(np.median(others)))} in the years around it"
            )
    if odd:
        yield f"Figures jump as if their unit had changed: {_some(odd)}. Check each row's unit."
    crowded = [
        r
        for r in general
        if r.indicator in COUNTS and r.value > 1.2 * (_population(r, demography) or np.inf)
    ]
    if crowded:
        texts = [f"{number(row.value)} for {describe(row)}" for row in crowded]
        yield f"More than the whole population: {_some(texts)}. Is the demography in thousands?"


def _misspelt(country: str | None) -> Iterator[str]:
    if country and (meant := probably_meant(country)):
        yield f"No country is called {country}. Did you mean {meant}?"


def _misdated(rows: Sequence[Observation], study: Study) -> Iterator[str]:
    if study.model.start < 1900:  # A model's own clock.
        return
    fitted = [row for row in rows if row.use == "fit"]
    if early := [describe(row) for row in fitted if row.year < study.model.start]:
        yield (
            f"Dated before the model begins, in {study.model.start:g}, and so impossible to fit: "
            f"{_some(early)}. Check the year."
        )
    measured = [row for row in fitted if row.kind != "estimate"]
    if late := [describe(row) for row in measured if row.year > datetime.date.today().year + 0.5]:
        yield f"Dated in the future: {_some(late)}. Check the year, or set a target's use to check."


def _are_far_apart(one: float, other: float) -> bool:
    return max(one, other) > OTHER_UNIT * min(one, other)


def _missing_years(rows: Sequence[Observation], study: Study) -> Iterator[str]:
    settings = study.settings
    start = settings.funding.start if settings.funding else timeline_of(study).now
    if study.model.start < 1900:  # A model's own clock.
        return
    what = {"on_art": "number on ART", "prevalence": "survey of prevalence"}
    for indicator, longest in LONGEST_GAP.items():
        names = ("on_art", "art_coverage") if indicator == "on_art" else (indicator,)
        own = [
            r
            for r in rows
            if r.indicator in names and (indicator == "on_art" or r.kind == "survey")
        ]
        dates = sorted({int(row.year) for row in own if row.use == "fit" or row.kind != "estimate"})
        if not any(row.use == "fit" for row in own):
            yield f"No {what[indicator]} is fitted. Add one."
            continue
        gaps = [f"{a + 1}-{b - 1}" for a, b in pairwise(dates) if b - a > longest]
        if gaps and indicator == "on_art":
            yield f"There is no {what[indicator]} for {', '.join(gaps)}. Add those years."
        if start - dates[-1] > longest:
            yield (
                f"The latest {what[indicator]} is from {dates[-1]}, {start - dates[-1]:.0f} years "
                "before the plan starts. Add a newer one if there is any."
            )


def _without_errors(rows: Sequence[Observation], study: Study) -> Iterator[str]:
    names = [name for name in study.settings.priors if name.startswith(FITTED_ERROR)]
    lacking = []
    for row in (row for row in rows if row.use == "fit" and row.kind == "survey" and not names):
        try:
            error_models([row], [row.indicator not in COUNTS])
        except InputError:
            lacking.append(describe(row))
    if lacking:
        yield f"The fit would refuse rows with no se, interval or n: {_some(lacking)}. Add one."
