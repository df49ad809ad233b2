"""Targets as users write them, for plans of rates and of money alike."""

import re
from typing import NamedTuple

from hivjax.data.parsing.units import read_number

_NUMBER = r"[1-9]\d{0,2}(?:,\d{3})+|[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TARGET = re.compile(
    rf"\s*(?P<name>[^<>]+?)\s*(?P<side>[<>])=\s*(?P<level>{_NUMBER})(?P<percent> ?%)?"
    rf"\s*(?P<times>x)?\s*(?:@\s*(?P<date>{_NUMBER})\s*)?"
)


class WrittenTarget(NamedTuple):
    """The parts of a text such as `incidence.women<=0.5x@2035`.

    Attributes:
        level: 95% is 0.95.
        is_multiple: Whether the level is so many times that at the start.
    """

    name: str
    is_ceiling: bool
    level: float
    is_percent: bool
    is_multiple: bool
    date: float | None


def read_target(text: str) -> WrittenTarget | None:
    """None if it is not written as a target.

    >>> read_target("plhiv <= 1,200 @ 2030")[:3]
    ('plhiv', True, 1200.0)
    """
    if not (parts := _TARGET.fullmatch(text)):
        return None
    level = parts["level"].replace(",", "")
    return WrittenTarget(
        name=parts["name"],
        is_ceiling=parts["side"] == "<",
        level=read_number(f"{level}%") if parts["percent"] else float(level),
        is_percent=bool(parts["percent"]),
        is_multiple=bool(parts["times"]),
        date=float(parts["date"].replace(",", "")) if parts["date"] else None,
    )
