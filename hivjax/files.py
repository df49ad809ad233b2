"""Writing files so that nothing is lost, and so that users' text stays text."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only once it is written whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def refuse_to_overwrite(path: Path, overwrite: bool) -> None:
    """Stop before any work is done if `path` holds something that must not be replaced."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def to_json(content: Any) -> str:
    """Strict JSON: NumPy and JAX values become plain ones, and NaN is an error."""
    return json.dumps(content, indent=2, allow_nan=False, default=lambda array: array.tolist())


def write_json(path: Path, content: Any) -> None:
    write_text(path, to_json(content) + "\n")


def defuse(cell: Any) -> Any:
    """Quote text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.map(defuse).rename(columns=defuse)
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))
