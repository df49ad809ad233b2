"""Tables as people type them.

A figure means what its column's titles, its row's labels, the headings above it and the table's
titles say together. Where a layout can be read in two ways, a warning says which was taken.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from hivjax.data.formats.sheets import Sheet
from hivjax.data.observation import COUNTS, INDICATORS
from hivjax.data.parsing.dates import parse_year
from hivjax.data.parsing.labels import Label, indicators_in
from hivjax.data.parsing.numbers import has_figure, is_missing, is_number
from hivjax.data.parsing.vocabulary import DATES, applies, column_key
from hivjax.data.plain.body import read_rows
from hivjax.data.plain.header import COMPOUND, RANGE, Series, read_header, report_unused
from hivjax.data.plain.segment import find_tables, is_value
from hivjax.data.plain.titles import label_from, lines_of, unit_from, with_denominator
from hivjax.data.tables.context import NOTE, ReadContext
from hivjax.data.tables.table import Cell, Record, Table
from hivjax.errors import InputError

Rows = Sequence[tuple[Record, Label]]

_NAMED_STATISTIC = re.compile(r"(n|se) ?[=: ] ?(.+)", re.IGNORECASE)


@dataclass
class Entry:
    """One value in a table, with all that is said of it, and its cells by statistic."""

    label: Label
    cells: dict[str, Cell]
    unit_is_from_title: bool = False

    @property
    def record(self) -> Record:
        return self.cells["value"].record


def read_entries(
    sheets: Sequence[Sheet], context: ReadContext, default: str | None = None
) -> tuple[list[Table], list[Entry]]:
    """The tables that have dated figures of some indicator, and the chosen country's entries.

    Args:
        default: The indicator of columns that name only people, such as "Women 15-49".
    """
    tables: list[Table] = []
    unnamed: list[Table] = []
    entries: list[Entry] = []
    for table in (table for sheet in sheets if not sheet.hidden for table in find_tables(sheet)):
        if not (default or _may_have_observations(table, context)):
            continue
        keyed, series, texts = read_header(table, context)
        if series and _is_dated(keyed, series, texts, context):
            found = _table_entries(keyed, series, texts, context, default)
            (unnamed if found is None else tables).append(table)
            entries += found or []
    if unnamed and not tables:
        raise unnamed[0].error("no column names the indicator. Add one, or give --indicator.")
    return tables, _of_country(entries, context)


def _may_have_observations(table: Table, context: ReadContext) -> bool:
    """Spares a workbook's other tables, such as budgets, from being refused for their headers."""
    rows = (*table.titles, *table.header, *table.body[:50], *table.notes, *table.nearby)
    texts = {table.sheet.title, *(cell for row in rows for cell in row.cells)}
    return bool(context.indicator) or any(
        label.indicator
        or label.statistic == "value"
        or indicators_in(text)
        or column_key(text) in ("indicator", "site")
        for text in texts
        if not is_number(text)
        for label in [context.label(text)]
    )


def _is_dated(
    table: Table, series: Sequence[Series], texts: Sequence[int], context: ReadContext
) -> bool:
    if {*DATES} & {*table.keys} or any(one.label.year for one in series):
        return True
    headings = [text for row in table.body if len(row.filled()) == 1 for text in row.cells]
    labels = [row.text(position) for row in table.body[:50] for position in texts]
    titled = label_from(table, lines_of(table, texts), (), replace(context, warnings={}))
    return bool(titled.year) or any(context.label(text).year for text in (*headings, *labels))


