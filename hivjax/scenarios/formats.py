"""A sweep's results as a Parquet, CSV or Excel file."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from hivjax import files, spreadsheets
from hivjax.errors import InputError

_FORMULA = "^([" + "".join(f"\\x{ord(start):02x}" for start in files.FORMULA_STARTS) + "])"


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet", ".xlsx"):
        raise InputError(f"A sweep's file must end in .csv, .parquet or .xlsx, unlike {path}.")


def write(path: Path, blocks: Iterable[pa.Table], warnings: Sequence[str] = ()) -> None:
    """Write blocks in turn, in the format that the suffix names. Parquet keeps warnings."""
    blocks = iter(blocks)
    first = next(blocks)
    if is_workbook(path):
        rows = (row.values() for b in itertools.chain([first], blocks) for row in b.to_pylist())
        path.write_bytes(spreadsheets.one_table(first.column_names, map(list, rows)))
        return
    if _is_csv(path):
        with path.open("wb") as stream, pyarrow.csv.CSVWriter(stream, first.schema) as writer:
            for block in itertools.chain([first], blocks):
                writer.write_table(
                    pa.table(list(map(_defused, block.columns)), schema=block.schema)
                )
        return
    # Measured floats hardly repeat or compress, and trying costs more than solving them did.
    words = [field.name for field in first.schema if not pa.types.is_floating(field.type)]
    notes = {"hivjax_warnings": json.dumps(warnings)} if warnings else None
    schema = first.schema.with_metadata(notes) if notes else first.schema
    options = {"use_dictionary": words, "compression": dict.fromkeys(words, "snappy")}
    # Given a name with a colon, pyarrow would take it for an address.
    with (
        path.open("wb") as stream,
        pyarrow.parquet.ParquetWriter(stream, schema, **options) as writer,
    ):
        for block in itertools.chain([first], blocks):
            writer.write_table(block)


def read(path: Path, columns: Sequence[str], floats: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Some columns of a file that `write` made, a piece at a time."""
    if is_workbook(path):
        kinds = {name: float if name in floats else str for name in columns} | {"draw": int}
        table = pd.read_excel(
            path,
            usecols=list(columns),
            dtype=kinds,
            keep_default_na=False,
            na_values={name: [""] for name in floats},
        )
        yield pa.RecordBatch.from_pandas(table[list(columns)], preserve_index=False)
    elif _is_csv(path):
        parsing = pyarrow.csv.ParseOptions(newlines_in_values=True)
        types = {name: pa.float64() if name in floats else pa.string() for name in columns}
        wanted = pyarrow.csv.ConvertOptions(
            column_types=types | {"draw": pa.int32()}, include_columns=columns
        )
        with pyarrow.csv.open_csv(path, parse_options=parsing, convert_options=wanted) as reader:
            yield from reader
    else:
        with (
            path.open("rb") as stream,
            pyarrow.parquet.ParquetFile(stream, pre_buffer=False) as file,
        ):
            yield from file.iter_batches(columns=columns)


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def _defused(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """`files.defuse` for a whole column."""
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return pc.replace_substring_regex(column, _FORMULA, r"'\1")
    return column
