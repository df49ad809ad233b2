"""A country's population over time, from whichever ages and years its tables give."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from hivjax.data.parsing.ages import age_range
from hivjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SERIES = ("women_15_49", "men_15_49", "women_15", "men_15", "women_49", "men_49", "urban_share")
AGE_BANDS = (*(f"{age}-{age + 4}" for age in range(0, 70, 5)), "70+")
FERTILE_BANDS = AGE_BANDS[3:10]
POPULATION_COLUMNS = tuple(f"{people}_{band}" for people in ("women", "men") for band in AGE_BANDS)
FERTILITY_COLUMNS = tuple(f"fertility_{band}" for band in FERTILE_BANDS)
TREND_YEARS = 5
"""A series is extended along its trend over this many of its last, or first, years."""

ByYear = dict[float, float]
Figures = dict[tuple[str, str, str], ByYear]
"""People by sex, residence and age group. Other series have their name in place of an age group."""


@dataclass(frozen=True, eq=False, repr=False)
class Demography:
    """Mid-year figures for consecutive years. Arrays by sex have women first.

    Attributes:
        years: Shape (year,).
        adults: People aged 15-49, shape (year, sex).
        aged_15: People aged 15, shape (year, sex).
        aged_49: People aged 49, shape (year, sex).
        urban_share: The share of people who live in towns, shape (year,).
        notes: A sentence on each thing that was interpolated, extrapolated or in doubt.
        population: People aged 0-4, ..., 65-69 and 70+, shape (year, sex, 15), if known.
        fertility: Births per woman per year at 15-19, ..., 45-49, shape (year, 7), if known.
    """

    years: np.ndarray
    adults: np.ndarray
    aged_15: np.ndarray
    aged_49: np.ndarray
    urban_share: np.ndarray
    notes: tuple[str, ...] = ()
    population: np.ndarray | None = field(default=None, kw_only=True)
    fertility: np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        count = np.size(self.years)
        shapes: dict[str, tuple[int, ...]] = {"years": (count,), "urban_share": (count,)}
        shapes |= dict.fromkeys(("adults", "aged_15", "aged_49"), (count, 2))
        if self.population is not None:
            shapes["population"] = (count, 2, len(AGE_BANDS))
        if self.fertility is not None:
            shapes["fertility"] = (count, len(FERTILE_BANDS))
        for name, shape in shapes.items():
            given = getattr(self, name)
            if np.shape(given) != shape:
                raise InputError(f"{name} must have the shape {shape}, not {np.shape(given)}.")
            values = np.asarray(given, dtype=float)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise InputError(f"{name} must be finite and not negative.")
            object.__setattr__(self, name, values)
        if count < 2 or np.any(np.diff(self.years) != 1):
            raise InputError("Demography needs two or more consecutive years.")
        if np.any(self.urban_share > 1):
            raise InputError("urban_share must be a proportion, from 0 to 1.")
        if self.fertility is not None and np.any(self.fertility > 1):
            raise InputError("fertility must be in births per woman per year, from 0 to 1.")
        if np.any(too_many := self.aged_15 + self.aged_49 >= self.adults):
            year = self.years[too_many.any(axis=1)][0]
            raise InputError(
                f"In {year:g}, people aged 15-49 must outnumber those aged 15 and 49. "
                "Check that all are counted in the same unit."
            )

    def __repr__(self) -> str:
        first, last = (
            f"{self.adults[i].sum():,.0f} adults in {self.years[i]:g} "
            f"({self.urban_share[i]:.0%} urban)"
            for i in (0, -1)
        )
        return f"Demography: {first} to {last}"

    def to_pandas(self) -> pd.DataFrame:
        """The table that `read_demography` reads."""
        import pandas as pd

        series = (*self.adults.T, *self.aged_15.T, *self.aged_49.T, self.urban_share)
        columns = {"year": self.years, **dict(zip(SERIES, series, strict=True))}
        if self.population is not None:
            by_band = self.population.reshape(len(self.years), -1).T
            columns |= zip(POPULATION_COLUMNS, by_band, strict=True)
        if self.fertility is not None:
            columns |= zip(FERTILITY_COLUMNS, self.fertility.T, strict=True)
        return pd.DataFrame(columns)

    def plot(self) -> Figure:
        """Adults by sex, and the urban share."""
        from hivjax import plotting

        figure, (people, towns) = plotting.panels(2)
        people.plot(self.years, self.adults[:, 0], color=plotting.RED, label="women")
        people.plot(self.years, self.adults[:, 1], color=plotting.BLUE, label="men")
        people.set(title="People aged 15-49", ylim=(0, None))
        people.yaxis.set_major_formatter(plotting.compact_ticks())
        people.legend(frameon=False)
        towns.plot(self.years, self.urban_share, color=plotting.GREY)
        towns.set(title="Urban share", ylim=(0, None))
        towns.yaxis.set_major_formatter(plotting.percent_ticks())
        return figure


def build_demography(figures: Figures) -> Demography:
    """The demography from the first year with adults to the last year of any series."""
    notes: list[str] = []
    births = {name: figures.get(("all", "all", name), {}) for name in FERTILITY_COLUMNS}
    # A table with fertility is meant for a model with age bands, which needs no single ages.
    series = dict(_series(figures, [] if any(births.values()) else notes))
    if missing := [name for name in SERIES if not series[name]]:
        raise InputError(
            f"no figures for {', '.join(missing)}. Demography needs the population by sex, at ages "
            "15-49, 15 and 49 or by age, and urban_share: add rows or a column of it."
        )
    if short := [name for name in SERIES[:2] if len(series[name]) < 2]:
        raise InputError(f"{short[0]} has one year. Give two years or more.")
    first = min(min(series[name]) for name in SERIES[:2])
    years = np.arange(np.ceil(first), np.floor(max(map(max, series.values()))) + 1)
    notes += _what_was_filled(series, years)
    longer, shorter = sorted(SERIES[:2], key=lambda name: min(series[name]) - max(series[name]))
    filled = {longer: _along_trend(series[longer], years, is_share=False)}
    filled[shorter] = _in_proportion(series[shorter], years, filled[longer])
    for name in SERIES[2:6]:
        filled[name] = _in_proportion(series[name], years, filled[f"{name.split('_')[0]}_15_49"])
    table = np.column_stack([filled[name] for name in SERIES[:6]])
    if (total := table[0, :2].sum()) < 100_000 and abs(total - round(total)) > 1e-4:
        notes.append(
            f"The demography has {total:,.1f} adults in {years[0]:g}. If it is in thousands, say "
            "so in its title or header."
        )
    urban = _along_trend(series["urban_share"], years, is_share=True)
    bands = dict(zip(POPULATION_COLUMNS, _age_bands(figures), strict=True))
    notes += _gaps_by_age(bands | births, series["women_15_49"]) if any(births.values()) else []
    population = fertility = None
    if all(bands.values()):
        scaled = [
            _in_proportion(values, years, filled[f"{name.split('_')[0]}_15_49"])
            for name, values in bands.items()
        ]
        population = np.column_stack(scaled).reshape(len(years), 2, -1)
    if all(births.values()):
        held = [np.interp(years, *np.array(sorted(rates.items())).T) for rates in births.values()]
        fertility = np.column_stack(held)
    adults, aged_15, aged_49 = np.hsplit(table, 3)
    return Demography(
        years,
        adults,
        aged_15,
        aged_49,
        urban,
        tuple(notes),
        population=population,
        fertility=fertility,
    )


def _age_bands(figures: Figures) -> Iterator[ByYear]:
    """Women, then men, in each of `AGE_BANDS`."""
    oldest = max((age_range(key[2])[1] for key in figures if key[2][0].isdigit()), default=0)
    # Hardly anyone is missed where the last age is high but not open-ended.
    last = f"70-{oldest}" if 84 <= oldest < math.inf else AGE_BANDS[-1]
    for sex in ("female", "male"):
        for ages in (*AGE_BANDS[:-1], last):
            yield _in_all_areas(figures, sex, ages, [])


def _gaps_by_age(columns: dict[str, ByYear], adults: ByYear) -> Iterator[str]:
    if missing := [name for name, values in columns.items() if not values]:
        yield f"The demography has no figures for {_first_few(missing)}, so it lacks some ages."
    if short := [name for name, values in columns.items() if values and adults.keys() - values]:
        yield (
            f"In the demography, missing years of {_first_few(short)} were interpolated. Beyond "
            "the years given, people follow the adults and fertility is held."
        )


def _first_few(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _in_all_areas(figures: Figures, sex: str, ages: str, notes: list[str]) -> ByYear:
    parts = [_people(figures, sex, area, ages, notes) for area in ("urban", "rural")]
    return _sum(parts) | _people(figures, sex, "all", ages, notes)


def _series(figures: Figures, notes: list[str]) -> Iterator[tuple[str, ByYear]]:
    for ages in ("15-49", "15", "49"):
        for sex, people in (("female", "women"), ("male", "men")):
            yield f"{people}_{ages.replace('-', '_')}", _in_all_areas(figures, sex, ages, notes)
    by_sex = _sum([figures.get((sex, "all", "urban_share"), {}) for sex in ("female", "male")])
    shares = _urban_share(figures) | {year: both / 2 for year, both in by_sex.items()}
    yield "urban_share", shares | figures.get(("all", "all", "urban_share"), {})


def _sum(parts: list[ByYear]) -> ByYear:
    shared = (year for year in parts[0] if all(year in part for part in parts))
    return {year: sum(part[year] for part in parts) for year in shared}


def _people(figures: Figures, sex: str, area: str, ages: str, notes: list[str]) -> ByYear:
    """People of some ages as given, or summed over bands, or interpolated between bands."""
    groups = {key[2]: row for key, row in figures.items() if key[:2] == (sex, area)}
    others = ("urban_share", *FERTILITY_COLUMNS)
    bands = {age_range(group): row for group, row in groups.items() if group not in others}
    given = bands.get(age_range(ages), {})
    youngest, oldest = age_range(ages)
    parts = []
    age = youngest
    while ends := [
        end
        for start, end in bands
        if start == age and end <= oldest and (start, end) != (youngest, oldest)
    ]:
        parts.append(bands[age, min(ends)])
        age = min(ends) + 1
    if age == oldest + 1:
        return _sum(parts) | given
    narrow = sorted(band for band in bands if band[1] - band[0] < 10)
    if given or youngest < oldest or not any(start <= youngest <= end for start, end in narrow):
        return given
    note = (
        "The demography gives bands of ages, so people aged 15 and 49 were interpolated from them."
    )
    notes += [] if note in notes else [note]
    middles = [(start + end) / 2 for start, end in narrow]
    return {
        year: float(
            np.interp(youngest, middles, [bands[a, b][year] / (b - a + 1) for a, b in narrow])
        )
        for year in _sum([bands[band] for band in narrow])
    }


def _urban_share(figures: Figures) -> ByYear:
    """The share that a population by residence implies."""

    def people(area: str) -> ByYear:
        adults = _sum([_people(figures, sex, area, "15-49", []) for sex in ("female", "male")])
        return adults or figures.get(("all", area, "all"), {})

    urban = people("urban")
    everyone = _sum([people("urban"), people("rural")])
    if ("all", "urban", "all") in figures and not everyone:
        everyone = figures.get(("all", "all", "all"), {})
    return {
        year: urban[year] / total for year, total in everyone.items() if total and year in urban
    }


def _what_was_filled(series: dict[str, ByYear], years: np.ndarray) -> Iterator[str]:
    spans: dict[tuple[str, float, float], list[str]] = {}
    for name, values in series.items():
        if max(values) < years[-1]:
            spans.setdefault(("ends", max(values), years[-1]), []).append(name)
        if min(values) > years[0]:
            spans.setdefault(("starts", min(values), years[0]), []).append(name)
    for (verb, year, limit), names in spans.items():
        how = "along its recent trend" if names == ["urban_share"] else "along recent trends"
        if "urban_share" not in names and not set(SERIES[:2]) <= set(names):
            how = "in proportion to the adults"
        yield (
            f"In the demography, {', '.join(names)} {verb if len(names) == 1 else verb[:-1]} in "
            f"{year:g}, and {'was' if len(names) == 1 else 'were'} extrapolated to {limit:g} {how}."
        )
    gaps = {
        name: min(missing)
        for name, values in series.items()
        if (missing := [y for y in years if min(values) < y < max(values) and y not in values])
    }
    if gaps:
        yield (
            f"In the demography, missing years of {', '.join(gaps)}, such as "
            f"{min(gaps.values()):g}, were interpolated."
        )


def _along_trend(values: ByYear, years: np.ndarray, *, is_share: bool) -> np.ndarray:
    """Straight lines between the values. Beyond them, steady growth, of the odds for a share."""
    known, levels = np.array(sorted(values.items())).T
    filled = np.interp(years, known, levels)
    for end, inward in ((known[0], 1), (known[-1], -1)):
        inner = np.clip(end + inward * TREND_YEARS, known[0], known[-1])
        beyond = inward * (end - years) > 0
        pair = np.interp([end, inner], known, levels)
        if inner != end and pair.min() > 0 and pair.max() < (1 if is_share else math.inf):
            odds = pair / (1 - pair) if is_share else pair
            grown = odds[0] * (odds[0] / odds[1]) ** ((years[beyond] - end) / (end - inner))
            filled[beyond] = grown / (1 + grown) if is_share else grown
    return filled


def _in_proportion(values: ByYear, years: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Straight lines between the values. Beyond them, the same ratio to another series."""
    known, levels = np.array(sorted(values.items())).T
    nearest = np.clip(years, known[0], known[-1])
    return np.interp(years, known, levels) * (whole / np.interp(nearest, years, whole))
