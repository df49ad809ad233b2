"""The cells of an Excel workbook, as text."""

from __future__ import annotations

import datetime
import html
import io
import numbers
import re
import warnings
import zipfile
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from hivjax import limits
from hivjax.data.formats import zipped
from hivjax.data.formats.text import tidy
from hivjax.data.parsing.numbers import NumericCell, UnsavedFormula, shift, suffix_unit
from hivjax.data.parsing.vocabulary import OTHER_UNITS, split_unit
from hivjax.errors import InputError

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

# A few bytes can place a cell in the last column, so the unpacked size does not bound the grid.
CELLS = 20_000_000
_EXCEL_ROWS = 2**20
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)"')
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|(‰)')
_SUFFIXES = {
    "proportion": "",
    "percent": "%",
    "per_1000": " per 1000",
    "per_100000": " per 100000",
    "thousands": " thousand",
    "millions": " million",
}
_SHOWN = re.compile(r'"([^"]*)"|\\(.)|\[\$([^-\]]*)[^\]]*\]|\[[^\]]*\]|(.)')
_FORMAT = re.compile(
    r'(?P<before>(?:"[^"]*"|[\\_*].|\[[^\]]*\]|[^0#?"\\_*\[])*)(?P<digits>[0#?][0#?,.]*)(?P<after>.*)'
)
_CURRENCY = re.compile(r"[A-Z][A-Za-z]{0,3}\.?|[A-Z]{0,3}[$€£₦₵]")
_UNSAVED = re.compile(
    rb'<c r="([A-Z]{1,3}\d+)"([^>]*)><f[^>]*?(?:/>|>([^<]*)</f>)(?:<v ?/>|<v></v>)?</c>'
)
_PADDING = re.compile(r"\[[^\]]*\]|[_*].")

Grid = list[list[str]]
Merged = dict[tuple[int, int], tuple[int, int]]


def read_workbook(content: bytes, name: str) -> list[tuple[str, Grid, Merged, bool]]:
    """Each sheet's title, rows, merged ranges and whether it is hidden.

    The rows are of equal length, and a formula gives its saved result.
    """
    damaged = f"{name} is a damaged workbook. Save or download it again."
    with zipped.opened(content, name, limits.UNPACKED_WORKBOOK_BYTES, damaged) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{name} is an archive, but not an .xlsx workbook. "
                "Unzip it, or save the table as CSV or .xlsx."
            )
        return _sheets(content, archive, name)


def as_text(value: object) -> str:
    """A stored value as the text of a cell."""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return NumericCell(str(value).removesuffix(".0"))
    return "" if value is None else tidy(str(value))


def _sheets(
    content: bytes, archive: zipfile.ZipFile, name: str
) -> list[tuple[str, Grid, Merged, bool]]:
    import openpyxl

    sheets = []
    room = CELLS
    parts = _sheet_parts(archive)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            xml = archive.read(parts[sheet.title])
            grid = _grid(sheet, room, name)
            merged = _merged(xml)
            _mark_unsaved_formulas(grid, xml)
            _fill_down(grid, merged)
            room -= sum(map(len, grid))
            sheets.append((tidy(sheet.title), grid, merged, sheet.sheet_state != "visible"))
    return sheets


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's file in the archive, since openpyxl's streaming reader omits merged ranges."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    return {
        sheet.attrib["name"]: target[1:] if target.startswith("/") else f"xl/{target}"
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for key, link in sheet.attrib.items()
        if key.endswith("}id") and (target := targets.get(link))
    }


def _grid(sheet: Worksheet, room: int, name: str) -> Grid:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    grid = []
    width = 0
    filled = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        width = max(width, len(cells))
        filled = filled + bool(cells)
        limits.at_most(f"rows in {name}", number, _EXCEL_ROWS)
        limits.at_most(f"cells in {name}", CELLS - room + width * filled, CELLS)
        grid.append([_cell_text(cell) for cell in cells])
    return [row + [""] * (width - len(row)) if row else row for row in grid]


def _cell_text(cell: ReadOnlyCell) -> str:
    """A cell's text, with any unit that its number format shows after the number."""
    text = as_text(cell.value)
    if not isinstance(text, NumericCell):
        return text
    shown = cell.number_format.split(";")[0]
    parts = _FORMAT.fullmatch(shown)
    if parts is None:
        text.bare = cell.value
        return text
    if "%" in _PADDING.sub("", _LITERAL.sub("", shown)):
        return NumericCell(f"{shift(cell.value, 2)}%")
    # Each comma after the last digit shows the number a thousand times smaller.
    scale = 3 * len(re.findall(r",(?![,.]*[0#?])", parts["digits"]))
    sign, words = (_literal(parts[side]) for side in ("before", "after"))
    if words in ("x", "×") and not scale:
        return NumericCell(f"{text}x")
    if unit := suffix_unit(words) or split_unit(words)[1]:
        text = NumericCell(f"{as_text(shift(cell.value, -scale))}{_SUFFIXES[unit]}")
        if len(words) == 1 and words.isalpha() and not (scale or sign):
            text.bare = cell.value  # Beside money, K may be kwacha and M maloti.
            sign = words
    elif OTHER_UNITS.search(words):  # Such a text is refused, unless it is money.
        text = NumericCell(f"{as_text(shift(cell.value, -scale))} {words}")
    else:
        text.scale = scale
        text.bare = cell.value
        sign = sign or words
    text.sign = sign if _CURRENCY.fullmatch(sign) else ""
    return text


def _literal(code: str) -> str:
    """The text that a part of a number format shows, such as K for "K" or [$K-409]."""
    unpadded = re.sub(r"[_*].", "", code)
    return "".join("".join(parts) for parts in _SHOWN.findall(unpadded)).strip("() ")


def _mark_unsaved_formulas(grid: Grid, xml: bytes) -> None:
    from openpyxl.utils import coordinate_to_tuple

    width = max(map(len, grid), default=0)
    for address, attributes, formula in _UNSAVED.findall(xml):
        row, column = coordinate_to_tuple(address.decode())
        if b't="str"' not in attributes and row <= len(grid) and column <= width:
            grid[row - 1][column - 1] = UnsavedFormula(f"={html.unescape(formula.decode())}")


def _merged(xml: bytes) -> Merged:
    from openpyxl.utils import range_boundaries

    corners = (range_boundaries(cells.decode()) for cells in _MERGED.findall(xml))
    return {(top, left - 1): (bottom, right - 1) for left, top, right, bottom in corners}


def _fill_down(grid: Grid, merged: Merged) -> None:
    """Repeat a cell that is merged downwards in each row that it labels."""
    for (top, position), (bottom, _) in merged.items():
        rows = [row for row in grid[top - 1 : bottom] if position < len(row)]
        for row in rows[1:]:
            # A title merged over two rows is still one title.
            if any(row):
                row[position] = rows[0][position]
