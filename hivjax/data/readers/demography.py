"""Reading a country's demography, from a row per year or a row per figure."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hivjax.data.ages import age_group
from hivjax.data.dates import parse_year
from hivjax.data.demography import SERIES, Demography
from hivjax.data.figures import is_number, shift
from hivjax.data.readers import plain
from hivjax.data.records import Record, find_table, of_country
from hivjax.data.tables import read_sheets
from hivjax.data.vocabulary import UNITS, split_unit, standard_unit
from hivjax.errors import HivjaxWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

_PEOPLE = {"female": "women", "females": "women", "male": "men", "males": "men"}
_LONG = {"year", "indicator", "value"}


def read_demography(
    path: str | Path | pd.DataFrame, *, country: str | None = None, encoding: str | None = None
) -> Demography:
    """Read a country's population by sex and its urban share, from CSV, TSV, xlsx or a DataFrame.

    The table has the columns year, women_15_49, men_15_49, women_15, men_15, women_49, men_49 and
    urban_share. Or it has year, indicator, sex, age_group and value, with rows of `population` and
    `urban_share`. The result spans the years that all seven series cover, and gaps within them are
    filled linearly, with a warning.
    """
    sheets = read_sheets(path, encoding=encoding)
    table = next(filter(None, (find_table(sheet, _is_header, _key) for sheet in sheets)), None)
    if table is None:
        raise InputError(f"{sheets[0].name} needs the columns year, {', '.join(SERIES)}.")
    table.refuse_repeats((*SERIES, *_LONG))
    records = of_country(list(table.records(Counter())), plain.place, country, Counter())
    series: dict[str, dict[float, float]] = {name: {} for name in SERIES}
    for record in filter(_is_data, records):
        for name, column, unit in _cells(record):
            year, value = record.parse("year", parse_year), _value(record, name, column, unit)
            if value is not None and series[name].setdefault(year, value) != value:
                raise record.error(column, f"a second, different {name} for {year:g}. Keep one.")
    try:
        return _by_year(series, table.sheet.name)
    except InputError as problem:
        raise InputError(f"{table.sheet.name}: {problem}") from None


def _key(title: str) -> str:
    words = [word for word in plain.column_key(title).split("_") if word != "aged"]
    return "_".join(_PEOPLE.get(word, word) for word in words)


def _is_header(keys: Sequence[str]) -> bool:
    return set(keys) >= _LONG or ("year" in keys and not set(SERIES).isdisjoint(keys))


def _is_data(record: Record) -> bool:
    """Not a row of units or a note."""
    return record.text("year")[:1].isdigit() or any(map(is_number, record.row.cells))


def _cells(record: Record) -> Iterator[tuple[str, str, str | None]]:
    """The series that a record gives: each one's name, column and stated unit."""
    if not set(record.table.keys) >= _LONG:
        yield from ((name, name, record.table.unit(name)) for name in SERIES)
        return
    name, unit = split_unit(record.text("indicator"))
    if name == "population" and record.word("residence") in (None, "all"):
        ages = record.optional("age_group", age_group) or ""
        name = f"{_PEOPLE.get(record.word('sex') or '')}_{ages.replace('-', '_')}"
    if name in SERIES:
        yield name, "value", record.optional("unit", standard_unit) or unit


def _value(record: Record, name: str, column: str, unit: str | None) -> float | None:
    is_share = name == "urban_share"
    value = record.number(column, whole=not is_share and unit in (None, "persons"))
    if value is None:
        return None
    if unit and "%" not in record.text(column):
        value = shift(value, UNITS[unit])
    if is_share and not 0 <= value <= 1:
        problem = f"urban_share {value:g} is not from 0 to 1. If it is percent, write {value:g}%."
        raise record.error(column, problem)
    if not is_share and value < 1:
        raise record.error(column, f"{name} must be a number of people, not {value:g}.")
    return value


def _by_year(series: dict[str, dict[float, float]], file: str) -> Demography:
    if missing := [name for name in SERIES if not series[name]]:
        raise InputError(
            f"no figures for {', '.join(missing)}. Demography needs the population by sex at ages "
            "15-49, 15 and 49, and urban_share."
        )
    starts_last = max(SERIES, key=lambda name: min(series[name]))
    ends_first = min(SERIES, key=lambda name: max(series[name]))
    first, last = min(series[starts_last]), max(series[ends_first])
    years = np.arange(np.ceil(first), np.floor(last) + 1)
    span = f"{starts_last} starts in {first:g} and {ends_first} ends in {last:g}"
    if len(years) < 2:
        raise InputError(f"{span}. All series must share two years or more.")
    if any(min(values) < first or max(values) > last for values in series.values()):
        _warn(f"{file}: {span}, so only those years are used.")
    if gaps := [name for name in SERIES if not series[name].keys() >= set(years)]:
        year = min(set(years) - series[gaps[0]].keys())
        _warn(f"{file}: missing years of {', '.join(gaps)}, such as {year:g}, were interpolated.")
    known = (np.array(sorted(series[name].items())) for name in SERIES)
    filled = np.column_stack([np.interp(years, *points.T) for points in known])
    return Demography(years, filled[:, 0:2], filled[:, 2:4], filled[:, 4:6], filled[:, 6])


def _warn(message: str) -> None:
    warnings.warn(message, HivjaxWarning, stacklevel=4)
