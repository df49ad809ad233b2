"""All that a planner chooses. It is the study's `[funding]` section, and `Planner`'s keywords."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from hivjax.data.formats.text import fold
from hivjax.data.parsing import units
from hivjax.data.parsing.units import DOLLARS, Currency, Multiple
from hivjax.errors import InputError, unknown_name
from hivjax.json_types import Json
from hivjax.section import Keys, Mistake, Section, invalidate, validated

HARMS = ("dalys", "infections", "deaths")
EVERY_PROGRAMME = "all"
# A source that begins with one of these is no measurement of the country's own.
ASSUMED = "Assumed"
STAND_IN = "Stand-in"
SET_BY_USER = f"{ASSUMED}: set by the user"
DOLLARS_PER_DALY = 500.0
TOTAL_ALONE = "To plan with a total alone, leave budget out, or set it to None in Python."
PRICES = ("unit_cost", "cost_low", "cost_high")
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
SharesByName = Annotated[
    dict[str, Share], BeforeValidator(units.read_named), AfterValidator(_each_once)
]


def _about(text: str, default: Any = None) -> Any:
    return Field(default, description=text)


class _Figures(Section):
    """A section in which "n/a", or a 0 that cannot be meant, leaves a key at its default."""

    @classmethod
    def _stated(cls, given: Mapping[str, Any]) -> Json:
        def is_empty(key: str) -> bool:
            if key not in cls.model_fields or cls.model_fields[key].annotation is str:
                return False
            is_zero = isinstance(given[key], int | float) and given[key] == 0
            return units.is_empty(given[key]) or (is_zero and key in _NEVER_ZERO)

        return {key: value for key, value in given.items() if not is_empty(key)}


class Programme(_Figures):
    """Something to spend money on."""

    label: str = _about("What reports call it.", "")
    service: str = _about("How it acts on the epidemic.", ...)
    groups: Groups = _about("Whom it is for, such as women.15-24 or sex_workers. Else all.", [])
    unit_cost: Price = _about("Of one person-year, test or operation.", ...)
    cost_low: Price | None = _about("The lower end of that cost's 95% range.")
    cost_high: Price | None = _about("The upper end of that cost's 95% range.")
    price_year: PriceYear | None = _about("The year of that price, from which inflation counts.")
    cost_source: str = _about("Begin with Assumed or Stand-in unless it is your country's.", "")
    coverage: Share | None = _about("The share reached a year today, if the model does not know.")
    coverage_source: str = _about("Begin with Assumed or Stand-in unless it is measured.", "")
    saturation: Share = _about("The coverage that no money can pass.", 0.95)
    effect: Number = _about("The change in a reached person's rate: 0.8 is 80%. Else 100%.", 1.0)
    effect_low: Number | None = _about("The lower end of that effect's 95% range.")
    effect_high: Number | None = _about("The upper end of that effect's 95% range.")
    effect_source: str = _about("Begin with Assumed unless it is from a study.", "")
    spending: Money | None = _about("Today's money a year, if known. It sets the unit cost.")
    first_year: Year | None = _about("The year from which a new programme can be bought.")
    protected: Truth = _about(
        "It falls only if the budget cannot pay. ART is paid as needed.", False
    )
    least: Limit | None = _about("The least money a year, or such as 80% of today's.")
    most: Limit | None = _about("The most money a year, or such as 150% of today's.")
    donors: SharesByName = _about("Donors' shares of it, where they differ from the rest.", {})

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, given: object) -> object:
        return cls._stated(given) if isinstance(given, Mapping) else given

    @model_validator(mode="after")
    def _holds_together(self) -> Self:
        invalidate(self._contradictions())
        return self

    def _contradictions(self) -> Iterator[Mistake]:
        for below, above, blamed in (
            ("cost_low", "unit_cost", "cost_low"),
            ("unit_cost", "cost_high", "cost_high"),
            ("effect_low", "effect", "effect_low"),
            ("effect", "effect_high", "effect_high"),
            ("least", "most", "least"),
            ("coverage", "saturation", "coverage"),
        ):
            ends = [getattr(self, below), getattr(self, above)]
            if None in ends or type(ends[0]) is not type(ends[1]):
                continue
            low, high = (end.times if isinstance(end, Multiple) else end for end in ends)
            if low > high:
                text = f"{below} ({low:,.10g}) is above {above} ({high:,.10g}). Mend one."
                yield Mistake((blamed,), text)
        if self.spending and self.coverage == 0:
            text = "it has spending today but a coverage of 0. Give its coverage."
            yield Mistake(("spending",), text)
        if self.spending == 0 and self.coverage != 0:
            text = "it has no spending today but some coverage. Leave spending out, or end both."
            yield Mistake(("spending",), text)

    def label_or(self, name: str) -> str:
        return self.label or name.replace("_", " ")


class Change(_Figures):
    """A programme's money or coverage, laid down from January of one year, for a time or for good.

    Attributes:
        spending: Money a year. One that is written as a multiple, such as "50%", is `relative`.
        relative: A multiple of today's spending. 0 is a pause.
    """

    programme: str
    spending: Money | None = None
    relative: Times | None = None
    coverage: Share | None = None
    since: Year | None = None
    months: Months | None = None

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        keys = cls._stated(given)
        if units.unit_of(keys.get("spending")) == "multiple" and keys.get("relative") is None:
            keys["relative"] = keys.pop("spending")
        return keys

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if sum(x is not None for x in (self.spending, self.relative, self.coverage)) != 1:
            raise InputError("give one of spending, relative and coverage.")
        if fold(self.programme) == EVERY_PROGRAMME and self.relative is None:
            raise InputError("a change to all programmes must be relative, such as 0.5x or 50%.")
        return self


class Settings(_Figures):
    """Years are calendar years, and money is undiscounted unless a description says otherwise.

    Once read, all money is in the study's currency, and inflated if it asks for that.
    """

    start: Year = _about("The plan begins in January of this year.", 2027)
    years: Annotated[Count, Field(ge=1, le=50)] = _about("How many years it covers.", 10)
    budget: Caps = _about(
        "Each year's cap: one number, or caps by the year from which they hold.", 1.0
    )
    total_budget: Budget | None = _about("A cap on all years' discounted spending together.")
    relative: Truth = _about("Budgets without a unit are multiples of today's, not money.", True)
    donor: str | None = _about("Budgets and cuts are of this donor's money alone.")
    donors: SharesByName = _about("Each donor's share of today's spending.", {})
    donors_source: str = _about("Where those shares are from.", "")
    objective: Annotated[dict[str, Number], BeforeValidator(_weights)] = _about(
        "dalys, infections or deaths, or a weight for each.", {"dalys": 1.0}
    )
    discount: Annotated[Share, Field(le=0.2)] = _about("A year, of DALYs and costs.", 0.03)
    cost_per_daly: Annotated[Money, Field(gt=0)] = _about(
        "Turns the cost of ART after the plan into DALYs.", DOLLARS_PER_DALY
    )
    max_change: Annotated[Number, Field(gt=0)] | None = _about(
        "The most that a programme's money may change a year: 0.25 is 25%."
    )
    no_group_worse_off: Truth = _about(
        "No group has more deaths than by keeping what is protected and cutting the rest alike.",
        False,
    )
    locked: list[Change] = []
    draws: Annotated[Count, Field(ge=1, le=2000)] = _about("Draws that the plan is tuned on.", 32)
    held_out_draws: Annotated[Count, Field(ge=1, le=2000)] = _about("Those that judge it.", 168)
    currency: str = _about("Of all money that is written without a sign, such as UGX.", DOLLARS)
    exchange_rate: ExchangeRate | None = _about("Of that currency to one US dollar, such as 3700.")
    price_year: PriceYear | None = _about("The year whose money that is.")
    inflation: Share | None = _about("A year. It brings each price from its own year to that one.")
    reported_total: Money | None = _about("All that the country reports spending in a year.")
    reported_source: str = _about("Where that total is from, and its year.", "")
    cuts: Annotated[list[Share], BeforeValidator(units.read_list)] = _about(
        "Further cuts to study: 0.3 is 30%, from the first year.", []
    )
    targets: Names = _about("Find the least money for each, such as 95-95-95@2030.", [])
    cost_variants: Truth = _about("Plan again with each cost halved and doubled. Slow.", False)
    what_if: dict[str, list[Change]] = {}
    programmes: dict[str, Programme] = Field(min_length=1, max_length=64)

    @model_validator(mode="wrap")
    @classmethod
    def _as_meant(cls, given: object, read: Callable[[object], Self]) -> Self:
        if not isinstance(given, Mapping):
            return read(given)
        keys = _with_budget_units(cls._stated(given))
        currency = currency_of(keys)
        if currency.rate:
            keys.setdefault("cost_per_daly", DOLLARS_PER_DALY * currency.rate)
        with units.counted_in(currency):
            settings = read(keys)._with_usual_names()
        invalidate(settings._contradictions())
        return settings._inflated()

    def _with_usual_names(self) -> Self:
        """With each donor and programme spelt as where it is first named, whatever the capitals."""
        donors: dict[str, str] = {}
        programmes = {fold(one.label): name for name, one in self.programmes.items() if one.label}
        programmes |= {fold(name): name for name in (EVERY_PROGRAMME, *self.programmes)}
        programmes |= {name: name for name in self.programmes}

        def donor(name: str) -> str:
            return donors.setdefault(fold(name), name)

        def shares(given: Mapping[str, float]) -> dict[str, float]:
            return {donor(name): share for name, share in given.items()}

        def changes(given: list[Change]) -> list[Change]:
            names = (one.programme for one in given)
            usual = (programmes.get(x) or programmes.get(fold(x), x) for x in names)
            pairs = zip(given, usual, strict=True)
            return [one.model_copy(update={"programme": name}) for one, name in pairs]

        return self.model_copy(
            update={
                "donors": shares(self.donors),
                "programmes": {
                    name: one.model_copy(update={"donors": shares(one.donors)})
                    for name, one in self.programmes.items()
                },
                "donor": self.donor and donor(self.donor),
                "locked": changes(self.locked),
                "what_if": {name: changes(some) for name, some in self.what_if.items()},
            }
        )

    def _inflated(self) -> Self:
        """With every dated price brought to the study's year, which it then has as its own."""
        if not (self.inflation and self.price_year):
            return self
        programmes = dict(self.programmes)
        for name, one in self.programmes.items():
            if one.price_year in (None, self.price_year):
                continue
            factor = (1 + self.inflation) ** (self.price_year - (one.price_year or 0))
            keys = {key: getattr(one, key) and factor * getattr(one, key) for key in PRICES}
            keys["price_year"] = self.price_year
            keys["cost_source"] = f"{one.cost_source or ASSUMED}; inflated from {one.price_year}"
            programmes[name] = one.model_copy(update=keys)
        return self.model_copy(update={"programmes": programmes})

    def _contradictions(self) -> Iterator[Mistake]:
        for harm in self.objective.keys() - set(HARMS):
            yield Mistake(("objective",), str(unknown_name("objective", harm, HARMS)))
        if not any(self.objective.values()):
            yield Mistake(("objective",), "it needs a weight above 0.")
        if self.budget is None and self.total_budget is None:
            yield Mistake(("budget",), "give a budget or a total_budget.")
        for year in self.caps_by_year:
            if int(year) not in self.calendar:
                yield Mistake(
                    ("budget", year), f"it has a cap from {year}. Use a year {self._span}."
                )
        if self.inflation and not self.price_year:
            yield Mistake(("inflation",), "give price_year too, to which it brings each price.")
        if self.money.is_dollars and self.exchange_rate not in (None, 1):
            text = "the study's currency is the dollar. Name your own under currency."
            yield Mistake(("exchange_rate",), text)
        for name in self.programmes:
            if name == EVERY_PROGRAMME or not name.isidentifier():
                text = f"'{name}' cannot name a programme. Use letters, digits and _."
                yield Mistake(("programmes", name), text)
        for keys, change in self.changes():
            yield from self._faults_in(change, keys)
        yield from self._faults_in_donors()

    def _faults_in(self, change: Change, keys: Keys) -> Iterator[Mistake]:
        if change.programme not in (EVERY_PROGRAMME, *self.programmes):
            unknown = unknown_name("programme", change.programme, self.programmes)
            yield Mistake((*keys, "programme"), str(unknown))
        if change.since is not None and change.since not in self.calendar:
            text = f"a change begins in {change.since}. Use a year {self._span}."
            yield Mistake((*keys, "since"), text)
        programme = self.programmes.get(change.programme)
        if programme and change.coverage is not None and change.coverage >= programme.saturation:
            yield Mistake(
                (*keys, "coverage"),
                f"a coverage of {change.coverage:g} is not below {change.programme}'s saturation, "
                f"{programme.saturation:g}, which no money reaches. Lower it, or raise that.",
            )

    def _faults_in_donors(self) -> Iterator[Mistake]:
        too_much = "donors' shares of a programme add up to more than 1. Lower them."
        if sum(self.donors.values()) > 1 + 1e-9 and not all(
            one.donors for one in self.programmes.values()
        ):
            yield Mistake(("donors",), too_much)
        donors = set(self.donors)
        for name, one in self.programmes.items():
            donors |= one.donors.keys()
            shares = self.donors | one.donors
            if one.donors and sum(shares.values()) > 1 + 1e-9:
                listed = ", ".join(f"{donor} {share:.0%}" for donor, share in shares.items())
                yield Mistake(("programmes", name, "donors"), f"{too_much} They are: {listed}.")
        if self.donor is not None and self.donor not in donors:
            yield Mistake(("donor",), str(unknown_name("donor", self.donor, sorted(donors))))
        if self.donor is not None and not self.relative:
            text = "a donor's budget must be relative, as a multiple of its money today."
            yield Mistake(("donor",), text)

    def changes(self) -> Iterator[tuple[Keys, Change]]:
        """The locks and every what-if's changes, each with its keys."""
        for at, change in enumerate(self.locked):
            yield ("locked", at), change
        for name, changes in self.what_if.items():
            for at, change in enumerate(changes):
                yield ("what_if", name, at), change

    @property
    def money(self) -> Currency:
        return Currency(self.currency, self.exchange_rate)

    def written(self, amount: float | Multiple) -> str:
        """Such as "US$5,000,000" or "150% of today's money"."""
        if isinstance(amount, Multiple):
            return f"{100 * amount.times:g}% of today's money"
        return self.money.written(f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}")

    @property
    def caps_by_year(self) -> dict[str, float]:
        if isinstance(self.budget, dict):
            return self.budget
        return {} if self.budget is None else {str(self.start): self.budget}

    @property
    def calendar(self) -> range:
        return range(self.start, self.start + self.years)

    @property
    def services(self) -> tuple[object, ...]:
        """All that the epidemic under today's spending depends on. No price or limit is in it."""
        keys = {
            "service",
            "groups",
            "coverage",
            "saturation",
            "effect",
            "effect_low",
            "effect_high",
        }
        each = [(name, one.model_dump(include=keys)) for name, one in self.programmes.items()]
        return self.start, self.years, self.draws, self.held_out_draws, each

    @property
    def _span(self) -> str:
        return f"of the plan, from {self.start} to {self.calendar[-1]}"

    @classmethod
    def of(cls, content: Mapping[str, Any]) -> Self:
        return validated(cls, content)


