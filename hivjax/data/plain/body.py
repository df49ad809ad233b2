"""What each row of a plain table says of its figures."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial, reduce
from operator import or_
from typing import Any

from hivjax.data.formats.sheets import Row
from hivjax.data.formats.text import fold
from hivjax.data.parsing.ages import age_group
from hivjax.data.parsing.country_names import is_country
from hivjax.data.parsing.dates import parse_year, span_taken_for_a_day, year_in_name
from hivjax.data.parsing.labels import Label, read_label
from hivjax.data.parsing.numbers import is_missing, parse_number
from hivjax.data.parsing.vocabulary import (
    DATES,
    PEOPLE,
    column_key,
    is_word,
    standard_unit,
    standard_word,
)
from hivjax.data.plain.fill import filled_down, is_undated_total, under_headings
from hivjax.data.plain.header import is_axis
from hivjax.data.plain.segment import GENERIC_TITLES
from hivjax.data.strata import PLACES, axis_key
from hivjax.data.tables.context import ReadContext
from hivjax.data.tables.table import TOTAL, Record, Table
from hivjax.errors import InputError

_REMARKS = re.compile("(?:foot)?notes?|comments?|remarks?|references?|observations?|id|page|url")
# A column of such a name may mix sexes, ages, places and other groups.
_MIXED = {"group", "subgroup", "population", "subpopulation", "stratum", *GENERIC_TITLES}


def read_rows(
    table: Table, texts: Sequence[int], context: ReadContext
) -> tuple[list[tuple[Record, Label]], list[int]]:
    """Each row of data with its label, and which columns gave labels.

    Args:
        texts: The columns of text that have no standard name.
    """
    rows, headings = under_headings(table, context)
    named = _label_columns(table, rows, texts, context)
    records = []
    for row in filled_down(table, rows, headings, named, context):
        if is_undated_total(table, row):
            context.skip("row: a total over years", Record(table, row))
        else:
            records.append(table.record(row))
    records = context.of_country(records, lambda row: (row.text("country"), row.text("code")))
    ages = {row.text("age_from").removesuffix(".0") for row in records}
    starts = sorted(int(age) for age in ages if age.isdecimal())
    # High and Low are statistics only in a column that also names what they are statistics of.
    plain = {at for at in named if not _known_labels(rows, at, context)}
    columns = [*named, *(at for at, key in enumerate(table.keys) if key and _is_read(table, key))]
    labelled = []
    for record in records:
        heading = headings[record.row.number]
        parts = [
            _free_label(record, at, name, heading.unknown, at in plain, context)
            for at, name in named.items()
        ]
        label = reduce(or_, parts, replace(heading, unknown=None))
        labelled.append((record, label | _keyed_label(record, starts, context)))
        context.account(map(record.cell, columns))
    _question_remarks(labelled, [at for at in texts if at not in named], context)
    return _nested(labelled, context) if named else labelled, columns


def _is_read(table: Table, key: str) -> bool:
    """Some standard columns mean something only with, or without, another."""
    if key == "time" and "year" in table.keys:
        return fold(table.title(key)) == "month"
    return {"age_to": "age_from", "quarter": "year"}.get(key, key) in table.keys


def _label_columns(
    table: Table, rows: Sequence[Row], texts: Sequence[int], context: ReadContext
) -> dict[int, str]:
    """The columns of text that label rows, each with the name of its axis, if it has one.

    They are named as an axis, or hold known labels, or tell apart rows that are otherwise alike.
    """

    def distinct(columns: Sequence[int]) -> int:
        return len({tuple(map(row.text, columns)) for row in rows})

    identity = [at for at, key in enumerate(table.keys) if key not in ("", "source")]
    named = {}
    for position in sorted(texts, key=lambda at: not is_axis(table.title(at), context)):
        title = table.title(position)
        known = _known_labels(rows, position, context)
        is_first = not any(any(row.cells[:position]) for row in rows)
        is_full = 2 * sum(bool(row.text(position)) for row in rows) > len(rows)
        if _REMARKS.fullmatch(fold(title)) or not (title or is_first or (known and is_full)):
            continue
        is_named = is_axis(title, context) or axis_key(title) == "population"
        if is_named or known or distinct([*identity, position]) > distinct(identity):
            identity.append(position)
            named[position] = _axis_name(title, known, context)
    return dict(sorted(named.items()))


def _known_labels(rows: Sequence[Row], position: int, context: ReadContext) -> list[Label]:
    labels = (context.label(cell) for cell in {row.text(position) for row in rows} if cell[1:])
    known = (label for label in labels if label.stated() and not label.unknown)
    return [label for label in known if label.statistic not in ("lower", "upper")]


def _axis_name(title: str, known: Sequence[Label], context: ReadContext) -> str:
    if is_axis(title, context):
        axes = {axis_key(axis): axis for axis in context.axes}
        return axes.get(axis_key(title)) or fold(title).removeprefix("stratum_")
    is_measured = any(label.as_people().indicator or label.statistic for label in known)
    if is_measured and all(label.indicator or label.statistic for label in known):
        return "indicator"
    # A corner such as "Prevalence (%)" describes the table, and not its own column.
    return fold(title) if context.label(title).unknown and column_key(title) not in DATES else ""


def _free_label(
    record: Record,
    position: int,
    name: str,
    heading: str | None,
    is_plain: bool,
    context: ReadContext,
) -> Label:
    """What a cell in a column of labels says.

    Args:
        name, heading: The axis that the column's title names, and any that a heading does.
        is_plain: No cell of the column is a known label.
    """
    text = record.text(position)
    if is_missing(text) and fold(text) != "none":
        return Label()
    label = context.label(text).settled() or Label(unknown=text)
    if name == "indicator":
        return record.parse(position, context.indicator_named) if label.unknown else label
    label = label if label.unit else label.as_people()
    axis = heading if heading and axis_key(name) in _MIXED else name
    is_mixed = axis_key(axis) in _MIXED or not is_axis(axis, context)
    is_residence = axis_key(axis) in PLACES and label.stated().keys() == {"residence"}
    is_known = is_mixed and not (is_plain or label.unknown or axis in context.axes)
    if is_known or is_residence or not label.stated():
        return label
    if (is_mixed or axis_key(axis) == "location") and is_country(text):
        return Label(country=text)
    return Label(stratum=(("group" if axis in GENERIC_TITLES else axis, text),))


def _keyed_label(record: Record, age_starts: Sequence[int], context: ReadContext) -> Label:
    """What a row's columns of standard names say."""
    label = context.label(record.text("indicator"))
    if record.text("indicator") and (label.unknown or label.statistic in (None, "value")):
        label = record.parse("indicator", context.indicator_named)
    for key in PEOPLE:
        if people := record.optional(key, partial(_people, key)):
            label |= people
    own = Label(
        age_group=record.optional("age_from", lambda _: _age_band(record, age_starts)),
        unit=record.optional("unit", standard_unit),
        survey=record.text("survey") or None,
    )
    return label | own | _date(record, context)


