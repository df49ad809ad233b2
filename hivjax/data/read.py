"""Recognising a file's layout, and reading its observations or its demography."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

from hivjax.data.demography import SERIES, Demography, build_demography
from hivjax.data.formats.sheets import Sheet, read_sheets
from hivjax.data.formats.text import File, fold
from hivjax.data.observation import INDICATORS, Observation, Observations
from hivjax.data.overlap import (
    counts_at_other_ages,
    how_many,
    nearest_ages,
    overlap_warnings,
    repeats,
)
from hivjax.data.parsing.ages import age_group
from hivjax.data.parsing.numbers import has_figure
from hivjax.data.parsing.vocabulary import standard_unit, standard_word
from hivjax.data.plain import read_entries
from hivjax.data.plain.convert import DEMOGRAPHY, add_entries, demographic_figures
from hivjax.data.publishers.layouts import LAYOUTS
from hivjax.data.spectrum.archive import is_spectrum
from hivjax.data.spectrum.read import read_spectrum
from hivjax.data.steps import disorder, implied_steps
from hivjax.data.tables.context import ReadContext
from hivjax.data.tables.table import Record, RowError, Table, find_table
from hivjax.errors import HivjaxWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

_MAX_MISTAKES = 20
_MAX_ROWS_READ_AGAIN = 2_000
_DEMOGRAPHY_TITLE = re.compile(r"urban_share|(?:men|males?)(?:_aged)?_(?:15|49)(?!_?\d)")


def read_data(
    source: File | pd.DataFrame,
    *,
    country: str | None = None,
    indicator: str | None = None,
    sex: str | None = None,
    unit: str | None = None,
    ages: str = "15-49",
    encoding: str | None = None,
    axes: Iterable[str] = (),
    outputs: Iterable[str] | Mapping[str, str] = (),
) -> Observations:
    """Read observations from a plain table, or from a file as its publisher gives it.

    Every figure in the file is either in an observation or counted in the result's `skipped`.

    Args:
        source: A CSV, TSV or xlsx file, a Spectrum file (PJNZ), or a DataFrame.
        country: A name or ISO code; needed if the file holds several.
        indicator, sex: What the file measures and in whom, if it does not say. If it does, only
            these rows are kept.
        unit: The unit of numbers that state none: proportion, percent, per_1000, per_100000,
            persons, thousands or millions.
        ages: The model's ages. Of a publisher's age groups, the nearest to span them is kept.
            "each" keeps every age group, as for a model with ages.
        encoding: The code page of a text file that is not Unicode, such as cp1251.
        axes: The names of the model's axes. A column of such a name gives the rows' `stratum`.
            With "age" among them, every age group is kept and `ages` does not apply.
        outputs: The names of the model's own outputs, or each name with its label. They are
            read as written, even where they resemble a standard indicator.

    Examples:
        >>> from hivjax.data import BUNDLED
        >>> read_data(BUNDLED / "uganda_surveys.csv", sex="female")[0].value
        0.126
    """
    labels = outputs if isinstance(outputs, Mapping) else {name: name for name in outputs}
    axes = tuple(axes)
    context = ReadContext(
        country=country,
        sex=sex and standard_word("sex", sex),
        unit=unit and standard_unit(unit),
        axes=axes,
        by_age="age" in axes or fold(ages) == "each",
        outputs={name: label for name, label in labels.items() if name not in INDICATORS},
    )
    context.indicator = indicator and context.indicator_named(indicator).indicator
    model_ages = None if context.by_age else age_group(ages)
    if isinstance(source, File) and is_spectrum(source):
        return read_spectrum(source, context)
    sheets = read_sheets(source, encoding=encoding)
    unused = deepcopy(context)
    try:
        layout, tables = _read(sheets, context, model_ages)
    except RowError as first:
        raise _with_later_mistakes(first, sheets, unused, model_ages) from None
    if model_ages and not any("use" in map(fold, row.cells) for t in tables for row in t.header):
        why = f"they count people of other ages than {model_ages}"
        _set_aside(context, counts_at_other_ages(context.rows, model_ages), why)
    if layout in (publisher.name for publisher in LAYOUTS):
        why = "a total beside its cells counts the same people twice"
        _set_aside(context, repeats(context.rows, model_ages), why)
        why = "they follow from the shares of all people with HIV"
        _set_aside(context, implied_steps(context.rows), why)
    if not context.rows:
        skipped = "; ".join(map(str, context.skipped))
        why = f"Skipped {skipped}." if skipped else "It has only a header."
        raise InputError(f"{tables[0].sheet.name} gives no observations. {why}")
    told = (
        *context.warnings.values(),
        *disorder(context.rows),
        *overlap_warnings(context.rows, model_ages),
    )
    return Observations(tuple(context.rows), layout, context.skipped, told)


def read_demography(
    path: File | pd.DataFrame, *, country: str | None = None, encoding: str | None = None
) -> Demography:
    """Read a country's population by sex and its urban share, from CSV, TSV, xlsx or a DataFrame.

    The table has the columns year, women_15_49, men_15_49, women_15, men_15, women_49, men_49 and
    urban_share. Or it gives the population by sex and single ages or age bands, in any layout
    that `read_data` reads, with the urban share. Every figure is used. Years that a series lacks
    are filled in, and each such step is a warning and one of the result's `notes`.

    A model with ages needs women_0-4, ..., women_70+, the same for men, and fertility_15-19, ...,
    fertility_45-49. People aged 15 and 49 are then interpolated, unless they are given.

    Args:
        path: The file, or a table.
        country: Whose rows to take, if it holds several.
        encoding: The code page of a text file that is not UTF-8.
    """
    demography = _read_demography(read_sheets(path, encoding=encoding), ReadContext(country))[0]
    for note in demography.notes:
        warnings.warn(note, HivjaxWarning, stacklevel=2)
    return demography


def _read(
    sheets: Sequence[Sheet], context: ReadContext, ages: str | None
) -> tuple[str, list[Table]]:
    return _read_published(sheets, context, ages) or _read_plain(sheets, context)


def _with_later_mistakes(
    first: RowError, sheets: Sequence[Sheet], context: ReadContext, ages: str | None
) -> InputError:
    """One error with a line for each mistaken row, found by reading again without the last."""
    errors = [first]
    is_small = sum(len(sheet.rows) for sheet in sheets) <= _MAX_ROWS_READ_AGAIN
    while is_small and len(errors) < _MAX_MISTAKES:
        sheets = [_without(sheet, errors[-1]) for sheet in sheets]
        try:
            _read(sheets, deepcopy(context), ages)
        except RowError as error:
            errors.append(error)
        except InputError:  # It may only follow from the rows that are gone.
            break
        else:
            break
    return InputError("\n".join(str(error) for error in sorted(errors, key=lambda x: x.row)))


def _without(sheet: Sheet, error: RowError) -> Sheet:
    rows = (row for row in sheet.rows if (sheet.name, row.number) != (error.sheet, error.row))
    return replace(sheet, rows=tuple(rows))


def _read_published(
    sheets: Sequence[Sheet], context: ReadContext, ages: str | None
) -> tuple[str, list[Table]] | None:
    for layout in LAYOUTS:
        found = (find_table(sheet, layout.is_header, layout.key) for sheet in sheets)
        if tables := [table for table in found if table]:
            layout.read(tables, context)
            _keep_each_figure_once(context, ages)
            for table in tables:
                _skip_other_columns(table, context)
            context.report_leftovers(sheets, tables)
            return layout.name, tables
    return None


def _read_plain(sheets: Sequence[Sheet], context: ReadContext) -> tuple[str, list[Table]]:
    titles = (cell for sheet in sheets for row in sheet.rows[:50] for cell in row.cells)
    may_be_demography = not context.indicator and any(
        _DEMOGRAPHY_TITLE.search(fold(t)) for t in titles
    )
    try:
        tables, entries = read_entries(sheets, context)
    except InputError:
        if not may_be_demography:
            raise
        tables = []
        entries = []
    add_entries(entries, context)
    if not context.rows and (may_be_demography or context.counts[DEMOGRAPHY]):
        return "demography", _add_demography(sheets, context)
    is_by_age = all(r.indicator == "population" and r.age_group != "15-49" for r in context.rows)
    if not tables or (is_by_age and context.counts[DEMOGRAPHY] and not context.by_age):
        with suppress(InputError):
            return "demography", _add_demography(sheets, context)
    if not tables:
        raise _unknown_header(sheets[0])
    _warn_of_leftovers(sheets, tables, context)
    return "plain table", tables


def _unknown_header(sheet: Sheet) -> InputError:
    widest = max(sheet.rows[:10], key=lambda row: len(row.filled()))
    seen = ", ".join(widest.filled().values())[:200]
    return InputError(
        f"{sheet.name} has no header that hivjax knows; row {widest.number} reads: {seen}. "
        "A plain table needs the columns year, indicator and value. "
        f"Files are also read as they come from: {', '.join(layout.name for layout in LAYOUTS)}."
    )


def _warn_of_leftovers(
    sheets: Sequence[Sheet], tables: Sequence[Table], context: ReadContext
) -> None:
    for place in context.report_leftovers(sheets, tables):
        context.warn(place, f"{place}: not read, since it is not clear what is measured, and when.")


def _skip_other_columns(table: Table, context: ReadContext) -> None:
    """A publisher's columns of codes, counts and versions."""
    cells = [
        Record(table, row).cell(at)
        for row in table.body
        for at in context.leftovers(table.sheet, row)
    ]
    if titles := list(dict.fromkeys(filter(None, (table.title(cell.position) for cell in cells)))):
        named = [cell for cell in cells if table.title(cell.position)]
        context.skip(f"column: not used ({', '.join(titles)[:150]})", named, count=len(titles))


