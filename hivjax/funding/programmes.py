"""A programme as a study states it, and a change to its money or coverage."""

from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import (
    model_validator,
)

from hivjax.data.formats.text import fold
from hivjax.data.parsing import units
from hivjax.data.parsing.units import Multiple
from hivjax.errors import InputError
from hivjax.funding.fields import (
    Figures,
    Groups,
    Limit,
    Money,
    Months,
    Number,
    Price,
    PriceYear,
    Share,
    SharesByName,
    Times,
    Truth,
    Year,
    about,
)
from hivjax.section import Mistake, invalidate

EVERY_PROGRAMME = "all"


class ProgrammeSection(Figures):
    """Something to spend money on."""

    label: str = about("What reports call it.", "")
    service: str = about("How it acts on the epidemic.", ...)
    groups: Groups = about("Whom it is for, such as women.15-24 or sex_workers. Else all.", [])
    unit_cost: Price = about("Of one person-year, test or operation.", ...)
    cost_low: Price | None = about("The lower end of that cost's 95% range.")
    cost_high: Price | None = about("The upper end of that cost's 95% range.")
    price_year: PriceYear | None = about("The year of that price, from which inflation counts.")
    cost_source: str = about("Begin with Assumed or Stand-in unless it is your country's.", "")
    coverage: Share | None = about("The share reached a year today, if the model does not know.")
    coverage_source: str = about("Begin with Assumed or Stand-in unless it is measured.", "")
    saturation: Share = about("The coverage that no money can pass.", 0.95)
    effect: Number = about("The change in a reached person's rate: 0.8 is 80%. Else 100%.", 1.0)
    effect_low: Number | None = about("The lower end of that effect's 95% range.")
    effect_high: Number | None = about("The upper end of that effect's 95% range.")
    effect_source: str = about("Begin with Assumed unless it is from a study.", "")
    spending: Money | None = about("Today's money a year, if known. It sets the unit cost.")
    first_year: Year | None = about("The year from which a new programme can be bought.")
    protected: Truth = about(
        "It falls only if the budget cannot pay. ART is paid as needed.", False
    )
    least: Limit | None = about("The least money a year, or such as 80% of today's.")
    most: Limit | None = about("The most money a year, or such as 150% of today's.")
    donors: SharesByName = about("Donors' shares of it, where they differ from the rest.", {})

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, given: object) -> object:
        return cls.stated(given) if isinstance(given, Mapping) else given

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
