"""Money: what programmes cost, and how much may be spent."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hivjax import limits
from hivjax.allocation.constraints import LinearConstraint
from hivjax.allocation.controls import COST, SPENT, DecisionSpace, Trajectory
from hivjax.core import Model, Programme
from hivjax.core.utils import as_floats
from hivjax.errors import InputError, unknown_name

ByGroup = float | Sequence[float] | Mapping[str, float]

# From this share of the ceiling on, the cost of a start follows its tangent and so stays finite.
_NEARLY_FULL = 0.98


@dataclass(frozen=True, kw_only=True)
class Cost:
    """A programme's unit costs: each one number, or one for each group in order or by name.

    Attributes:
        per_year: For a person-year in the programme.
        per_start: For a person who starts it, while coverage is low.
        ceiling: The coverage near which people become very hard to find. A start then costs
            `per_start / (1 - (coverage / ceiling)²)`, the marginal cost of a logistic curve.
        source: Where the figures come from. Without one they are reported as assumptions.
    """

    per_year: ByGroup = 0.0
    per_start: ByGroup = 0.0
    ceiling: ByGroup | None = None
    source: str | None = None

    def __post_init__(self) -> None:
        for value in _numbers("per_year", self.per_year):
            limits.number("The cost per person-year", value)
        for value in _numbers("per_start", self.per_start):
            limits.number("The cost per start", value)
        if self.ceiling is not None:
            for value in _numbers("ceiling", self.ceiling):
                limits.number("The coverage ceiling", value, 0.01, 1)
            if not any(_numbers("per_start", self.per_start)):
                raise InputError("A ceiling raises the cost per start, so give that cost too.")

    def __str__(self) -> str:
        parts = {"{} a person-year": self.per_year, "{} a start": self.per_start}
        parts["with starts dearer towards a coverage of {}"] = self.ceiling or 0.0
        words = [
            wording.format("/".join(f"{number:,g}" for number in _numbers("cost", value)))
            for wording, value in parts.items()
            if any(_numbers("cost", value))
        ]
        return f"{', '.join(words) or 'nothing'} ({self.source or 'an assumption'})"

    def table(self, groups: Sequence[str]) -> np.ndarray:
        """Rows of `per_year`, `per_start` and 1 / `ceiling`, with a column for each group."""
        rows = [_by_group(name, getattr(self, name), groups) for name in ("per_year", "per_start")]
        ceiling = np.inf if self.ceiling is None else _by_group("ceiling", self.ceiling, groups)
        return np.stack([*rows, np.ones_like(rows[0]) / ceiling])

    def times(self, factor: float | np.ndarray, groups: Sequence[str]) -> "Cost":
        """Both unit costs multiplied by one factor, or by one for each group."""
        per_year, per_start, _ = (self.table(groups) * factor).tolist()
        return replace(self, per_year=per_year, per_start=per_start, source=None)


UnitCost = float | Cost | Mapping[str, float | Cost]


def spending_rate(
    table: Array, person_years: ArrayLike, starts: ArrayLike, coverage: Array | None
) -> Array:
    """A programme's cost-coverage curve: money a year in each group, given its `Cost.table`.

    It is per_year × person-years + per_start × starts / (1 − f²), where f is the coverage over its
    ceiling. Near the ceiling the curve goes on as its tangent.
    """
    per_year, per_start, inverse_ceiling = table
    if coverage is not None:
        fullness = coverage * inverse_ceiling
        below = jnp.minimum(fullness, _NEARLY_FULL)
        slope = 2 * _NEARLY_FULL / (1 - _NEARLY_FULL**2) ** 2
        per_start *= 1 / (1 - below**2) + slope * (fullness - below)
    return per_year * person_years + per_start * starts


def programme_costs(model: Model, unit_cost: UnitCost) -> dict[Programme, Cost]:
    """The programmes to plan, in the model's order, each with its checked cost."""
    known = {programme.name: programme for programme in model.programmes}
    if not known:
        raise InputError(
            f"{type(model).__name__} has no programme that money could buy, so there is nothing "
            "to optimise. Choose a model with one, or declare `programmes` in your own. For "
            "cascade, plan money with a run's `planner()`."
        )
    given = unit_cost if isinstance(unit_cost, Mapping) else dict.fromkeys(known, unit_cost)
    if not given:
        raise InputError(f"unit_cost names no programme. Choose from: {', '.join(known)}.")
    for name in given:
        if name not in known:
            raise unknown_name("programme", name, known)
    return {p: _checked(p, given[name]) for name, p in known.items() if name in given}


