"""The one place that reads a small table of cells: CSV, TSV, a workbook or a DataFrame."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from hivjax import limits
from hivjax.data.formats.text import File, decode, read_bytes, tidy
from hivjax.data.formats.workbook import Merged, as_text, read_workbook
from hivjax.data.parsing.numbers import decimal_mark
from hivjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_DELIMITERS = "\t;|,"
_SIMPLE_CELL = re.compile(r"[^\t;|,\"]+|[-+<> ]*[\d. ]+,\d+(?:[eE][-+]?\d+)? ?%?")
_TWO_CUT_NUMBERS = re.compile(r"\d+[\t;|]\d+")  # What a comma leaves of "1,5;2,5".
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"\x1f\x8b": "compressed",
    b"<": "a web page or XML",
}
_END = "end of the file"


class Row(NamedTuple):
    """A row's number, as a spreadsheet shows it, and its cells as tidy text."""

    number: int
    cells: tuple[str, ...]

    def text(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    def filled(self) -> dict[int, str]:
        """The cells that are not empty, by position."""
        return {position: cell for position, cell in enumerate(self.cells) if cell}


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that are not empty.

    Attributes:
        name: The file, with the sheet's title if it has several.
        merged: For the first cell of each merged range, its last, as (row number, position).
    """

    name: str
    rows: tuple[Row, ...]
    title: str = ""
    merged: Merged = field(default_factory=dict)
    hidden: bool = False

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that the sheet's numbers show, for `parse_number`."""
        return decimal_mark(cell for row in self.rows for cell in row.cells)

    def error(self, row: int, column: str | None, problem: object) -> InputError:
        """The error for one row or cell."""
        where = f", column '{column}'" if column else ""
        return InputError(f"{self.name}, row {row}{where}: {problem}")


def read_sheets(source: File | pd.DataFrame, *, encoding: str | None = None) -> list[Sheet]:
    """Every sheet that holds something. A file's content tells its format, whatever its name."""
    if isinstance(source, File):
        name = str(source)
        sheets = _file_sheets(source, encoding)
    else:
        name = "DataFrame"
        sheets = [Sheet("DataFrame", _filled_rows(_frame_grid(source)))]
    if not any(sheet.rows and not sheet.hidden for sheet in sheets):
        raise InputError(f"{name} is empty. Save or download it again.")
    return sorted((sheet for sheet in sheets if sheet.rows), key=lambda sheet: sheet.hidden)


def first_rows(text: str, name: str) -> tuple[Sheet, str]:
    """The sheet and the delimiter of the first lines of a file that is too large to read whole."""
    return Sheet(name, _filled_rows(_text_grid(text, name))), _delimiter(text)


def _filled_rows(grid: list[list[str]]) -> tuple[Row, ...]:
    return tuple(Row(n, tuple(cells)) for n, cells in enumerate(grid, 1) if any(cells))


def _file_sheets(path: File, encoding: str | None) -> list[Sheet]:
    content = read_bytes(path, limits.DATA_FILE_BYTES)
    name = str(path)
    if content.startswith(b"PK\x03\x04"):
        book = read_workbook(content, name)
        several = sum(not hidden for *_, hidden in book) > 1
        return [
            Sheet(
                f"{name}, sheet '{title}'" if several or hidden else name,
                _filled_rows(grid),
                title,
                merged,
                hidden,
            )
            for title, grid, merged, hidden in book
        ]
    for start, what in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise InputError(f"{path} is {what}. Save the table as CSV or .xlsx.")
    return [Sheet(name, _filled_rows(_text_grid(decode(content, name, encoding), name)))]


def _text_grid(text: str, name: str) -> list[list[str]]:
    limits.at_most(f"rows in {name}", text.count("\n") - 1, limits.DATA_ROWS)
    # Excel's hint and a Markdown fence are blanked, so that the other rows keep their numbers.
    text = re.sub(r'(?m)\A"?sep=."?$|^```\w*$', "", text)
    grid: list[list[str]] = []
    try:
        for cells in _split(f"{text}\n{_END}", _delimiter(text)):
            grid.append([tidy(cell) for cell in cells])
    except csv.Error:
        grid.append([])
    # A quotation mark left open swallows all that follows it, the end included.
    if grid.pop() != [_END]:
        raise InputError(
            f"{name}, row {len(grid) + 1}: a cell does not end. Close its quotation mark."
        )
    return grid


def _split(text: str, delimiter: str) -> Iterable[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """The delimiter that cuts the first rows into the most cells that are one word or number."""
    sample = text[:50_000]
    if re.fullmatch(r"\s*[^\n\t;|,]+(?:\n+\d+(?:,\d+)?)+,?\s*", sample):
        return ";"  # One column, so its commas are decimal.

    def simple_cells(delimiter: str) -> int:
        rows = (row for row in islice(_split(sample, delimiter), 200) if len(row) > 1)
        cells = [cell[:200] for row in rows for cell in row]
        simple = sum(bool(_SIMPLE_CELL.fullmatch(cell)) for cell in cells)
        return simple - sum(bool(_TWO_CUT_NUMBERS.fullmatch(cell)) for cell in cells)

    return max(_DELIMITERS, key=simple_cells)


def _frame_grid(frame: pd.DataFrame) -> list[list[str]]:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a file's path or a DataFrame, not {type(frame).__name__}.")
    limits.at_most("rows in the DataFrame", len(frame), limits.DATA_ROWS)
    if any(name and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy()
    header = [
        [None if str(title).startswith("Unnamed: ") else title for title in titles]
        for titles in map(frame.columns.get_level_values, range(frame.columns.nlevels))
    ]
    return [[as_text(cell) for cell in row] for row in (*header, *cells)]
