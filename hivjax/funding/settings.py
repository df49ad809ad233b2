"""All that a planner chooses. It is the study's `[funding]` section, and `Planner`'s keywords."""

from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from hivjax.data.formats.text import fold
from hivjax.data.parsing import units
from hivjax.data.parsing.units import DOLLARS, Currency, Multiple
from hivjax.errors import InputError, unknown_name
from hivjax.funding.fields import (
    Budget,
    Caps,
    Count,
    ExchangeRate,
    Figures,
    Money,
    MoneyByName,
    Names,
    Number,
    People,
    PriceYear,
    Share,
    SharesByName,
    SumOrMultiple,
    Truth,
    Weights,
    Year,
    about,
)
from hivjax.funding.programmes import EVERY_PROGRAMME, Change, Payer, ProgrammeSection
from hivjax.json_types import Json
from hivjax.section import Keys, Mistake, invalidate, validated

HARMS = ("dalys", "infections", "deaths")
# A source that begins with one of these is no measurement of the country's own.
ASSUMED = "Assumed"
STAND_IN = "Stand-in"
SET_BY_USER = f"{ASSUMED}: set by the user"
DOLLARS_PER_DALY = 500.0
TOTAL_ALONE = "To plan with a total alone, leave budget out, or set it to None in Python."
PRICES = ("unit_cost", "cost_low", "cost_high", "former_unit_cost")
GOVERNMENT = "government"
# A reported total is recent, and a past change is followed, within so many years of the plan.
RECENT_YEARS = 8