def usual_variants(
    costs: Mapping[Programme, Cost], space: DecisionSpace
) -> dict[str, dict[str, Cost]]:
    """Other unit costs that a planner could as well have assumed, under a label for each change."""
    given = {programme.name: cost for programme, cost in costs.items()}
    groups = space.groups
    variants: dict[str, dict[str, Cost]] = {}
    for name, cost in given.items():
        per_year, per_start, _ = cost.table(groups)
        changes = {}
        for words, factor in (("half", 0.5), ("twice", 2.0)):
            if cost.source is None:
                changes[f"costs {words} as much"] = cost.times(factor, groups)
            if per_year.any() and per_start.any():
                dearer = replace(cost, per_start=(factor * per_start).tolist(), source=None)
                changes[f"starts cost {words} as much"] = dearer
        if cost.ceiling is not None:
            changes["starts get no dearer"] = replace(cost, ceiling=None, source=None)
        for people in ("men", "rural"):
            if 0 < (harder := _groups_of(people, space)).mean() < 1:
                changes[f"costs 50% more for {people}"] = cost.times(1 + 0.5 * harder, groups)
        variants |= {f"{name} {words}": given | {name: new} for words, new in changes.items()}
    return variants


def _groups_of(people: str, space: DecisionSpace) -> np.ndarray:
    try:
        weights, _ = space.strata.select(space.strata.parse(people))
        return weights @ space.strata.membership > 0
    except InputError:
        return np.zeros(1, bool)


def _checked(programme: Programme, cost: float | Cost) -> Cost:
    if not isinstance(cost, Cost):
        amount = limits.number("unit_cost", cost)
        cost = Cost(per_year=amount) if programme.person_years else Cost(per_start=amount)
    needs = (
        ("per_year", "person-years", programme.person_years),
        ("per_start", "starts", programme.starts),
        ("ceiling", "coverage", programme.coverage),
    )
    for field, what, output in needs:
        if not output and any(_numbers(field, getattr(cost, field) or 0.0)):
            raise InputError(
                f"The model does not count the {what} of '{programme.name}', so that programme's "
                f"cost cannot have a {field}. Give each programme its own cost."
            )
    return cost


def _numbers(name: str, value: ByGroup) -> list[float]:
    values = list(value.values()) if isinstance(value, Mapping) else value
    return np.ravel(as_floats(name, values)).tolist()


def _by_group(name: str, value: ByGroup, groups: Sequence[str]) -> np.ndarray:
    if isinstance(value, Mapping):
        for group in value:
            if group not in groups:
                raise unknown_name("group", group, groups)
        if missing := [group for group in groups if group not in value]:
            raise InputError(f"{name} has no value for {missing[0]}. Give one for every group.")
        value = [value[group] for group in groups]
    numbers = _numbers(name, value)
    size = max(1, len(groups))
    if len(numbers) not in (1, size):
        wanted = f" or {size}, one for each group" if groups else ""
        raise InputError(f"{name} takes one number{wanted}, but it got {len(numbers)}.")
    return np.broadcast_to(numbers, size).astype(float)


@dataclass(frozen=True)
class Budget:
    """A limit on expected cost: in total, in each year, or both.

    A cut of 30% from 2027 is `Budget(yearly={2027: 0.7}, relative=True)`.

    Attributes:
        total: For the discounted cost of the whole plan.
        yearly: For each year's undiscounted cost: one cap, a list with one for each year, or
            caps by the date from which they hold. Before the first date there is no cap, or for
            a relative budget the status quo's cost.
        relative: The figures are multiples of what the status quo costs.
    """

    total: float | None = None
    _: KW_ONLY
    yearly: float | Sequence[float] | Mapping[float, float] | None = None
    relative: bool = False

    def __post_init__(self) -> None:
        if self.total is None and self.yearly is None:
            raise InputError("A budget needs a total, yearly caps, or both.")
        if self.total is not None:
            limits.number("budget", self.total)
        if self.yearly is not None:
            caps = list(self.yearly.values()) if isinstance(self.yearly, Mapping) else self.yearly
            for cap in np.ravel(as_floats("A yearly budget", caps)).tolist() or [None]:
                limits.number("A yearly budget", cap)

    def in_money(self, space: DecisionSpace, status_quo: Trajectory) -> "Caps":
        """The caps, given the status quo's expected trajectory."""
        own = Caps.spent_by(status_quo)
        total = np.inf if self.total is None else self.total * (own.total if self.relative else 1)
        if self.yearly is None:
            return Caps(total, np.full_like(own.yearly, np.inf))
        return Caps(total, self._by_year(space) * (own.yearly if self.relative else 1))

    def _by_year(self, space: DecisionSpace) -> np.ndarray:
        count = len(space.years) - 1
        if isinstance(self.yearly, Mapping):
            caps = np.full(count, 1.0 if self.relative else np.inf)
            for date in sorted(self.yearly, key=lambda d: limits.number("A date", d, -np.inf)):
                if (first := space.year("A yearly budget's date", date)) == count:
                    raise InputError(f"A cap from {date:g} begins as the plan ends. Start earlier.")
                caps[first:] = self.yearly[date]
            return caps
        caps = np.ravel(as_floats("A yearly budget", self.yearly))
        if len(caps) not in (1, count):
            raise InputError(
                f"A yearly budget takes one number or {count}, one for each year, "
                f"but it got {len(caps)}."
            )
        return np.broadcast_to(caps, count)


