"""Finding each table on a sheet, below or beside another, with its titles, header and notes."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

from hivjax.data.formats.sheets import Row, Sheet
from hivjax.data.parsing.dates import dates_in
from hivjax.data.parsing.labels import ages_in, read_label
from hivjax.data.parsing.numbers import has_figure, is_missing, is_number
from hivjax.data.parsing.vocabulary import DATES, KEYS, column_key
from hivjax.data.tables.table import Table, is_footnote, is_tags

Rows = Sequence[Row]

CAPTION = re.compile(r"(?:table(?:au)?|tab\.|figure|annex) ?[A-Z]?\d+(?:[-.]\d+)*[a-z]?\b", re.I)
GENERIC_TITLES = {"", "characteristic", "characteristics", "background_characteristic", "category"}
_SINGLE_AGES = 10  # So many consecutive numbers in a row are ages, not figures.


def find_tables(sheet: Sheet) -> list[Table]:
    """Every block of a sheet that has a header, whether or not its titles mean anything."""
    tables: list[Table] = []
    for rows in _blocks(sheet.rows):
        table = _as_table(sheet, rows)
        if table and tables and _continues(tables[-1], table):
            above = tables.pop()
            table = replace(above, body=above.body + table.body, notes=above.notes + table.notes)
        tables += [table] if table else []
    return [_with_surroundings(table, tables) for table in tables]


@lru_cache(maxsize=4096)
def is_year(cell: str) -> bool:
    return dates_in(cell) == [cell.rstrip("*")]


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    """Whether a cell holds a figure, and not a year, ages, or a title like (000) or 95% CI."""
    if not has_figure(cell) or is_year(cell) or re.match(r"\W*000", cell):
        return False
    if re.search(r"[^\W\d]{4}", cell) and not is_number(cell):
        return False  # A numbered footnote.
    # 58-67 may be ages or an interval, but then another cell in its row is a figure.
    has_words = re.search("[A-Za-z]{2}", cell) is not None
    return not (has_words or ages_in(cell)) or read_label(cell).unknown is not None


def is_known(title: str) -> bool:
    """Whether a column's title is understood."""
    label = read_label(title)
    return column_key(title) in KEYS or (label.unknown is None and bool(label.stated()))


def _blocks(rows: Rows) -> list[Rows]:
    """A recursive XY-cut: at empty columns, at new headers, then where a header starts again."""
    if (cut := _empty_column(rows)) is None:
        if len(stacked := _stacked(rows)) > 1:
            return [block for part in stacked for block in _blocks(part)]
        if (cut := _repeated_title(rows)) is None:
            return [rows]
    left = [Row(row.number, row.cells[:cut]) for row in rows]
    right = [Row(row.number, ("",) * cut + row.cells[cut:]) for row in rows]
    return [b for side in (left, right) for b in _blocks([row for row in side if any(row.cells)])]


def _empty_column(rows: Rows) -> int | None:
    """Where a table starts after an empty column. A mere gap is followed by more figures."""
    used = sorted({position for row in rows for position, cell in enumerate(row.cells) if cell})
    for before, after in pairwise(used):
        if after > before + 1:
            first = [row.text(after) for row in rows]
            right = [cell for row in rows for cell in row.cells[after:]]
            has_labels = not any(map(is_value, first)) and "source" not in map(column_key, first)
            left_has_values = any(is_value(cell) for row in rows for cell in row.cells[:after])
            if has_labels and left_has_values and any(map(is_value, right)):
                return after
    return None


def _repeated_title(rows: Rows) -> int | None:
    """Where a header's first title, such as Year, comes again."""
    for row in rows:
        if any(map(is_value, row.cells)):
            break
        keys = {position: column_key(cell) for position, cell in row.filled().items()}
        first = min(keys)
        again = [at for at, key in keys.items() if key == keys[first] and at > first + 1]
        if keys[first] in KEYS and again and again[0] < max(keys):
            return again[0]
    return None


