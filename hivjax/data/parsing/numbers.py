"""Numbers as people type them: "7,1%", "1 400 000", "<0.1", "6.2 [5.8-6.7]", "..."."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import Literal

from hivjax.data.formats.text import tidy
from hivjax.errors import InputError

Bound = Literal["below", "above"]

# Each unit's power of ten.
RATIO_UNITS = {"proportion": 0, "percent": -2, "per_1000": -3, "per_100000": -5}
COUNT_UNITS = {"persons": 0, "thousands": 3, "millions": 6}
UNITS = RATIO_UNITS | COUNT_UNITS

_LONGEST = 100
_MISSING = re.compile(
    r"[-.?:*]*|n[./]?[ad]\.?|#n/a|<na>|nan|null|none|no data|not available|missing", re.IGNORECASE
)
_BOUNDS: dict[str, Bound] = {"<": "below", "≤": "below", ">": "above", "≥": "above"}
_SUFFIXES = {
    "percent": "%|per ?cent",
    "per_1000": "‰|(?:per ?|/ ?)1[,. ]?000",
    "per_100000": "(?:per ?|/ ?)100[,. ]?000",
    "thousands": "k|thousands?",
    "millions": "mn?|millions?",
}
_SUFFIX = "|".join(_SUFFIXES.values())
_SINGLE = re.compile(
    r"(?:(?P<bound>[<>≤≥])=? ?)?(?P<sign>[-+]?)(?P<digits>[.,]?\d[\d.,'’ ]*?)"
    rf"(?:e(?P<exponent>[-+]?\d{{1,3}}))? ?(?P<suffix>{_SUFFIX})? ?[*†‡]*",
    re.IGNORECASE | re.ASCII,
)
_WITH_INTERVAL = re.compile(
    rf"(?P<value>[^\[(]+)[\[(](?P<interval>[^\])]+)[\])] ?(?P<suffix>{_SUFFIX})?\**"
)
_CI = r"(?:95 ?% ?(?:CI|UI|CrI|IC)|(?:CI|IC)(?: ?95 ?%?)?)[:,=]? ?"
_INTERVAL_LABEL = re.compile(f"^{_CI}", re.IGNORECASE)
_UNBRACKETED = re.compile(rf"([^\[(]+?)[,;]? {_CI}([^\[(]+)", re.IGNORECASE)
_FIGURE = re.compile(r"[\[(~≈]? ?[<>≤≥]?=? ?[-+]?[.,]?\d")
_INTERVAL_SEPARATORS = (r"(?<=[\d% kmnd])-", " to ", " à ", ";", ", ", ",")
# Digits under each decimal mark. Thousands are grouped in threes, or in twos and a three in India.
_DIGITS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}'’ ]\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}})"
        rf"(?:[{mark}]\d*)?"
    )
    for mark, other in ((".", ","), (",", r"\."))
}


class NumericCell(str):
    """A number that a workbook or DataFrame held as a number, so that its point is decimal.

    Attributes:
        scale: The power of ten by which its number format shrinks it on screen.
        bare: The stored number, unless the format plainly shows it in a unit, such as percent.
        sign: The currency that the format shows, if any.
    """

    scale = 0
    bare: float | None = None
    sign = ""


class UnsavedFormula(str):
    """A formula in a workbook that no spreadsheet program has calculated."""


@dataclass(frozen=True)
class Quantity:
    """What a cell says. The value is as printed, in the cell's own unit: 7.1 for "7.1%"."""

    value: float
    unit: str | None = None
    bound: Bound | None = None
    lower: "Quantity | None" = None
    upper: "Quantity | None" = None


def parse_number(text: str, *, decimal: str | None = None, whole: bool = False) -> float | None:
    """The one number in a cell, or None if it is missing. Options are those of `parse_quantity`.

    >>> [parse_number(cell) for cell in ("7,1%", "1 400 000", "2.5e-3", "...")]
    [0.071, 1400000.0, 0.0025, None]
    """
    figure = parse_quantity(text, decimal=decimal, whole=whole)
    if figure is None:
        return None
    if figure.bound or figure.lower:
        raise InputError(f"'{text}' is a bound or a range. Write one number.")
    return shift(figure.value, UNITS.get(figure.unit or "", 0))


