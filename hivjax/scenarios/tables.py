"""Scenarios from a table: in memory, or streamed from a file of any size."""

from __future__ import annotations

import abc
import codecs
import hashlib
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from hivjax.core import Model
from hivjax.data.records import FOOTNOTE, Table, find_table
from hivjax.data.tables import Sheet, first_rows, read_sheets
from hivjax.data.text import codec_of, decode
from hivjax.data.workbook import as_text
from hivjax.errors import HivjaxWarning, InputError
from hivjax.scenarios.columns import cell_number, column_names, column_numbers, is_parameter
from hivjax.scenarios.designs import Scenarios

# A text file up to this size is read cell by cell; of a larger one, this much shows the layout.
HEAD_BYTES = 65_536
_TOTALS = ("Total", "TOTAL", "Grand Total", "Grand total")


def as_scenarios(source: Any, model: Model) -> Scenarios:
    """A design as it is, or the scenarios in a file, a DataFrame or a mapping of columns."""
    if isinstance(source, Scenarios):
        for name in source.names:
            model.locate(name)
        return source
    if isinstance(source, pd.DataFrame | Mapping):
        return _from_frame(source, model)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "Scenarios are a file's path, a DataFrame, a dict of columns, a Grid or a "
            f"LatinHypercube, not a {type(source).__name__}."
        )
    path, head = Path(source), b""
    if path.is_file():
        with path.open("rb") as stream:
            head = stream.read(HEAD_BYTES)
    if head.startswith(b"PAR1"):
        return ParquetFile(path, model)
    if len(head) == HEAD_BYTES and not head.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")):
        return LargeText(path, model, head)
    return _from_sheets(read_sheets(path), model)


class InMemory(Scenarios):
    """Columns that have been read already."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.table = pa.table(dict(columns))
        self.names, self.size = tuple(columns), len(self.table)

    def blocks(self, rows: int) -> Iterator[pa.Table]:
        return (self.table.slice(first, rows) for first in range(0, self.size, rows))

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.names).encode())
        for column in self.table.columns:
            is_text = not pa.types.is_floating(column.type)
            digest.update(repr(column.to_pylist()).encode() if is_text else column.to_numpy())
        return digest.hexdigest()


class Streamed(Scenarios):
    """A file that is read a little at a time."""

    decimal: str | None = None

    def __init__(self, path: Path, model: Model) -> None:
        self.path, self.model = path, model
        self.opened_as = self._stamp()

    @abc.abstractmethod
    def _batches(self) -> Iterator[pa.RecordBatch]:
        """The file's rows in pieces of any size, with a column for each of `names`."""

    def blocks(self, rows: int) -> Iterator[pa.Table]:
        try:
            for block in _rebatched(self._batches(), rows):
                self._refuse_if_changed()
                yield pa.table(list(map(self._typed, self.names, block.columns)), self.names)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
            self._refuse_if_changed()
            raise _unreadable(self.path, error) from None
        self._refuse_if_changed()

    def fingerprint(self) -> str:
        with self.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def _typed(self, name: str, column: pa.ChunkedArray) -> Any:
        if is_parameter(self.model, name):
            return column_numbers(column, self.decimal)
        return column if pa.types.is_integer(column.type) else column.cast(pa.string())

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _refuse_if_changed(self) -> None:
        if self._stamp() != self.opened_as:
            raise InputError(f"{self.path} changed during the sweep. Run it again.")


class ParquetFile(Streamed):
    def __init__(self, path: Path, model: Model) -> None:
        super().__init__(path, model)
        try:
            with pyarrow.parquet.ParquetFile(path) as file:
                titles, self.size = file.schema_arrow.names, file.metadata.num_rows
        except (pa.ArrowInvalid, OSError) as error:
            raise _unreadable(path, error) from None
        try:
            self.names = column_names(model, titles)
        except InputError as problem:
            raise InputError(f"{path}: {problem}") from None

    def _batches(self) -> Iterator[pa.RecordBatch]:
        # With a buffer and no reading ahead, even one huge row group is not loaded whole.
        with pyarrow.parquet.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
            yield from file.iter_batches()


