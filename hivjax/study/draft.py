"""A study as its author wrote it, from any kind of file, before it is checked."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hivjax import limits
from hivjax.data import Country
from hivjax.data.formats.text import read_text
from hivjax.data.spectrum.archive import is_spectrum
from hivjax.json_types import Json
from hivjax.study import archive, spectrum, workbook
from hivjax.study.country import STUDY, study_text
from hivjax.study.file import parsed, study_path
from hivjax.study.mistakes import Mistakes, places_in

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


class Draft(NamedTuple):
    """The keys of a study, and where its tables are.

    Attributes:
        path, source: The author's file, and its bytes.
        folder: What the study's paths are relative to.
        mistakes: Those seen so far, and the means to name the places of others.
    """

    path: Path
    source: bytes
    content: Json
    folder: Path
    mistakes: Mistakes


def of_country(country: Country) -> Draft:
    path = country.folder / STUDY
    text = study_text(country)
    mistakes = Mistakes(f"{country.name}'s study")
    return Draft(path, text.encode(), parsed(text, path), country.folder, mistakes)


@contextmanager
def opened(
    name: str | os.PathLike[str], estimates: str | None, as_spectrum: bool = False
) -> Iterator[Draft]:
    """Tables that are not files of their own last only as long as the block."""
    path = Path(name)
    tables: Mapping[str, str | bytes]
    if as_spectrum or is_spectrum(path):
        tables = spectrum.study_files(path, estimates)
        content = parsed(tables[STUDY], path)
        mistakes = Mistakes(path)
    elif path.suffix.lower() in _WORKBOOKS:
        content, tables, mistakes = workbook.read_study(path)
    elif path.suffix.lower() == ".zip":
        text, content, tables = archive.unpacked(path)
        mistakes = Mistakes(f"{path}, {STUDY}", places_in(text))
    else:
        path = study_path(name)
        text = read_text(path, limits.STUDY_FILE_BYTES)
        mistakes = Mistakes(path, places_in(text))
        yield Draft(path, path.read_bytes(), parsed(text, path), path.parent, mistakes)
        return
    with tempfile.TemporaryDirectory() as folder:
        for file, table in tables.items():
            Path(folder, file).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, file).write_bytes(table.encode() if isinstance(table, str) else table)
        mistakes.tables = {f"{folder}{os.sep}": ""} | mistakes.tables
        yield Draft(path, path.read_bytes(), content, Path(folder), mistakes)
