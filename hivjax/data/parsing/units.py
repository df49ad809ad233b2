"""Money, multiples of today's, shares and years, as planners write them.

Each has one reader, which takes a number or a text. Study files, workbooks, flags and Python all
come through these, so that "US$1.5m", "150%" and "2027" mean the same everywhere.
"""

import datetime
import math
import numbers
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal

from hivjax.data.formats.text import fold, tidy
from hivjax.data.parsing.dates import parse_day
from hivjax.data.parsing.numbers import is_missing, parse_number, shift
from hivjax.errors import InputError

DOLLARS = "US$"
FIRST_YEAR = 1980
LAST_YEAR = 2100
MAX_AMOUNT = 1e15

# Each word's power of ten.
_SIZES = {"k": 3, "thousand": 3, "m": 6, "mn": 6, "million": 6, "b": 9, "bn": 9, "billion": 9}
_SIZES |= {"milliard": 9, "tn": 12, "trillion": 12}
_SIGN = r"[^\d\s.,+%<>=()/-](?:[^\d,+%<>=()/-]{0,9}[^\d\s,+%<>=()/-])?"
_MONEY = re.compile(
    rf"(?P<before>{_SIGN})? ?(?P<digits>[-+]?[.,]?\d[\d.,'’ ]*?(?:e[-+]?\d+)?) ?"
    rf"(?:(?P<size>{'|'.join(_SIZES)})s?\b)? ?(?P<after>{_SIGN})?(?P<shillings>/[=-])?",
    re.IGNORECASE,
)
_MULTIPLE = re.compile(r"(?P<times>.*\d) ?(?:x|×|times)|(?P<percent>.*\d ?(?:%|per ?cent))", re.I)
_DOLLAR_SIGNS = ("us$", "usd", "$", "$us", "usd$", "usdollar", "usdollars", "dollar", "dollars")
_CODES = {"€": "EUR", "£": "GBP"}
# Local signs that only one currency has.
_LOCAL_CODES = {"ksh": "KES", "tsh": "TZS", "ush": "UGX", "₦": "NGN", "gh₵": "GHS"}
_LOCAL_CODES |= {"mk": "MWK", "zk": "ZMW"}
_TRUTHS = {"yes": True, "y": True, "true": True, "1": True}
_TRUTHS |= {"no": False, "n": False, "false": False, "0": False}
# A comma parts items unless it may be a decimal one, as in 0,5.
_COMMAS = re.compile(r",\s+|(?<!\d),|,(?!\d)|,(?=\d*\.)|\s+and\s+")
_NAMED = re.compile(r"(?P<name>.*?)\s*(?:[=:]|\s)\s*(?P<figure>[-+.\d][\d.,]* ?%?)")


@dataclass(frozen=True)
class Multiple:
    """A multiple of today's money, where money could stand too."""

    times: float

    def __str__(self) -> str:
        return f"{self.times:.15g}x"


@dataclass(frozen=True)
class Currency:
    """What a study counts its money in.

    Attributes:
        per_dollar: The exchange rate, if the study gives one.
    """

    sign: str = DOLLARS
    per_dollar: float | None = None

    @property
    def is_dollars(self) -> bool:
        return _is_dollars(self.sign)

    @property
    def rate(self) -> float | None:
        """How much of it a dollar is, if that is known."""
        return 1.0 if self.is_dollars else self.per_dollar

    def is_written(self, sign: str) -> bool:
        """Whether a sign can mean this currency. Local ones have many, such as K for ZMW."""
        if sign == "$" and "$" in self.sign:
            return True
        if self.is_dollars or _is_dollars(sign):
            return self.is_dollars and _is_dollars(sign)
        known = _CODES | _LOCAL_CODES
        codes = [known.get(each.casefold().rstrip("s."), each) for each in (self.sign, sign)]
        are_codes = all(re.fullmatch("[A-Z]{3}", code) for code in codes)
        is_foreign = are_codes or bool({*codes} & {*_CODES.values()})
        return codes[0] == codes[1] or not is_foreign

    def converted(self, amount: float, sign: str) -> float:
        """An amount that was written with a sign, in this currency."""
        if self.is_written(sign):
            return amount
        if not _is_dollars(sign):
            raise InputError(
                f"this sum is in {sign}, but the study's currency is {self.sign}. Write it in "
                f"{self.sign}, or change currency and give its exchange_rate."
            )
        if self.rate is None:
            raise InputError(
                f"this sum is in dollars, but the study's currency is {self.sign}. Give "
                f"exchange_rate, in {self.sign} to the dollar."
            )
        return amount * self.rate

    def written(self, figure: str) -> str:
        """A figure after the sign: US$5 or K5, but UGX 5."""
        is_word = len(self.sign) > 1 and self.sign[-1].isalpha()
        return f"{self.sign} {figure}" if is_word else f"{self.sign}{figure}"


