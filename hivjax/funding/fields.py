"""The kinds of figure in a `[funding]` section, each read as people write it."""

import re
from collections.abc import Mapping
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
_NEVER_ZERO |= {"price_year", "first_year", "since"}


def _dumped(limit: float | Multiple) -> float | str:
    return str(limit) if isinstance(limit, Multiple) else limit


def _caps(budget: object) -> float | dict[str, float] | None:
    """One cap, or caps by year. TOML's keys are text, and Python's may be numbers."""
    if budget is None:
        return None
    if not isinstance(budget, Mapping):
        return units.read_budget(budget)
    return {str(units.read_year(year)): units.read_budget(cap) for year, cap in budget.items()}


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