def _table_entries(
    table: Table,
    series: Sequence[Series],
    texts: Sequence[int],
    context: ReadContext,
    default: str | None,
) -> list[Entry] | None:
    """A table's entries, or None if nothing names its indicator."""
    rows, labelled = read_rows(table, texts, context)
    lines = lines_of(table, texts)
    labels = {*(label for _, label in rows), *(one.label for one in series)}
    stated = {*table.keys, *(name for label in labels for name in label.stated())}
    stated |= {*DATES} if stated & {*DATES} else set()
    stated |= {"indicator"} if context.indicator not in (None, *INDICATORS) else set()
    by_row = "indicator" in table.keys or any(label.indicator for _, label in rows)
    given = default or context.indicator or ("prevalence" if "site" in table.keys else None)
    # Where some figures have a sex, those that have none are of both.
    common = Label(default if by_row else given, sex="all" if "sex" in stated else None)
    common |= label_from(table, lines, stated, context)
    if not (series := series if default else _of_indicators(series, by_row, common)):
        return None
    used = {*labelled, *(position for one in series for position in one.columns.values())}
    unused = [position for position in range(table.width) if position not in used]
    report_unused(table, unused, context)
    _account_for_titles(table, context)
    entries = list(_entries(rows, series, common, context))
    unit = cache(partial(unit_from, table, lines, context=context))
    for entry in entries:
        entry.label = with_denominator(entry.label, lines)
        indicator = entry.label.indicator or ""
        if not entry.label.unit and not (context.unit and applies(context.unit, indicator)):
            entry.label |= Label(unit=unit(indicator, entry.cells["value"].position))
            entry.unit_is_from_title = entry.label.unit is not None
    return entries


def _of_indicators(series: Sequence[Series], by_row: bool, common: Label) -> list[Series]:
    """The series whose indicator and date are known."""
    dated = [one for one in series if one.label.year] or series
    named = [one for one in dated if one.label.indicator]
    unnamed = [one for one in dated if not one.label.indicator]
    # Beside a column of values, one such as "population" is only background.
    has_values = any(one.label.stated().keys() <= {"unit", "level"} for one in unnamed)
    is_own = common.indicator not in (None, *(one.label.indicator for one in named))
    if by_row or (has_values and is_own):
        return unnamed or named
    return named or (unnamed if common.indicator else [])


def _account_for_titles(table: Table, context: ReadContext) -> None:
    """A title may hold one number, such as a version. A row of them is left to be reported."""
    context.account_rows(table.sheet, table.header)
    for row in (*table.titles, *table.notes):
        values = sum(map(is_value, row.cells))
        if values < 2 and not (values and has_figure(next(iter(row.filled().values())))):
            context.skip(NOTE, Record(table, row), count=int(bool(values) or row in table.notes))


def _entries(
    rows: Rows, series: Sequence[Series], common: Label, context: ReadContext
) -> Iterator[Entry]:
    """An entry for each row and series. A row of errors joins the values above it."""
    above: dict[int, list[Entry]] = {one.columns["value"]: [] for one in series}
    for record, row in rows:
        figures = [text for position in above if not is_missing(text := record.text(position))]
        statistic = "interval" if figures and all(map(RANGE.fullmatch, figures)) else row.statistic
        is_value_row = statistic in (None, "value") or (
            statistic == "n" and row.indicator in COUNTS
        )
        for one, (position, entries) in zip(series, above.items(), strict=True):
            if is_value_row:
                label = _label(record.cell(position), common, one.label, row, context)
                entries.append(Entry(label, _cells(record, one, context)))
                yield entries[-1]
            elif statistic and (owner := _owner(entries, row, statistic)):
                owner.cells[statistic] = record.cell(position)._replace(unit=row.unit)
                owner.label |= Label(level=row.level)
            elif statistic == "interval" and not entries:
                raise record.error(position, "this is a range. Write the estimate before it.")


def _owner(entries: Sequence[Entry], row: Label, statistic: str) -> Entry | None:
    """The nearest value above a row of errors that the row's own labels fit."""
    said = replace(row, statistic=None, unit=None, level=None).stated().items()
    for entry in reversed(entries[-50:]):
        is_size_of_count = statistic == "n" and entry.label.indicator in COUNTS
        if said <= entry.label.stated().items() and not is_size_of_count:
            return None if statistic in entry.cells and entry.cells[statistic].text else entry
    return None