_CURRENCY: ContextVar[Currency] = ContextVar("currency")


@contextmanager
def counted_in(currency: Currency) -> Iterator[None]:
    """Within the block, money is read into this currency. Otherwise it is read into dollars."""
    token = _CURRENCY.set(currency)
    try:
        yield
    finally:
        _CURRENCY.reset(token)


def _is_dollars(sign: str) -> bool:
    return re.sub(r"[\s.]", "", sign).casefold() in _DOLLAR_SIGNS


def is_empty(given: object) -> bool:
    """Whether a text says that there is no figure, as "n/a" does. Excel's #N/A is an error."""
    return isinstance(given, str) and is_missing(tidy(given)) and not given.startswith("#")


def unit_of(given: object) -> Literal["money", "multiple"] | None:
    """The unit that an amount states, if it states one.

    >>> [unit_of(amount) for amount in ("70%", "0.7x", "US$70", "70m", "70", 70)]
    ['multiple', 'multiple', 'money', 'money', None, None]
    """
    if not isinstance(given, str):
        return None
    if _MULTIPLE.fullmatch(tidy(given)):
        return "multiple"
    parts = _MONEY.fullmatch(tidy(given))
    return "money" if parts and any(parts.group("before", "size", "after", "shillings")) else None


def read_number(given: object, example: str = "2.5") -> float:
    """A finite number, which may be written as a percentage."""
    number = None
    if isinstance(given, str):
        try:
            number = parse_number(given)
        except InputError as error:
            if "could be" in str(error):
                raise
    elif isinstance(given, numbers.Real) and not isinstance(given, bool):
        number = float(given)
    if number is None or not math.isfinite(number):
        raise InputError(f"{given!r:.60} is not a number. Write one such as {example}.")
    return number


def read_count(given: object) -> int:
    """A whole number, such as 10 or "10 years"."""
    number = read_length(given)
    if not number.is_integer():
        raise InputError(f"this must be a whole number, not {number:g}.")
    return int(number)


def read_length(given: object, unit: str = "year") -> float:
    """A number of years or months, which may be followed by that word."""
    if isinstance(given, str):
        given = re.sub(rf"(?i)(?<=\d) ?{unit}s?$", "", tidy(given))
    if unit_of(given):
        raise InputError(f"this is a number of {unit}s, not {given!r:.60}. Write one such as 6.")
    return read_number(given, "6")


def read_share(given: object) -> float:
    """A share from 0 to 1, such as 0.3 or "30%"."""
    share = read_number(given, "0.3 or 30%")
    if 1 < share <= 100 and not unit_of(given):
        raise InputError(f"a share is at most 1, not {share:g}. {as_percent(share)}")
    if not 0 <= share <= 1:
        raise InputError(f"a share is from 0 to 1, or 0% to 100%, not {given!r:.60}.")
    return share


def as_percent(figure: float) -> str:
    """The advice for a figure that was probably meant as a percentage."""
    return f"For {figure:g}%, write {shift(figure, -2):g} or {figure:g}%."


def as_percent_of_today(figure: float) -> str:
    """The same for a multiple of today's money, where a bare number could be money."""
    return f"For {figure:g}% of today's, write {figure:g}% or {shift(figure, -2):g}x."


def read_multiple(given: object) -> float:
    """A multiple of today's, such as 1.5, "1.5x" or "150%"."""
    if unit_of(given) == "money":
        raise InputError(
            f"this is a multiple of today's, not money such as {given!r:.40}. Write one such as "
            "0.5x or 50%."
        )
    if isinstance(given, str) and (parts := _MULTIPLE.fullmatch(tidy(given))):
        given = parts["times"] or parts["percent"]
    return _amount(read_number(given, "0.5x or 50%"))


def read_money(given: object, *, is_price: bool = False) -> float:
    """Money in the study's currency, such as 1.5e6, "1,500,000", "US$1.5m" or "K152".

    Args:
        is_price: It is of one unit, so that 1.250 has decimals and is not over a thousand.

    >>> [read_money(text) for text in ("US$279m", "$1,200", "1.5 billion", "152 USD")]
    [279000000.0, 1200.0, 1500000000.0, 152.0]
    """
    currency = _CURRENCY.get(Currency())
    example = currency.written("152" if is_price else "1.5m")
    if unit_of(given) == "multiple":
        raise InputError(f"this is money, not a multiple such as {given!r:.40}. Write {example}.")
    parts = _MONEY.fullmatch(tidy(given)) if isinstance(given, str) else None
    if parts is None:
        return _amount(read_number(given, example))
    digits = parts["digits"].strip()
    has_decimals = bool(is_price and "," not in digits) or bool(parts["size"])
    figure = parse_number(digits, whole=not has_decimals) or 0.0
    amount = shift(figure, _SIZES.get((parts["size"] or "").casefold(), 0))
    if parts["before"] and parts["after"]:
        raise InputError(f"{given!r:.60} is not one sum. Write one such as {example}.")
    sign = parts["before"] or parts["after"]
    return _amount(currency.converted(amount, sign) if sign else amount)