def _runs(rows: Rows) -> Iterator[tuple[list[Row], list[int]]]:
    """Each header in turn: the rows that may be part of it, and the places of its rows of data."""
    header: list[Row] = []
    data: list[int] = []
    is_first = True
    for at, row in enumerate(rows):
        is_apart = not data or data[-1] < at - 1 or row.number > rows[at - 1].number + 1
        if _is_data(row, header, bool(data), is_apart):
            data.append(at)
        elif not data:
            header += [row] if len(row.filled()) > 1 else []
        elif _starts_table(row, rows[data[-1]], is_apart):
            yield header, data
            header = [row]
            data = []
            is_first = False
    if data or is_first:  # Words after the last figures are notes.
        yield header, data


def _stacked(rows: Rows) -> list[Rows]:
    """The rows, cut before the titles of each new header."""
    cuts = [
        _end_of_notes(rows, data[-1] + 1, rows.index(below[0], data[-1]))
        for (header, data), (below, _) in pairwise(_runs(rows))
        # A figure or two with no header, such as a version number, are part of the titles.
        if header and (len(data) > 2 or _names_figures(header))
    ]
    return [rows[start:end] for start, end in pairwise([0, *cuts, len(rows)])]


def _names_figures(header: Rows) -> bool:
    titles = (cell for row in header for cell in row.cells if cell)
    return any(is_known(t) and column_key(t) not in ("country", "source", "unit") for t in titles)


def _end_of_notes(rows: Rows, start: int, header: int) -> int:
    """Where, between one table's data and the next one's header, notes end and titles begin."""
    gaps = [at for at in range(start, header + 1) if rows[at].number > rows[at - 1].number + 1]
    first = _line(rows[start : start + 1])
    is_title = CAPTION.match(first) or (gaps == [header] and is_known(first))
    end = gaps[0] if gaps and not is_title else start
    while end < header and is_footnote(rows[end].cells):
        end += 1
    return end


def _line(rows: Rows) -> str:
    return " ".join(cell for row in rows for cell in row.cells if cell)


def _is_data(row: Row, header: Rows, has_data: bool, is_apart: bool) -> bool:
    """Whether a row has figures.

    Args:
        header: The rows above it that may be its header.
        has_data: Rows of data have come since then.
        is_apart: An empty row or a line of text stands between it and those.
    """
    cells = row.filled()
    if is_footnote(row.cells):
        return False
    if values := [cell for cell in cells.values() if is_value(cell)]:
        is_ages = _are_ages(values) or (set(values) <= {"15", "49"} and "15-49" in cells.values())
        is_lower_row = bool(header) and not has_data and not row.text(min(header[-1].filled()))
        are_titles = is_ages or set(values) <= {"2.5%", "97.5%"}
        return not (are_titles and (is_lower_row or any(map(_is_key, cells.values()))))
    # Years are a row's date, or the columns' titles, or counts that look like years.
    years = [position for position, cell in cells.items() if is_year(cell)]
    if not (years and header):
        return False
    if min(header[-1].filled()) not in years:
        if all(_is_key(cell) for position, cell in cells.items() if position not in years):
            is_date = any(column_key(above.text(years[0])) in DATES for above in header)
            return is_date and (has_data or len(years) == 1)
        if len(years) > 1:
            across = {cell for above in header for cell in above.cells if is_year(cell)}
            is_repeat = {cells[at] for at in years} <= across
            return (
                not (is_apart or is_repeat)
                if has_data
                else bool(across) or any(map(_has_date, header))
            )
    return _names_figures(header) and (has_data or not cells[min(cells)].endswith(":"))


def _are_ages(values: Sequence[str]) -> bool:
    ages = [int(value) for value in values if value.isdecimal()]
    return len(ages) >= _SINGLE_AGES and ages == list(range(ages[0], ages[0] + len(values)))


def _is_key(title: str) -> bool:
    return column_key(title) in KEYS or column_key(title) in GENERIC_TITLES - {""}


