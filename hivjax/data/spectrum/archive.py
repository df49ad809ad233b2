"""A Spectrum file's blocks of cells.

A PJNZ file is a zip archive. Its .DP member (the projection) and .PJN member (the place) are CSV,
in which a block runs from a tag in the first column, such as `<BigPop MV3>`, to the next tag.
What follows the name is the version of the block's layout.
"""

from __future__ import annotations

import csv
import io
import math
import re
import zipfile
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from hivjax import limits
from hivjax.data.formats import zipped
from hivjax.data.formats.text import File, InMemory, read_bytes, tidy
from hivjax.errors import InputError

_TAG = re.compile(rb'\n"?<([^<>\r\n]{1,100})>')
_VERSION = re.compile(r" MV\d*$")
_FIRST_VALUE = 3  # The columns before it are the tag, a description and notes.
_TAGS = 50_000  # A real file has about 1,000, and no block that is read reaches 1 MB.
_BLOCK_BYTES = 5_000_000
_SAVE_AGAIN = "Open it in Spectrum and save it again, or ask for another copy."


@dataclass(frozen=True)
class Block:
    """The rows of one block. Row 0 holds the tag."""

    file: str
    tag: str
    rows: list[list[str]]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.file}, block <{self.tag}>: {problem}. {_SAVE_AGAIN}")

    def text(self, row: int, column: int = 0) -> str:
        """A cell, counted from the first column of values. Empty if there is none."""
        cells = self.rows[row] if row < len(self.rows) else []
        at = _FIRST_VALUE + column
        return tidy(cells[at]) if at < len(cells) else ""

    def numbers(self, rows: Iterable[int], columns: int = 1) -> np.ndarray:
        """The first values of some rows, which must all be there and be finite."""
        rows = list(rows)
        values = self.figures(rows, columns)
        for at in np.flatnonzero(np.isnan(values).any(axis=1)):
            raise self.error(f"its row {rows[at]} should hold {columns} numbers")
        return values

    def figures(self, rows: Iterable[int], columns: int = 1) -> np.ndarray:
        """Like `numbers`, with NaN for a cell that is no number."""
        return np.array([self._figures(row, columns) for row in rows])

    def _figures(self, row: int, columns: int) -> list[float]:
        if row >= len(self.rows):
            raise self.error(f"it ends before its row {row}")
        cells = self.rows[row][_FIRST_VALUE : _FIRST_VALUE + columns]
        if len(cells) < columns:
            raise self.error(f"its row {row} should hold {columns} numbers")
        return list(map(_figure, cells))


def _figure(cell: str) -> float:
    try:
        # Spectrum writes a decimal comma under a French or Portuguese Windows.
        value = float(cell.replace(",", "."))
    except ValueError:
        return math.nan
    return value if abs(value) < 1e15 else math.nan


class Member:
    """The blocks of one member of the archive. Only those that are asked for are parsed."""

    def __init__(self, file: str, content: bytes) -> None:
        self.file = file
        self._content = content
        found = list(islice(_TAG.finditer(content), _TAGS + 1))
        limits.at_most(f"blocks in {file}", len(found), _TAGS)
        # The last tag opens no block: in a whole file it is <End>, and in a cut one it is cut.
        self._spans: dict[str, list[slice]] = {}
        for match, following in pairwise(found):
            span = slice(match.start() + 1, following.start())
            self._spans.setdefault(tidy(match[1].decode("latin-1")), []).append(span)
        self._spans.pop("End", None)
        self.unread = set(self._spans)

    def versions(self, name: str) -> list[str]:
        """The tags under which the file has a block."""
        return [tag for tag in self._spans if _VERSION.sub("", tag) == name]

    def find(self, tag: str) -> Block | None:
        if tag not in self._spans:
            return None
        span, *others = self._spans[tag]
        block = Block(self.file, tag, [])
        if others:
            raise block.error("it is there twice")
        if span.stop - span.start > _BLOCK_BYTES:
            raise block.error(f"it is larger than {_BLOCK_BYTES:,} bytes")
        text = self._content[span].decode("utf-8", "replace")
        try:
            block.rows.extend(csv.reader(io.StringIO(text, newline="")))
        except csv.Error:
            raise block.error("it is not CSV") from None
        self.unread.discard(tag)
        return block

    def flag(self, tag: str) -> int | None:
        """The whole number in a block of one value, if the file has that."""
        block = self.find(tag)
        value = _figure(block.text(2)) if block else math.nan
        return None if math.isnan(value) else int(value)

    def need(self, known: Collection[str]) -> Block:
        """A block in one of the `known` versions. Any other version is refused, never guessed."""
        name = _VERSION.sub("", next(iter(known)))
        present = self.versions(name)
        if unknown := [tag for tag in present if tag not in known]:
            raise InputError(
                f"{self.file} has the block <{unknown[0]}>, whose layout hivjax does not know. "
                f"It reads {', '.join(f'<{tag}>' for tag in known)}. "
                "Export the figures from Spectrum, and give them as a plain table."
            )
        for tag in known:
            if block := self.find(tag):
                return block
        raise InputError(f"{self.file} lacks the block <{name}>, or ends within it. {_SAVE_AGAIN}")


def is_spectrum(file: File) -> bool:
    """Whether a file is named as a Spectrum file, or is an archive of one or of several."""
    path = Path(str(file))
    if path.suffix.lower() == ".pjnz":
        return True
    try:
        # A pipe can be read only once.
        if not (isinstance(file, InMemory) or path.is_file()):
            return False
        with zipfile.ZipFile(io.BytesIO(read_bytes(file, limits.SPECTRUM_FILE_BYTES))) as archive:
            is_study = bool(_named(archive, ".TOML"))
            return not is_study and bool(_named(archive, ".DP") or _named(archive, ".PJNZ"))
    except Exception:  # The reader of tables will say what is wrong with it.
        return False


def read_members(path: File) -> tuple[Member, Member, list[bytes]]:
    """The projection, the description of its place and any EPP members, unpacked in memory."""
    content = read_bytes(path, limits.SPECTRUM_FILE_BYTES)
    file = str(path)
    damaged = f"{file} is damaged, or is not a Spectrum file. {_SAVE_AGAIN}"
    with zipped.opened(content, file, limits.UNPACKED_SPECTRUM_BYTES, damaged) as archive:
        if (inner := _named(archive, ".PJNZ")) and not _named(archive, ".DP"):
            raise InputError(
                f"{file} is a zip of {len(inner)} Spectrum files, such as {inner[0]}. Unzip it, "
                "and give one of them."
            )
        projection, place = (_unpack(archive, file, suffix) for suffix in (".DP", ".PJN"))
        epp = [zipped.member_bytes(archive, name) for name in _named(archive, ".XML")]
    return Member(file, projection), Member(file, place), epp


def _named(archive: zipfile.ZipFile, suffix: str) -> list[str]:
    return [name for name in zipped.file_names(archive) if name.upper().endswith(suffix)]


def _unpack(archive: zipfile.ZipFile, file: str, suffix: str) -> bytes:
    if len(members := _named(archive, suffix)) != 1:
        raise InputError(
            f"{file} has {len(members) or 'no'} {suffix} members, and a Spectrum file has one. "
            + _SAVE_AGAIN
        )
    return zipped.member_bytes(archive, members[0])