class Caps(NamedTuple):
    """A budget in money. Infinity stands for no cap."""

    total: float
    yearly: np.ndarray

    @classmethod
    def unlimited(cls, space: DecisionSpace) -> "Caps":
        return cls(np.inf, np.full(len(space.years) - 1, np.inf))

    @classmethod
    def spent_by(cls, expected: Trajectory) -> "Caps":
        """The tightest caps that an expected trajectory meets."""
        return cls(float(expected[COST][-1]), np.diff(expected[SPENT]))

    @property
    def amount(self) -> float | None:
        """The budget as one figure: its total, or else the sum of its yearly caps."""
        amount = self.counting(self)
        return amount if np.isfinite(amount) else None

    def counting(self, spent: "Caps") -> float:
        """`spent` as one figure, counted in the same way as `amount`."""
        capped = np.isfinite(self.yearly)
        by_year = capped.any() and not np.isfinite(self.total)
        return float(spent.yearly[capped].sum() if by_year else spent.total)

    def resized(self, amount: float) -> "Caps":
        """Caps in the same proportions that come to `amount`. With none, it is the total."""
        if self.amount is None:
            return Caps(amount, self.yearly)
        caps = np.append(self.total, self.yearly)
        capped = np.isfinite(caps)
        if not self.amount:  # Nothing to keep in proportion, so make the years alike.
            even = np.where(capped, np.append(len(self.yearly), np.ones_like(self.yearly)), np.inf)
            return Caps(even[0], even[1:]).resized(amount)
        caps[capped] = caps[capped] / self.amount * amount
        return Caps(float(caps[0]), caps[1:])

    def needed_for(self, spent: "Caps") -> float:
        """The `amount` to which these caps must be resized to allow `spent`."""
        unit = self.resized(1.0)
        caps = np.append(unit.total, unit.yearly)
        used = np.append(spent.total, spent.yearly)
        with np.errstate(divide="ignore"):
            return float(np.max(used[used > 0] / caps[used > 0], initial=0.0))

    def shortfall(self, space: DecisionSpace, least: "Caps", usual: "Caps") -> str:
        """Where the cheapest plan most exceeds these caps, given its costs and the status quo's."""
        caps, costs, usuals = (np.append(*one) for one in (self, least, usual))
        worst = int(np.argmax(costs / np.maximum(caps, 1e-12 * costs.max())))
        when = f" in the year from {space.years[worst - 1]:g}" if worst else ""
        share = (
            f", or {_rounded_up(costs[worst] / usuals[worst])} times the status quo's cost"
            if usuals[worst]
            else ""
        )
        return (
            f"It allows {caps[worst]:,.10g}{when}, but the least that can be met is "
            f"{_rounded_up(costs[worst])}{share}. Raise it to that."
        )

    def rows(self, typical: float) -> list[LinearConstraint]:
        """`typical` is a sum of money against which to measure overspending a cap of zero."""
        end = len(self.yearly)
        rows = [LinearConstraint(((1, COST, end),), self.total, self.total or typical)]
        for year, cap in enumerate(self.yearly.tolist()):
            spent = (1, SPENT, year + 1), (-1, SPENT, year)
            rows.append(LinearConstraint(spent, cap, cap or typical / end))
        return [row for row in rows if np.isfinite(row.bound)]


def _rounded_up(value: float) -> str:
    """Whole, or to five digits, and never less, so that it is accepted when typed back."""
    digits = max(0, 4 - math.floor(math.log10(value)))
    return f"{math.ceil(value * 10**digits - 1e-7) / 10**digits:,.{digits}f}"
