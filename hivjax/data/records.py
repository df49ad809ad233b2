"""A sheet's rows under their column names, with errors that point at the cell."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from hivjax.data.countries import country_key
from hivjax.data.figures import Figure, is_missing, is_number, parse_figure, parse_number
from hivjax.data.tables import Row, Sheet
from hivjax.data.vocabulary import split_unit, standard_word
from hivjax.errors import InputError, unknown_name

T = TypeVar("T")
Column = int | str | None
"""A column's position or key. None, like an unknown key, is a column of empty cells."""

DATES = ("year", "time", "survey")
_TITLE_ROWS = 50
_TOTAL = re.compile("(?:grand )?totals?|sum|average|mean", re.IGNORECASE)
FOOTNOTE = re.compile(r"(?:(?:data )?sources?|notes?|n\.?b\.?) ?:|[*†‡#] ?[^\W\d]", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """The part of a sheet from its header down. `keys` are its columns' standard names."""

    sheet: Sheet
    start: int
    keys: tuple[str, ...]

    @property
    def header(self) -> Row:
        return self.sheet.rows[self.start]

    @cached_property
    def positions(self) -> Mapping[Column, int]:
        by_key = {key: i for i, key in reversed(list(enumerate(self.keys)))}
        return {**by_key, **{i: i for i in range(len(self.keys))}}  # type: ignore[dict-item]

    def title(self, column: Column) -> str:
        """A column's name as the file spells it."""
        return Record(self, self.header).text(column)

    def unit(self, column: Column) -> str | None:
        """The unit in a column's name, or in a row of units below the names."""
        return split_unit(self.title(column))[1] or split_unit(self._units_row.text(column))[1]

    @cached_property
    def _units_row(self) -> Record:
        below = self.sheet.rows[min(self.start + 1, len(self.sheet.rows) - 1)]
        is_units = not any(cell[:1].isdigit() for cell in below.cells)
        return Record(self, below if is_units else self.header)

    def refuse_repeats(self, keys: Sequence[str]) -> None:
        """Stop if two columns could be the same one of `keys`."""
        for key in keys:
            titles = [self.title(i) for i, other in enumerate(self.keys) if other == key]
            if len(titles) > 1:
                problem = f"'{titles[0]}' and '{titles[1]}' are both the column {key}. Keep one."
                raise self.sheet.error(self.header.number, None, problem)

    def records(self, skipped: Counter[str]) -> Iterator[Record]:
        """The rows of data. Notes among them are counted in `skipped`."""
        for row in self.sheet.rows[self.start + 1 :]:
            filled = [cell for cell in row.cells if cell]
            alone = len(filled) == 1 and not is_number(filled[0])
            is_note = FOOTNOTE.match(filled[0]) and len(filled) < len(self.keys)
            if alone or is_note or row.cells == self.header.cells:
                skipped["row: a note or a heading"] += 1
            elif _TOTAL.fullmatch(filled[0]) and not self._is_dated(row):
                skipped["row: a total over years"] += 1
            elif any(row.cells[len(self.keys) :]):
                problem = "more cells than the header has. Put quotes around a cell with a comma."
                raise self.sheet.error(row.number, None, problem)
            else:
                yield Record(self, row)

    def _is_dated(self, row: Row) -> bool:
        """Tells a total of the sexes in one year from a total of the whole table."""
        dates = [Record(self, row).text(key) for key in DATES if key in self.keys]
        return not dates or any(map(str.isdigit, dates[0]))


def find_table(
    sheet: Sheet, is_header: Callable[[Sequence[str]], bool], key: Callable[[str], str]
) -> Table | None:
    """The table under the first row whose keys make a header, below any title rows."""
    for start, row in enumerate(sheet.rows[:_TITLE_ROWS]):
        keys = tuple(map(key, row.cells))
        # The Humanitarian Data Exchange puts a row of #tags under the real header.
        if is_header(keys) and not all(cell.startswith("#") for cell in row.cells if cell):
            return Table(sheet, start, keys)
    return None


@dataclass(frozen=True)
class Record:
    """One row of a table."""

    table: Table
    row: Row

    def text(self, column: Column) -> str:
        position = self.table.positions.get(column, len(self.row.cells))
        return self.row.cells[position] if position < len(self.row.cells) else ""

    def parse(self, column: Column, parser: Callable[[str], T]) -> T:
        """A cell through `parser`, whose refusal gains the file, row and column."""
        try:
            return parser(self.text(column))
        except InputError as problem:
            raise self.error(column, problem) from None

    def optional(self, column: Column, parser: Callable[[str], T]) -> T | None:
        """Like `parse`, but None for a cell that is empty or marked as missing."""
        return None if is_missing(self.text(column)) else self.parse(column, parser)

    def word(self, field: str, column: Column = None) -> str | None:
        """A sex, residence, kind, use or bound, from the column of that name by default."""
        return self.optional(column or field, lambda text: standard_word(field, text))

    def figure(self, column: Column, *, whole: bool = False) -> Figure | None:
        decimal = self.table.sheet.decimal
        return self.parse(column, lambda text: parse_figure(text, decimal=decimal, whole=whole))

    def number(self, column: Column, *, whole: bool = False) -> float | None:
        decimal = self.table.sheet.decimal
        return self.parse(column, lambda text: parse_number(text, decimal=decimal, whole=whole))

    def error(self, column: Column, problem: object) -> InputError:
        return self.table.sheet.error(self.row.number, self.table.title(column), problem)


def of_country(
    records: Sequence[Record],
    place: Callable[[Record], Sequence[str]],
    country: str | None,
    skipped: Counter[str],
) -> list[Record]:
    """The records of one country. `place` gives a record's name and code, either maybe empty."""
    places = [tuple(filter(None, place(record))) for record in records]
    keys = {names: {country_key(name) for name in names} for names in set(places) if names}
    if not keys:
        return list(records)
    file = records[0].table.sheet.name
    known = sorted({names[0] for names in keys})
    if country is None:
        if len(known) > 1 and not set.intersection(*keys.values()):
            raise InputError(
                f"{file} holds {len(known)} places ({known[0]}; {known[1]}; ...). "
                "Choose a country by name or ISO code, with --country or a `country` setting."
            )
        return list(records)
    wanted = {names for names in keys if country_key(country) in keys[names]}
    if not wanted:
        raise InputError(f"{file}: {unknown_name('country', country, known)}")
    if len(wanted) == len(keys):
        wanted.add(())  # A table of one country may name it in its first row alone.
    kept = [record for record, names in zip(records, places, strict=True) if names in wanted]
    skipped["row: another country or area"] += len(records) - len(kept)
    return kept
