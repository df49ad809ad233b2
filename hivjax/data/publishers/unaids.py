"""UNAIDS's estimates: its workbook, AIDSinfo's exports and their copies."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import PurePath
from typing import TypeVar

from hivjax.data.formats.sheets import Row
from hivjax.data.formats.text import fold
from hivjax.data.observation import CASCADE, CONDITIONAL, COUNTS, PROPORTIONS
from hivjax.data.parsing.dates import parse_year
from hivjax.data.parsing.labels import Label, ages_in, hints_in, indicators_in
from hivjax.data.parsing.numbers import NumericCell
from hivjax.data.parsing.vocabulary import split_unit, suits
from hivjax.data.steps import shares_of_all
from hivjax.data.tables.context import ReadContext
from hivjax.data.tables.table import Cell, Record, Table
from hivjax.data.tables.values import read_quantity
from hivjax.errors import InputError

Key = TypeVar("Key", bound=Hashable)

_OTHER_COLUMN = "column: an indicator that models are not fitted to"

# The sentences with which UNAIDS, and those who republish it, name their columns.

_OTHER_PEOPLE = re.compile(
    r"mother|pregnan|pmtct|sex work|inject|men who|transgender|prison|orphan"
    r"|avert|tubercul|ratio\b|women s share"
)
_END = re.compile(r"[-_ ]+(low|high|upp)(?:er)?(?: estimate| bound)?$", re.IGNORECASE)
_CENTRE = re.compile(r" - central estimate$", re.IGNORECASE)


def published_label(title: str) -> Label | None:
    """What a column measures, or None if that is not something a model is fitted to.

    >>> published_label("Young women (15-24) prevalence (%)").stated()
    {'indicator': 'prevalence', 'unit': 'percent', 'sex': 'female', 'age_group': '15-24'}
    """
    indicator = next(iter(indicators_in(title)), None)
    if indicator == "pmtct_coverage":
        return Label(indicator, "percent", "all", age_group="all")
    if indicator in (None, "population") or _OTHER_PEOPLE.search(fold(title).replace("_", " ")):
        return None
    # "People who know their status" is published both as a number and in percent.
    is_open = indicator in {*CASCADE} - {"art_coverage"} and not re.search("9[05]", title)
    unit = split_unit(title)[1] or (None if is_open else _usual_unit(indicator or ""))
    if unit is None or not suits(unit, indicator or ""):
        return None
    return Label(indicator, unit, hints=hints_in(title) & {"no_denominator"}) | _people_in(title)


def _usual_unit(indicator: str) -> str | None:
    """The unit in which UNAIDS gives an indicator. Incidence has two, so it has no usual one."""
    return "percent" if indicator in PROPORTIONS else "persons" if indicator in COUNTS else None


def _people_in(title: str) -> Label:
    words = set(fold(title).split("_"))
    women = words & {"female", "females", "women"}
    men = words & {"male", "males", "men"}
    sex = None if bool(women) == bool(men) else "female" if women else "male"
    adults = bool(words & {"adult", "adults"})
    children = "children" in words
    implied = {(True, False): "15+", (False, True): "0-14"}.get((adults, children))
    return Label(sex=sex, age_group="all" if adults and children else ages_in(title) or implied)


def _split_end(title: str) -> tuple[str, str]:
    """A title without its "_lower" or "- HIGH ESTIMATE", and the statistic that this makes it."""
    if end := _END.search(title):
        return title[: end.start()], "lower" if end[1].lower() == "low" else "upper"
    return _CENTRE.sub("", title), "value"


def _with_intervals(columns: Iterable[tuple[int, Key, str]]) -> dict[Key, dict[str, int]]:
    """Join each value's column to its interval's, from (position, what it measures, statistic)."""
    groups: dict[Key, dict[str, int]] = defaultdict(dict)
    for position, key, statistic in columns:
        groups[key][statistic] = position
    return {key: group for key, group in groups.items() if "value" in group}


def add_estimate(
    label: Label, cells: Mapping[str, Cell], context: ReadContext, source: str
) -> None:
    """Add one published figure. A programme's count is that of 31 December."""
    kind = context.unsampled_kind(label)
    if kind == "programme":
        label |= Label(hints=frozenset(["year_end"]))
    if label.indicator in PROPORTIONS and label.unit == "percent":
        cells = {name: _within_100(name, cell, context) for name, cell in cells.items()}
    context.add(label, cells, kind=kind, source=source)


def _within_100(statistic: str, cell: Cell, context: ReadContext) -> Cell:
    """A count over an estimate of people with HIV can pass 100%, which a share cannot."""
    if statistic == "upper" and (end := read_quantity(cell)) and end.value > 100:
        context.warn("over 100", cell.error("an interval that ends above 100% was cut there."))
        return cell._replace(text="100")
    return cell


