"""Scenarios from a table: in memory, or streamed from a file of any size."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hivjax.data.formats.columnar import Columnar, read_columns, unreadable
from hivjax.data.formats.workbook import as_text
from hivjax.errors import InputError
from hivjax.scenarios.columns import (
    Vocabulary,
    cell_number,
    column_names,
    column_numbers,
    is_parameter,
)
from hivjax.scenarios.designs import Scenarios


def as_scenarios(source: object, model: Vocabulary) -> Scenarios:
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
    return _from_file(Path(source), model)


class InMemory(Scenarios):
    """Columns that have been read already."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self.table = pa.table(dict(columns))
        self.names = tuple(columns)
        self.size = len(self.table)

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

    def __init__(
        self, path: Path, table: Columnar, names: tuple[str, ...], model: Vocabulary
    ) -> None:
        self.path = path
        self.table = table
        self.names = names
        self.model = model
        self.opened_as = self._stamp()

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.table.size()

    def blocks(self, rows: int) -> Iterator[pa.Table]:
        try:
            for block in _rebatched(self.table.batches(), rows):
                self._refuse_if_changed()
                yield pa.table(list(map(self._typed, self.names, block.columns)), self.names)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
            self._refuse_if_changed()
            raise unreadable(self.path, error) from None
        self._refuse_if_changed()

    def fingerprint(self) -> str:
        with self.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    def _typed(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        if is_parameter(self.model, name):
            return column_numbers(column, self.table.decimal)
        return column if pa.types.is_integer(column.type) else column.cast(pa.string())

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _refuse_if_changed(self) -> None:
        if self._stamp() != self.opened_as:
            raise InputError(f"{self.path} changed during the sweep. Run it again.")


def _from_file(path: Path, model: Vocabulary) -> Scenarios:
    table = read_columns(path, lambda titles: any(is_parameter(model, title) for title in titles))
    try:
        names = column_names(model, table.titles)
    except InputError as problem:
        raise InputError(f"{table.where}: {problem}") from None
    if table.cells is None:
        return Streamed(path, table, names, model)
    columns: dict[str, Any] = dict(zip(names, table.cells, strict=True))
    for name in (name for name in names if is_parameter(model, name)):
        columns[name] = [cell_number(cell, table.decimal) for cell in columns[name]]
    return InMemory(columns)


def _from_frame(source: pd.DataFrame | Mapping[str, Any], model: Vocabulary) -> InMemory:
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
