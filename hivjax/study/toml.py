"""A study's keys from TOML, and to it."""

import json
import tomllib

import tomli_w

from hivjax.errors import InputError
from hivjax.json_types import Json

# What a word processor or a web page puts in place of plain quotes and spaces.
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'", "\xa0": " ", "\u200b": ""})


def parsed(text: str, name: object) -> Json:
    """The unchecked keys of a study's text."""
    text = text.rstrip("\x1a\x00")
    for attempt in (text, text.translate(_TYPOGRAPHY)):
        try:
            return tomllib.loads(attempt)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            fault = error
    raise InputError(
        f"{name} is not valid TOML: {fault}. Text needs quotes, and so does a figure with a unit, "
        'as in "10%". Numbers take a decimal point, and a Windows path needs / or single quotes.'
    )


def document(keys: Json) -> str:
    """With a section for each table."""
    return tomli_w.dumps(keys)


def assignments(keys: Json, separator: str = "\n") -> str:
    """A line for each key, to stand among comments in a file that people edit.

    tomli_w would give each number of a list a line, and each table a section.

    >>> print(assignments({"where": {"year": [2004.0, 2010.5]}, "use": "fit"}))
    where = { year = [2004, 2010.5] }
    use = "fit"
    """
    return separator.join(f"{_key(key)} = {_value(value)}" for key, value in keys.items())


def _key(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else _value(key)


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {assignments(value, ', ')} }}"
    if isinstance(value, list):
        return f"[{', '.join(f'{number:.7g}' for number in value)}]"
    return json.dumps(value, ensure_ascii=False)
