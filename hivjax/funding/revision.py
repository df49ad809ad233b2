"""Settings with some of their keys changed."""

from collections.abc import Mapping
from typing import Any

from hivjax.data.parsing import units
from hivjax.errors import InputError, unknown_name
from hivjax.funding import checks
from hivjax.funding.settings import PRICES, SET_BY_USER, Settings, currency_of
from hivjax.json_types import Json
from hivjax.section import refuse

_OF_TODAY = ("spending", "people", "coverage", "former_unit_cost")


def revised(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """With other values. A programme takes the keys given for it, and None removes it.

    Only a mistake that the changes bring is refused, so that a stored study can still be mended.
    """
    content = _in_new_currency(settings, changes)
    programmes = content["programmes"]
    keeps_budget = currency_of(content).sign == settings.money.sign
    for name, keys in dict(changes.get("programmes", {})).items():
        if name not in programmes and "service" not in (keys or ()):
            raise unknown_name("programme", name, programmes)
        if keys is None:
            del programmes[name]
            for other in programmes.values():
                if other.get("requires") == name:
                    other["requires"] = None
            continue
        with units.counted_in(currency_of(content)):
            programmes[name] = _merged(programmes.get(name, {}), keys, keeps_budget)
    new = Settings.of(content | dict(changes) | {"programmes": programmes})
    if mistakes := list(checks.mistakes(new)):
        known = set(checks.mistakes(settings))
        refuse(mistake for mistake in mistakes if mistake not in known)
    return new


def _merged(old: Json, new: Mapping[str, Any], keeps_budget: bool) -> Json:
    """A new cost keeps its range in proportion, and is an assumption unless it has a source.

    It holds from the plan's start, and today's money stays as it is. But with any other figure of
    today's, it corrects today's price.
    """
    if not old:
        return dict(new)
    try:
        price = units.read_price(new.get("unit_cost"))
    except InputError:  # There is none, or it will be refused with its key.
        price = 0.0
    if price not in (0, old["unit_cost"]):
        ratio = price / (old["unit_cost"] or price)
        old = _scaled(old, ("cost_low", "cost_high"), ratio)
        old |= {"cost_source": SET_BY_USER, "price_year": None}
        if keeps_budget and new.keys().isdisjoint(_OF_TODAY):
            old["former_unit_cost"] = old["former_unit_cost"] or old["unit_cost"] or price
        else:
            old = _scaled(old, ("spending",), ratio) | {"former_unit_cost": None}
    if "coverage" in new or "people" in new:
        old = old | {"coverage": None, "people": None, "people_year": None, "coverage_error": 0.0}
        old["coverage_source"] = SET_BY_USER
    if "saturation" in new:
        old = old | {"max_growth": None}
    if new.get("effect", old["effect"]) != old["effect"]:
        old = old | {"effect_low": None, "effect_high": None, "effect_source": ""}
    return old | dict(new)


def _in_new_currency(settings: Settings, changes: Mapping[str, Any]) -> Json:
    """The settings' keys, with their money converted if the changes name another currency."""
    content = settings.model_dump()
    old = settings.money
    if settings.inflation and changes.get("inflation", settings.inflation) != settings.inflation:
        raise InputError("These prices are inflated already. Change inflation in the study.")
    if currency_of(content | dict(changes)).sign == old.sign:
        if old.per_dollar and changes.get("exchange_rate", old.per_dollar) != old.per_dollar:
            raise InputError("These prices are converted already. Change the rate in the study.")
        return content | {key: changes[key] for key in changes.keys() & {"exchange_rate"}}
    new = currency_of(changes)
    content |= {"currency": new.sign, "exchange_rate": new.per_dollar}
    given = changes.get("programmes", {})
    is_repriced = all(
        {"unit_cost", "spending"} & {*(given.get(name) or ())}
        for name, one in settings.programmes.items()
        if one.unit_cost or one.spending
    )
    if not (old.rate and new.rate):
        if is_repriced:
            return content
        unknown = new if old.rate else old
        raise InputError(
            f"Money in {old.sign} cannot be converted to {new.sign} without an exchange_rate. "
            f"Give it, in {unknown.sign} to the dollar."
        )
    return _converted(content, new.rate / old.rate)


def _converted(content: Json, rate: float) -> Json:
    def changes(given: list[Json]) -> list[Json]:
        return [_scaled(change, ("spending",), rate) for change in given]

    content = _scaled(content, ("cost_per_daly", "reported_total", "above"), rate)
    if not content["relative"]:
        content = _scaled(content, ("budget", "total_budget"), rate)
        if isinstance(caps := content["budget"], dict):
            content["budget"] = _scaled(caps, tuple(caps), rate)

    def payer(keys: Json) -> Json:
        if isinstance(caps := keys["budget"], dict):
            return keys | {"budget": _scaled(caps, tuple(caps), rate)}
        return _scaled(keys, ("budget",), rate)

    lines = content["reported_lines"]
    sums = (*PRICES, "spending", "least", "most")
    return content | {
        "programmes": {k: _scaled(keys, sums, rate) for k, keys in content["programmes"].items()},
        "payers": {name: payer(keys) for name, keys in content["payers"].items()},
        "reported_lines": _scaled(lines, tuple(lines), rate),
        "locked": changes(content["locked"]),
        "past_changes": changes(content["past_changes"]),
        "what_if": {name: changes(some) for name, some in content["what_if"].items()},
    }


def _scaled(content: Json, keys: tuple[str, ...], factor: float) -> Json:
    """With those of some keys that hold a number multiplied."""
    return content | {key: factor * content[key] for key in keys if isinstance(content[key], float)}
