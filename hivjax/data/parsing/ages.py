"""Age groups: "15-49", "15+", "15" or "all"."""

import math
import re
from functools import lru_cache

from hivjax.data.formats.text import fold, tidy
from hivjax.errors import InputError

_NAMED = {
    **dict.fromkeys(("all", "total", "tous", "adultsandchildren"), "all"),
    **dict.fromkeys(("adults", "adult", "adultes"), "15+"),
    **dict.fromkeys(("children", "enfants"), "0-14"),
}
_FILLER = re.compile(r"\b(?:age[sd]?|years?|yrs?|old|ans|âges)\b|[:()]|\.0\b|^y|y$")
_AGES = re.compile(
    r"(\d{1,3})(?:(?:-|_|to|à)(\d{1,3})|(\+|(?:et)?plus|(?:and|or)(?:over|above|older)))?"
)
_OLDEST = 120


@lru_cache(maxsize=1024)
def age_range(text: str) -> tuple[float, float]:
    """The youngest and oldest completed age in a group."""
    typed = _FILLER.sub("", tidy(text).lower()).replace(" ", "")
    typed = _NAMED.get(fold(typed), re.sub(r"^(?:≥|>=)(\d+)$", r"\1+", typed))
    if typed == "all":
        return 0, math.inf
    if parts := _AGES.fullmatch(typed):
        youngest = int(parts[1])
        oldest = math.inf if parts[3] else int(parts[2] or youngest)
        if youngest <= min(oldest, _OLDEST):
            return youngest, oldest if oldest < _OLDEST else math.inf
    raise InputError(f"Cannot read the ages '{text}'. Write them as 15-49, 15+ or all.")


def age_group(text: str) -> str:
    """An age group in its standard spelling.

    Examples:
        >>> [age_group(text) for text in ("15 to 49 years", "Y015_999", "All ages")]
        ['15-49', '15+', 'all']
    """
    youngest, oldest = age_range(text)
    if oldest == math.inf:
        return f"{youngest}+" if youngest else "all"
    return f"{youngest}-{oldest}" if oldest > youngest else f"{youngest}"


def excess_years(group: str | None, wanted: str) -> float:
    """How many years of age `group` adds to `wanted`: infinite if it leaves any out."""
    youngest, oldest = age_range(group or wanted)
    start, end = age_range(wanted)
    if youngest > start or oldest < end:
        return math.inf
    return start - youngest + min(oldest, _OLDEST) - min(end, _OLDEST)
