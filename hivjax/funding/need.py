"""Treatment that is paid as it is needed, whose cost follows from the other programmes."""

from typing import NamedTuple

import numpy as np

from hivjax.funding.baseline import Baseline
from hivjax.funding.budget import SpendingCaps
from hivjax.funding.feasible import FeasibleSet

# Treatment's need is settled once it moves by less than this share of a year's money.
SETTLED = 1e-6
MAX_SETTLING_RUNS = 12
# A plan that leaves less than this share of a year's money unspent means to spend it all.
_NEARLY_SPENT = 1e-3
# Under earmarks, programmes with this many times less than the rest may have to take all the money.
_AMPLE = 1e3


class Spending(NamedTuple):
    """By year and programme: the money, and where that is treatment's need and not a cap on it."""

    money: np.ndarray
    as_needed: np.ndarray


def with_need_under(feasible: FeasibleSet, spending: np.ndarray) -> FeasibleSet:
    """The same limits, with treatment's need as it is under this spending."""
    if not feasible.as_needed.any():
        return feasible
    baseline = feasible.baseline
    return feasible.with_need(baseline.needed(baseline.run(spending, feasible.as_needed)))


def settled(feasible: FeasibleSet, spending: np.ndarray) -> Spending:
    """Spending with treatment at its need, and the rest scaled to meet the caps.

    The two are found in turn. Where even the least of the rest leaves too little, treatment is held
    to what is left.
    """
    paid = _fitted(feasible, spending)
    for _ in range(MAX_SETTLING_RUNS):
        feasible = with_need_under(feasible, paid)
        before = paid
        paid = _fitted(feasible, spending)
        if np.abs(paid - before).max() < SETTLED * feasible.baseline.money:
            break

    pools, total, _ = feasible.budget
    discounts = feasible.baseline.discounts
    treatment = np.where(feasible.as_needed, paid, 0)
    lacking = 1 - pools.reached_by_year(paid - treatment, paid)
    overall = max(discounts @ paid.sum(axis=1) - total, 0)
    unpaid = np.maximum(lacking, overall / max(discounts @ treatment.sum(axis=1), 1e-300))
    return Spending(paid - unpaid.clip(max=1) * treatment, feasible.as_needed & (unpaid < SETTLED))


def protected_pro_rata(baseline: Baseline, budget: SpendingCaps) -> Spending:
    """The spending that keeps what is protected and scales the rest alike.

    Spending with no effect is not raised, since that would make any plan look good beside it.
    """
    feasible = FeasibleSet.with_protection_alone(baseline, budget)
    usual = _scaled_alike(feasible)
    is_raised = ~baseline.has_effect & (usual.money > (1 + SETTLED) * baseline.today)
    return _scaled_alike(feasible.holding(is_raised, baseline.today)) if is_raised.any() else usual


def _scaled_alike(feasible: FeasibleSet) -> Spending:
    budget = feasible.budget
    rest = np.where(
        feasible.baseline.protected | (feasible.low == feasible.high), 0, budget.pro_rata
    )
    # More than the budget holds, in the right proportions, so that trimming it spends all.
    money = np.where(np.isfinite(budget.caps), budget.caps, 0) + budget.pro_rata.sum(axis=1)
    times = _AMPLE * np.max(money / np.where(rest.any(axis=1), rest.sum(axis=1), np.inf))
    return settled(feasible, feasible.low + times * rest)


def _fitted(feasible: FeasibleSet, spending: np.ndarray) -> np.ndarray:
    """Trimmed to the limits, after any cap that is nearly met has been filled.

    The unspent money is shared in proportion to spending − low. All is by year and programme.
    """
    spending = spending.clip(feasible.low, feasible.high)
    free = np.where(spending < feasible.high, spending - feasible.low, 0)
    unspent = feasible.budget.caps - spending.sum(axis=1)
    is_near = unspent < _NEARLY_SPENT * feasible.baseline.money
    extra = np.where(is_near, unspent, 0).clip(0) / free.sum(axis=1).clip(1e-9)
    return feasible.trimmed(spending + extra[:, None] * free)
