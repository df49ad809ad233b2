"""Dates on the scale of the UN's tables, where a whole number is the middle of that year."""

import datetime
import re
from functools import lru_cache

from hivjax.data.parsing.numbers import is_number, parse_number
from hivjax.errors import InputError

EARLIEST = 1900
LATEST = 2200
_LONGEST_SURVEY = 5
_YEAR = r"(?<!\d)((?:19|20|21)\d\d)"
_DAY = re.compile(rf"{_YEAR}[-/.](\d\d?)[-/.](\d\d?)(?:[ T][\d:.]+Z?)?")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.]{_YEAR}")
_MONTH_NAMED = re.compile(rf"(?:(\d\d?)[- ])?([a-z]{{3}})[a-z]*\.?[- ](?:(\d\d?),? )?{_YEAR}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPAN = re.compile(rf"{_YEAR} ?(?:-|/|to) ?(\d{{4}}|\d\d?)\**")
_QUARTER = re.compile(rf"(?:CY)?{_YEAR}[- ]?Q([1-4])", re.IGNORECASE)
_IN_NAME = re.compile(rf"{_YEAR}(?: ?[-/] ?(?:\d{{4}}|\d\d))?(?!\d)")
_IN_TEXT = re.compile(rf"{_DAY.pattern}|{_QUARTER.pattern}|{_IN_NAME.pattern}")


@lru_cache(maxsize=4096, typed=True)
def parse_year(text: str) -> float:
    """The middle of a year, a span of years, a quarter or a day.

    >>> [parse_year(text) for text in ("2011", "2016-17", "CY2004Q4", "2019-01-01")]
    [2011.0, 2016.5, 2004.375, 2018.501]
    """
    try:
        year = _parse(text)
    except InputError:
        raise
    except ValueError:  # No such day.
        year = None
    if year is None or not EARLIEST <= year <= LATEST:
        raise InputError(
            f"'{text}' is not a year from {EARLIEST} to {LATEST}. "
            "Write it as 2016, 2016-17, 2016 Q4 or 2016-11-30."
        )
    return year


def year_in_name(name: str) -> float:
    """The date in a survey's name, such as "UPHIA 2016-17"."""
    dates = list(_IN_NAME.finditer(name))
    if len(dates) != 1:
        raise InputError(f"Cannot tell the year of '{name}'. Add a year column.")
    return parse_year(dates[0][0])


def dates_in(text: str) -> list[str]:
    """The years, spans of years and quarters that a text mentions.

    >>> dates_in("UPHIA 2016-17 and 2020 Q4, of 12019 people")
    ['2016-17', '2020 Q4']
    """
    return [date[0] for date in _IN_TEXT.finditer(text)]


def span_taken_for_a_day(text: str) -> str | None:
    """The span of years that a spreadsheet may have turned into this day: 2004-05 into 1 May."""
    parts = _DAY.fullmatch(text)
    if parts and int(parts[3]) == 1 and int(parts[2]) == (int(parts[1]) + 1) % 100:
        return f"{parts[1]}-{parts[2]}"
    return None


def parse_day(text: str) -> datetime.date | None:
    """The date that a text gives by its day or month, if it gives a real one."""
    try:
        return _day(text)
    except InputError:
        raise
    except ValueError:
        return None


def _day(text: str) -> datetime.date | None:
    if parts := _DAY.fullmatch(text):
        return datetime.date(*map(int, parts.groups()))
    if parts := _MONTH_NAMED.fullmatch(text.lower()):
        day = int(parts[1] or parts[3] or 15)
        return datetime.date(int(parts[4]), _MONTHS.index(parts[2]) + 1, day)
    if parts := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, parts.groups())
        if "." in text or first > 12 or first == second:  # Dates with points put the day first.
            return datetime.date(year, second, first)
        if second > 12:
            return datetime.date(year, first, second)
        raise InputError(f"'{text}' may have the day or the month first. Write it as 2016-11-30.")
    return None


def _parse(text: str) -> float | None:
    if day := _day(text):
        return round(day.year + (day.timetuple().tm_yday - 0.5) / 365.25 - 0.5, 3)
    if parts := _QUARTER.fullmatch(text):
        return int(parts[1]) + (int(parts[2]) - 2.5) / 4
    if parts := _SPAN.fullmatch(text):
        first = int(parts[1])
        length = (int(parts[2]) - first) % 10 ** len(parts[2])
        return first + length / 2 if length <= _LONGEST_SURVEY else None
    return parse_number(text, whole=True) if is_number(text) else None