def currency_of(keys: Mapping[str, Any]) -> Currency:
    """The currency that some unchecked settings name. A mistake in it is reported by its key."""
    sign = str(keys.get("currency", DOLLARS))
    try:
        with units.counted_in(Currency(sign)):
            return Currency(sign, units.read_price(keys.get("exchange_rate")) or None)
    except InputError:
        return Currency(sign)


def _with_budget_units(keys: Json) -> Json:
    """A unit that a budget states settles `relative`, and a total alone has no yearly cap."""
    budget = keys.get("budget")
    caps = list(budget.values()) if isinstance(budget, Mapping) else [budget]
    stated = {units.unit_of(cap) for cap in (*caps, keys.get("total_budget"))} - {None}
    if len(stated) > 1:
        text = "some budgets are money, and some are multiples of today's. Write all in one way."
        if keys.get("total_budget") is not None:
            text += f" {TOTAL_ALONE}"
        invalidate([Mistake(("budget",), text)])
    if stated:
        keys["relative"] = stated == {"multiple"}
    if keys.get("total_budget") is not None:
        keys.setdefault("budget", None)
    return keys


def basis(source: str) -> str:
    """Whether a figure is "assumed", a "stand-in" from elsewhere, or "sourced"."""
    for word in (ASSUMED, STAND_IN):
        if source.casefold().startswith(word.casefold()):
            return word.lower()
    return "sourced" if source else ASSUMED.lower()
