"""A plan's goals and limits, as a nonlinear program on the unit box."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core.utils import Numbers
from hivjax.funding.feasible import FeasibleSet
from hivjax.funding.goals import Goal, Goals
from hivjax.funding.outcomes import COSTS, OutcomeFunction, Outcomes
from hivjax.funding.payers import Pools
from hivjax.optim.slsqp import LinearRows

# Treatment's money goes from scarce to spare within about this share of it.
TREATMENT_ROOM = 0.05
# The most of a year's money that a plan is expected to free by preventing infections.
MAX_SAVING = 0.2
# The weights of `Steadiness`, on changes from year to year and on departures from the usual.
ROUGHNESS = 4.0
DEPARTURE = 0.02


class Steadiness(NamedTuple):
    """A charge on the objective that keeps a plan from swinging for the sake of small gains.

    With u the spending less the `usual`, by (year, programme), and E a programme's extent, it is
    worth × Σ (`ROUGHNESS` (uₜ − uₜ₋₁)² + `DEPARTURE` uₜ²) / E, over the controls that are free.

    Attributes:
        worth: What a dollar does at the margin, in the objective's units. 0 lifts the charge.
    """

    usual: np.ndarray
    worth: float = 0.0


class _Limits(NamedTuple):
    """A `FeasibleSet` as arrays, which are by year and programme but for those of the pools.

    Attributes:
        money: The unit in which an excess over the budget is measured.
        correction: What the held-out draws' treatment needs beyond the training draws'.
        before: By programme, the spending before the plan.
        change_scale: 1 over the unit of an excess over `max_change`, or 0 where it does not hold.
        stiffness: The worth of a dollar over a programme's extent, or 0 where it is not free.
    """

    low: Numbers
    width: Numbers
    pools: Pools
    total: float
    discounts: Numbers
    money: float
    correction: Numbers
    before: Numbers
    max_change: float
    change_scale: Numbers | None
    usual: Numbers
    stiffness: Numbers


@dataclass(frozen=True)
class PlanProgram:
    """Maps x to rows: the objective, and then constraints that must be at most 0.

    Spending is low + x × width, with x flat over years and programmes. The constraints are the
    goals' own, each pool's cap in each year, the total budget, and any limit on each control's rise
    and fall.

    Attributes:
        outcomes: Of the training draws.
        correction: What the held-out draws' treatment needs beyond the training draws'.
    """

    outcomes: OutcomeFunction
    feasible: FeasibleSet
    goals: Goals
    steadiness: Steadiness
    correction: np.ndarray | float = 0.0

    def __call__(self, x: Numbers) -> Array:
        return self.rows(_spending(self._limits, x))

    def rows(self, spending: Numbers) -> Array:
        """The program's rows for spending by (year, programme)."""
        objective, constraints, outputs = self.goals
        outcomes = self.outcomes(spending, self.feasible.as_needed, (*outputs, COSTS))
        return _rows((objective, *constraints), self._limits, spending, outcomes)

    @property
    def budget_rows(self) -> slice:
        first = 1 + len(self.goals.constraints)
        return slice(first, first + self.feasible.budget.pools.caps.size + 1)

    def charging(self, worth: float) -> Self:
        """With this worth of a dollar in the charge for `Steadiness`."""
        return replace(self, steadiness=self.steadiness._replace(worth=worth))

    def shadow_prices(self, multipliers: np.ndarray) -> np.ndarray:
        """By year and programme, what a dollar is worth, from the rows' multipliers."""
        baseline = self.feasible.baseline
        members, caps = self.feasible.budget.pools
        of_budget = multipliers[self.budget_rows]
        of_pools = of_budget[:-1].reshape(caps.shape) @ members
        return (of_pools + of_budget[-1] * baseline.discounts[:, None]) / baseline.money

    @cached_property
    def width(self) -> np.ndarray:
        """By year and programme, how far above its least a control can go."""
        feasible = self.feasible
        (members, caps), total, _ = feasible.budget
        least = feasible.low @ members.T
        discounts = feasible.baseline.discounts
        spare = np.where(members, (caps - least)[..., None], np.inf).min(axis=1)
        spare = np.minimum(spare, (total - discounts @ least[:, 0]) / discounts[:, None])
        # Prevention may spare treatment, and so leave more than there seems to be.
        money = feasible.baseline.money
        spare = np.where(spare > 1e-9 * money, spare + MAX_SAVING * money, 0)
        return np.minimum(feasible.high - feasible.low, spare)

    @cached_property
    def extent(self) -> np.ndarray:
        """By year and programme, about how much money it takes to change a control's slope."""
        baseline = self.feasible.baseline
        share = np.where(baseline.treats, TREATMENT_ROOM, 1)
        return share * np.maximum(self.feasible.room, baseline.today)

    @cached_property
    def scaling(self) -> np.ndarray:
        """By variable, the step in x over which the objective's curvature is expected to be 1."""
        step = np.sqrt(self.extent * self.feasible.baseline.money)
        return np.divide(step, self.width, out=0 * step, where=self.width > 0).ravel()

    def spending(self, x: Numbers) -> np.ndarray:
        return np.asarray(_spending(self._limits, x))

    def point(self, spending: np.ndarray) -> np.ndarray:
        """The x that is nearest to some spending."""
        above = spending - self.feasible.low
        x = np.divide(above, self.width, out=0 * above, where=self.width > 0)
        return x.clip(0, 1).ravel()

    def corrected(self, x: Numbers) -> Self:
        """With treatment's need as the held-out draws have it at x, since they set the budget."""
        as_needed = self.feasible.as_needed
        if not as_needed.any():
            return self
        spending = self.spending(x)
        held_out, training = (
            np.asarray(outcomes(spending, as_needed, [COSTS])[COSTS]).mean(axis=0)
            for outcomes in (self.feasible.baseline.outcomes, self.outcomes)
        )
        correction = held_out - training
        # Where some draws cannot be solved, the last one holds until `settled` shortens the steps.
        return replace(self, correction=correction) if np.isfinite(correction).all() else self

    def linearised(self, x: np.ndarray) -> LinearRows:
        """The rows of money at x. They are linear but for treatment's need, which nearly is."""
        values, pull_back = jax.vjp(self, x)
        rows = np.arange(len(values))
        of_budget = [pull_back(1.0 * (rows == row))[0] for row in rows[self.budget_rows]]
        of_changes = jax.jacfwd(lambda x: _changes(self._limits, _spending(self._limits, x)))(x)
        return LinearRows(rows[self.budget_rows.start :], np.vstack([*of_budget, of_changes]))

    @cached_property
    def _limits(self) -> _Limits:
        feasible = self.feasible
        baseline = feasible.baseline
        unit = np.sqrt(self.extent * baseline.money).clip(1e-9)
        return _Limits(
            low=feasible.low,
            width=self.width,
            pools=feasible.budget.pools,
            total=float(feasible.budget.total),
            discounts=baseline.discounts,
            money=baseline.money,
            correction=self.correction + 0 * feasible.low,
            before=baseline.today[0],
            max_change=feasible.max_change,
            change_scale=feasible.is_gradual / unit if feasible.is_gradual.any() else None,
            usual=self.steadiness.usual,
            stiffness=(self.width > 0) * self.steadiness.worth / self.extent.clip(1e-9),
        )


