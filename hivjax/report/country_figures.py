"""The figures of a country's report, drawn from stored results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hivjax import plotting
from hivjax.data.parsing.ages import age_range
from hivjax.inference.likelihood import Z95
from hivjax.plotting import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, plain
from hivjax.report.country import CASCADE, EVERYBODY, OF_ALL, Country
from hivjax.report.estimates import ENDS, People
from hivjax.report.figures import band, finish

SEXES = {"female": ("Women", RED), "male": ("Men", BLUE), "all": ("Both sexes", GREY)}
TARGET = 0.95
# Testing and treatment were too rare before this year to be worth a figure's room.
SERVICES_SHOWN_FROM = 2004
MAX_COMPARED = 9


def surveys_figure(country: Country) -> Figure:
    """A panel for each survey: prevalence by age and sex, beside the model's at its date."""
    parts = [
        (survey.name + ("" if area == "all" else f", {area}"), _finest(rows))
        for survey in country.surveys
        for area, rows in survey.prevalence.groupby("residence")
    ]
    columns = 2 if len(parts) in (2, 4) else 3
    size = (6.4, 3.2) if len(parts) == 1 else (10.2 / columns, 2.9)
    figure, panels = plotting.panels(len(parts), columns, size, sharey=True)
    for axes, (title, rows) in zip(panels, parts, strict=True):
        ages = sorted(set(rows["age_group"]), key=lambda group: age_range(group)[::-1])
        sexes = [sex for sex in SEXES if sex in set(rows["sex"])]
        for place, sex in enumerate(sexes):
            own = rows[rows["sex"] == sex]
            colour = SEXES[sex][1]
            width = 0.84 / len(sexes)
            x = own["age_group"].map(ages.index).to_numpy() + width * (place + 0.5) - 0.42
            ends = np.column_stack([x - width / 2, x + width / 2, x * np.nan]).ravel()
            lower, upper = (np.repeat(own[end].to_numpy(), 3) for end in ("lower", "upper"))
            axes.fill_between(ends, lower, upper, color=colour, alpha=0.25, linewidth=0)
            axes.plot(ends, np.repeat(own["median"].to_numpy(), 3), color=colour, linewidth=1.2)
            _points(axes, x, own, colour)
        _age_axis(axes, ages)
        axes.set_title(plain(title[:1].upper() + title[1:]), fontsize="medium")
    panels[0].yaxis.set_major_formatter(plotting.percent_ticks())
    panels[0].set_ylim(bottom=0)
    _legend(figure, pd.concat(rows for _, rows in parts), "Survey")
    return figure


def cascade_figure(country: Country) -> Figure:
    """The three 95s among adults by sex, and below them the shares of all who have HIV."""
    names = country.having(*CASCADE, *OF_ALL)
    figure, panels = plotting.panels(len(names), size=(3.4, 2.6))
    rows = country.observed(*names)
    targets = {"art_coverage": 2, "viral_suppression": 3}
    for axes, name in zip(panels, names, strict=True):
        axes.axhline(TARGET ** targets.get(name, 1), color="black", linestyle=":", linewidth=1)
        own = _broadest(rows[rows["indicator"] == name])
        for shift, (sex, (_, colour)) in zip((-0.2, 0.2, 0), SEXES.items(), strict=True):
            if sex != "all" or not country.estimates.path(name, People("female", "15+")):
                _path(axes, country, name, People(sex, "15+"), colour, SERVICES_SHOWN_FROM)
            points = own[own["sex"] == sex]
            _points(axes, points["year"].to_numpy() + shift, points, colour)
        among = ", of all with HIV" if name in OF_ALL else ""
        finish(axes, country.results.label(name).label + among, share=True)
        axes.set_ylim(0, 1.02)
    _legend(figure, rows, "Survey", sexes=("female", "male"))
    return figure


def treatment_figure(country: Country) -> Figure:
    """Numbers on ART, for everybody and for women, men and children, with the programme's."""
    figure, panels = plotting.panels(1 + bool(country.main_groups), size=(5.1, 3.0))
    rows = country.observed("on_art")
    lines = zip(country.main_groups, (RED, BLUE, GREEN), strict=False)
    for axes, people, colour in ((panels[0], EVERYBODY, GREY), *((panels[1], *x) for x in lines)):
        _path(axes, country, "on_art", people, colour, SERVICES_SHOWN_FROM, people.heading)
        own = rows[(rows["sex"] == people.sex) & (rows["age_group"] == people.age_group)]
        _points(axes, own["year"].to_numpy(), own, colour, bars=False)
    for axes, title in zip(panels, ("On ART, all ages", "On ART, by group"), strict=False):
        finish(axes, title)
    panels[-1].legend(frameon=False, fontsize="small")
    return figure


