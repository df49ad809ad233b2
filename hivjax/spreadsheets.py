"""Writing Excel workbooks in which text is never a formula, and equal content gives equal bytes."""

import datetime
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO

import xlsxwriter
from xlsxwriter import Workbook
from xlsxwriter.format import Format
from xlsxwriter.worksheet import Worksheet

from hivjax.errors import InputError

MAX_ROWS = 1_048_576
_OPTIONS = {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}
HEADER = {"bold": True, "bg_color": "#DCE6EE", "bottom": 1, "text_wrap": True, "valign": "top"}


@contextmanager
def workbook(stream: IO[bytes]) -> Iterator[Workbook]:
    with xlsxwriter.Workbook(stream, _OPTIONS) as book:
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})
        yield book


def write_cell(
    sheet: Worksheet, row: int, column: int, value: object, style: Format | None = None
) -> None:
    """`sheet.write` would take text in braces for an array formula."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        sheet.write_blank(row, column, None, style)
    elif isinstance(value, str):
        sheet.write_string(row, column, value[:32_767], style)
    else:
        sheet.write(row, column, value, style)


def one_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    with workbook(stream := io.BytesIO()) as book:
        sheet = book.add_worksheet("Results")
        for column, title in enumerate(header):
            write_cell(sheet, 0, column, str(title), book.add_format(HEADER))
            sheet.set_column(column, column, max(12, len(str(title)) + 2))
        sheet.freeze_panes(1, 0)
        for number, row in enumerate(rows, start=1):
            refuse_too_many_rows(number)
            for column, value in enumerate(row):
                write_cell(sheet, number, column, value)
    return stream.getvalue()


def refuse_too_many_rows(count: int) -> None:
    if count >= MAX_ROWS:
        raise InputError(f"A sheet holds {MAX_ROWS - 1:,} rows, and there are more. Write a .csv.")
