"""A table as Arrow columns, for a file of any size: whole if it is small, and else in batches."""

from __future__ import annotations

import codecs
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from hivjax.data.formats.sheets import Sheet, first_rows, read_sheets
from hivjax.data.formats.text import codec_of, decode
from hivjax.data.tables.table import Table, find_table, is_footnote
from hivjax.errors import HivjaxWarning, InputError

# A text file up to this size is read cell by cell; of a larger one, this much shows the layout.
HEAD_BYTES = 65_536
_TOTALS = ("Total", "TOTAL", "Grand Total", "Grand total")
_BINARY = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf")

IsHeader = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class Columnar:
    """The columns of a table that hold anything, without its titles, notes and totals.

    Attributes:
        where: The file, with the header's row if it has one, for messages.
        cells: Each column's cells, if the table was read whole.
        batches: Otherwise, gives the rows in pieces of any size.
        size: Gives the number of rows. Of a large text file, that is its number of lines.
    """

    where: str
    titles: Sequence[str]
    size: Callable[[], int]
    decimal: str | None = None
    cells: Sequence[Sequence[str]] | None = None
    batches: Callable[[], Iterator[pa.RecordBatch]] = lambda: iter(())


def read_columns(path: Path, is_header: IsHeader) -> Columnar:
    """The first table in a CSV, TSV, xlsx or Parquet file whose titles pass `is_header`."""
    head = b""
    if path.is_file():
        with path.open("rb") as stream:
            head = stream.read(HEAD_BYTES)
    if head.startswith(b"PAR1"):
        return _parquet(path)
    if len(head) == HEAD_BYTES and not head.startswith(_BINARY):
        return _large_text(path, head, is_header)
    table, positions = _layout(read_sheets(path), is_header)
    rows = [table.record(row).row for row in table.body if _is_data(table, row.cells, is_header)]
    cells = [[row.text(position) for row in rows] for position in positions]
    return replace(_described(table, positions), size=lambda: len(rows), cells=cells)


def unreadable(path: Path, error: Exception) -> InputError:
    cause = str(error).partition("\n")[0][:300]
    return InputError(
        f"Cannot read {path}: {cause}. Mend it, or save it again as UTF-8 or Parquet."
    )


def _parquet(path: Path) -> Columnar:
    def batches() -> Iterator[pa.RecordBatch]:
        # With a buffer and no reading ahead, even one huge row group is not loaded whole.
        with path.open("rb") as stream:
            file = pyarrow.parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
            yield from file.iter_batches()

    try:
        with path.open("rb") as stream, pyarrow.parquet.ParquetFile(stream) as file:
            titles = file.schema_arrow.names
            size = file.metadata.num_rows
    except (pa.ArrowInvalid, OSError) as error:
        raise unreadable(path, error) from None
    return Columnar(str(path), titles, lambda: size, batches=batches)


def _large_text(path: Path, head: bytes, is_header: IsHeader) -> Columnar:
    codec = codec_of(head)
    try:
        text = codecs.getincrementaldecoder(codec)().decode(head)
    except UnicodeError:
        text = decode(head, str(path))
        codec = "cp1252"
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rpartition("\n")[0]
    if text.count('"') % 2:  # The head ends inside a cell of several lines.
        text = text.rpartition('"')[0]
    sheet, delimiter = first_rows(text, str(path))
    table, positions = _layout([sheet], is_header)
    return replace(
        _described(table, positions),
        size=cache(lambda: max(1, _lines(path) - table.header[-1].number)),
        batches=partial(_text_batches, path, codec, delimiter, table, positions, is_header),
    )


def _lines(path: Path) -> int:
    with path.open("rb") as stream:
        pieces = iter(lambda: stream.read(2**20), b"")
        return int(sum(np.count_nonzero(np.frombuffer(p, np.uint8) == ord("\n")) for p in pieces))


