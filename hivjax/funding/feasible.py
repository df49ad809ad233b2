"""The spending that a budget and its limits allow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hivjax.core.services import headroom
from hivjax.data.parsing.units import Multiple
from hivjax.errors import InputError
from hivjax.funding.baseline import Baseline
from hivjax.funding.budget import SpendingCaps
from hivjax.funding.changes import scheduled
from hivjax.funding.checks import lock_against_limit
from hivjax.funding.fields import MAX_MULTIPLE
from hivjax.funding.payers import eligibility
from hivjax.funding.programmes import EVERY_PROGRAMME
from hivjax.text import listing, upper

# So many times the money that would fill the room at today's price buys 99.5% of it.
SATURATING = 3.0
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FeasibleSet:
    """Bounds on each control, and a budget. Arrays are by year and programme.

    Attributes:
        room: About how much more money it takes before returns diminish.
        as_needed: Where treatment serves all who seek it, so that its cost follows from the other
            programmes. There `low` and `high` are both what it was last found to need.
        is_gradual: Where `max_change` holds spending near the year before's.
    """

    baseline: Baseline
    budget: SpendingCaps
    low: np.ndarray
    high: np.ndarray
    room: np.ndarray
    as_needed: np.ndarray
    is_gradual: np.ndarray

    @classmethod
    def within_budget(
        cls, baseline: Baseline, budget: SpendingCaps, usual: np.ndarray
    ) -> "FeasibleSet":
        """A plan does not choose the money of a programme with no effect, which has its `usual`."""
        low, high, room = _bounds(baseline)
        least = np.maximum(low, _slowest_fall(baseline, low))
        _refuse_least_above_budget(baseline, least, budget)
        unlimited = _unlimited_treatments(baseline, low, high)
        kept, as_needed = _with_protection(baseline, budget, least, high, unlimited)
        is_passive = ~baseline.has_effect & ~baseline.protected
        wanted = np.where(is_passive, usual.clip(kept, high), kept)
        kept = kept + _affordable(baseline, budget, kept, wanted) * (wanted - kept)
        low = np.where(baseline.protected | is_passive, kept, low)
        return cls._of(baseline, budget, low, high, room, as_needed)

    @classmethod
    def without_budget(cls, baseline: Baseline, may_cut: bool) -> "FeasibleSet":
        """Any money at all. Even if it may cut, what is protected or has no effect is kept."""
        low, high, room = _bounds(baseline)
        as_needed = _unlimited_treatments(baseline, low, high)
        is_kept = baseline.protected | baseline.treats | ~baseline.has_effect | (not may_cut)
        low = np.maximum(low, is_kept * baseline.today.clip(max=high))
        budget = SpendingCaps.of_one_pot(np.full(len(low), np.inf), baseline.today)
        return cls._of(baseline, budget, low, high, room, as_needed)

    @classmethod
    def with_protection_alone(cls, baseline: Baseline, budget: SpendingCaps) -> "FeasibleSet":
        """What is protected is kept, and all other limits are left aside."""
        today = baseline.today
        unbounded = np.full(today.shape, np.inf)
        treatments = np.broadcast_to(baseline.treats, today.shape)
        floors, as_needed = _with_protection(baseline, budget, 0 * today, unbounded, treatments)
        high = np.where(as_needed, floors, unbounded)
        return cls(baseline, budget, floors, high, today, as_needed, np.zeros(today.shape, bool))

    @classmethod
    def _of(
        cls,
        baseline: Baseline,
        budget: SpendingCaps,
        low: np.ndarray,
        high: np.ndarray,
        room: np.ndarray,
        as_needed: np.ndarray,
    ) -> "FeasibleSet":
        is_chosen = ~as_needed & baseline.has_effect
        high = np.where(is_chosen, high, low)
        # A new programme's first year is free, or it could never begin.
        has_begun = np.vstack([baseline.today[0] > 0, high[:-1] > 0])
        is_gradual = has_begun & is_chosen & bool(baseline.settings.max_change)
        found = cls(baseline, budget, low, high, room, as_needed, is_gradual)
        return found._within_reach() if is_gradual.any() else found

    @property
    def max_change(self) -> float:
        return self.baseline.settings.max_change or 0.0

    def with_need(self, needed: np.ndarray) -> "FeasibleSet":
        """With treatment that is paid as needed at this cost."""
        low = np.where(self.as_needed, needed, self.low)
        return replace(self, low=low, high=np.where(self.as_needed, needed, self.high))

    def holding(self, programmes: np.ndarray, spending: np.ndarray) -> "FeasibleSet":
        """With some spending fixed where `programmes` is true, which may also be by year."""
        low = np.where(programmes, spending, self.low)
        return replace(self, low=low, high=np.where(programmes, spending, self.high))

    def trimmed(self, spending: np.ndarray) -> np.ndarray:
        """Within the bounds, and with any excess over a cap taken from what lies above them."""
        rows = []
        before = self.baseline.today[0]
        for year in range(len(spending)):
            least, most = self._reach(year, before)
            least = least.clip(self.low[year], self.high[year])
            row = spending[year].clip(least, most.clip(self.low[year], self.high[year]))
            # The cap comes first, in case the fastest fall misses it by a search's tolerance.
            for floor in (least, self.low[year]):
                row = floor + (row - floor) * self.budget.pools.reached(year, floor, row)
            rows.append(before := row)
        least, most = (self.baseline.discounts @ np.sum(x, axis=1) for x in (self.low, rows))
        return self.low + (rows - self.low) * _share_that_fits(least, most, self.budget.total)

    def overruled_protection(self) -> Iterator[str]:
        """A sentence for each protected programme that is cut for another cause than the budget."""
        settings = self.baseline.settings
        yield from self._overruled_by_earmarks()
        is_held = _limits(self.baseline, "most", np.inf) < self.baseline.today * (1 - _ROUNDING)
        for at, (name, programme) in enumerate(settings.programmes.items()):
            if programme.protected and programme.most is not None and is_held[:, at].any():
                yield (
                    f"{name} is protected, but its most of {settings.written(programme.most)} a "
                    "year is less than it costs today, so the plan cuts it."
                )

    def _overruled_by_earmarks(self) -> Iterator[str]:
        baseline = self.baseline
        members, caps = self.budget.pools
        wanted = baseline.protected * np.where(self.as_needed, self.low, baseline.today)
        is_short = wanted @ members.T > caps * (1 + _ROUNDING)
        is_short = is_short[:, 1:] & ~is_short[:, :1]
        is_cut = baseline.protected & (is_short @ members[1:] > 0)
        for name, years in zip(baseline.settings.programmes, is_cut.T, strict=True):
            if years.any():
                yield (
                    f"{name} is protected, and there is money enough in all, but the payers who "
                    f"may fund it have too little in {baseline.settings.start + years.argmax()}. "
                    "So earmarks cause its cut, and its harm. Widen may_fund."
                )

    def _reach(self, year: int, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By programme, the least and the most that `max_change` allows after `before`."""
        least = np.where(self.is_gradual[year], max(1 - self.max_change, 0) * before, 0)
        return least, np.where(self.is_gradual[year], (1 + self.max_change) * before, np.inf)

    def _within_reach(self) -> "FeasibleSet":
        """With bounds that are the lowest and the highest path that `max_change` allows.

        Each programme has a lowest path, so a plan exists if those paths keep to the other limits.
        """
        low = self.low.copy()
        high = self.high.copy()
        today = self.baseline.today[0]
        for year in range(len(low)):
            low[year] = np.maximum(
                low[year], self._reach(year, low[year - 1] if year else today)[0]
            )
            high[year] = np.minimum(
                high[year], self._reach(year, high[year - 1] if year else today)[1]
            )
        for year in range(len(low) - 1, 0, -1):
            is_gradual = self.is_gradual[year]
            low[year - 1] = np.maximum(
                low[year - 1], is_gradual * low[year] / (1 + self.max_change)
            )
            if self.max_change < 1:
                highest = np.where(is_gradual, high[year] / (1 - self.max_change), np.inf)
                high[year - 1] = np.minimum(high[year - 1], highest)

        slack = _ROUNDING * self.baseline.today.sum()
        members, caps = self.budget.pools
        least = low @ members.T - slack
        is_over = (least > caps).any() or self.baseline.discounts @ least[:, 0] > self.budget.total
        if is_over or (low > high + slack).any():
            raise InputError(
                f"No plan can change by at most {self.max_change:.0%} a year and also keep to the "
                "budget, to the least and most spending, and to what is protected or locked. "
                "Raise max_change, or lift one of those."
            )
        return replace(self, low=low, high=np.maximum(low, high))