def parse_quantity(
    text: str, *, decimal: str | None = None, whole: bool = False
) -> Quantity | None:
    """The number in a cell with any bound and interval, or None if it is missing.

    Args:
        decimal: The table's decimal mark, which settles "1,234" and "1.234". Without one, the
            second is a decimal and the first is refused.
        whole: The cell counts people, so without a decimal mark both are thousands.
    """
    if isinstance(text, UnsavedFormula):
        raise InputError(
            f"the formula {text:.60} has no saved result. Open the workbook and save it."
        )
    if isinstance(text, NumericCell):
        decimal = "."
    text = tidy(text)
    if is_missing(text):
        return None
    if len(text) > _LONGEST:
        raise _not_a_number(text)
    if parts := _UNBRACKETED.fullmatch(text):
        text = f"{parts[1]} ({parts[2]})"
    parts = _WITH_INTERVAL.fullmatch(text)
    if parts is None:
        return _single(text, decimal, whole)
    value, lower, upper = (
        _single(part, decimal, whole) for part in (parts["value"], *split_range(parts["interval"]))
    )
    unit = value.unit or suffix_unit(parts["suffix"] or "")
    if unit is None and (lower.unit or upper.unit) in RATIO_UNITS:
        unit = lower.unit or upper.unit
    return replace(value, unit=unit, lower=lower, upper=upper)


@lru_cache(maxsize=256)
def suffix_unit(text: str) -> str | None:
    """The unit that a word or sign after a number stands for."""
    return next((unit for unit, form in _SUFFIXES.items() if re.fullmatch(form, text, re.I)), None)


def split_range(text: str) -> tuple[str, str]:
    """The two ends of an interval such as "5.8-6.7" or "(95% CI 5,8 to 6,7)"."""
    inner = _INTERVAL_LABEL.sub("", text.strip("[]() "))
    for separator in _INTERVAL_SEPARATORS:
        ends = re.split(separator, inner)
        if len(ends) == 2:
            return ends[0], ends[1]
    raise InputError(f"Cannot read the interval '{text[:_LONGEST]}'. Write it as [5.8-6.7].")


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or holds a mark such as "..." or "n/a"."""
    return not text or _MISSING.fullmatch(text) is not None


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    """Whether a cell begins with a figure, whatever its decimal mark."""
    figure = re.split(r"[\[(]", text[:_LONGEST])[0].strip()
    return _SINGLE.fullmatch(figure) is not None


def has_figure(text: str) -> bool:
    """Whether a cell starts as a number does, even if it then cannot be read as one."""
    return _FIGURE.match(text) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of a table's typed numbers, or None if they show neither or both."""
    marked = (c for c in cells if ("." in c or "," in c) and not isinstance(c, NumericCell))
    seen = set()
    for cell in islice(filter(is_number, marked), 10_000):
        digits = re.findall(r"[.,]?\d[\d.,'’ ]*", cell)[0].strip()
        if len(marks := _possible_marks(digits)) == 1:
            seen.update(marks)
    return seen.pop() if len(seen) == 1 else None


def shift(number: float, places: int) -> float:
    """`number` times a power of ten, in decimal, so that 7.1% is exactly the float 0.071."""
    return float(Decimal(repr(number)).scaleb(places)) if places else number


def _single(text: str, decimal: str | None, whole: bool) -> Quantity:
    parts = _SINGLE.fullmatch(text.strip())
    if parts is None or not (marks := _possible_marks(parts["digits"].strip())):
        raise _not_a_number(text)
    digits = parts["digits"].strip()
    suffix = suffix_unit(parts["suffix"] or "")
    if len(marks) == 1 or not re.search("[.,]", digits):
        mark = marks[0]
    elif parts["exponent"] or suffix == "percent":
        mark = "," if "," in digits else "."
    else:
        mark = decimal or _likely_mark(digits, whole and not suffix)
    plain = re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".")
    value = float(f"{parts['sign']}{plain}e{parts['exponent'] or 0}")
    if not math.isfinite(shift(value, UNITS.get(suffix or "", 0))):
        raise _not_a_number(text)
    return Quantity(value, suffix, _BOUNDS.get(parts["bound"]))


def _possible_marks(digits: str) -> list[str]:
    return [mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits)]


def _likely_mark(digits: str, whole: bool) -> str:
    """The decimal mark for "1,234" or "1.234" in a table that shows none."""
    if whole:
        return "." if "," in digits else ","
    if "," in digits:
        thousands = digits.replace(",", "")
        fraction = digits.replace(",", ".")
        raise InputError(f"'{digits}' could be {thousands} or {fraction}. Write the one you mean.")
    return "."


def _not_a_number(text: str) -> InputError:
    return InputError(f"'{text[:_LONGEST].strip()}' is not a number. Write one such as 0.071.")
