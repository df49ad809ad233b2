"""A study as its author wrote it, from any kind of file, before it is checked."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from hivjax import limits
from hivjax.data import Country
from hivjax.data.formats.text import File, InMemory, read_text
from hivjax.data.spectrum.archive import is_spectrum
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.study import archive, spectrum, workbook
from hivjax.study.country import STUDY, study_text
from hivjax.study.file import study_path
from hivjax.study.mistakes import Mistakes, places_in
from hivjax.study.toml import parsed

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")


class Draft(NamedTuple):
    """The keys of a study, and where its tables are.

    Attributes:
        path, source: The author's file, and its bytes.
        tables: By their names in the study, or None if they are files beside it.
        mistakes: Those seen so far, and the means to name the places of others.
    """

    path: Path
    source: bytes
    content: Json
    tables: Mapping[str, str | bytes] | None
    mistakes: Mistakes

    def table(self, name: str) -> File:
        """What a name in the study stands for. It may be a path that was typed on Windows."""
        if self.tables is None:
            return self.path.parent / Path(name.replace("\\", "/")).expanduser()
        if name not in self.tables:
            raise InputError(f"{self.path} has no table named {name}.")
        content = self.tables[name]
        return InMemory(name, content.encode() if isinstance(content, str) else content)


def of_country(country: Country) -> Draft:
    path = country.folder / STUDY
    text = study_text(country)
    mistakes = Mistakes(f"{country.name}'s study")
    return Draft(path, text.encode(), parsed(text, path), None, mistakes)


def opened(name: str | os.PathLike[str], estimates: str | None, as_spectrum: bool = False) -> Draft:
    """From a Spectrum file, a workbook, a zip archive or a TOML file."""
    path = Path(name)
    tables: Mapping[str, str | bytes] | None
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
        content = parsed(text, path)
        tables = None
    return Draft(path, path.read_bytes(), content, tables, mistakes)