def _text_batches(
    path: Path, codec: str, delimiter: str, table: Table, positions: list[int], is_header: IsHeader
) -> Iterator[pa.RecordBatch]:
    names = [str(position) for position in range(len(table.keys))]
    with pyarrow.csv.open_csv(
        path,
        pyarrow.csv.ReadOptions(
            skip_rows=table.header[-1].number, column_names=names, encoding=codec, use_threads=False
        ),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            invalid_row_handler=lambda row: "skip" if _is_note([row.text.strip('" ')]) else "error",
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ) as reader:
        for batch in reader:
            yield _data_only(batch, table, positions, is_header).select(positions)


def _data_only(
    batch: pa.RecordBatch, table: Table, positions: Sequence[int], is_header: IsHeader
) -> pa.RecordBatch:
    """Only rows that start with a total, or end in a blank or a title, are looked at in Python."""
    first = batch.column(positions[0])
    last = batch.column(positions[-1])
    suspects = pc.indices_nonzero(
        pc.or_(pc.is_in(last, pa.array(["", *table.keys])), pc.is_in(first, pa.array(_TOTALS)))
    )
    keep = np.ones(len(batch), bool)
    for at, row in zip(suspects.to_pylist(), batch.take(suspects).to_pylist(), strict=True):
        keep[at] = _is_data(table, tuple(cell.strip() for cell in row.values()), is_header)
    return batch if keep.all() else batch.filter(keep)


def _layout(sheets: Sequence[Sheet], is_header: IsHeader) -> tuple[Table, list[int]]:
    """The table, with any row of units as part of its header, and its columns that are in use."""
    table = _first_table(sheets, is_header)
    rows = [row for row in (*table.header, *table.body) if not _is_note(row.cells)]
    positions = [at for at in range(table.width) if any(row.text(at) for row in rows)]
    if untitled := [position for position in positions[1:] if not table.keys[position]]:
        raise table.error(f"column {untitled[0] + 1} has values but no name. Name it or remove it.")
    if table.body and not any(map(str.isdigit, "".join(table.body[0].cells))):
        _warn(f"Row {table.body[0].number} has no number, so it is taken for units and left out.")
        units = table.body[0]._replace(cells=table.body[0].cells[: table.width])
        table = replace(table, header=(*table.header, units), body=table.body[1:])
    return table, positions


def _first_table(sheets: Sequence[Sheet], is_header: IsHeader) -> Table:
    tables = list(filter(None, (find_table(sheet, is_header, str) for sheet in sheets)))
    if len(tables) > 1:
        _warn(f"Several sheets hold such a table; only {tables[0].sheet.name} is read.")
    if tables:
        return tables[0]
    if not (rows := sheets[0].rows):
        raise InputError(f"{sheets[0].name} does not begin with a header.")
    # The widest of the first rows was probably meant as the header, and will be refused as one.
    widest = max(rows[:10], key=lambda row: len(row.filled()))
    return Table(sheets[0], (widest,), rows[rows.index(widest) + 1 :], widest.cells)


def _described(table: Table, positions: Sequence[int]) -> Columnar:
    where = f"{table.sheet.name}, row {table.header[0].number}"
    return Columnar(where, [table.keys[at] for at in positions], lambda: 0, table.sheet.decimal)


def _is_data(table: Table, cells: tuple[str, ...], is_header: IsHeader) -> bool:
    """All but what is plainly not data. Any other odd row holds its place, to be flagged."""
    if cells == table.header[0].cells or _is_note(cells):
        return False
    if not any(cell[:1].isdigit() for cell in cells) and is_header(cells):
        raise InputError(
            f"{table.sheet.name} has a second table, headed {', '.join(filter(None, cells))}. "
            "Give each table a file of its own."
        )
    return True


def _is_note(cells: Sequence[str]) -> bool:
    filled = list(filter(None, cells))
    if filled and filled[0] in _TOTALS:
        _warn(f"The row '{filled[0]}' is left out.")
        return True
    return not filled or (len(filled) == 1 and is_footnote(filled))


def _warn(message: str) -> None:
    warnings.warn(message, HivjaxWarning, stacklevel=3)
