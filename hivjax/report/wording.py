"""Numbers and names as a reader wants them."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePath
from typing import Any

from hivjax.report.futures import Answer
from hivjax.text import listing as listing
from hivjax.text import lower as lower
from hivjax.text import upper as upper


def number(value: float, digits: int = 3) -> str:
    """Rounded to a few digits, since more would claim too much.

    >>> number(1_234_567), number(-45_678), number(0.012345), number(0)
    ('1.23 million', '−45,700', '0.0123', '0')
    """
    if value < 0:
        return f"−{number(-value, digits)}"
    value = abs(float(f"{value:.{digits}g}"))  # Or −0 would keep its sign.
    for scale, name in ((1e9, "billion"), (1e6, "million")):
        if value >= scale:
            return f"{value / scale:g} {name}"
    return f"{value:,.0f}" if value >= 1000 else f"{value:g}"


def people(value: float) -> str:
    """A count, in which a solver's rounding is no part of a person."""
    return number(round(value, 1 if abs(value) < 10 else 0))


def rate(value: float) -> str:
    """
    >>> rate(0.4), rate(0.01234), rate(1e-9)
    ('0.40', '0.012', '0')
    """
    return f"{value:.2f}" if abs(value) >= 0.1 else number(round(value, 5), 2)


def percent(share: float) -> str:
    """
    >>> percent(0.0512), percent(0.00287), percent(0.85)
    ('5.1%', '0.29%', '85%')
    """
    if abs(share) < 5e-7:
        return "0%"
    decimals = max(int(abs(share) < 0.2), 1 - math.floor(math.log10(abs(100 * share))))
    return f"{100 * share:.{decimals}f}%".replace("-", "−")


def interval(found: Mapping[str, float], style: Callable[[float], str] = people) -> str:
    """The median and the 95% interval."""
    low = style(found["lower"])
    high = style(found["upper"])
    return style(found["median"]) + (f" ({low} to {high})" if low != high else "")


def negated(found: Mapping[str, float]) -> dict[str, float]:
    return {"median": -found["median"], "lower": -found["upper"], "upper": -found["lower"]}


def change(
    found: Mapping[str, float],
    if_positive: str,
    if_negative: str,
    style: Callable[[float], str] = people,
) -> str:
    """
    >>> change({"lower": -30, "median": -20, "upper": 5}, "averts", "adds")
    'adds 20 (−5 to 30)'
    """
    if found["median"] >= 0:
        return f"{if_positive} {interval(found, style)}"
    return f"{if_negative} {interval(negated(found), style)}"


def effect(averted: Answer, deaths: str = "HIV deaths", averts: str = "averts") -> str:
    """Such as "averts 900 (700 to 1,200) infections and adds 50 (40 to 60) HIV deaths"."""
    nouns = {"infections": "infections", "deaths": deaths}
    return listing(
        f"{change(averted[harm], averts, 'adds')} {noun}" for harm, noun in nouns.items()
    )


def loss(averted: Mapping[str, float], noun: str) -> str:
    """A group is worse off by its mean, which a few bad futures can turn against its median."""
    if averted["median"] < 0:
        return f"{interval(negated(averted))} more {noun}"
    return f"{people(-averted['mean'])} more {noun} on average, though fewer in most futures"


def more_or_fewer(averted: Mapping[str, float], ends: Callable[[float], str] = number) -> str:
    """Harms that are averted or added, in whole people and with no sign to decode.

    `ends` writes the two ends of the interval.

    >>> more_or_fewer({"lower": -30, "median": -20, "upper": -10})
    '20 more (10 to 30)'
    >>> more_or_fewer({"lower": -5, "median": 20, "upper": 30})
    '20 fewer (5 more to 30 fewer)'
    """
    if max(abs(averted["lower"]), abs(averted["upper"])) < 0.5:
        return "no change"
    if averted["median"] < 0:
        found = negated(averted)
        side = "more"
        other_side = "fewer"
    else:
        found = dict(averted)
        side = "fewer"
        other_side = "more"
    low, median, high = (round(found[end]) for end in ("lower", "median", "upper"))
    if low < 0:
        return f"{number(median)} {side} ({ends(-low)} {other_side} to {ends(high)} {side})"
    if number(low) == number(high):
        return f"{number(median)} {side}"
    return f"{number(median)} {side} ({ends(low)} to {ends(high)})"


def joined(*sentences: str) -> str:
    """Some sentences as one text, without those that are empty."""
    return " ".join(filter(None, sentences))


def date(time: float) -> str:
    """A calendar year as a whole number, and a model's own clock as "time 10"."""
    return f"{math.floor(time)}" if time >= 1000 else f"time {time:g}"


def in_date(time: float) -> str:
    return f"{'In' if time >= 1000 else 'At'} {date(time)}"


def years(dates: Iterable[float]) -> str:
    """Whole years, with each unbroken run as a range.

    >>> years([2004.5, 2010, 2011, 2012, 2012.5, 2016])
    '2004, 2010-2012, 2016'
    """
    whole = enumerate(sorted(set(map(math.floor, dates))))
    runs = ([year for _, year in run] for _, run in itertools.groupby(whole, lambda x: x[1] - x[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else f"{run[0]}" for run in runs)


def when(row: Any) -> str:
    """A survey's name, with its year if the name has none; for other rows, the whole year."""
    year = f"{math.floor(row.year)}"
    kind = getattr(row, "measured_by", row.kind)
    if row.year < 1000:  # A model's own clock.
        return f"{row.year:g}"
    if kind != "survey":
        return f"end of {year}" if kind == "programme" and row.year % 1 == 0.5 else year
    if not row.source or PurePath(row.source).suffix.lower() in (".csv", ".tsv", ".xlsx", ".txt"):
        return f"the survey of {year}"
    name = re.split(r"[:;]| \(", row.source)[0].strip()
    return name if re.search(r"\d{4}", name) else f"{name} {year}"


def plan_name(plan: Answer) -> str:
    """Only a plan whose search has converged is called the best."""
    return "The best plan" if plan["evidence"]["converged"] else "The plan"