def _label(cell: Cell, common: Label, column: Label, row: Label, context: ReadContext) -> Label:
    """What the table, the column and the row say together."""
    for name in ("indicator", "sex", "residence", "age_group", "year"):
        across = getattr(column, name)
        down = getattr(row, name)
        if down == "all" and across:
            row = Label(**{key: said for key, said in vars(row).items() if key != name})
        elif down and across not in (None, "all", down):
            problem = f"the column says {across} and the row {down}. The row's was used."
            context.warn(f"conflict {cell.position}", cell.error(problem))
    # A unit over a column of values is not meant for every indicator that may be named for it.
    label = common | column | Label(column.indicator or common.indicator) | row
    if (label.indicator, column.unit, column.residence) == ("population", "percent", "urban"):
        label = replace(label, indicator="urban_share", unit="percent", residence=None)
    if column.unit and not column.indicator and not applies(column.unit, label.indicator or ""):
        label = replace(label, unit=row.unit)
    record = cell.record
    keys = cell.record.table.keys
    if not is_missing(cell.text) and label.indicator is None:
        where = "indicator" if "indicator" in keys else cell.position
        raise record.error(where, "the indicator is missing. Repeat it in every row.")
    if not is_missing(cell.text) and label.year is None:
        date = next((key for key in DATES if key in keys), None)
        try:
            parse_year(record.text(date))
        except InputError as problem:
            raise record.error(date or cell.position, problem) from None
    return label


def _cells(record: Record, one: Series, context: ReadContext) -> dict[str, Cell]:
    """A series's cells in one row."""
    cells = {name: record.cell(at) for name, at in one.columns.items()}
    cells |= {name: cells[name]._replace(unit=unit) for name, unit in one.units.items()}
    value = cells["value"]
    for cell in filter(_is_shared, filter(None, (value, cells.get("n")))):
        raise cell.error(
            "this figure is merged over several cells, so it is not clear whom it describes. "
            "Unmerge it."
        )
    if value.text[:1] + value.text[-1:] == "()" and is_number(value.text[1:-1]):
        problem = "brackets around a value were ignored. In a survey they mark a small sample."
        context.warn("brackets", value.error(problem))
        return cells | {"value": value._replace(text=value.text[1:-1])}
    return cells | _taken_apart(value, one.bracket, context)


def _is_shared(cell: Cell) -> bool:
    """Whether a figure is merged into another row of data or titled column, not just widened."""
    table = cell.record.table
    number = cell.record.row.number
    if not (corner := table.sheet.merged.get((number, cell.position))) or is_missing(cell.text):
        return False
    has_rows = any(number < row.number <= corner[0] for row in table.body)
    return has_rows or any(map(table.title, range(cell.position + 1, corner[1] + 1)))


def _taken_apart(cell: Cell, bracket: str | None, context: ReadContext) -> dict[str, Cell]:
    """The two figures in a cell such as "6.2 (0.3)". One with an interval is left whole."""
    if not (parts := COMPOUND.fullmatch(cell.text)):
        return {}
    first, second = (
        cell._replace(text=text.strip()) for text in (parts[1], parts[2] or parts[3] or "")
    )
    if named := _NAMED_STATISTIC.fullmatch(second.text):
        return {"value": first, named[1].lower(): second._replace(text=named[2])}
    if parts[3] and bracket not in ("se", "interval"):
        raise cell.error(
            "the figure after ± may be a standard error or half an interval. "
            "Put (SE) or (95% CI) in the header."
        )
    if parts[3]:
        return {"value": first, "se" if bracket == "se" else "margin": second}
    if bracket in (None, "interval") or RANGE.fullmatch(second.text):
        return {}
    if bracket == "percent":
        problem = "the count before the percentage was not used, as it is not the number tested."
        context.warn("n (%)", cell.error(problem))
        return {"value": second}
    if bracket == "n":
        problem = "the number in brackets was read as those tested, not as those positive."
        context.warn("(n)", cell.error(problem))
    return {"value": first, bracket or "": second}


def _of_country(entries: list[Entry], context: ReadContext) -> list[Entry]:
    """The chosen country's entries, where titles or headings name several."""
    places = [tuple(filter(None, [entry.label.country])) for entry in entries]
    if len(set(places) - {()}) < 2:
        return entries
    wanted = context.places_wanted(set(places), entries[0].record.table.sheet.name)
    for entry, place in zip(entries, places, strict=True):
        if place not in wanted:
            context.skip("value: another country or area", entry.cells.values())
    return [entry for entry, place in zip(entries, places, strict=True) if place in wanted]
