"""The spending that a budget and its limits allow.

Protected treatment is paid as a plan needs it, so its cost follows from the other programmes. That
cost is taken as linear near some spending, which leaves every limit linear in money.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from hivjax.data.parsing.units import Multiple
from hivjax.errors import InputError
from hivjax.funding.changes import scheduled
from hivjax.funding.checks import lock_against_limit
from hivjax.funding.dynamics import headroom
from hivjax.funding.response import Response
from hivjax.text import upper

# So many times the money that would fill the room at today's price buys 99.5% of it.
SATURATING = 3.0
# Treatment's need is settled once it moves by less than this share of a year's money.
SETTLED = 1e-6
MAX_SETTLING_RUNS = 12
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Region:
    """Arrays by year and programme.

    Attributes:
        caps: By year; infinite where there is none.
        total: The cap on spending that is discounted by `weights`.
        pro_rata: The same money with every programme scaled alike.
        room: About how much more money it takes before returns diminish.
        as_needed: Where treatment serves all who seek it. There `low` and `high` are both what it
            costs under the spending `anchor`.
        induced: Of (year, year, programme): the derivative of that cost in one year by spending.
    """

    response: Response
    caps: np.ndarray
    total: float
    low: np.ndarray
    high: np.ndarray
    pro_rata: np.ndarray
    room: np.ndarray
    as_needed: np.ndarray
    anchor: np.ndarray
    induced: np.ndarray

    @classmethod
    def within_budget(cls, response: Response) -> "Region":
        caps, total, _ = _budget(response)
        low, high, room = _bounds(response)
        least = np.maximum(low, _slowest_fall(response, low))
        _refuse_least_above_budget(response, least, caps, total)
        unlimited = _unlimited_treatments(response, low, high)
        floors, as_needed = _with_protection(response, least, high, unlimited)
        return cls._of(response, np.maximum(low, floors), high, room, as_needed)._checked()

    @classmethod
    def above_today(cls, response: Response) -> "Region":
        """Any money at all, with no programme cut."""
        low, high, room = _bounds(response)
        as_needed = _unlimited_treatments(response, low, high)
        low = np.maximum(low, response.today.clip(max=high))
        region = cls._of(response, low, high, room, as_needed)
        caps = np.full(len(low), np.inf)
        return replace(region, caps=caps, total=np.inf, pro_rata=response.today)._checked()

    @classmethod
    def _of(
        cls,
        response: Response,
        low: np.ndarray,
        high: np.ndarray,
        room: np.ndarray,
        as_needed: np.ndarray,
    ) -> "Region":
        caps, total, pro_rata = _budget(response)
        high = np.where(as_needed, low, high)
        induced = np.zeros((len(low), *low.shape))
        return cls(response, caps, total, low, high, pro_rata, room, as_needed, low, induced)

    @staticmethod
    def pro_rata_of(response: Response) -> np.ndarray:
        return _budget(response)[2]

    @classmethod
    def protected_pro_rata_of(
        cls, response: Response, caps: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spending that keeps what is protected and scales the rest alike, and its `as_needed`.

        Other limits are left aside. `caps` stand in place of the budget.
        """
        today = response.today
        unbounded = np.full(today.shape, np.inf)
        treatments = np.broadcast_to(response.treats, today.shape)
        floors, as_needed = _with_protection(response, 0 * today, unbounded, treatments, caps)
        region = cls._of(response, floors, unbounded, today, as_needed)
        if caps is not None:
            region = replace(region, caps=caps, total=np.inf, pro_rata=today)
        rest = np.where(_protected(response), 0, region.pro_rata)
        # More than the budget holds, in the right proportions, so that trimming it spends all.
        money = np.where(np.isfinite(region.caps), region.caps, 0) + region.pro_rata.sum(axis=1)
        times = np.max(money / np.where(rest.any(axis=1), rest.sum(axis=1), np.inf))
        return region.settled(floors + times * rest)

    def yearly(self, spending: np.ndarray) -> np.ndarray:
        """Each year's money, with the change in treatment's need that this spending brings."""
        return spending.sum(axis=1) + np.tensordot(self.induced, spending - self.anchor, 2)

    def anchored(self, spending: np.ndarray) -> "Region":
        """With treatment's need as it is under this spending."""
        if not self.as_needed.any():
            return self
        needed = self.response.needed(self.response.run(spending, self.as_needed))
        anchor, low, high = (
            np.where(self.as_needed, needed, each) for each in (spending, self.low, self.high)
        )
        return replace(self, anchor=anchor, low=low, high=high)

    def linearised(self, spending: np.ndarray, tuning: Response) -> "Region":
        """`anchored`, with the derivatives of that need over the draws of `tuning`."""
        induced = np.zeros_like(self.induced)
        weights = tuning.portfolio.weights[: tuning.count]
        for year in np.flatnonzero(self.as_needed.any(axis=1)):
            prices = (self.as_needed[year] * tuning.unit_costs) @ weights
            cost = tuning.history.tally("treated_years", np.eye(len(induced))[year], prices)
            induced[year] = tuning.mean_of(cost, self.as_needed).gradient(spending)
        return replace(self, induced=induced).anchored(spending)

    def topped_up(self, spending: np.ndarray, within: float) -> np.ndarray:
        """A little over each cap that it nearly meets, so that `settled` leaves nothing unspent."""
        if self.response.settings.max_change:
            return spending
        free = np.where(spending < self.high, spending - self.low, 0)
        is_near = self.caps - self.yearly(spending) < within * self._money
        extra = is_near * 2 * within * self._money / free.sum(axis=1).clip(within * self._money)
        return spending + extra[:, None] * free

    def settled(self, spending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spending with treatment at its need and the rest trimmed to fit, and its `as_needed`.

        Where even the least of the rest leaves too little, treatment is held to what is left.
        """
        region = self
        for _ in range(MAX_SETTLING_RUNS):
            before = region.trimmed(spending)
            region = region.anchored(before)
            if np.abs(region.trimmed(spending) - before).max() < SETTLED * self._money:
                break
        paid = replace(region, induced=0 * region.induced).trimmed(region.trimmed(spending))
        treatment = np.where(self.as_needed, paid, 0)
        lacking = (paid.sum(axis=1) - self.caps).clip(0)
        weights = self.response.weights
        overall = max(weights @ paid.sum(axis=1) - self.total, 0)
        unpaid = np.maximum(
            lacking / treatment.sum(axis=1).clip(1e-300),
            overall / max(weights @ treatment.sum(axis=1), 1e-300),
        )[:, None]
        return paid - unpaid.clip(max=1) * treatment, self.as_needed & (unpaid < SETTLED)

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b of A·spending ≤ b, where spending is flat. The yearly caps come first."""
        years, count = self.low.shape
        response = self.response
        each = np.eye(self.low.size).reshape(years, count, -1)
        money = each.sum(axis=1) + self.induced.reshape(years, -1)
        fixed = self.yearly(np.zeros(self.low.shape))
        capped = np.isfinite(self.caps)
        rows = [money[capped]]
        bounds = [(self.caps - fixed)[capped]]
        if np.isfinite(self.total):
            rows.append((response.weights @ money)[None])
            bounds.append(np.array([self.total - response.weights @ fixed]))
        if rate := response.settings.max_change:
            before = np.concatenate([0 * each[:1], each[:-1]])
            known = np.vstack([response.today[0], np.zeros((years - 1, count))])
            # A new programme's first year is free, or it could never begin.
            limited = np.vstack([response.today[0] > 0, self.high[:-1] > 0]) & ~self.as_needed
            for sign in (1, -1):
                rows.append((sign * each - (sign + rate) * before)[limited])
                bounds.append((sign + rate) * known[limited])
        return np.concatenate(rows), np.concatenate(bounds)

    def holds(self, spending: np.ndarray) -> bool:
        rows, bounds = self.rows
        slack = _ROUNDING * self.response.today.sum()
        inside = (spending >= self.low - slack) & (spending <= self.high + slack)
        return bool(inside.all() and (rows @ spending.ravel() <= bounds + slack).all())

    def trimmed(self, spending: np.ndarray) -> np.ndarray:
        """Within the bounds, and with any excess over a cap taken from what lies above them."""
        free = spending.clip(self.low, self.high) - self.low
        for year, cap in enumerate(self.caps):
            without = free.copy()
            without[year] = 0
            least, most = (self.yearly(self.low + each)[year] for each in (without, free))
            free[year] *= _share_that_fits(least, most, cap)
        least, most = (self.response.weights @ self.yearly(self.low + x) for x in (0, free))
        return self.low + free * _share_that_fits(least, most, self.total)

    def overruled_protection(self) -> Iterator[str]:
        """A sentence for each protected programme that its own `most` holds below today's money."""
        settings = self.response.settings
        is_held = _limits(self.response, "most", np.inf) < self.response.today * (1 - _ROUNDING)
        for at, (name, programme) in enumerate(settings.programmes.items()):
            if programme.protected and programme.most is not None and is_held[:, at].any():
                yield (
                    f"{name} is protected, but its most of {settings.written(programme.most)} a "
                    "year is less than it costs today, so the plan cuts it."
                )

    @property
    def _money(self) -> float:
        return float(self.response.today[0].sum())

    def _checked(self) -> "Region":
        if not self.response.settings.max_change:
            return self
        rows, bounds = self.rows
        unit = self._money
        ends = np.column_stack([self.low.ravel(), self.high.ravel()]) / unit
        if linprog(np.zeros(len(ends)), rows, bounds / unit + _ROUNDING, bounds=ends).status == 2:
            raise InputError(
                f"No plan can change by at most {self.response.settings.max_change:.0%} a year "
                "and also keep to the budget, to the least and most spending, and to what is "
                "protected or locked. Raise max_change, or lift one of those."
            )
        return self


def _share_that_fits(least: float, most: float, cap: float) -> float:
    """How far from `least` towards `most` a sum may go under a cap, from 0 to 1."""
    if most <= max(cap, least):
        return 1.0
    return max(cap - least, 0) / (most - least)


def _budget(response: Response) -> tuple[np.ndarray, float, np.ndarray]:
    settings = response.settings
    today = response.today
    weights = response.weights
    donors = [settings.donors | each.donors for each in settings.programmes.values()]
    exposed = today * [each.get(settings.donor, 0) if settings.donor else 1 for each in donors]
    given = np.full(len(today), 1.0 if settings.relative and settings.caps_by_year else np.nan)
    for year, cap in sorted(settings.caps_by_year.items()):
        given[int(year) - settings.start :] = cap
    # In money, a year before the first cap keeps today's spending too.
    factors = np.nan_to_num(given if settings.relative else given / today.sum(axis=1), nan=1.0)
    pro_rata = today + (factors[:, None] - 1) * exposed
    caps = pro_rata.sum(axis=1) if settings.caps_by_year else np.full(len(today), np.inf)
    if settings.total_budget is None:
        return caps, np.inf, pro_rata
    whole, part = (weights @ money.sum(axis=1) for money in (today, exposed))
    total = settings.total_budget
    total = whole + (total - 1) * part if settings.relative else total
    if not settings.caps_by_year:
        return caps, total, today + (total - whole) / max(part, 1e-300) * exposed
    return caps, total, pro_rata * min(1, total / max(weights @ pro_rata.sum(axis=1), 1e-300))


def _bounds(response: Response) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    settings = response.settings
    today = response.today
    each = settings.programmes.values()
    full = response.unit_costs * response.eligible
    room = full * headroom(today / full, response.portfolio.saturation[: response.count])
    is_open = np.array(settings.calendar)[:, None] >= [one.first_year or 0 for one in each]
    low = is_open * _limits(response, "least", 0.0)
    most = _limits(response, "most", np.inf)
    useful = today + np.where(response.treats, 1, SATURATING) * room
    high = is_open * np.minimum(np.maximum(useful, low), most)
    locked = scheduled(response, settings.locked)
    slack = _ROUNDING * today.sum()
    for at, name in enumerate(settings.programmes):
        if (low[:, at] > most[:, at] + slack).any():
            raise InputError(f"{name}'s least is above its most. Change one, or remove it.")
        for end, excess in (("least", low - locked.spending), ("most", locked.spending - most)):
            if (excess[locked.is_given[:, at], at] > slack).any():
                raise InputError(upper(lock_against_limit(settings, name, end)))
    low, high = (np.where(locked.is_given, locked.spending, end) for end in (low, high))
    return low, high, room


def _limits(response: Response, end: str, otherwise: float) -> np.ndarray:
    """By year and programme, the `least` or the `most` as money."""
    limits = np.full(response.today.shape, otherwise)
    for at, programme in enumerate(response.settings.programmes.values()):
        limit = getattr(programme, end)
        if isinstance(limit, Multiple):
            limits[:, at] = limit.times * response.today[:, at]
        elif limit is not None:
            limits[:, at] = limit
    return limits


def _slowest_fall(response: Response, low: np.ndarray) -> np.ndarray:
    """The least that each programme can have come down to."""
    kept = max(1 - (response.settings.max_change or 1), 0)
    path = [response.today[0]]
    for floor in low:
        path.append(np.maximum(floor, kept * path[-1]))
    return np.array(path[1:])


def _refuse_least_above_budget(
    response: Response, least: np.ndarray, caps: np.ndarray, total: float
) -> None:
    settings = response.settings
    needed = least.sum(axis=1)
    short = np.flatnonzero(needed > caps * (1 + _ROUNDING))
    if not short.size and response.weights @ needed <= total * (1 + _ROUNDING):
        return
    year = short[0] if short.size else 0
    causes = [
        f"{name}'s least of {settings.written(each.least)}"
        for name, each in settings.programmes.items()
        if each.least
    ]
    causes += [f"the lock on {change.programme}" for change in settings.locked]
    causes += [f"a max_change of {settings.max_change:.0%} a year"] if settings.max_change else []
    when, money, need = (
        (f"In {settings.start + year}", caps[year], needed[year])
        if short.size
        else ("In all, discounted,", total, response.weights @ needed)
    )
    raise InputError(
        f"{when} the budget is {settings.written(money)}, but the limits need "
        f"{settings.written(need)}, because of {' and '.join(causes)}. Raise the budget, or "
        "ease those limits."
    )


def _protected(response: Response) -> np.ndarray:
    return np.array([each.protected for each in response.settings.programmes.values()])


def _unlimited_treatments(response: Response, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """By year and programme: treatment whose money no lock or bound sets."""
    each = response.settings.programmes.values()
    unbounded = np.array([not one.least and one.most is None for one in each])
    return response.treats & unbounded & (low < high)


def _with_protection(
    response: Response,
    least: np.ndarray,
    high: np.ndarray,
    unlimited: np.ndarray,
    caps: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The money that protected programmes keep, and where that is treatment's need.

    Treatment keeps what it needs when all else is at its least, and the others keep today's money.
    In a year that cannot pay for that, they share alike whatever the other limits leave.
    """
    total = np.inf
    if caps is None:
        caps, total, _ = _budget(response)
    wanted = np.where(_protected(response), np.minimum(response.today, high), 0)
    as_needed = unlimited & _protected(response)
    if as_needed.any():
        needed = response.needed(response.run(np.maximum(least, wanted), as_needed))
        wanted = np.where(as_needed, needed, wanted)

    def floors(share: np.ndarray) -> np.ndarray:
        return np.maximum(least, share[:, None] * wanted)

    def largest(limit: np.ndarray, weights: np.ndarray, most: np.ndarray) -> np.ndarray:
        """By bisection, the largest shares up to `most` at which the floors keep to the limit."""
        below = np.zeros(len(limit))
        above = np.ones(len(limit))
        for _ in range(60):
            middle = (below + above) / 2
            fits = weights @ floors(middle * most).sum(axis=1) <= limit
            below = np.where(fits, middle, below)
            above = np.where(fits, above, middle)
        return below * most

    shares = largest(caps, np.eye(len(caps)), np.ones(len(caps)))
    shares = largest(np.array([total]), response.weights[None], shares)[:, None]
    return shares * wanted, as_needed & (shares > 1 - _ROUNDING)
