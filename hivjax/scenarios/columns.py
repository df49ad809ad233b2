"""What the columns of a table of scenarios mean, and the numbers in them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hivjax.core.strata import split_labels
from hivjax.data.parsing.numbers import parse_number
from hivjax.errors import InputError

LABELS = (
    *("scenario", "name", "id", "label", "index", "description"),
    *("note", "notes", "comment", "comments", "remark", "remarks"),
)
"""Columns that are copied to the results. Any other must be a parameter, lest a typo be ignored."""

_ROW_NUMBERS = ("", "unnamed:_0", "__index_level_0__")  # As pandas and R write them.
_PLAIN_NUMBER = r"^[-+]?\d+(MARK\d*)?([eE][-+]?\d+)?$"


class Vocabulary(Protocol):
    """What a table's columns may be. Every model is one."""

    def parameters(self) -> Iterable[str]: ...

    def axes(self) -> Mapping[str, Sequence[str]]: ...

    def locate(self, name: str) -> object:
        """Refuses a name that is no parameter, nor a part of one."""


def is_parameter(model: Vocabulary, title: str) -> bool:
    """Whether a title names a parameter, or would name a part of one."""
    return _key(title).partition(".")[0] in map(_key, model.parameters())


def column_names(model: Vocabulary, titles: Iterable[object]) -> tuple[str, ...]:
    """The model's own spelling of each title, which may differ in case and in spaces for `_`."""
    names = tuple(_name(model, str(title)) for title in titles)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"There are two columns for {name}. Keep one.")
    if not parameters_among(model, names):
        raise InputError("No column is a parameter. `hivjax models MODEL` lists their names.")
    return names


def parameters_among(model: Vocabulary, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if is_parameter(model, name))


def cell_number(cell: str, decimal: str | None) -> float:
    """The number in a cell, or NaN, which flags its scenario."""
    try:
        number = parse_number(cell, decimal=decimal)
    except InputError:
        return np.nan
    return np.nan if number is None else number


def column_numbers(column: pa.ChunkedArray, decimal: str | None = None) -> np.ndarray:
    """`cell_number` of a whole column. Only the cells that need it go through Python."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column.cast(pa.float64(), safe=False).to_numpy()
    text = pc.fill_null(column.cast(pa.string()), "")
    if decimal != ",":
        try:
            return text.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
    text = pc.utf8_trim_whitespace(text)
    plain = pc.match_substring_regex(text, _PLAIN_NUMBER.replace("MARK", re.escape(decimal or ".")))
    pointed = pc.replace_substring(pc.if_else(plain, text, "0"), ",", ".")
    numbers = pointed.cast(pa.float64()).to_numpy().copy()
    others = text.filter(pc.invert(plain)).to_pylist()
    numbers[~plain.to_numpy()] = [cell_number(cell, decimal) for cell in others]
    return numbers


def _name(model: Vocabulary, title: str) -> str:
    key = _key(title)
    if is_parameter(model, title):
        whole, dot, rest = key.partition(".")
        spelling = {_key(name): name for name in model.parameters()}[whole]
        known = {_key(str(label)): label for axis in model.axes().values() for label in axis}
        labels = split_labels(rest, known) if dot else []
        title = ".".join((spelling, *(known.get(label, label) for label in labels)))
    elif key in _ROW_NUMBERS:
        return "index"
    elif key.removeprefix("scenario_") in LABELS:
        return key
    try:
        model.locate(title)
    except InputError as error:
        raise InputError(f"{error} A column of your own can be named scenario or note.") from None
    return title


def _key(title: str) -> str:
    return "_".join(title.casefold().split())
