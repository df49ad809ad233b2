"""Writing files so that nothing is lost, and so that users' text stays text."""

from __future__ import annotations

import errno
import json
import numbers
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from hivjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 0.0)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only once it is written whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield partial
        flush(partial)
        replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until a file is on the disk. A full one may say so only now."""
    with path.open("r+b") as written:
        os.fsync(written.fileno())


def replace(new: Path, path: Path) -> None:
    """Rename `new` to `path`. Windows refuses while any program has either of them open."""
    for pause in RETRY_SECONDS:  # A virus scanner or a syncing folder soon lets go.
        with suppress(PermissionError):
            new.replace(path)
            return
        time.sleep(pause)
    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def remove_partials(path: Path) -> None:
    """Clear away what killed writers of `path` left. Only for one who holds a lock on it."""
    for partial in path.parent.glob(f".{path.stem}.*.partial{path.suffix}"):
        partial.unlink(missing_ok=True)


def refuse_to_overwrite(path: Path, overwrite: bool) -> None:
    """Stop before any work is done if `path` holds something that must not be replaced."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")


def refuse_newer_format(path: object, version: object, known: int) -> None:
    """Stop if a file says that its format is one that this release does not know."""
    if not isinstance(version, numbers.Integral):
        raise InputError(f"The format version in {path} must be a whole number, not {version!r}.")
    if int(version) not in range(1, known + 1):
        raise InputError(
            f"{path} has format version {version}, but this hivjax reads up to version {known}. "
            "If a newer hivjax wrote it, upgrade."
        )


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))


def to_json(content: object) -> str:
    """Strict JSON: NumPy and JAX values become plain ones, and NaN is an error."""
    return json.dumps(content, indent=2, allow_nan=False, default=lambda array: array.tolist())


def write_json(path: Path, content: object) -> None:
    write_text(path, to_json(content) + "\n")


def defuse(cell: object) -> object:
    """Quote text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def to_csv(table: pd.DataFrame) -> str:
    return table.map(defuse).rename(columns=defuse).to_csv(index=False, lineterminator="\n")


def write_warnings(result: Path, warnings: Sequence[str]) -> None:
    """Keep a result's warnings in a text file beside it, or remove those of an earlier result."""
    path = result.with_name(f"{result.name}.warnings.txt")
    if warnings:
        write_text(path, "".join(f"{text}\n" for text in warnings))
    else:
        path.unlink(missing_ok=True)


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, to_csv(table))


def check_table(path: Path | None, overwrite: bool) -> None:
    """Stop before any work is done if `--out` could not be written."""
    if path and path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"--out must end in .csv or .xlsx, unlike {path}.")
    if path:
        refuse_to_overwrite(path, overwrite)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """As CSV or as a workbook, by the path's suffix."""
    if path.suffix.lower() != ".xlsx":
        return write_csv(path, table)
    from hivjax.spreadsheets import one_table

    return write_bytes(path, one_table(table.columns, table.to_dict("split")["data"]))
