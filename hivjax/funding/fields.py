"""The kinds of figure in a `[funding]` section, each read as people write it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
)

from hivjax.data.formats.text import fold
from hivjax.data.parsing import units
from hivjax.data.parsing.units import Multiple
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.section import Section

# No figure of these can be 0, so a 0 stands for an empty cell.
_NEVER_ZERO = {"cost_low", "cost_high", "reported_total", "exchange_rate"}
_NEVER_ZERO |= {
    "price_year",
    "first_year",
    "since",
    "people_year",
    "patients_year",
    "reported_year",
}
_NEVER_ZERO |= {"former_unit_cost", "patients", "max_growth", "risk_ratio", "months_a_person"}
# No budget is so many times today's.
MAX_MULTIPLE = 10.0


def _dumped(limit: float | Multiple) -> float | str:
    return str(limit) if isinstance(limit, Multiple) else limit


def _caps(budget: object) -> float | dict[str, float] | None:
    """One cap, or caps by year. TOML's keys are text, and Python's may be numbers."""
    if budget is None:
        return None
    if not isinstance(budget, Mapping):
        return units.read_budget(budget)
    return {str(units.read_year(year)): units.read_budget(cap) for year, cap in budget.items()}


def _sum_or_multiple(given: object) -> float | Multiple:
    """A small number with no unit is a multiple, and a large one is money."""
    amount = units.read_limit(given)
    if isinstance(amount, float) and amount <= MAX_MULTIPLE and units.unit_of(given) is None:
        return Multiple(amount)
    return amount


def _payers_budget(budget: object) -> float | Multiple | dict[str, float | Multiple]:
    if not isinstance(budget, Mapping):
        return _sum_or_multiple(budget)
    return {str(units.read_year(year)): _sum_or_multiple(cap) for year, cap in budget.items()}


def _dumped_budget(budget: float | Multiple | dict[str, float | Multiple]) -> object:
    if isinstance(budget, dict):
        return {year: _dumped(cap) for year, cap in budget.items()}
    return _dumped(budget)


def _growth(given: object) -> float:
    rate = units.read_number(given, "0.05 or -20%")
    if not -1 <= rate <= 1:
        advice = "" if units.unit_of(given) else f" {units.as_percent(rate)}"
        raise InputError(f"growth is from -100% to 100% a year, not {given!r:.60}.{advice}")
    return rate


def _people(given: object) -> float:
    """Such as 1300000, "1,300,000" or "1.3m"."""
    text = str(given).strip()
    with suppress(InputError):
        if text[:1].isdigit() and not isinstance(given, bool):
            return units.read_money(given)
    raise InputError(f"{given!r:.60} is not a number of people. Write one such as 250000 or 1.3m.")


def _weights(objective: object) -> object:
    weights = units.read_named(objective, default="1")
    if not isinstance(weights, Mapping):
        return weights
    return {fold(str(harm)): weight for harm, weight in weights.items()}


def _groups(given: object) -> object:
    """Such as "women 15-24", for women.15-24."""
    names = units.read_list(given)
    assert isinstance(names, list)
    return [re.sub(r" +(?=\d+(-\d+|\+)$)", ".", x) if isinstance(x, str) else x for x in names]


def _each_once(shares: dict[str, float]) -> dict[str, float]:
    spelt: dict[str, str] = {}
    for name in shares:
        if spelt.setdefault(fold(name), name) != name:
            raise InputError(f"{spelt[fold(name)]} and {name} are the same name. Keep one.")
    return shares


Money = Annotated[float, BeforeValidator(units.read_money)]
Price = Annotated[float, Field(gt=0), BeforeValidator(units.read_price)]
ExchangeRate = Annotated[float, Field(gt=0), BeforeValidator(units.read_exchange_rate)]
Limit = Annotated[float | Multiple, PlainValidator(units.read_limit), PlainSerializer(_dumped)]
Budget = Annotated[float, BeforeValidator(units.read_budget)]
Caps = Annotated[float | dict[str, float] | None, BeforeValidator(_caps)]
SumOrMultiple = Annotated[
    float | Multiple, PlainValidator(_sum_or_multiple), PlainSerializer(_dumped)
]
PayersBudget = Annotated[
    float | Multiple | dict[str, float | Multiple],
    PlainValidator(_payers_budget),
    PlainSerializer(_dumped_budget),
]
Growth = Annotated[float, BeforeValidator(_growth)]
People = Annotated[float, BeforeValidator(_people)]
Times = Annotated[float, BeforeValidator(units.read_multiple)]
Share = Annotated[float, BeforeValidator(units.read_share)]
Number = Annotated[float, Field(ge=0), BeforeValidator(units.read_number)]
Count = Annotated[int, BeforeValidator(units.read_count)]
Months = Annotated[float, Field(gt=0), BeforeValidator(partial(units.read_length, unit="month"))]
Year = Annotated[int, BeforeValidator(units.read_year)]
PriceYear = Annotated[int, BeforeValidator(partial(units.read_year, from_january=False))]
Truth = Annotated[bool, BeforeValidator(units.read_truth)]
Names = Annotated[list[str], BeforeValidator(units.read_list)]
Groups = Annotated[list[str], BeforeValidator(_groups)]
Weights = Annotated[dict[str, Number], BeforeValidator(_weights)]
MoneyByName = dict[str, Money]
SharesByName = Annotated[
    dict[str, Share], BeforeValidator(units.read_named), AfterValidator(_each_once)
]


def about(text: str, default: Any = None) -> Any:
    return Field(default, description=text)


class Figures(Section):
    """A section in which "n/a", or a 0 that cannot be meant, leaves a key at its default."""

    @classmethod
    def stated(cls, given: Mapping[str, Any]) -> Json:
        def is_empty(key: str) -> bool:
            if key not in cls.model_fields or cls.model_fields[key].annotation is str:
                return False
            is_zero = isinstance(given[key], int | float) and given[key] == 0
            return units.is_empty(given[key]) or (is_zero and key in _NEVER_ZERO)

        return {key: value for key, value in given.items() if not is_empty(key)}