def _share_that_fits(least: float, most: float, cap: float) -> float:
    """How far from `least` towards `most` a sum may go under a cap, from 0 to 1."""
    if most <= max(cap, least):
        return 1.0
    return max(cap - least, 0) / (most - least)


def _bounds(baseline: Baseline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By year and programme: the least money, the most, and the room before returns diminish.

    The room is unit cost × those eligible × (saturation − today's coverage).
    """
    settings = baseline.settings
    today = baseline.today
    full = baseline.unit_costs * baseline.eligible
    room = full * headroom(today / full, baseline.costing.saturation)
    room = room * baseline.has_effect
    low = baseline.is_open * _limits(baseline, "least", 0.0)
    most = _limits(baseline, "most", np.inf)
    useful = today + np.where(baseline.treats, 1, SATURATING) * room
    useful = np.where(baseline.has_effect, useful, MAX_MULTIPLE * today)
    high = baseline.is_open * np.minimum(np.maximum(useful, low), most)
    locked = scheduled(baseline, settings.locked)
    slack = _ROUNDING * today.sum()
    for at, name in enumerate(settings.programmes):
        if (low[:, at] > most[:, at] + slack).any():
            raise InputError(f"{name}'s least is above its most. Change one, or remove it.")
        for end, excess in (("least", low - locked.spending), ("most", locked.spending - most)):
            if (excess[locked.is_given[:, at], at] > slack).any():
                raise InputError(upper(lock_against_limit(settings, name, end)))
    low, high = (np.where(locked.is_given, locked.spending, end) for end in (low, high))
    return low, high, room


def _limits(baseline: Baseline, end: str, otherwise: float) -> np.ndarray:
    """By year and programme, the `least` or the `most` as money."""
    limits = np.full(baseline.today.shape, otherwise)
    for at, programme in enumerate(baseline.settings.programmes.values()):
        limit = getattr(programme, end)
        if isinstance(limit, Multiple):
            limits[:, at] = limit.times * baseline.today[:, at]
        elif limit is not None:
            limits[:, at] = limit
    return limits


def _slowest_fall(baseline: Baseline, low: np.ndarray) -> np.ndarray:
    """The least that each programme can have come down to."""
    kept = max(1 - (baseline.settings.max_change or 1), 0) * baseline.has_effect
    path = [baseline.today[0]]
    for floor in low:
        path.append(np.maximum(floor, kept * path[-1]))
    return np.array(path[1:])


def _refuse_least_above_budget(baseline: Baseline, least: np.ndarray, budget: SpendingCaps) -> None:
    settings = baseline.settings
    members, caps = budget.pools
    needed = least @ members.T
    overall = baseline.discounts @ needed[:, 0]
    short = np.argwhere(needed > caps * (1 + _ROUNDING) + _ROUNDING)
    if not short.size and overall <= budget.total * (1 + _ROUNDING):
        return
    year, pool = short[0] if short.size else (0, 0)
    names = [name for name, x in zip(settings.programmes, members[pool], strict=True) if x]
    causes = [
        f"{name}'s least of {settings.written(each.least)}"
        for name, each in settings.programmes.items()
        if each.least and name in names
    ]
    locks = (x.programme for x in settings.locked if x.programme in (EVERY_PROGRAMME, *names))
    causes += [f"the lock on {name}" for name in locks]
    causes += [f"a max_change of {settings.max_change:.0%} a year"] if settings.max_change else []
    if not short.size:
        money = f"In all, discounted, the budget is {settings.written(budget.total)}"
    elif pool == 0:
        money = f"In {settings.start + year} the budget is {settings.written(caps[year, 0])}"
    else:
        may_pay = eligibility(settings) @ (members[pool] * least[year]) > 0
        payers = [name for name, x in zip(settings.payer_names, may_pay, strict=True) if x]
        money = (
            f"In {settings.start + year} the payers who may fund these programmes "
            f"({listing(payers) or 'none'}) have {settings.written(caps[year, pool])}"
        )
    need = settings.written(needed[year, pool] if short.size else overall)
    raise InputError(
        f"{money}, but the limits need {need}, because of {' and '.join(causes)}. "
        f"{'Widen may_fund' if pool else 'Raise the budget'}, or ease those limits."
    )


def _unlimited_treatments(baseline: Baseline, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By year and programme: treatment whose money no lock or bound sets."""
    each = baseline.settings.programmes.values()
    unbounded = np.array([not one.least and one.most is None for one in each])
    return baseline.treats & unbounded & (low < high)


def _with_protection(
    baseline: Baseline,
    budget: SpendingCaps,
    least: np.ndarray,
    high: np.ndarray,
    unlimited: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The money that protected programmes keep, and where that is treatment's need.

    Treatment keeps what it needs when all else is at its least, and the others keep today's money.
    In a year that cannot pay for that, they share alike whatever the other limits leave.
    """
    wanted = np.maximum(least, baseline.protected * np.minimum(baseline.today, high))
    as_needed = unlimited & baseline.protected
    if as_needed.any():
        needed = baseline.needed(baseline.run(wanted, as_needed))
        wanted = np.where(as_needed, needed, wanted)
    least = np.minimum(least, wanted)
    shares = _affordable(baseline, budget, least, wanted)
    return least + shares * (wanted - least), as_needed & (shares > 1 - _ROUNDING)


def _affordable(
    baseline: Baseline, budget: SpendingCaps, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """By year and programme, how far from `low` towards `high` the budget goes, from 0 to 1."""
    shares = budget.pools.reached_by_year(low, high)
    least, most = (baseline.discounts @ x.sum(axis=1) for x in (low, low + shares * (high - low)))
    return shares * _share_that_fits(least, most, budget.total)
