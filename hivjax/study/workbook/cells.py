"""A workbook's tables as cells that know their addresses, and the mistakes found in them."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from openpyxl.utils import get_column_letter

from hivjax import limits
from hivjax.data.formats.text import fold, read_bytes
from hivjax.data.formats.workbook import Grid, read_workbook
from hivjax.data.parsing.numbers import NumericCell, UnsavedFormula, parse_number
from hivjax.data.parsing.units import is_empty, read_number
from hivjax.errors import InputError, unknown_name
from hivjax.section import Keys
from hivjax.study.mistakes import Mistakes, named_place, nearest
from hivjax.text import listing, upper

# Columns and sheets of these titles are the user's own.
_OWN = ("note", "notes", "comment", "comments", "meaning", "read_me")


class Cell(NamedTuple):
    sheet: str
    address: str
    text: str

    def __bool__(self) -> bool:
        return bool(self.text)

    def __str__(self) -> str:
        return f"{self.sheet}!{self.address}"

    @property
    def row(self) -> int:
        return int(self.address.lstrip("ABCDEFGHIJKLMNOPQRSTUVWXYZ"))

    @property
    def value(self) -> str | float:
        """The stored number, unless the cell is text or its format shows a unit such as %."""
        if isinstance(self.text, NumericCell) and self.text.bare is not None:
            return self.text.bare
        return str(self.text)


Row = dict[str, Cell]


class Book:
    """Whatever is wrong is noted in `mistakes`, and whatever is not read in `warnings`.

    Attributes:
        cells: Where each of the study's keys is, for mistakes that are found later.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.mistakes = Mistakes(path, self._place_of)
        self.warnings: list[str] = []
        self.cells: dict[Keys, Cell] = {}
        self._sheets = read_workbook(read_bytes(path, limits.DATA_FILE_BYTES), str(path))
        self._read: set[str] = set()

    def title_of(self, sheet: str) -> str | None:
        """A sheet's own title, which may have other capitals, spaces or hyphens."""
        titles = [title for title, *_ in self._sheets if _letters(title) == _letters(sheet)]
        return sheet if sheet in titles else next(iter(titles), None)

    def note(self, cell: Cell, problem: object) -> None:
        text = str(problem)
        self.mistakes.add(str(cell), text if "_" in text.partition(" ")[0] else upper(text))

    @contextmanager
    def blaming(self, cell: Cell) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.note(cell, error)

    def rows(self, sheet: str, known: Collection[str], needed: Sequence[str]) -> list[Row]:
        """The filled rows under the first row that has the most of the `known` titles."""
        title = self.title_of(sheet)
        if title is None:
            self.mistakes.add("", f"There is no sheet named {sheet}. Restore it, or its name.")
            return []
        self._read.add(title)
        grid = next(grid for name, grid, *_ in self._sheets if name == title)
        cells = _addressed(title, grid or [[""]])
        top = max(cells, key=lambda row: sum(_key(cell.text) in known for cell in row))
        body = cells[cells.index(top) + 1 :]
        columns = self._columns(top, body, known)
        if missing := [name for name in needed if name not in columns]:
            self.mistakes.add(title, f"No column is titled {' or '.join(missing)}. Restore it.")
            return []
        for row in cells[: cells.index(top)]:
            if len(filled := list(filter(None, row))) > 1:
                self.warnings.append(f"{filled[0]}: that row is above the titles, and is not read.")
        found = [{name: row[at] for name, at in columns.items()} for row in body]
        for cell in (cell for row in found for cell in row.values()):
            if isinstance(cell.text, UnsavedFormula):
                self.note(cell, "its formula has no saved result. Open the workbook and save it.")
        return [row for row in found if any(row.values())]

    def _columns(
        self, titles: list[Cell], body: list[list[Cell]], known: Collection[str]
    ) -> dict[str, int]:
        """The place of each known column."""
        columns: dict[str, int] = {}
        untitled = []
        for at, cell in enumerate(titles):
            name = _key(cell.text)
            if name in columns:
                self.note(cell, f"a second column is titled {name}. Keep one.")
            elif name in known:
                columns[name] = at
            elif not name and any(row[at] for row in body):
                untitled.append(cell)
            elif name and name not in _OWN:
                self.note(cell, unknown_name("column", name, known))
        lacking = [name for name in known if name not in columns]
        hint = f" No column is titled {listing(lacking[:3])}." if lacking else ""
        for cell in untitled:
            self.warnings.append(
                f"{cell}: that column has cells but no title, and is not read.{hint} Restore its "
                "title, or title it note if it is your own."
            )
        return columns

    def number(self, cell: Cell, example: str, whole: bool = False) -> float | None:
        """None if the cell is empty, or a mistake.

        Args:
            example: Of a figure that suits it, for the refusal of any other text.
            whole: It counts people, so that 1,234 is no decimal.
        """
        if is_empty(cell.text):
            return None
        with self.blaming(cell):
            try:
                return read_number(parse_number(cell.text, whole=whole), example)
            except InputError:
                return read_number(cell.text, example)
        return None

    def warn_of_unread_sheets(self, known: Sequence[str]) -> None:
        for title, grid, *_ in self._sheets:
            is_filled = any(any(row) for row in grid)
            if is_filled and title not in self._read and not fold(title).startswith(_OWN):
                self.warnings.append(
                    f"The sheet {title} is not read. Only {listing(known)} are. Move its rows to "
                    "one of those, or begin its name with Notes if it is your own."
                )

    def _place_of(self, keys: Keys) -> str:
        found = nearest(keys, self.cells)
        return str(self.cells[found]) if found else named_place(keys)


def _addressed(title: str, grid: Grid) -> list[list[Cell]]:
    """The rows that are not empty, and the first in any case."""
    letters = [get_column_letter(at + 1) for at in range(max(map(len, grid)) or 1)]
    return [
        [
            Cell(title, f"{letter}{number}", text)
            for letter, text in zip(letters, row or [""] * len(letters), strict=True)
        ]
        for number, row in enumerate(grid, start=1)
        if number == 1 or any(row)
    ]


def _key(title: str) -> str:
    return "_".join(title.casefold().split())


def _letters(title: str) -> str:
    return fold(title.replace("&", "and")).replace("_", "")
