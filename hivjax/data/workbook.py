"""The cells of an Excel workbook, as text."""

import datetime
import io
import numbers
import re
import warnings
import zipfile
from typing import Any

from hivjax import limits
from hivjax.data.figures import Stored, shift
from hivjax.data.text import tidy
from hivjax.errors import InputError

# A few bytes can place a cell in the last column, so the unpacked size does not bound the grid.
CELLS = 20_000_000
_EXCEL_ROWS = 2**20
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]+(\d+)"')


def read_workbook(content: bytes, name: str) -> dict[str, list[list[str]]]:
    """Each visible sheet's rows, of equal length, by title. A formula gives its saved result."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.at_most(f"bytes in {name}, unpacked", unpacked, limits.UNPACKED_WORKBOOK_BYTES)
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{name} is an archive, but not an .xlsx workbook. "
                    "Unzip it, or save the table as CSV or .xlsx."
                )
            return _grids(content, archive, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib, XML or openpyxl.
        raise InputError(f"{name} is a damaged workbook. Save or download it again.") from error


def as_text(value: object) -> str:
    """A stored value as the text of a cell."""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Stored(str(value).removesuffix(".0"))
    return "" if value is None else tidy(str(value))


def _grids(content: bytes, archive: zipfile.ZipFile, name: str) -> dict[str, list[list[str]]]:
    import openpyxl

    grids = {}
    room = CELLS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                grid = grids[tidy(sheet.title)] = _grid(sheet, room, name)
                _fill_merged(grid, archive.read(sheet._worksheet_path))
                room -= sum(map(len, grid))
    return grids


def _grid(sheet: Any, room: int, name: str) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    grid, width, filled = [], 0, 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        width, filled = max(width, len(cells)), filled + bool(cells)
        limits.at_most(f"rows in {name}", number, _EXCEL_ROWS)
        limits.at_most(f"cells in {name}", CELLS - room + width * filled, CELLS)
        grid.append([_cell_text(cell) for cell in cells])
    return [row + [""] * (width - len(row)) if row else row for row in grid]


def _cell_text(cell: Any) -> str:
    text = as_text(cell.value)
    # Excel shows 0.071 as 7.1%, unless the format's percent sign is quoted or escaped.
    if isinstance(text, Stored) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return Stored(f"{shift(cell.value, 2)}%")
    return text


def _fill_merged(grid: list[list[str]], xml: bytes) -> None:
    """Repeat a cell that is merged downwards in each row that it labels."""
    from openpyxl.utils import column_index_from_string

    for letters, first, last in _MERGED_DOWN.findall(xml):
        column = column_index_from_string(letters.decode()) - 1
        rows = [row for row in grid[int(first) - 1 : int(last)] if column < len(row)]
        for row in rows[1:]:
            row[column] = rows[0][column]