def _keep_each_figure_once(context: ReadContext, ages: str | None) -> None:
    """A publisher repeats its figures, in other sheets and for other ages."""
    distinct = list(dict.fromkeys(context.rows))
    context.skip("value: a repeat", count=len(context.rows) - len(distinct))
    nearest = distinct
    if ages:
        is_asked = context.indicator == "pmtct_coverage"
        adults = [row for row in distinct if row.indicator != "pmtct_coverage" or is_asked]
        nearest = nearest_ages(adults, ages)
        fix = "(--ages each keeps them)"
        context.skip(
            f"value: PMTCT, for a model with ages {fix}", count=len(distinct) - len(adults)
        )
        further = len(adults) - len(nearest)
        context.skip(f"value: an age group further from {ages} {fix}", count=further)
    nearest.sort(key=lambda row: (row.indicator != "prevalence", row.indicator, row.year))
    context.rows = nearest


def _set_aside(context: ReadContext, positions: Sequence[int], why: str) -> None:
    """Mark as `check` rows that would bias a fit, where the file's author could not."""
    if aside := [context.rows[position] for position in positions]:
        indicators = ", ".join(sorted({row.indicator for row in aside}))
        context.warn(why, f"{how_many(aside)} of {indicators} will be shown, not fitted: {why}.")
    for position in positions:
        context.rows[position] = replace(context.rows[position], use="check")