def read_price(given: object) -> float:
    return read_money(given, is_price=True)


def read_exchange_rate(given: object) -> float:
    """Of a currency to the dollar. Rates run from under 1 to thousands, so "3.700" is refused."""
    text = tidy(given) if isinstance(given, str) else ""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d\d0", text):
        raise InputError(f"{text} could be {text.replace('.', '')} or {float(text):g}. Write one.")
    return read_price(given)


def read_limit(given: object) -> float | Multiple:
    """Money, or a multiple of today's if it says so."""
    if isinstance(given, Multiple):
        return given
    if unit_of(given) == "multiple":
        return Multiple(read_multiple(given))
    return read_money(given)


def read_budget(given: object) -> float:
    """The figure of money or of a multiple. `unit_of` tells which, if the text says."""
    if unit_of(given) == "money":
        return read_money(given)
    if unit_of(given) is None and isinstance(given, str) and given.count(",") == 1:
        return read_money(given)  # So that 150,000 is not refused as a possible decimal.
    return read_multiple(given)


def _amount(number: float) -> float:
    if number < 0:
        raise InputError(f"this must be a number of 0 or more, not {number:g}.")
    if number >= MAX_AMOUNT:
        raise InputError(f"{number:g} is more money than there is. Check its unit.")
    return number


def read_year(given: object, *, from_january: bool = True) -> int:
    """A calendar year, such as 2027, "January 2027" or the date 2027-01-01.

    Args:
        from_january: Something begins then, so a later month or a financial year is refused.
    """
    text = tidy(str(given))
    day = given if isinstance(given, datetime.date) else parse_day(text)
    span = re.fullmatch(r"(?:FY ?)?(\d{4}) ?[-/] ?\d{2,4}|FY ?(\d{4})", text, re.IGNORECASE)
    if from_january and (span or (day and day.month > 1)):
        raise InputError(
            f"plans run in calendar years from January, so '{text}' is not a start. Write the "
            "year alone, such as 2027."
        )
    if day:
        year = float(day.year)
    elif span:
        year = float(span[1] or span[2])
    else:
        year = read_number(given, "2027")
    if not (year.is_integer() and FIRST_YEAR <= year <= LAST_YEAR):
        meant = f"{2000 + year:g}" if year in range(100) else "one such as 2027"
        raise InputError(
            f"{year:.10g} is not a calendar year from {FIRST_YEAR} to {LAST_YEAR}. Write {meant}."
        )
    return int(year)


def read_truth(given: object) -> bool:
    if fold(str(given)) not in _TRUTHS:
        raise InputError(f"write yes or no, not {given!r:.60}.")
    return _TRUTHS[fold(str(given))]


def read_list(given: object) -> object:
    """The items of a text, or one item as a list.

    >>> [read_list(text) for text in ("10%, 30%", "0,1; 0,3", "0.1,0.3")]
    [['10%', '30%'], ['0,1', '0,3'], ['0.1', '0.3']]
    """
    if isinstance(given, str):
        parts = re.split("[;\n]", given) if re.search("[;\n]", given) else _COMMAS.split(given)
        return [part.strip() for part in parts if part.strip()]
    return given if isinstance(given, list) else [given]


def read_named(given: object, default: str | None = None) -> object:
    """Figures by name from a text. A name that stands alone gets the figure `default`.

    >>> read_named("PEPFAR 60%, Global Fund = 0.3")
    {'PEPFAR': '60%', 'Global Fund': '0.3'}
    """
    items = read_list(given)
    if isinstance(given, Mapping) or not isinstance(given, str) or not isinstance(items, list):
        return given
    found = {}
    for item in items:
        parts = _NAMED.fullmatch(item)
        name, figure = parts.group("name", "figure") if parts else (item, default)
        if not name or figure is None:
            raise InputError(f"'{item}' needs a name and a figure, as in pepfar 60%.")
        if name in found:
            raise InputError(f"{name} is there twice. Keep one.")
        found[name] = figure
    return found
