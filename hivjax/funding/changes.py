"""Spending and coverage that a user lays down."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hivjax.core.services import headroom
from hivjax.errors import InputError
from hivjax.funding.baseline import Baseline
from hivjax.funding.coverage import ELIGIBLE, FIRST, ceiling
from hivjax.funding.epidemic import JANUARY
from hivjax.funding.programmes import EVERY_PROGRAMME, Change
from hivjax.funding.settings import Settings
from hivjax.funding.simulator import Trajectory

# A coverage is met if it is within this of what was asked.
MET = 0.01
_NO_CHANGE = -1
# In a draw whose saturation is below a coverage, money buys this share of the room.
_NEARLY_SATURATED = 0.995


class Schedule(NamedTuple):
    """By period and programme, but for `quantities`, which is also by draw.

    Attributes:
        holding: The place among `changes` of the one that holds.
    """

    spending: np.ndarray
    quantities: np.ndarray
    holding: np.ndarray
    changes: Sequence[Change]

    @property
    def is_given(self) -> np.ndarray:
        return self.holding != _NO_CHANGE


def span(change: Change, settings: Settings) -> tuple[float, float]:
    first = change.since or settings.start
    return first, first + change.months / 12 if change.months else settings.calendar.stop


def scheduled(baseline: Baseline, changes: Sequence[Change]) -> Schedule:
    """Today's spending, with each change in turn. A coverage holds whatever its cost proves."""
    settings = baseline.settings
    names = list(baseline.settings.programmes)
    middles = (baseline.edges[:-1] + baseline.edges[1:]) / 2 - JANUARY
    spending = baseline.today.copy()
    holding = np.full(spending.shape, _NO_CHANGE)
    bought = np.full(baseline.served[:, :, FIRST].shape, np.nan)
    for place, change in enumerate(changes):
        first, last = span(change, settings)
        when = (middles > first) & (middles < last)
        for name in names if change.programme == EVERY_PROGRAMME else [change.programme]:
            at = names.index(name)
            available = settings.programmes[name].first_year or 0
            money, amounts = _money(baseline, change, at)
            if money[when & (middles < available)].any():
                raise InputError(f"{name} can be bought only from {available}. Begin it then.")
            spending[when, at] = money[when]
            bought[when, :, at] = amounts[when]
            holding[when, at] = place
    quantities = np.where(
        np.isnan(bought), baseline.quantities(spending), baseline.quantities_for(bought)
    )
    return Schedule(spending, quantities, holding, changes)


def unmet_changes(baseline: Baseline, schedule: Schedule, run: Trajectory) -> Iterator[str]:
    """A sentence for each change that another overrules, or whose coverage is not reached."""
    people = run.people[..., : baseline.count]
    coverage = people[:, :, FIRST].mean(axis=1) / people[:, :, ELIGIBLE].mean(axis=1)
    for place, change in enumerate(schedule.changes):
        holds = schedule.holding == place
        if not holds.any():
            yield (
                f"A change to {change.programme} does nothing, since a later one in the list takes "
                "its place throughout."
            )
        elif change.coverage is not None:
            reached = coverage[holds][-1]
            if reached < change.coverage - MET:
                yield (
                    f"A coverage of {change.coverage:.0%} was asked of {change.programme}, and it "
                    f"reaches {reached:.0%}. {_why_short(baseline, change.programme)}"
                )


def _why_short(baseline: Baseline, name: str) -> str:
    programmes = baseline.settings.programmes
    if baseline.treats[list(programmes).index(name)]:
        return (
            "Its money buys places, but too few people come to fill them. That takes more "
            "testing, tracing or retention."
        )
    if programmes[name].requires:
        return f"It can reach no further than {programmes[name].requires} lets it."
    return "That is as far as its saturation and max_growth let it go."


def _money(baseline: Baseline, change: Change, at: int) -> tuple[np.ndarray, np.ndarray]:
    """By period, and for a change of coverage how much must be bought in each draw."""
    today = baseline.today[:, at]
    served = baseline.served[..., at]
    nothing = np.full(served.shape[:2], np.nan)
    if change.spending is not None:
        return np.full_like(today, change.spending), nothing
    if change.relative is not None:
        if change.relative and change.programme != EVERY_PROGRAMME and not today.any():
            raise InputError(
                f"{change.programme} has no spending today to multiply. Give money or a coverage."
            )
        return change.relative * today, nothing
    assert change.coverage is not None
    if not baseline.has_effect[at]:
        raise InputError(f"{change.programme} has no effect, and so no coverage. Give money.")
    now = served[:, :, FIRST] / served[:, :, ELIGIBLE]
    usual = baseline.supply.coverage
    top = ceiling(baseline.portfolio, usual, baseline.supply.saturation, usual)
    room = headroom(now, np.asarray(top)[:, at])
    rise = change.coverage - now
    beyond = now + room * np.arctanh((rise / room).clip(0, _NEARLY_SATURATED))
    bought = np.where((rise <= 0) | baseline.treats[at], change.coverage, beyond)
    return baseline.unit_costs[at] * (bought * served[:, :, ELIGIBLE]).mean(axis=1), bought
