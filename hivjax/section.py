"""What every section of a study file shares: strict keys, and every mistake in plain words."""

from collections.abc import Iterable, Mapping, Set
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails, InitErrorDetails

from hivjax.errors import InputError, unknown_name
from hivjax.text import upper

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]

Keys = tuple[str | int, ...]
"""The way to a value within nested tables and lists."""


class Mistake(NamedTuple):
    keys: Keys
    text: str

    @property
    def place(self) -> str:
        """Such as "locked 2, programme"."""
        parts = (f" {key + 1}" if isinstance(key, int) else f", {key}" for key in self.keys)
        return "".join(parts).lstrip(", ")

    def __str__(self) -> str:
        return f"{self.place}: {self.text}" if self.keys else self.text


class Section(BaseModel):
    """A table of a study file. An unknown key is refused with the nearest right one."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        unknown = [key for key in given if key not in cls.model_fields]
        invalidate(
            Mistake((str(k),), str(unknown_name("key", k, cls.model_fields))) for k in unknown
        )
        return {key: _plain(value) for key, value in given.items()}


S = TypeVar("S", bound=Section)


def _plain(value: object) -> object:
    """NumPy's numbers and arrays, and tuples, as the numbers and lists that TOML would give."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {k.item() if isinstance(k, np.generic) else k: _plain(v) for k, v in value.items()}
    return value


def invalidate(mistakes: Iterable[Mistake]) -> None:
    """Within a validator, report any mistakes, each at its own key."""
    details = [
        InitErrorDetails(type="value_error", loc=keys, input=None, ctx={"error": InputError(text)})
        for keys, text in mistakes
    ]
    if details:
        raise ValidationError.from_exception_data("Section", details)


def refuse(mistakes: Iterable[Mistake]) -> None:
    """Raise an `InputError` with a line for each mistake, if there is any."""
    if lines := [str(mistake) for mistake in mistakes]:
        raise InputError("\n".join(map(upper, lines)))


def salvaged(kind: type[S], content: Mapping[str, Any]) -> tuple[S | None, list[Mistake]]:
    """The section without its mistaken keys, if one remains, and all the mistakes.

    One mistake hides the checks that need its key's neighbours, so it is taken out and they are
    tried again. What fails only for want of a key that was taken out is not listed.
    """
    removed: set[Keys] = set()
    mistakes: list[Mistake] = []
    while () not in removed:
        try:
            return kind.model_validate(_without(content, removed)), mistakes
        except ValidationError as error:
            faults = error.errors()
        faulty = set()
        for fault in faults:
            keys, absent = _traced(content, removed, fault["loc"])
            text = _described(fault)
            if not _follows_from(removed, keys, text):
                mistakes.append(Mistake((*keys, *absent), text))
            faulty.add(keys[:-1] if keys in removed else keys)
        removed |= faulty
    return None, mistakes


def _follows_from(removed: Set[Keys], keys: Keys, text: str) -> bool:
    """Whether a fault is about something that lacks a removed key, or refers to one."""
    is_within = any(gone[: len(keys)] == keys for gone in removed)
    is_named = any(f"programme '{gone[-1]}'" in text for gone in removed)
    lacks_donors = "Unknown payer" in text and any(gone[-1] == "donors" for gone in removed)
    return is_within or is_named or lacks_donors


def _without(value: object, removed: Set[Keys], keys: Keys = ()) -> object:
    if not removed:
        return value
    if isinstance(value, Mapping):
        kept = [key for key in value if (*keys, key) not in removed]
        return {key: _without(value[key], removed, (*keys, key)) for key in kept}
    if isinstance(value, list):
        kept = [at for at in range(len(value)) if (*keys, at) not in removed]
        return [_without(value[at], removed, (*keys, at)) for at in kept]
    return value


def _traced(value: object, removed: Set[Keys], location: Keys) -> tuple[Keys, Keys]:
    """A fault's keys as far as the whole content has them, and the rest."""
    keys: Keys = ()
    for part in location:
        if isinstance(value, list) and isinstance(part, int):
            part = [at for at in range(len(value)) if (*keys, at) not in removed][part]
            value = value[part]
        elif isinstance(value, Mapping) and part in value:
            value = value[part]
        else:
            break
        keys = (*keys, part)
    return keys, location[len(keys) :]


def _described(fault: ErrorDetails) -> str:
    """One of a `ValidationError`'s errors in plain words."""
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] == "missing":
        return "this key is needed. Add it."
    if fault["type"] == "too_short" and not fault["input"]:
        return "there are none. Add one."
    if fault["type"] in ("model_type", "dict_type"):
        return f"this must be a table of keys, not {fault['input']!r:.60}."
    wanted = fault["msg"].replace("Input should", "this must").replace("a valid ", "a ")
    return f"{wanted}, not {fault['input']!r:.60}."


def validated(kind: type[S], content: Mapping[str, Any]) -> S:
    """The section, or an `InputError` with all its mistakes."""
    section, mistakes = salvaged(kind, content)
    refuse(mistakes)
    assert section is not None
    return section


def dotted(table: object, leaves: tuple[str, ...] = ()) -> object:
    """TOML reads `tau.urban_men = 1` as nested tables. Join such keys again.

    A table that has one of the keys `leaves` is a value, and stays whole.
    """
    return _joined_keys(table, leaves) if isinstance(table, Mapping) else table


def _joined_keys(table: Mapping[str, object], leaves: tuple[str, ...]) -> dict[str, object]:
    joined: dict[str, object] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and not value.keys() & set(leaves):
            joined |= {f"{key}.{part}": leaf for part, leaf in _joined_keys(value, leaves).items()}
        else:
            joined[key] = value
    return joined


def as_list(value: object) -> object:
    """Let one item stand for a list of one."""
    return value if isinstance(value, list) or value is None else [value]
