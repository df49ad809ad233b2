"""A table on a sheet: its header, rows and cells, with errors that point at the cell."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from hivjax.data.formats.sheets import Row, Sheet
from hivjax.data.parsing.dates import dates_in
from hivjax.data.parsing.numbers import decimal_mark, is_missing, is_number
from hivjax.data.parsing.vocabulary import standard_word
from hivjax.errors import InputError

T = TypeVar("T")
Column = int | str | None
"""A column's position or key. None, like an unknown key, is a column of empty cells."""

TOTAL = re.compile("(?:grand )?totals?|sum|average|mean", re.IGNORECASE)
_FOOTNOTE = re.compile(
    r"(?:(?:data )?sources?|notes?|n\.?b\.?|units?) ?:|[*†‡#]+ ?[^\W\d]", re.IGNORECASE
)
_TITLE_ROWS = 50


class RowError(InputError):
    """A mistake in one row of data, without which the rest of its sheet may be read."""

    def __init__(self, message: str, sheet: str = "", row: int = 0) -> None:
        super().__init__(message)
        self.sheet = sheet
        self.row = row


@dataclass(frozen=True, eq=False)
class Table:
    """Part of a sheet.

    Attributes:
        header: Its rows of column titles, from the top down.
        keys: The columns' standard names.
        titles, notes: The rows above and below that describe it.
        nearby: Rows that describe another table, and perhaps this one too.
    """

    sheet: Sheet
    header: tuple[Row, ...]
    body: tuple[Row, ...]
    keys: tuple[str, ...] = ()
    titles: tuple[Row, ...] = ()
    notes: tuple[Row, ...] = ()
    nearby: tuple[Row, ...] = ()
    _marks: dict[int, str | None] = field(default_factory=dict, init=False)

    @cached_property
    def positions(self) -> Mapping[Column, int]:
        by_key = {key: i for i, key in reversed(list(enumerate(self.keys)))}
        return {**by_key, **{i: i for i in range(self.width)}}  # type: ignore[dict-item]

    @cached_property
    def width(self) -> int:
        return max(len(row.cells) for row in self.header)

    def title(self, column: Column) -> str:
        """A column's name as the file spells it."""
        texts = (Record(self, row).text(column) for row in self.header)
        return ", ".join(dict.fromkeys(filter(None, texts)))

    def decimal(self, position: int) -> str | None:
        """The decimal mark that one column's own numbers show."""
        if position not in self._marks:
            self._marks[position] = decimal_mark(row.text(position) for row in self.body)
        return self._marks[position]

    def error(self, problem: object) -> InputError:
        """The error for the header."""
        return self.sheet.error(self.header[-1].number, None, problem)

    def record(self, row: Row) -> Record:
        """A row of data, which must fit under the header."""
        if any(row.cells[self.width :]):
            problem = "more cells than the header has. Put quotes around a cell with a comma."
            raise self.sheet.error(row.number, None, problem)
        return Record(self, row)


@dataclass(frozen=True)
class Record:
    """One row of a table."""

    table: Table
    row: Row

    def text(self, column: Column) -> str:
        return self.row.text(self.table.positions.get(column, len(self.row.cells)))

    def cell(self, column: Column) -> Cell:
        return Cell(self, self.table.positions.get(column, self.table.width), self.text(column))

    def cells(self, columns: Mapping[str, Column]) -> dict[str, Cell]:
        return {name: self.cell(column) for name, column in columns.items()}

    def parse(self, column: Column, parser: Callable[[str], T]) -> T:
        return self.cell(column).parse(parser)

    def optional(self, column: Column, parser: Callable[[str], T]) -> T | None:
        """Like `parse`, but None for a cell that is empty or marked as missing."""
        return None if is_missing(self.text(column)) else self.parse(column, parser)

    def word(self, name: str, column: Column = None) -> str | None:
        """A sex, residence, kind, use or bound, from the column of that name by default."""
        return self.optional(column or name, lambda text: standard_word(name, text))

    def error(self, column: Column, problem: object) -> InputError:
        sheet = self.table.sheet
        error = sheet.error(self.row.number, self.table.title(column), problem)
        return RowError(str(error), sheet.name, self.row.number) if self.is_data else error

    @property
    def is_data(self) -> bool:
        return self.row not in self.table.header


class Cell(NamedTuple):
    """A cell, or one of the figures in it. `unit` is the one that its own column states."""

    record: Record
    position: int
    text: str
    unit: str | None = None

    def parse(self, parser: Callable[[str], T]) -> T:
        """The text through `parser`, whose refusal gains the file, row and column."""
        try:
            return parser(self.text)
        except InputError as problem:
            raise self.error(problem) from None

    def error(self, problem: object) -> InputError:
        return self.record.error(self.position, problem)


def find_table(
    sheet: Sheet, is_header: Callable[[Sequence[str]], bool], key: Callable[[str], str]
) -> Table | None:
    """All that lies under the first row whose keys make a header, below any title rows."""
    for start, row in enumerate(() if sheet.hidden else sheet.rows[:_TITLE_ROWS]):
        keys = tuple(map(key, row.cells))
        if is_header(keys) and not is_tags(row):
            return Table(sheet, (row,), sheet.rows[start + 1 :], keys, titles=sheet.rows[:start])
    return None


def is_tags(row: Row) -> bool:
    """The Humanitarian Data Exchange puts a row of #tags under the real header."""
    return all(cell.startswith("#") for cell in row.cells if cell) and len(row.filled()) > 1


def is_footnote(cells: Sequence[str]) -> bool:
    """Whether a row begins as a note does, and has no figure beside it but a year."""
    first, *others = [cell for cell in cells if cell] or [""]
    has_figures = any(is_number(cell) and not dates_in(cell) for cell in others)
    return _FOOTNOTE.match(first) is not None and not has_figures