class Settings(Figures):
    """Years are calendar years, and money is undiscounted unless a description says otherwise.

    Once read, all money is in the study's currency, and inflated if it asks for that.
    """

    start: Year = about("The plan begins in January of this year.", 2027)
    years: Annotated[Count, Field(ge=1, le=50)] = about("How many years it covers.", 10)
    budget: Caps = about(
        "Each year's cap: one number, or caps by the year from which they hold.", 1.0
    )
    total_budget: Budget | None = about("A cap on all years' discounted spending together.")
    relative: Truth = about("Budgets without a unit are multiples of today's, not money.", True)
    donor: str | None = about("Budgets and cuts are of this donor's money alone.")
    donors: SharesByName = about("Each donor's share of today's spending.", {})
    donors_source: str = about("Where those shares are from.", "")
    payers: Annotated[dict[str, Payer], Field(max_length=64)] = {}
    request_payer: str | None = about("The payer to whom a funding request is made.")
    above: SumOrMultiple | None = about(
        "Rank additions to the plan, up to this money in all, or this share of its whole cost."
    )
    objective: Weights = about("dalys, infections or deaths, or a weight for each.", {"dalys": 1.0})
    discount: Annotated[Share, Field(le=0.2)] = about("A year, of DALYs and costs.", 0.03)
    cost_per_daly: Annotated[Money, Field(gt=0)] = about(
        "Turns the cost of ART after the plan into DALYs.", DOLLARS_PER_DALY
    )
    max_change: Annotated[Number, Field(gt=0)] | None = about(
        "The most that a programme's money may change a year: 0.25 is 25%."
    )
    no_group_worse_off: Truth = about(
        "No group has more deaths than by keeping what is protected and cutting the rest alike.",
        False,
    )
    steady: Truth = about("Keep a steady course, and make no large move that gains under 1%.", True)
    locked: list[Change] = []
    past_changes: list[Change] = []
    patients: People | None = about("The country's own count of all people on ART.")
    patients_year: PriceYear | None = about(
        "At the end of this year. Else the one before the plan."
    )
    draws: Annotated[Count, Field(ge=1, le=2000)] = about("Draws that the plan is tuned on.", 32)
    held_out_draws: Annotated[Count, Field(ge=1, le=2000)] = about("Those that judge it.", 168)
    currency: str = about("Of all money that is written without a sign, such as UGX.", DOLLARS)
    exchange_rate: ExchangeRate | None = about("Of that currency to one US dollar, such as 3700.")
    price_year: PriceYear | None = about("The year whose money that is.")
    inflation: Share | None = about("A year. It brings each price from its own year to that one.")
    reported_total: Money | None = about("All that the country reports spending in a year.")
    reported_year: PriceYear | None = about("The year of that total.")
    reported_source: str = about("Where that total is from, and its year.", "")
    reported_lines: MoneyByName = about("Reported money a year by line, to set beside ours.", {})
    reported_lines_source: str = about("Where those lines are from.", "")
    cuts: Annotated[list[Share], BeforeValidator(units.read_list)] = about(
        "Further cuts to study: 0.3 is 30%, from the first year.", []
    )
    targets: Names = about("Find the least money for each, such as 95-95-95@2030.", [])
    targets_may_cut: Truth = about("That least money may end what does not serve a target.", False)
    robustness: Truth = about("Plan again under other assumptions, to see what survives.", False)
    cost_variants: Truth = about("Plan again with each cost halved and doubled. Slow.", False)
    what_if: dict[str, list[Change]] = {}
    programmes: dict[str, ProgrammeSection] = Field(min_length=1, max_length=64)

    @model_validator(mode="wrap")
    @classmethod
    def _as_meant(cls, given: object, read: Callable[[object], Self]) -> Self:
        if not isinstance(given, Mapping):
            return read(given)
        keys = _with_payers_years(_with_budget_units(cls.stated(given)))
        currency = currency_of(keys)
        if currency.rate:
            keys.setdefault("cost_per_daly", DOLLARS_PER_DALY * currency.rate)
        with units.counted_in(currency):
            settings = read(keys)._with_usual_names()
        invalidate(settings._contradictions())
        return settings._inflated()

    def _with_usual_names(self) -> Self:
        """With each donor and programme spelt as where it is first named, whatever the capitals."""
        donors = {GOVERNMENT: GOVERNMENT}
        programmes = {fold(one.label): name for name, one in self.programmes.items() if one.label}
        programmes |= {fold(name): name for name in (EVERY_PROGRAMME, *self.programmes)}
        programmes |= {name: name for name in self.programmes}

        def donor(name: str) -> str:
            return donors.setdefault(fold(name), name)

        def shares(given: Mapping[str, float]) -> dict[str, float]:
            return {donor(name): share for name, share in given.items()}

        def programme(name: str) -> str:
            return programmes.get(name) or programmes.get(fold(name), name)

        def changes(given: list[Change]) -> list[Change]:
            return [x.model_copy(update={"programme": programme(x.programme)}) for x in given]

        def section(one: ProgrammeSection) -> ProgrammeSection:
            requires = one.requires and programme(one.requires)
            return one.model_copy(update={"donors": shares(one.donors), "requires": requires})

        def payer(one: Payer) -> Payer:
            may_fund = one.may_fund and list(map(programme, one.may_fund))
            return one.model_copy(update={"may_fund": may_fund})

        if len({*map(fold, self.payers)}) < len(self.payers):
            invalidate([Mistake(("payers",), "two payers have the same name. Keep one.")])
        return self.model_copy(
            update={
                "donors": shares(self.donors),
                "programmes": {name: section(one) for name, one in self.programmes.items()},
                "payers": {donor(name): payer(one) for name, one in self.payers.items()},
                "donor": self.donor and donor(self.donor),
                "request_payer": self.request_payer and donor(self.request_payer),
                "locked": changes(self.locked),
                "past_changes": changes(self.past_changes),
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
        yield from self._faults_in_payers()
        yield from self._faults_in_requirements()

    def _faults_in(self, change: Change, keys: Keys) -> Iterator[Mistake]:
        if change.programme not in (EVERY_PROGRAMME, *self.programmes):
            unknown = unknown_name("programme", change.programme, self.programmes)
            yield Mistake((*keys, "programme"), str(unknown))
        past = range(self.start - RECENT_YEARS, self.start)
        if keys[0] == "past_changes":
            if change.since not in past:
                text = f"give the year in which it began, from {past[0]} to {past[-1]}."
                yield Mistake((*keys, "since"), text)
        elif change.since is not None and change.since not in self.calendar:
            text = f"a change begins in {change.since}. Use a year {self._span}."
            if change.since in past:
                text += " One that has already happened belongs in past_changes."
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

    def _faults_in_payers(self) -> Iterator[Mistake]:
        for name, payer in self.payers.items():
            budget = payer.budget_by_year(self.start)
            has_money = not all(isinstance(amount, Multiple) for amount in budget.values())
            if name not in self.todays_payers and not has_money:
                unknown = unknown_name("payer", name, self.todays_payers)
                text = f"{unknown} A new payer's budget is money, such as US$5m."
                yield Mistake(("payers", name), text)
            for year in budget.keys() - {*self.calendar}:
                text = f"it has money from {year}. Use a year {self._span}."
                yield Mistake(("payers", name, "budget"), text)
            for programme in {*(payer.may_fund or ())} - {EVERY_PROGRAMME, *self.programmes}:
                unknown = unknown_name("programme", programme, self.programmes)
                yield Mistake(("payers", name, "may_fund"), str(unknown))
        if self.request_payer not in (None, *self.payer_names):
            unknown = unknown_name("payer", self.request_payer, self.payer_names)
            yield Mistake(("request_payer",), str(unknown))

    def _faults_in_requirements(self) -> Iterator[Mistake]:
        for name, one in self.programmes.items():
            if one.requires is None:
                continue
            keys = ("programmes", name, "requires")
            carrier = self.programmes.get(one.requires)
            if carrier is None:
                yield Mistake(keys, str(unknown_name("programme", one.requires, self.programmes)))
            elif carrier.requires:
                text = f"{one.requires} itself requires another. Name one that stands alone."
                yield Mistake(keys, text)
            elif carrier.coverage == 0 and one.coverage != 0:
                text = f"it reaches people today, but {one.requires} does not. Mend one."
                yield Mistake(keys, text)

    @property
    def todays_payers(self) -> list[str]:
        """The donors, and then the government, which pays the rest."""
        own = (donor for one in self.programmes.values() for donor in one.donors)
        donors = dict.fromkeys([*self.donors, *own])
        return [*(name for name in donors if name != GOVERNMENT), GOVERNMENT]

    @property
    def payer_names(self) -> list[str]:
        return list(dict.fromkeys([*self.todays_payers, *self.payers]))

    def may_fund(self, payer: str, programme: str) -> bool:
        allowed = self.payers.get(payer, Payer()).may_fund
        return not allowed or programme in allowed or EVERY_PROGRAMME in allowed

    @property
    def reported_now(self) -> float | None:
        """`reported_total`, brought to the year of the prices if they are inflated."""
        if self.reported_total and self.reported_year and self.inflation and self.price_year:
            years = self.price_year - self.reported_year
            return self.reported_total * (1 + self.inflation) ** years
        return self.reported_total

    def changes(self) -> Iterator[tuple[Keys, Change]]:
        """The past changes, the locks and every what-if's changes, each with its keys."""
        for at, change in enumerate(self.past_changes):
            yield ("past_changes", at), change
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


def _with_payers_years(keys: Json) -> Json:
    """A payer's budget that is a list has a figure for each year from the plan's first."""
    payers = keys.get("payers")
    if not isinstance(payers, Mapping):
        return keys
    dated = dict(payers)
    for name, payer in payers.items():
        if isinstance(payer, Mapping) and isinstance(payer.get("budget"), list | tuple):
            start = units.read_year(keys.get("start", Settings.model_fields["start"].default))
            dated[name] = {**payer, "budget": dict(enumerate(payer["budget"], start))}
    return keys | {"payers": dated}


def basis(source: str) -> str:
    """Whether a figure is "assumed", a "stand-in" from elsewhere, or "sourced"."""
    for word in (ASSUMED, STAND_IN):
        if source.casefold().startswith(word.casefold()):
            return word.lower()
    return "sourced" if source else ASSUMED.lower()