def _read_demography(
    sheets: Sequence[Sheet], context: ReadContext
) -> tuple[Demography, list[Table]]:
    tables, entries = read_entries(sheets, context, default="population")
    if not (figures := demographic_figures(entries, context)):
        raise InputError(f"{sheets[0].name} needs the columns year, {', '.join(SERIES)}.")
    _warn_of_leftovers(sheets, tables, context)
    try:
        demography = build_demography(figures)
    except InputError as problem:
        raise InputError(f"{tables[0].sheet.name}: {problem}") from None
    return replace(demography, notes=(*demography.notes, *context.warnings.values())), tables


def _add_demography(sheets: Sequence[Sheet], context: ReadContext) -> list[Table]:
    """Show a demography as the adults that it gives a model."""
    demography, tables = _read_demography(sheets, ReadContext(context.country))
    sexes: tuple[Literal["female", "male"], ...] = ("female", "male")
    context.counts.clear()
    context.warnings = {note: note for note in demography.notes}
    context.rows = [
        Observation(year, "population", people, sex, kind="estimate", age_group="15-49")
        for year, adults in zip(demography.years.tolist(), demography.adults.tolist(), strict=True)
        for sex, people in zip(sexes, adults, strict=True)
    ]
    figures = sum(has_figure(cell) for table in tables for row in table.body for cell in row.cells)
    reason = "value: years, other ages and the urban share, which a study's `demography` reads"
    context.skip(reason, count=max(figures - len(context.rows), 1))
    return tables