@jax.jit
def _spending(limits: _Limits, x: Numbers) -> Array:
    return jnp.reshape(x, limits.low.shape) * limits.width + limits.low


@jax.jit
def _rows(goals: tuple[Goal, ...], limits: _Limits, spending: Array, outcomes: Outcomes) -> Array:
    """Each goal's value, then (money − cap) / a year's money for each cap, then `_changes`."""
    outcomes = dict(outcomes)
    members, caps = limits.pools
    money = (outcomes.pop(COSTS).mean(axis=0) + limits.correction) @ members.T
    excess = jnp.append(money - caps, limits.discounts @ money[:, 0] - limits.total)
    over_budget = jnp.where(jnp.isinf(excess), -1.0, excess / limits.money)
    values = jnp.stack([goal(outcomes) for goal in goals])
    values = values.at[0].add(_unsteadiness(limits, spending))
    return jnp.concatenate([values, over_budget, _changes(limits, spending)])


def _unsteadiness(limits: _Limits, spending: Array) -> Array:
    """The charge that `Steadiness` describes."""
    departure = spending - limits.usual
    between_years = jnp.minimum(limits.stiffness[1:], limits.stiffness[:-1])
    roughness = jnp.sum(between_years * jnp.diff(departure, axis=0) ** 2)
    return ROUGHNESS * roughness + DEPARTURE * jnp.sum(limits.stiffness * departure**2)


def _changes(limits: _Limits, spending: Array) -> Array:
    """±(sₜ − sₜ₋₁) − max_change × sₜ₋₁, scaled, and flat over (sign, year, programme)."""
    if limits.change_scale is None:
        return jnp.zeros(0)
    before = jnp.vstack([limits.before, spending[:-1]])
    rise = spending - before
    excess = jnp.stack([rise, -rise]) - limits.max_change * before
    return jnp.ravel(excess * limits.change_scale)
