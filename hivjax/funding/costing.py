"""Today's coverage and prices, from the people, spending and costs that a study gives."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hivjax.errors import InputError
from hivjax.funding.coverage import ELIGIBLE, LAST, MEAN, MEASURED
from hivjax.funding.dynamics import TALLIES
from hivjax.funding.epidemic import JANUARY, Epidemic
from hivjax.funding.portfolio import Portfolio, reaches_nobody
from hivjax.funding.programmes import ProgrammeSection
from hivjax.funding.settings import Settings

# A count that is so many times the fit's, or so many times fewer, is doubted, and then refused.
DOUBTFUL_COUNT = 1.2
ABSURD_COUNT = 100.0
_ROUNDING = 1e-9


class Costing(NamedTuple):
    """By programme, before any past change.

    Attributes:
        coverage: Today's, or `MEASURED` where the model knows it.
        counted: The people that the country counts for each one in the model.
        unit_costs: Of one person in the model, from the plan's start. Without an effect, it is an
            index.
        former_costs: The same, at the price that today's money pays.
        fixed: The money a year of a programme with no effect, and 0 for the others.
    """

    coverage: np.ndarray
    saturation: np.ndarray
    counted: np.ndarray
    unit_costs: np.ndarray
    former_costs: np.ndarray
    fixed: np.ndarray

    @classmethod
    def of(
        cls, epidemic: Epidemic, settings: Settings, rows: np.ndarray, portfolio: Portfolio
    ) -> "Costing":
        """A programme with no effect and no `spending` has the rest of the reported total."""
        census = _Census(epidemic, settings, rows, portfolio)
        each = [census.costed(at, name) for at, name in enumerate(settings.programmes)]
        *columns, money = map(np.array, zip(*each, strict=True))
        found = cls(*columns)
        is_rest = np.isnan(found.fixed)
        rest = (1 - _ROUNDING) * (settings.reported_now or 0) - np.nansum(money)
        return found._replace(fixed=np.where(is_rest, max(rest, 0), found.fixed) * found.unit_costs)

    def doubts(self, settings: Settings) -> Iterator[str]:
        for name, ratio in zip(settings.programmes, self.counted, strict=True):
            if not 1 / DOUBTFUL_COUNT < ratio < DOUBTFUL_COUNT:
                yield (
                    f"The country counts {ratio:.2g} times as many people in {name} as the fit "
                    "has. Money follows that count, and effects the fit. Check the count, or add "
                    "it to the data and fit again."
                )


class _Costed(NamedTuple):
    """One programme's part of a `Costing`, and its money in the plan's first year."""

    coverage: float
    saturation: float
    counted: float
    unit_cost: float
    former_cost: float
    fixed: float
    money: float


class _Census(NamedTuple):
    """The mean numbers of people in some draws of the calibrated projection."""

    epidemic: Epidemic
    settings: Settings
    rows: np.ndarray
    portfolio: Portfolio

    def costed(self, at: int, name: str) -> _Costed:
        one = self.settings.programmes[name]
        service = self.epidemic.model.services[one.service]
        if service.acts == "nothing":
            money = np.nan if one.spending is None else one.spending
            rise = (one.unit_cost or 1.0) / (one.former_unit_cost or one.unit_cost or 1.0)
            return _Costed(0.0, one.saturation, 1.0, rise, 1.0, money, money)

        first = self._people(self.settings.start)[:, at]
        if first[ELIGIBLE] < 1e-6:
            raise InputError(f"The programme {name}: {reaches_nobody(one)}")
        counted = 1.0
        saturation = one.saturation
        if service.measured and one.coverage is None:
            coverage = MEASURED
            counted = self._counted(at, name)
            served = counted * first[MEAN]
        else:
            coverage = self._coverage(at, name)
            served = coverage * first[ELIGIBLE]
            if coverage and one.max_growth:
                saturation = min(saturation, one.max_growth * coverage)

        former = one.former_unit_cost or one.unit_cost or 1.0
        if one.spending and served:
            former = one.spending / (_person_years(one) or served)
        price = one.unit_cost if one.former_unit_cost and one.unit_cost else former
        costs = counted * price, counted * former
        return _Costed(coverage, saturation, counted, *costs, 0.0, former * served)

    def _coverage(self, at: int, name: str) -> float:
        """As it is given, or else from the people served, or else from spending and the price."""
        one = self.settings.programmes[name]
        if one.coverage is not None:
            return one.coverage
        if one.people:
            year = self._year(one.people_year)
            served = _person_years(one)
        else:
            year = self.settings.start
            served = (one.spending or 0) / (one.former_unit_cost or one.unit_cost or 1)
        eligible = self._people(year)[ELIGIBLE, at]
        if served >= eligible:
            raise InputError(
                f"The programme {name} would serve {served:,.0f} people, but the fit has only "
                f"{eligible:,.0f} who could use it in {year}. Check its people, its spending and "
                "its groups, and that it counts people and not visits or items."
            )
        return float(served / eligible)

    def _counted(self, at: int, name: str) -> float:
        one = self.settings.programmes[name]
        is_treatment = bool(self.portfolio.treats[at])
        if one.people:
            year = self._year(one.people_year)
            theirs = _person_years(one)
            ours = self._people(year)[LAST if is_treatment else MEAN, at]
        elif is_treatment and self.settings.patients:
            year = self._year(self.settings.patients_year)
            theirs = self.settings.patients
            ours = self._patients(year)
        else:
            return 1.0
        if not ours / ABSURD_COUNT < theirs < ours * ABSURD_COUNT:
            raise InputError(
                f"For {name} the study counts {theirs:,.0f} people in {year}, but the fit has "
                f"{ours:,.0f}. Check people or patients, or leave it out."
            )
        return float(theirs / ours)

    def _year(self, given: int | None) -> int:
        """That of a count. Draws that begin later, as a projection's do, take it as their first."""
        first = math.ceil(self.epidemic.model.start - JANUARY)
        return max(given or self.settings.start - 1, first)

    def _people(self, year: int) -> np.ndarray:
        """By (moment, slot)."""
        run = self.epidemic.projection(self.rows, _edges(year), self.portfolio, 1)
        return np.asarray(run.people)[0].mean(axis=0)

    def _patients(self, year: int) -> float:
        """All on treatment at a year's end."""
        run = self.epidemic.projection(self.rows, _edges(year), self.portfolio, 1)
        return float(np.asarray(run.tallies)[0, :, TALLIES.index("on_art")].sum(axis=1).mean())


def _person_years(programme: ProgrammeSection) -> float:
    return (programme.people or 0) * programme.months_a_person / 12


def _edges(year: int) -> np.ndarray:
    return np.array([year, year + 1]) + JANUARY