def _starts_table(row: Row, last_data: Row, is_apart: bool) -> bool:
    titles = {at: cell for at, cell in row.filled().items() if not is_missing(cell)}
    if len(titles) < 2 or is_footnote(row.cells):
        return False
    over_values = [cell for at, cell in titles.items() if is_value(last_data.text(at))]
    has_date = any(column_key(cell) in DATES or is_year(cell) for cell in titles.values())
    # A title that commas have cut into cells is not a header.
    is_sentence = CAPTION.match(_line([row])) or len(titles[min(titles)].split()) > 6
    return not is_sentence and (
        has_date or any(map(is_known, over_values)) or (is_apart and len(over_values) > 0)
    )


def _as_table(sheet: Sheet, rows: Rows) -> Table | None:
    *_, (header, data) = _runs(rows)
    if not header:
        return None
    start, end = (data[0], data[-1] + 1) if data else (rows.index(header[-1]) + 1, len(rows))
    while end < len(rows) and _lacks_only_figures(rows[end]):
        end += 1
    sample = [row.filled() for row in rows[start:end][:200] or header]
    first = min(min(cells) for cells in (*sample, header[-1].filled()))
    columns = {
        at for cells in sample for at in cells if at > first and (has_figure(cells[at]) or not data)
    }
    lowest = max(
        at for at in range(start) if rows[at] is header[0] or _has_titles(rows[at], columns)
    )
    top = lowest
    while top and _is_spanner(rows[top - 1], rows[top : lowest + 1], first, columns):
        top -= 1
    stack = tuple(row for row in rows[top : lowest + 1] if not is_tags(row)) or (rows[lowest],)
    body, titles, notes = (tuple(part) for part in (rows[lowest + 1 : end], rows[:top], rows[end:]))
    return Table(sheet, stack, body, titles=titles, notes=notes)


def _lacks_only_figures(row: Row) -> bool:
    cells = row.filled().values()
    return len(cells) > 1 and any(map(is_missing, cells)) and not is_footnote(row.cells)


def _has_titles(row: Row, columns: set[int]) -> bool:
    """Whether a row has words over the columns of figures, unlike a heading or a row's labels."""
    return not is_footnote(row.cells) and any(not is_missing(row.text(at)) for at in columns)


def _is_spanner(row: Row, below: Rows, first: int, columns: set[int]) -> bool:
    """Whether a row is the upper part of a header, and not a title that commas have cut up."""
    cells = row.filled()
    corner = row.text(first)
    under = below[0].text(first)
    has_values = any(map(is_value, cells.values())) and not any(map(_is_key, cells.values()))
    if has_values or corner.endswith(":") or is_footnote(row.cells) or max(cells) <= first:
        return False
    if _has_date(row) and not any(map(_has_date, below)) and not CAPTION.match(corner):
        return len(cells) > 1 and _has_titles(row, columns)
    if len(cells) == 1 or row.number < below[0].number - 1:
        is_understood = all(is_known(cell) for at, cell in cells.items() if at > first)
        return is_understood and not corner and min(cells) <= max(columns, default=0)
    heads_labels = _is_key(corner) or not (under or any(map(is_year, below[0].cells)))
    return _has_titles(row, columns) and (corner in ("", under) or heads_labels)


def _has_date(row: Row) -> bool:
    return any(column_key(cell) in DATES for cell in row.cells if cell)


def _continues(above: Table, below: Table) -> bool:
    """Whether a header is only repeated, as at the top of a printed page."""
    return not below.titles and [r.cells for r in above.header] == [r.cells for r in below.header]


def _with_surroundings(table: Table, tables: Sequence[Table]) -> Table:
    """A table with the titles and notes that it may share with others.

    The first table's titles are the whole sheet's down to the last empty row among them.
    """
    above = tables[0].titles
    gaps = [at + 1 for at, (a, b) in enumerate(pairwise(above)) if b.number > a.number + 1]
    shared = () if table is tables[0] else above[: max(gaps, default=0)]
    shared = tuple(row for row in shared if not CAPTION.match(_line([row])))
    nearby = [
        row
        for row in (*above, *tables[-1].notes)
        if row not in (*shared, *table.titles, *table.notes)
    ]
    return replace(table, titles=shared + table.titles, nearby=tuple(nearby))