def _age_band(record: Record, starts: Sequence[int]) -> str:
    """The ages from `age_from` to `age_to`, or else up to the table's next `age_from`."""
    start = record.text("age_from").removesuffix(".0")
    end = record.text("age_to")
    if "age_to" not in record.table.keys and start.isdecimal():
        end = next((str(age - 1) for age in starts if age > int(start)), "")
    return age_group(f"{start}-{end}" if end else f"{start}+")


@lru_cache(maxsize=1024)
def _people(key: str, text: str) -> Label:
    """A sex, residence or age group, or several at once as in "Urban women"."""
    try:
        word: dict[str, Any] = {
            key: age_group(text) if key == "age_group" else standard_word(key, text)
        }
    except InputError:
        label = read_label(text)
        if label.stated().keys() <= set(PEOPLE):
            return label
        if key == "residence" and not is_word(key, text, or_nearly=True):
            return Label(stratum=(("area", text),))
        raise
    return Label(**word)


def _date(record: Record, context: ReadContext) -> Label:
    column = next((key for key in DATES if key in record.table.keys), None)
    text = record.text(column)
    if column == "year" and (date := _within_year(record, context)):
        return Label(year=date)
    if span := span_taken_for_a_day(text):
        problem = f"read as a day. If a spreadsheet made that of {span}, write the years in full."
        context.warn("span", record.error(column, problem))
    if not any(map(str.isdigit, text)):
        return Label()
    if column == "time":
        decimal = record.table.sheet.decimal
        return Label(year=record.parse(column, partial(parse_number, decimal=decimal)))
    if column == "year" and not text[0].isdigit():
        named = context.label(text)
        if named.survey or (named.year and "year_end" in named.hints):
            return named
    return Label(year=record.parse(column, parse_year if column == "year" else year_in_name))


def _within_year(record: Record, context: ReadContext) -> float | None:
    """The date that a column of quarters or of months makes with the year."""
    is_monthly = "time" in record.table.keys and _is_read(record.table, "time")
    cell = record.cell("time" if is_monthly else "quarter")
    year, part = (text.removesuffix(".0") for text in (record.text("year"), cell.text))
    if is_missing(part) or TOTAL.fullmatch(part):
        return None
    month = f"{year}-{part}-15" if part.isdecimal() else f"{part} {year}"
    try:
        return parse_year(month if is_monthly else f"{year} Q{part.lstrip('QqT')}")
    except InputError:
        context.warn("within a year", cell.error(f"'{part}' was not used: only the year was."))
        return None


def _nested(
    rows: Sequence[tuple[Record, Label]], context: ReadContext
) -> list[tuple[Record, Label]]:
    """Labels that recur in one column, as Urban does under Women and Men, are parts of those."""
    counts = Counter((label, record.text("site")) for record, label in rows)
    parent = Label()
    nested = []
    for record, label in rows:
        if counts[label, record.text("site")] == 1 and not label.statistic:
            parent = label
        elif not label.statistic and _is_part(label, parent):
            problem = (
                "this row was read as a part of the row above whose label does not recur. "
                "If that is wrong, use a column for each kind of label."
            )
            context.warn("nested", record.error(None, problem))
            label = parent | label
        nested.append((record, label))
    return nested


def _is_part(label: Label, parent: Label) -> bool:
    own = label.stated()
    outer = parent.stated()
    agree = all(outer.get(name, value) == value for name, value in own.items())
    return agree and bool(outer.keys() - own.keys()) and bool(own.keys() - outer.keys())


def _question_remarks(
    rows: Sequence[tuple[Record, Label]], positions: Sequence[int], context: ReadContext
) -> None:
    """A remark such as "women only" or "in thousands" changes what its row means."""
    for record, label in rows:
        for cell in map(record.cell, positions):
            remark = context.label(cell.text)
            news: Mapping[str, Any] = dict(remark.stated().items() - label.stated().items())
            # A unit in an untitled column is a note on the whole table.
            names = {*PEOPLE, "unit"} if record.table.title(cell.position) else {*PEOPLE}
            if cell.text[1:] and not remark.unknown and news.keys() & names:
                problem = (
                    f"'{cell.text}' is a remark, and was not applied. If it describes the row, "
                    "put it in a column of its own."
                )
                context.warn(f"remark {cell.position}", cell.error(problem))