def add_estimates(
    records: Sequence[Record], context: ReadContext, *, year: int, source: str, about: str = ""
) -> None:
    """A row per country and year, and after those three columns, a titled one per indicator."""
    for table, group in groupby(records, lambda record: record.table):
        rows = list(group)
        titles = list(enumerate(table.header[0].cells))[3:]
        series = []
        for title, columns in _with_intervals((i, *_split_end(t)) for i, t in titles if t).items():
            if re.search(about, title) and (label := published_label(title)):
                series.append((Label(sex="all") | label, columns | {"year": year}))
            else:
                context.skip(_OTHER_COLUMN, (row.cell(i) for row in rows for i in columns.values()))
        for record in rows:
            date = Label(year=record.parse(year, parse_year))
            for label, columns in series:
                add_estimate(label | date, record.cells(columns), context, source)


def is_unaids(keys: Sequence[str]) -> bool:
    """The workbook's year, code and country columns have no names."""
    has_intervals = any(key.endswith(("_low_estimate", "_lower")) for key in keys)
    return has_intervals and not any(keys[:3]) and any(map(published_label, keys))


# AIDSinfo: a row per country, and a value, lower and upper column per year. A file of one
# indicator does not name it. A file of several has the years in one header row and the indicators
# in the next. Neither says whom it covers, except in its name.

_DECIMAL = re.compile(r"\d+\.\d*(?: \d{3})*")
_YEAR = re.compile(r"(\d{4})(?:_lower|_upper)?")


def is_aidsinfo(keys: Sequence[str]) -> bool:
    if len(keys) < 2:
        return False
    first, value = keys[:2]
    names_values = _YEAR.fullmatch(value) or len(value.split("_")) > 3
    return first == "country" and bool(names_values) and f"{value}_lower" in keys


def add_aidsinfo(records: Sequence[Record], context: ReadContext) -> None:
    chosen = context.indicator
    if chosen in CONDITIONAL and not any(_YEAR.fullmatch(row.table.keys[1]) for row in records):
        context.indicator = None  # It may be a product of the others.
    for record in map(_closed_up, records):
        table = record.table
        titles = record.table.header[0].cells
        is_titled = not _YEAR.fullmatch(table.keys[1])
        years = table.titles[-1].cells if is_titled and table.titles else titles
        groups = _with_intervals(
            (position, (float(year[1]), title), statistic)
            for position, (text, above) in enumerate(zip(titles, years, strict=False))
            if (year := _YEAR.fullmatch(above))
            for title, statistic in [_split_end(text)]
        )
        for (date, title), columns in groups.items():
            cells = record.cells(columns)
            if label := published_label(title) if is_titled else _untitled(table, context):
                label = _with_people(label, table, context) | Label(year=date)
                add_estimate(label, cells, context, "UNAIDS")
            else:
                context.skip(_OTHER_COLUMN, cells.values())
    if products := shares_of_all(context.rows):
        names = " and ".join(sorted({row.indicator for row in products}))
        context.warn("products", f"{names} were worked out by multiplying the cascade's steps.")
        context.rows += products
    wanted = [row for row in context.rows if chosen in (None, row.indicator)]
    context.skip("value: another indicator", count=len(context.rows) - len(wanted))
    context.indicator = chosen
    context.rows = wanted


def _closed_up(record: Record) -> Record:
    """AIDSinfo groups digits in threes from the right, even after the point: "90.37 239".

    Beside such cells the point in "37.945" would seem to mark thousands, so it is settled too.
    """
    figures = {text for text in record.row.cells if _DECIMAL.fullmatch(text)}
    if not any(" " in text for text in figures):
        return record
    cells = (NumericCell(t.replace(" ", "")) if t in figures else t for t in record.row.cells)
    return Record(record.table, Row(record.row.number, tuple(cells)))


def _untitled(table: Table, context: ReadContext) -> Label:
    indicator = context.indicator
    if indicator is None:
        raise InputError(
            f"{table.sheet.name} does not name its indicator. "
            "Say which it is with --indicator or an `indicator` setting, such as art_coverage."
        )
    unit = context.unit or _usual_unit(indicator)
    if unit is None:
        raise InputError(
            f"{table.sheet.name} does not give the unit of {indicator}. "
            "Say which it is with --unit or a `unit` setting, such as per_1000 or percent."
        )
    return Label(indicator, unit)


def _with_people(label: Label, table: Table, context: ReadContext) -> Label:
    named = _people_in(PurePath(table.sheet.name).name)
    if not (label.sex or context.sex):
        taken = f"{named.sex}, from the file's name" if named.sex else "both sexes"
        context.warn(
            "sex",
            f"The table gives no sex, and was read as {taken}. "
            "--sex or a `sex` setting changes that.",
        )
    return replace(named, sex=None if context.sex else named.sex) | label
