"""Numbers and names as a reader wants them."""

import math
from collections.abc import Callable, Iterable, Mapping

from hivjax.plotting import words


def number(value: float, digits: int = 3) -> str:
    """Rounded to a few digits, since more would claim too much.

    >>> number(1_234_567), number(-45_678), number(0.012345), number(0)
    ('1.23 million', '−45,700', '0.0123', '0')
    """
    if value < 0:
        return f"−{number(-value, digits)}"
    value = float(f"{value:.{digits}g}")
    for scale, name in ((1e9, "billion"), (1e6, "million")):
        if value >= scale:
            return f"{value / scale:g} {name}"
    return f"{value:,.0f}" if value >= 1000 else f"{value:g}"


def people(value: float) -> str:
    """A count, in which a solver's rounding is no part of a person."""
    return number(round(value, 1))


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
    """The mean if there is one, else the median, and the 95% interval."""
    centre = found["mean" if "mean" in found else "median"]
    lower, upper = style(found["lower"]), style(found["upper"])
    return style(centre) + (f" ({lower} to {upper})" if lower != upper else "")


def label(name: str) -> str:
    """A control such as `tau.urban_men` by its group: "Urban men"."""
    return words(name.rpartition(".")[2])


def listing(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