def infections_figure(country: Country) -> Figure:
    """New infections in the main groups and the small ones over time, and by age in one year."""
    sets = {
        "New infections a year": (country.main_groups or [EVERYBODY], (RED, BLUE, GREEN)),
        "Of those, in smaller groups": (country.minorities, (PURPLE, SKY, ORANGE, GREY)),
    }
    sets = {title: lines for title, lines in sets.items() if lines[0]}
    figure, (*panels, by_age) = plotting.panels(len(sets) + 1, size=(3.4, 3.1))
    for axes, (title, lines) in zip(panels, sets.items(), strict=True):
        for people, colour in zip(*lines, strict=False):
            _path(axes, country, "new_infections", people, colour, label=people.heading)
        finish(axes, title)
        axes.legend(frameon=False, fontsize="small")
    ages = country.age_bands
    estimates = country.estimates
    has_sexes = estimates.path("new_infections", People("female"))
    for sex, shift in {"female": -0.2, "male": 0.2}.items() if has_sexes else [("all", 0)]:
        found: Any = [estimates.at("new_infections", People(sex, x), country.year) for x in ages]
        median, lower, upper = ([each[end] for each in found] for end in ENDS)
        x = np.arange(len(ages)) + shift
        colour = SEXES[sex][1]
        by_age.bar(x, median, 0.4, color=colour, alpha=0.6, label=sex.capitalize())
        by_age.vlines(x, lower, upper, color=colour, linewidth=0.9)
    finish(by_age, f"By age, in {country.year}")
    _age_axis(by_age, ages)
    by_age.legend(frameon=False, fontsize="small")
    return figure


def comparison_figure(country: Country) -> Figure:
    """A panel for each of the other model's series, on ours."""
    shown = country.compared[:MAX_COMPARED]
    columns = 2 if len(shown) in (2, 4) else 3
    figure, panels = plotting.panels(len(shown), columns, (10.2 / columns, 2.6))
    for axes, series in zip(panels, shown, strict=True):
        _path(axes, country, series.indicator, series.people, BLUE)
        years = np.array([pair.year for pair in series.pairs])
        median, lower, upper = (np.array([p.theirs[end] for p in series.pairs]) for end in ENDS)
        fitted = np.array([pair.is_fitted for pair in series.pairs])
        axes.vlines(years, lower, upper, color=RED, linewidth=0.7, alpha=0.6)
        for chosen, face in ((fitted, RED), (~fitted, "white")):
            axes.plot(years[chosen], median[chosen], "s", color=RED, mfc=face, ms=3.5, mew=0.8)
        finish(axes, series.title, series.label.is_share)
    name = country.publisher[:1].upper() + country.publisher[1:]
    handles = [
        Line2D([], [], color=BLUE, label="Ours, with 95% interval"),
        Line2D([], [], color=RED, marker="s", ls="", mfc="white", label=f"{name}, not fitted"),
        Line2D([], [], color=RED, marker="s", ls="", label=f"{name}, fitted"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _finest(rows: pd.DataFrame) -> pd.DataFrame:
    """Without any unfitted total over ages that has several rows within it."""
    spans = {ages: age_range(ages) for ages in rows["age_group"]}
    totals = [
        ages
        for ages, (low, high) in spans.items()
        if sum(low <= a <= b <= high for a, b in spans.values()) > 3
    ]
    return rows[~rows["age_group"].isin(totals) | (rows["use"] == "fit")]


def _broadest(rows: pd.DataFrame) -> pd.DataFrame:
    """For each date and sex, the row for the most ages, if it is for most adults."""
    spans = [age_range(ages) for ages in rows["age_group"]]
    rows = rows.assign(width=[min(high, 64) - max(low, 15) for low, high in spans])
    return rows[rows["width"] >= 30].sort_values("width").groupby(["year", "sex"]).tail(1)


def _path(
    axes: Axes,
    country: Country,
    indicator: str,
    people: People,
    colour: str,
    since: int = 0,
    label: str | None = None,
) -> None:
    years = country.estimates.years
    path = country.estimates.path(indicator, people)
    first = min(int(np.searchsorted(years, since)), len(years) - 1)
    if country.year < years[-1] and not axes.patches:
        axes.axvspan(country.year, years[-1], color="#F0F2F4", linewidth=0, zorder=0)
    if path:
        later: Mapping[str, Any] = {end: path[end][first:] for end in ENDS}
        band(axes, years[first:], later, colour, label and plain(label))


def _points(axes: Axes, x: np.ndarray, rows: pd.DataFrame, colour: str, bars: bool = True) -> None:
    """Observations with their 95% intervals. Hollow ones were not fitted."""
    observed = rows["observed"].to_numpy()
    reach = Z95 * rows["se"].fillna(0).to_numpy()
    if bars and len(x):
        axes.vlines(x, (observed - reach).clip(0), observed + reach, color=colour, linewidth=0.8)
    for use, face in (("fit", colour), ("check", "white")):
        if (chosen := (rows["use"] == use).to_numpy()).any():
            axes.plot(x[chosen], observed[chosen], "o", color=colour, mfc=face, ms=4, mew=0.8)


def _age_axis(axes: Axes, ages: Sequence[str]) -> None:
    crowded = len(ages) > 6
    axes.set_xticks(range(len(ages)), ages, rotation=90 * crowded, fontsize="small")
    margin = 0.5 + max(0, 4 - len(ages)) / 2
    axes.set_xlim(-margin, len(ages) - 1 + margin)
    axes.grid(axis="x", visible=False)


def _legend(figure: Figure, rows: pd.DataFrame, what: str, sexes: Sequence[str] = ()) -> None:
    shown = [sex for sex in SEXES if sex in {*sexes, *rows["sex"]}]
    handles = [Line2D([], [], color=SEXES[sex][1], lw=6, label=SEXES[sex][0]) for sex in shown]
    handles.append(Line2D([], [], color="black", label="Model"))
    for use, face, label in (("fit", "black", what), ("check", "white", "Not fitted")):
        if (rows["use"] == use).any():
            handles.append(Line2D([], [], color="black", marker="o", ls="", mfc=face, label=label))
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)
