"""The workbook's sheets of observations and of demography, as plain tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hivjax import files
from hivjax.data import Observation
from hivjax.data.demography import FERTILITY_COLUMNS, POPULATION_COLUMNS
from hivjax.data.formats.text import fold
from hivjax.data.observation import CHOICES, COUNTS, impossible_field
from hivjax.data.parsing.ages import age_range
from hivjax.data.parsing.dates import parse_year, span_taken_for_a_day
from hivjax.data.parsing.labels import named_indicator
from hivjax.data.parsing.units import is_empty
from hivjax.data.parsing.vocabulary import standard_unit, standard_word
from hivjax.data.tables.values import without_zeros_for_empty
from hivjax.errors import InputError, unknown_name
from hivjax.inference.likelihood import error_models
from hivjax.study.workbook import layout
from hivjax.study.workbook.cells import Book, Cell, Row

_NEEDED = ("year", "indicator", "value", "unit")
_EXAMPLES = {"n": "850", "design_effect": "2"}


def observations(book: Book, sheet: str) -> str:
    """The rows that have no mistake, or "" if there are none."""
    table = {}
    for row in book.rows(sheet, layout.OBSERVATION_NOTES, _NEEDED):
        before = len(book.mistakes)
        fields = _fields(book, row)
        if len(book.mistakes) == before:
            fields = _checked(book, row, fields)
        if len(book.mistakes) == before:
            table[row["year"].row] = fields
    return _as_csv(table)


def demography(book: Book) -> str:
    columns = ("year", "urban_share", *POPULATION_COLUMNS, *FERTILITY_COLUMNS)
    table = {}
    years: dict[float, Cell] = {}
    for row in book.rows(layout.DEMOGRAPHY, columns, columns):
        before = len(book.mistakes)
        year = _year(book, row["year"])
        values = {name: _demographic_figure(book, name, row[name]) for name in columns[1:]}
        if year and years.setdefault(year, row["year"]) != row["year"]:
            book.note(row["year"], f"that year is also in {years[year].address}. Keep one.")
        if len(book.mistakes) == before:
            table[row["year"].row] = {"year": year, **values}
    return _as_csv(table)


def _as_csv(rows: Mapping[int, Mapping[str, object]]) -> str:
    """With each row on the line that it has in its sheet, so that later messages name it so."""
    if not rows:
        return ""
    table = pd.DataFrame(rows.values()).dropna(axis=1, how="all")
    header, *lines = files.to_csv(table).splitlines()
    numbered = dict(zip(rows, lines, strict=True)) | {1: header}
    return "".join(f"{numbered.get(number, '')}\n" for number in range(1, max(rows) + 1))


def _demographic_figure(book: Book, name: str, cell: Cell) -> float | None:
    is_count = name in POPULATION_COLUMNS
    value = book.number(cell, "250000" if is_count else "0.25", whole=is_count)
    if is_empty(cell.text):
        book.note(cell, f"{name} is empty. Fill it in, or delete the row.")
    elif value is not None and (value < 0 or (value > 1 and not is_count)):
        book.note(
            cell, f"{name} must be {'above 0' if is_count else 'from 0 to 1'}, not {value:g}."
        )
    return value


def _year(book: Book, cell: Cell) -> float | None:
    with book.blaming(cell):
        if span := span_taken_for_a_day(cell.text):
            book.warnings.append(
                f"{cell} holds the date {cell.text}, and was read so. If you typed {span}, format "
                "the cell as text and type it again."
            )
        return parse_year(cell.text)
    return None


def _fields(book: Book, row: Row) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name in _NEEDED:
        if is_empty(row[name].text):
            book.note(row[name], f"{name} is empty. Fill it in, or delete the row.")
    for name, cell in row.items():
        if name not in layout.OBSERVATION_NUMBERS and not is_empty(cell.text):
            with book.blaming(cell):
                fields[name] = _label(name, cell.text)
    is_count = fields.get("indicator") in COUNTS
    for name in layout.OBSERVATION_NUMBERS:
        if name == "year":
            fields[name] = _year(book, row[name])
        elif name in row:
            example = _EXAMPLES.get(name, "250000" if is_count else "0.071")
            whole = name == "n" or (is_count and name != "design_effect")
            fields[name] = book.number(row[name], example, whole)
    return fields


def _label(name: str, text: str) -> str:
    choices = layout.OBSERVATION_CHOICES.get(name)
    if name == "age_group":
        age_range(text)
    if choices is None:
        return str(text)
    if name in CHOICES:
        word = standard_word(name, text)
    elif name == "unit":
        word = standard_unit(text)
    elif name == "indicator" and fold(text) not in choices:
        word = named_indicator(text).indicator or ""
    else:
        word = fold(text)
    if word not in choices:
        raise unknown_name(name, text, choices)
    return word


def _checked(book: Book, row: Row, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields as proportions or persons, having noted any that an observation cannot have."""
    if (fields["unit"] == "persons") != (fields["indicator"] in COUNTS):
        book.note(row["unit"], f"{fields['indicator']} is not measured in {fields['unit']}.")
        return fields
    if fields["unit"] == "percent":
        for name in ("value", "lower", "upper", "se"):
            if fields.get(name) is not None and not row[name].text.endswith("%"):
                fields[name] = float(f"{fields[name] / 100:.15g}")
        fields["unit"] = "proportion"
    fields = without_zeros_for_empty(fields)
    own = {k: v for k, v in fields.items() if v is not None and k not in ("unit", "subpopulation")}
    try:
        one = Observation(**own)
    except InputError as error:
        book.note(row.get(impossible_field(own) or "", row["value"]), error)
        return fields
    has_error = one.se or one.n or one.bound or (one.lower is not None and one.upper is not None)
    if one.use == "fit" and one.kind in ("survey", "antenatal") and not has_error:
        book.note(
            row.get("se", row["value"]), "a survey's row needs se, an interval or n. Add one."
        )
    elif one.indicator in COUNTS and one.value == 0:
        with book.blaming(row["value"]):
            error_models([one], [False])
    return fields
