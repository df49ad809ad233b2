"""A worksheet of headings, paragraphs, tables and native charts."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.chart import Chart
from xlsxwriter.format import Format

from hivjax import spreadsheets
from hivjax.plotting import BLUE, COLOURS, GREY

COUNT = "#,##0;[Red]-#,##0"
SHARE = "0.0%"
FINE = "0.000%"
PLAIN = "General"
_CHARACTERS_A_LINE = 120
_WIDTH = 14

NumberFormats = str | Callable[[Sequence[object], int], str]
"""One number format, or a function of a row and a column's place that gives one."""


class Sheet:
    """A worksheet that is filled from the top."""

    def __init__(self, book: Workbook, title: str, widths: Sequence[int]) -> None:
        self.book = book
        self.title = title
        self.row = 0
        self.sheet = book.add_worksheet(title)
        self._styles: dict[str, Format] = {}
        self._widths = dict(enumerate(widths))
        self.sheet.set_column(0, 60, _WIDTH)
        for column, width in enumerate(widths):
            self.sheet.set_column(column, column, width)
        self.sheet.set_landscape()
        self.sheet.fit_to_pages(1, 0)

    def style(self, **properties: object) -> Format:
        if (key := repr(properties)) not in self._styles:
            self._styles[key] = self.book.add_format(properties)
        return self._styles[key]

    def heading(self, text: str) -> None:
        self.sheet.write_string(self.row, 0, text, self.style(bold=True, font_size=13))
        self.row += 1

    def paragraphs(self, texts: Iterable[str], across: int, **properties: object) -> None:
        style = self.style(text_wrap=True, valign="top", **properties)
        for text in texts:
            self.sheet.merge_range(self.row, 0, self.row, across, "", style)
            spreadsheets.write_cell(self.sheet, self.row, 0, text, style)
            self.sheet.set_row(self.row, 15 * (len(text) // _CHARACTERS_A_LINE + 1) + 6)
            self.row += 1
        self.row += 1

    def table(
        self,
        header: Sequence[object],
        rows: Iterable[Sequence[Any]],
        formats: NumberFormats = COUNT,
    ) -> range:
        for column, title in enumerate(header):
            spreadsheets.write_cell(
                self.sheet, self.row, column, title, self.style(**spreadsheets.HEADER)
            )
        self._fit_height(header)
        first = self.row = self.row + 1
        for values in rows:
            self._fit_height(values)
            for column, value in enumerate(values):
                pattern = formats(values, column) if callable(formats) else formats
                is_text = isinstance(value, str)
                style = (
                    self.style(text_wrap=True, valign="top", align="left", indent=min(column, 1))
                    if is_text
                    else self.style(num_format=pattern, valign="top")
                )
                spreadsheets.write_cell(self.sheet, self.row, column, value, style)
            self.row += 1
        self.row += 1
        return range(first, self.row - 1)

    def _fit_height(self, values: Sequence[Any]) -> None:
        """LibreOffice does not fit a row to its wrapped text."""
        widths = {
            at: self._widths.get(at, _WIDTH) - 2
            for at, x in enumerate(values)
            if isinstance(x, str)
        }
        long = [
            len(textwrap.wrap(values[at], n)) for at, n in widths.items() if len(values[at]) > n
        ]
        if long:
            self.sheet.set_row(self.row, 15 * max(long))

    def frame(self, table: pd.DataFrame, formats: NumberFormats) -> None:
        self.table(list(table.columns), table.to_dict("split")["data"], formats)
        self.sheet.freeze_panes(1, 0)
        self.sheet.autofilter(0, 0, len(table), table.shape[1] - 1)

    def bars(self, title: str, rows: range, columns: Sequence[int]) -> None:
        chart = self.book.add_chart({"type": "bar"})
        for column, colour in zip(columns, ("#B5BEC7", BLUE), strict=False):
            chart.add_series(
                {
                    "name": [self.title, rows[0] - 1, column],
                    "categories": [self.title, rows[0], 0, rows[-1], 0],
                    "values": [self.title, rows[0], column, rows[-1], column],
                    "fill": {"color": colour},
                    "gap": 60,
                }
            )
        chart.set_x_axis({"num_format": "#,##0"})
        chart.set_y_axis({"reverse": True, "label_position": "low"})
        self._place(chart, title, 6 + 1.3 * len(rows))

    def lines(self, title: str, rows: range, columns: int) -> None:
        chart = self.book.add_chart({"type": "line"})
        for row, colour in zip(rows, (GREY, *COLOURS, *COLOURS), strict=False):
            chart.add_series(
                {
                    "name": [self.title, row, 0],
                    "categories": [self.title, rows[0] - 1, 1, rows[0] - 1, columns],
                    "values": [self.title, row, 1, row, columns],
                    "line": {"color": colour, "width": 2},
                }
            )
        chart.set_y_axis({"num_format": "#,##0", "min": 0})
        self._place(chart, title, 18)

    def _place(self, chart: Chart, title: str, rows: float) -> None:
        chart.set_title({"name": title, "name_font": {"size": 12}})
        chart.set_legend({"position": "bottom"})
        chart.set_size({"width": 820, "height": 20 * int(rows)})
        self.sheet.insert_chart(self.row, 0, chart)
        self.row += int(rows) + 2