class LargeText(Streamed):
    def __init__(self, path: Path, model: Model, head: bytes) -> None:
        super().__init__(path, model)
        self.codec = codec_of(head)
        try:
            text = codecs.getincrementaldecoder(self.codec)().decode(head)
        except UnicodeError:
            text, self.codec = decode(head, str(path)), "cp1252"
        text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rpartition("\n")[0]
        if text.count('"') % 2:  # The head ends inside a cell of several lines.
            text = text.rpartition('"')[0]
        sheet, self.delimiter = first_rows(text, str(path))
        self.table, self.decimal = _find_header([sheet], model), sheet.decimal
        self.positions, self.names = _named_columns(self.table, model)
        self.heading = sheet.rows[_end_of_heading(self.table)].number

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        with self.path.open("rb") as stream:
            pieces = iter(lambda: stream.read(2**20), b"")
            lines = sum(np.count_nonzero(np.frombuffer(p, np.uint8) == ord("\n")) for p in pieces)
        return max(1, int(lines) - self.heading)

    def _batches(self) -> Iterator[pa.RecordBatch]:
        titles = [str(position) for position in range(len(self.table.keys))]
        with pyarrow.csv.open_csv(
            self.path,
            pyarrow.csv.ReadOptions(
                skip_rows=self.heading,
                column_names=titles,
                encoding=self.codec,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=True,
                invalid_row_handler=lambda row: (
                    "skip" if _is_note([row.text.strip('" ')]) else "error"
                ),
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(titles, pa.string())),
        ) as reader:
            for batch in reader:
                yield self._without_notes(batch.select(self.positions))

    def _without_notes(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Drop totals, and empty rows, footnotes and repeated headers, which end in no number."""
        wordy = pc.is_in(batch.columns[-1], pa.array(["", self.table.title(self.positions[-1])]))
        suspects = pc.indices_nonzero(pc.or_(wordy, pc.is_in(batch.columns[0], pa.array(_TOTALS))))
        keep = np.ones(len(batch), bool)
        header = [self.table.title(position) for position in self.positions]
        for at, row in zip(suspects.to_pylist(), batch.take(suspects).to_pylist(), strict=True):
            cells = [cell.strip() for cell in row.values()]
            keep[at] = not _is_note(cells) and cells != header
        return batch if keep.all() else batch.filter(keep)


def _from_frame(source: pd.DataFrame | Mapping[str, Any], model: Model) -> InMemory:
    try:
        frame = source if isinstance(source, pd.DataFrame) else pd.DataFrame(source, copy=False)
    except ValueError:
        raise InputError(
            "Scenarios need a flat list of values for each name, all equally long. Name a vector's "
            "parts one by one, as in tau.urban_men, and use a Grid for every combination."
        ) from None
    if any(name and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns: dict[str, Any] = {}
    for name, (_, cells) in zip(column_names(model, frame.columns), frame.items(), strict=True):
        if not is_parameter(model, name):
            columns[name] = pa.array(cells if cells.dtype.kind in "iu" else cells.astype("string"))
        elif cells.dtype.kind in "fiu":
            columns[name] = np.ascontiguousarray(cells.to_numpy(float, na_value=np.nan))
        else:
            columns[name] = np.array([cell_number(as_text(cell), None) for cell in cells])
    return InMemory(columns)


def _from_sheets(sheets: Sequence[Sheet], model: Model) -> InMemory:
    table = _find_header(sheets, model)
    positions, names = _named_columns(table, model)
    width, rows = len(table.keys), []
    for row in table.sheet.rows[_end_of_heading(table) + 1 :]:
        if _is_note(row.cells) or row.cells == table.header.cells:
            continue
        if any(row.cells[width:]):
            problem = "more cells than the header has. Put quotes around a cell with a comma."
            raise table.sheet.error(row.number, None, problem)
        rows.append(row.cells + ("",) * width)
    columns: dict[str, Any] = {}
    for name, position in zip(names, positions, strict=True):
        cells = [row[position] for row in rows]
        numeric = is_parameter(model, name)
        columns[name] = [cell_number(c, table.sheet.decimal) for c in cells] if numeric else cells
    return InMemory(columns)


def _find_header(sheets: Sequence[Sheet], model: Model) -> Table:
    def is_header(titles: Sequence[str]) -> bool:
        return any(is_parameter(model, title) for title in titles)

    tables = list(filter(None, (find_table(sheet, is_header, str) for sheet in sheets)))
    if len(tables) > 1:
        message = f"Several sheets hold scenarios; only {tables[0].sheet.name} is run."
        warnings.warn(message, HivjaxWarning, stacklevel=2)
    if tables:
        return tables[0]
    # The widest of the first rows was probably meant as the header, and will be refused as one.
    rows = sheets[0].rows[:10]
    if not rows:
        raise InputError(f"{sheets[0].name} does not begin with a header of parameters' names.")
    widest = max(rows, key=lambda row: sum(map(bool, row.cells)))
    return Table(sheets[0], rows.index(widest), widest.cells)


def _named_columns(table: Table, model: Model) -> tuple[list[int], tuple[str, ...]]:
    """The positions and names of the columns that hold anything."""
    below = [row.cells for row in table.sheet.rows[table.start :] if not _is_note(row.cells)]
    positions = [i for i in range(len(table.keys)) if any(any(row[i : i + 1]) for row in below)]
    if untitled := [position for position in positions[1:] if not table.keys[position]]:
        problem = f"column {untitled[0] + 1} has values but no name. Name it or remove it."
        raise table.sheet.error(table.header.number, None, problem)
    try:
        return positions, column_names(model, (table.keys[i] for i in positions))
    except InputError as error:
        raise table.sheet.error(table.header.number, None, error) from None


def _end_of_heading(table: Table) -> int:
    """The place of the header, or of a row of units below it."""
    for row in table.sheet.rows[table.start + 1 : table.start + 2]:
        if any(row.cells) and not any(map(str.isdigit, "".join(row.cells))):
            message = f"Row {row.number} has no number, so it is taken for units and left out."
            warnings.warn(message, HivjaxWarning, stacklevel=2)
            return table.start + 1
    return table.start


def _is_note(cells: Sequence[str]) -> bool:
    """Only what is plainly no scenario. Any other odd row is flagged, and so holds its place."""
    filled = list(filter(None, cells))
    if filled and filled[0] in _TOTALS:
        warnings.warn(
            f"The row '{filled[0]}' is not run as a scenario.", HivjaxWarning, stacklevel=2
        )
        return True
    return not filled or (len(filled) == 1 and FOOTNOTE.match(filled[0]) is not None)


def _rebatched(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    waiting: list[pa.RecordBatch] = []
    for batch in batches:
        waiting.append(batch)
        while sum(map(len, waiting)) >= rows:
            table = pa.Table.from_batches(waiting)
            yield table.slice(0, rows)
            waiting = table.slice(rows).to_batches()
    if sum(map(len, waiting)):
        yield pa.Table.from_batches(waiting)


def _unreadable(path: Path, error: Exception) -> InputError:
    cause = str(error).partition("\n")[0][:300]
    return InputError(
        f"Cannot read {path}: {cause}. Mend it, or save it again as UTF-8 or Parquet."
    )
