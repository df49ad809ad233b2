"""A programme and a payer as a study states them, and a change to a programme's money."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from hivjax.data.formats.text import fold
from hivjax.data.parsing import units
from hivjax.data.parsing.units import Multiple
from hivjax.errors import InputError
from hivjax.funding.fields import (
    Figures,
    Groups,
    Growth,
    Limit,
    Money,
    Months,
    Names,
    Number,
    PayersBudget,
    People,
    Price,
    PriceYear,
    Share,
    SharesByName,
    Times,
    Truth,
    Weights,
    Year,
    about,
)
from hivjax.section import Mistake, invalidate

EVERY_PROGRAMME = "all"
NO_EFFECT = "none"

Ratio = Annotated[Times, Field(ge=1, le=50)]


class ProgrammeSection(Figures):
    """Something to spend money on."""

    label: str = about("What reports call it.", "")
    service: str = about("How it acts on the epidemic.", ...)
    groups: Groups = about("Whom it is for, such as women.15-24 or sex_workers. Else all.", [])
    unit_cost: Price | None = about("Of one person-year, test or operation.")
    cost_low: Price | None = about("The lower end of that cost's 95% range.")
    cost_high: Price | None = about("The upper end of that cost's 95% range.")
    price_year: PriceYear | None = about("The year of that price, from which inflation counts.")
    cost_source: str = about("Begin with Assumed or Stand-in unless it is your country's.", "")
    coverage: Share | None = about("The share reached a year today, in place of people.")
    coverage_source: str = about("Begin with Assumed or Stand-in unless it is measured.", "")
    saturation: Share = about("The coverage that no money can pass.", 0.95)
    effect: Number = about("The change in a reached person's rate: 0.8 is 80%. Else 100%.", 1.0)
    effect_low: Number | None = about("The lower end of that effect's 95% range.")
    effect_high: Number | None = about("The upper end of that effect's 95% range.")
    effect_source: str = about("Begin with Assumed unless it is from a study.", "")
    spending: Money | None = about("Today's money a year, if known.")
    first_year: Year | None = about("The year from which a new programme can be bought.")
    protected: Truth = about(
        "It falls only if the budget cannot pay. ART is paid as needed.", False
    )
    least: Limit | None = about("The least money a year, or such as 80% of today's.")
    most: Limit | None = about("The most money a year, or such as 150% of today's.")
    donors: SharesByName = about("Donors' shares of it, where they differ from the rest.", {})
    people: People | None = about("How many it serves in a year. For ART, those at the year's end.")
    people_year: PriceYear | None = about("The year of that count. Else the one before the plan.")
    months_a_person: Annotated[Months, Field(le=12)] = about(
        "For how many months of a year each of its `people` uses it.", 12.0
    )
    coverage_error: Number = about("Today's coverage may be 1 + this times more or less.", 0.0)
    max_growth: Ratio | None = about("Nor can it pass so many times today's coverage.")
    target_coverage: Share | None = about("What the national plan aims for. It sets the need.")
    former_unit_cost: Price | None = about("If unit_cost is new, that which today's money pays.")
    risk_ratio: Ratio = about("The risk of those it reaches, over their groups' average.", 1.0)
    also: Weights = about("Its effects on other services, such as retention 20%.", {})
    requires: str | None = about("A programme without whose reach it cannot be delivered.")
    requires_share: Share = about("The part of its own reach that depends on that one.", 1.0)
    line: str = about("Its line or module in a budget, by which programmes are added up.", "")

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        keys = cls.stated(given)
        if keys.get("people") in (0, "0"):
            del keys["people"]
            keys["coverage"] = keys.get("coverage") or 0
        return keys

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
        if self.people and self.coverage is not None:
            yield Mistake(("people",), "give people or coverage, since each sets the other.")
        if self.risk_ratio * self.saturation > 1 + 1e-9 and self.risk_ratio > 1:
            text = (
                f"those at {self.risk_ratio:g} times the average risk are at most "
                f"{1 / self.risk_ratio:.0%} of people. Lower saturation to that."
            )
            yield Mistake(("risk_ratio",), text)
        if self.target_coverage is not None and self.target_coverage >= self.saturation:
            text = f"no money reaches the saturation, {self.saturation:g}. Aim lower, or raise it."
            yield Mistake(("target_coverage",), text)
        if self.spending and self.coverage == 0:
            text = "it has spending today but a coverage of 0. Give its coverage."
            yield Mistake(("spending",), text)
        if self.spending == 0 and self.coverage != 0 and self.service != NO_EFFECT:
            text = "it has no spending today but some coverage. Leave spending out, or end both."
            yield Mistake(("spending",), text)

    def label_or(self, name: str) -> str:
        return self.label or name.replace("_", " ")


class Change(Figures):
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
        keys = cls.stated(given)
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


class Payer(Figures):
    """Somebody whose money pays for programmes."""

    budget: PayersBudget = about(
        "Money a year, or a multiple of what it pays today. It may be by the year from which it "
        "holds.",
        Multiple(1.0),
    )
    growth: Growth | None = about("A year, such as -20%, from the year of each figure in budget.")
    may_fund: Annotated[Names, Field(min_length=1)] | None = about(
        "The only programmes that it pays for. Else any."
    )

    def budget_by_year(self, start: int) -> dict[int, float | Multiple]:
        """Each figure by the year from which it holds. Before the first, today's money holds."""
        if not isinstance(self.budget, dict):
            return {start: self.budget}
        given = {int(year): amount for year, amount in sorted(self.budget.items())}
        return {start: Multiple(1.0)} | given
