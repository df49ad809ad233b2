"""Every mistake in a study, each named by the author's own file and its line or cell."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from hivjax.errors import InputError
from hivjax.section import Keys, Mistake

MAX_LISTED = 60
_KEY = r"""(?:[\w-]+|"[^"]*"|'[^']*')"""
_DOTTED = rf"{_KEY}(?:\s*\.\s*{_KEY})*"
_TABLE = re.compile(rf"\s*(\[\[?)\s*({_DOTTED})\s*\]\]?\s*(?:#.*)?")
_ASSIGNMENT = re.compile(rf"\s*({_DOTTED})\s*=")


class Mistakes:
    """They are gathered, so that all can be listed at once.

    Args:
        file: The study, as its author knows it.
        place_of: Where in it some keys are, such as "line 12, funding, budget".

    Attributes:
        tables: What the author knows each table as, by its path, where that differs.
    """

    def __init__(self, file: object, place_of: Callable[[Keys], str] | None = None) -> None:
        self.file = file
        self.place_of = place_of or named_place
        self.tables: dict[str, str] = {}
        self._found: list[tuple[str, str]] = []

    def __len__(self) -> int:
        return len(self._found)

    def add(self, place: str, text: object) -> None:
        """Only a place's first mistake is kept, since later ones tend to follow from it."""
        is_known = any(place == known for known, _ in self._found)
        if not (place and is_known):
            self._found.append((place, self.reworded(str(text))))

    def extend(self, mistakes: Iterable[Mistake], within: Keys = ()) -> None:
        for keys, text in mistakes:
            self.add(self.place_of((*within, *keys)), text)

    @contextmanager
    def noting(self, *keys: str | int) -> Iterator[None]:
        """An `InputError` ends the block, and is laid to these keys, or else names its own file."""
        try:
            yield
        except InputError as error:
            if keys:
                self.add(self.place_of(keys), error)
            else:
                for line in str(error).splitlines():
                    self.add("", line.strip())

    def reworded(self, text: str) -> str:
        """With each table named as its author knows it."""
        for path, name in self.tables.items():
            text = text.replace(path, name)
        return text

    def raise_any(self) -> None:
        lines = list(dict.fromkeys(f"{at}: {text}" if at else text for at, text in self._found))
        if len(lines) == 1:
            raise InputError(f"{self.file}, {lines[0]}" if self._found[0][0] else lines[0])
        if lines:
            heading = f"{self.file} has {len(lines)} mistakes. Mend them, and run it again."
            more = [f"... and {len(lines) - MAX_LISTED} more."] if lines[MAX_LISTED:] else []
            raise InputError("\n  ".join([heading, *lines[:MAX_LISTED], *more]))


def named_place(keys: Keys) -> str:
    return Mistake(keys, "").place


def nearest(keys: Keys, known: Mapping[Keys, object]) -> Keys | None:
    """The longest beginning of some keys that is among those known."""
    beginnings = (keys[:length] for length in range(len(keys), 0, -1))
    return next((beginning for beginning in beginnings if beginning in known), None)


def places_in(toml: str) -> Callable[[Keys], str]:
    """Names keys by their line in a TOML text, or by the line of the table that lacks them."""
    lines = _lines_of_keys(toml)

    def place_of(keys: Keys) -> str:
        found = nearest(keys, lines)
        return f"line {lines[found]}, {named_place(keys)}" if found else named_place(keys)

    return place_of


def _lines_of_keys(toml: str) -> dict[Keys, int]:
    """The line of each table's header and of each assignment, which tomllib does not keep."""
    lines: dict[Keys, int] = {}
    latest: dict[Keys, int] = {}  # The place of the last table in each array of tables.
    table: Keys = ()
    for number, line in enumerate(toml.split("\n"), start=1):
        if header := _TABLE.fullmatch(line):
            table = ()
            for part in _parts(header[2]):
                table = (*table, latest[table], part) if table in latest else (*table, part)
            if header[1] == "[[":
                latest[table] = latest.get(table, -1) + 1
                table = (*table, latest[table])
            lines.setdefault(table, number)
        elif assignment := _ASSIGNMENT.match(line):
            lines.setdefault((*table, *_parts(assignment[1])), number)
    return lines


def _parts(dotted: str) -> list[str]:
    return [part.strip("\"'") for part in re.findall(_KEY, dotted)]
