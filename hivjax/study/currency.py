"""The bundled prices, which are dollars, in a study that counts in another currency.

A study begins with bundled figures, and its author replaces some. A figure that is still the
bundled one is in dollars, and any other is in the study's own currency.
"""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from hivjax import data
from hivjax.data.parsing.units import DOLLARS, Currency
from hivjax.errors import InputError
from hivjax.funding.settings import DOLLARS_PER_DALY, Settings, currency_of
from hivjax.json_types import Json
from hivjax.section import Keys, Mistake
from hivjax.study.country import filled_template
from hivjax.text import listing

# A price this many times outside the bundled range for its service is likely in another unit.
OTHER_UNIT = 8
# Within this factor of the dollar, a currency has prices of the same size.
NEAR_DOLLAR = 2
_NAMED = 4


def converted(content: Json) -> tuple[Json, list[Mistake]]:
    """A study's unchecked keys with each bundled figure marked as dollars, or why it cannot be."""
    funding = content.get("funding")
    if not isinstance(funding, Mapping) or currency_of(funding).is_dollars:
        return content, []
    currency = currency_of(funding)
    # The study may have begun as another country's, or its country may be misspelt.
    origins = [content.get("country"), *(one.iso3 for one in data.countries())]
    matches = (list(_bundled_figures(funding, _bundled(name), currency)) for name in origins)
    found = max(matches, key=len)
    prices = list(dict.fromkeys(str(keys[1]) for keys in found if keys[0] == "programmes"))
    if currency.rate is None:
        if not prices:
            return content, []
        others = [f"{len(prices) - _NAMED} others"] if prices[_NAMED:] else []
        text = (
            f"the prices of {listing([*prices[:_NAMED], *others])} are still the bundled dollars. "
            f"Give exchange_rate, in {currency.sign} to the dollar, and they will be converted."
        )
        return content, [Mistake(("funding", "currency"), text)]
    for keys in found:
        content = _marked(content, ("funding", *keys))
    if found and isinstance(assumptions := content.get("assumptions", []), list):
        figures = [f"the price of {name}" for name in prices[:1]] + prices[1:]
        figures += [str(keys[0]) for keys in found if len(keys) == 1]
        note = f"Bundled dollars were converted to {currency.sign} for {listing(figures)}."
        content = content | {"assumptions": [*assumptions, note]}
    return content, []


def doubts(settings: Settings, country: str | None) -> Iterator[str]:
    """Sums that are likely to be in another currency than the study's."""
    bundled = _bundled(country)
    rate = settings.money.rate
    if rate is None:
        for key in ("cost_per_daly", "reported_total"):
            if getattr(settings, key) and getattr(settings, key) == bundled.get(key):
                yield (
                    f"{key} is still the bundled figure in dollars, and is taken as "
                    f"{settings.currency}. Give exchange_rate to convert it, or your own figure."
                )
        return
    for name, programme in settings.programmes.items():
        alike = [x for x in bundled["programmes"].values() if x["service"] == programme.service]
        price = programme.unit_cost
        if programme.spending and programme.people:
            price = programme.spending / programme.people * 12 / programme.months_a_person
        if not (price and any("unit_cost" in keys for keys in alike)):
            continue
        lowest = min(keys.get("cost_low", keys["unit_cost"]) for keys in alike)
        highest = max(keys.get("cost_high", keys["unit_cost"]) for keys in alike)
        dollars = price / rate
        if not lowest / OTHER_UNIT < dollars < highest * OTHER_UNIT:
            yield (
                f"{name} costs {settings.written(price)}, but elsewhere that service "
                f"costs {settings.written(lowest * rate)} to {settings.written(highest * rate)}. "
                "Check its currency, and that it is for one person."
            )


def _bundled(country: object) -> Json:
    """The `[funding]` keys that a country's study begins with."""
    known = None
    with suppress(InputError):  # It then has the region's prices.
        known = data.country(str(country))
    funding = tomllib.loads(filled_template({}, known))["funding"]
    return {"cost_per_daly": DOLLARS_PER_DALY} | funding


def _bundled_figures(
    funding: Mapping[str, Any], bundled: Mapping[str, Any], currency: Currency
) -> Iterator[Keys]:
    """The keys of the figures that are as bundled. A copied programme counts too.

    In a currency near the dollar an author's own price can equal the bundled one, so there it
    must have the bundled source as well, or none.
    """
    is_near_dollar = 1 / NEAR_DOLLAR < (currency.rate or 0) < NEAR_DOLLAR
    for key in ("cost_per_daly", "reported_total"):
        if key in funding and funding[key] == bundled.get(key):
            yield (key,)
    lines = funding.get("reported_lines")
    for line, money in bundled.get("reported_lines", {}).items():
        if isinstance(lines, Mapping) and lines.get(line) == money:
            yield "reported_lines", line
    programmes = funding.get("programmes")
    for name, own in programmes.items() if isinstance(programmes, Mapping) else ():
        if not isinstance(own, Mapping):
            continue
        alike = [x for x in bundled["programmes"].values() if x["service"] == own.get("service")]
        if is_near_dollar and own.get("cost_source"):
            alike = [x for x in alike if x.get("cost_source") == own["cost_source"]]
        for keys in (("unit_cost",), ("cost_low", "cost_high"), ("spending",)):
            if any(all(key in x and own.get(key) == x[key] for key in keys) for x in alike):
                yield from (("programmes", name, key) for key in keys)


def _marked(content: Any, keys: Keys) -> Any:
    """A copy in which the figure at some keys has the dollar's sign."""
    if not keys:
        return f"{DOLLARS}{content:.6f}"
    return content | {keys[0]: _marked(content[keys[0]], keys[1:])}
