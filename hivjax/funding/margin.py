"""What a little more money does: for each programme, for a new one, and once an input is known."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hivjax.funding.baseline import Baseline
from hivjax.funding.decision import Decision
from hivjax.funding.dynamics import TOLERATED_GAP
from hivjax.funding.goals import WeightedSum, harms
from hivjax.funding.outcomes import COSTS, Outcomes
from hivjax.funding.search import Optimum
from hivjax.funding.settings import basis
from hivjax.json_types import Json

# Spending within this share of a year's money from a bound is at that bound.
_AT_BOUND = 1e-6
# A programme that averts fewer DALYs than this with all of a year's money averts none.
_NO_DALYS = 1e-3

Total = Callable[[Outcomes], Array]
"""From outcomes to their mean over draws."""


def marginal(decision: Decision) -> pd.DataFrame:
    """The extra money is the same in every year in which a programme can be bought."""
    baseline = decision.held_out
    settings = baseline.settings
    treats = baseline.treats
    art_cost = np.full(settings.years, baseline.art_cost)
    totals = (
        harms(baseline)["dalys"],
        WeightedSum({"cost": baseline.discounts, "later_treated_years": art_cost}),
        _lagrangian(decision),
    )
    # Treatment's own money buys places. Any other programme's patients are all given one.
    short = baseline.today * np.where(treats, 1 - TOLERATED_GAP, 1)
    of_treatment = _slopes(baseline, totals[:2], short, False)
    slopes = _slopes(baseline, totals, baseline.today, baseline.as_needed)
    slopes[:2] = np.where(treats, of_treatment, slopes[:2])
    dollars = (baseline.discounts @ baseline.is_open).clip(1e-9)
    dalys, cost, net = np.einsum("tydp,yp->tdp", slopes, baseline.is_open) / dollars

    gain = -dalys.mean(axis=0)
    helps = gain * baseline.money > _NO_DALYS
    lower, median, upper = np.quantile(-1e3 * dalys, [0.025, 0.5, 0.975], axis=0)
    each = settings.programmes.values()
    table = pd.DataFrame(
        {
            "programme": list(settings.programmes),
            "cost_per_daly": cost.mean(axis=0) / np.where(helps, gain, np.nan),
            "dalys_per_1000_lower": lower,
            "dalys_per_1000_median": median,
            "dalys_per_1000_upper": upper,
            "probability_deserves_more": ((net < 0) & ~baseline.as_needed.all(axis=0)).mean(axis=0),
            "cost_basis": [basis(one.cost_source) for one in each],
            "effect_basis": [basis(one.effect_source) for one in each],
            "net_cost": cost.mean(axis=0),
        }
    )
    return table[baseline.has_effect].sort_values("cost_per_daly", ignore_index=True)


def _lagrangian(decision: Decision) -> Total:
    """The study's objective, plus all money at what the plan's last dollar does.

    In a year that leaves nothing to choose, the last dollar is the average one that is spent.
    """
    optimum = decision.optimum
    program = optimum.program
    prices = program.shadow_prices(optimum.multipliers)
    objective = harms(decision.held_out)["objective"]
    has_choice = program.width.any(axis=1, keepdims=True)
    if not has_choice.all():
        spending = optimum.spending * np.where(decision.held_out.treats, 1 - TOLERATED_GAP, 1)
        slopes = _slopes(decision.held_out, [objective], spending, False)[0].mean(axis=1)
        money = spending * decision.held_out.has_effect
        average = -np.sum(slopes * money, axis=1) / money.sum(axis=1).clip(1e-9)
        prices = np.where(has_choice, prices, average[:, None])
    return lambda outcomes: objective(outcomes) + jnp.sum(prices * outcomes[COSTS].mean(axis=0))


def _slopes(
    baseline: Baseline, totals: Sequence[Total], spending: np.ndarray, as_needed: np.ndarray | bool
) -> np.ndarray:
    """By (total, year, draw, programme), the change in that draw for a further dollar."""

    def means(by_draw: Array) -> list[Array]:
        outcomes = baseline.outcomes(by_draw, as_needed, [COSTS])
        return [total(outcomes) for total in totals]

    draws = len(baseline.rows)
    pull_back = jax.vjp(means, spending[:, None].repeat(draws, axis=1))[1]
    return np.array([pull_back(list(weights))[0] for weights in draws * np.eye(len(totals))])


def worth_checking(decision: Decision) -> list[Json]:
    """The expected value of knowing each input, if only its own programme's money then moved.

    A move of δ times a programme's extent E gains g δ − λ E δ² / 2, where g is its net slope at the
    plan and λ the worth of the last dollar. Knowing an input gives the mean of g at that input,
    which is found by regression over the draws (Strong et al. 2014).
    """
    baseline = decision.held_out
    optimum = decision.optimum
    feasible = decision.feasible
    spending = optimum.spending
    extent = np.where(feasible.high > feasible.low, optimum.program.extent, 0)
    slopes = _slopes(baseline, [_lagrangian(decision)], spending, feasible.as_needed)[0]
    gains = -np.einsum("ydp,yp->pd", slopes, extent)
    curvatures = np.sum(optimum.program.shadow_prices(optimum.multipliers) * extent, axis=0)
    least, most = (
        np.sum(end - spending, axis=0) / extent.sum(axis=0).clip(1e-9)
        for end in (feasible.low, feasible.high)
    )

    def value(at: int, slope: np.ndarray) -> float:
        move = (slope / curvatures[at]).clip(least[at], most[at])
        return float(np.mean(slope * move - curvatures[at] * move**2 / 2))

    drawn = baseline.drawn
    inputs = {"cost": drawn.prices, "coverage": drawn.coverage, "effect": drawn.effects}
    rows: list[Json] = [
        {
            "programme": name,
            "input": what,
            "value": value(at, _explained(gains[at], draws[:, at])) - value(at, gains[at].mean()),
            "source": getattr(programme, f"{what}_source"),
        }
        for at, (name, programme) in enumerate(baseline.settings.programmes.items())
        for what, draws in inputs.items()
        if curvatures[at] > 0 and np.ptp(draws[:, at]) > 0
    ]
    return sorted((row for row in rows if row["value"] > 0), key=lambda row: -row["value"])


def _explained(values: np.ndarray, by: np.ndarray) -> np.ndarray:
    """The straight line through some values, shrunk by the share of it that chance would give."""
    z = (by - by.mean()) / by.std()
    slope = np.mean(z * values)
    noise = np.var(values - slope * z) / len(z)
    return values.mean() + np.sign(slope) * np.sqrt(max(slope**2 - noise, 0)) * z


def entry_prices(decision: Decision) -> dict[str, float | None]:
    """A programme enters when its first dollar does as much as the last one that it displaces."""
    settings = decision.settings
    baseline = decision.held_out
    best = decision.optimum
    prices: dict[str, float | None] = {}
    for at, name in enumerate(settings.programmes):
        if baseline.today[:, at].any() or not baseline.has_effect[at]:
            continue
        optimum = best
        if best.spending[:, at].any():
            locked = [lock.model_dump() for lock in settings.locked if lock.programme != name]
            closed = {name: {"least": None, "most": 0.0}}
            without = decision.revised({"programmes": closed, "locked": locked})
            without = replace(without, is_rough=True)
            optimum = without.searched(without.goals, "Pricing new programmes", best)
        feasible = optimum.program.feasible
        can_give = optimum.spending > feasible.low + _AT_BOUND * baseline.money
        can_give &= ~feasible.as_needed
        gain = _net_gains(optimum)
        last_dollar = np.where(can_give, gain, np.inf).min(axis=1)
        usable = baseline.is_open[:, at] & can_give.any(axis=1)
        ratios = gain[usable, at] / last_dollar[usable].clip(1e-12)
        price = baseline.unit_costs[at]
        prices[name] = float(max(ratios.max(), 0) * price) if usable.any() else None
    return prices


def _net_gains(optimum: Optimum) -> np.ndarray:
    """By year and programme, what a dollar gains, less the worth of the treatment that it adds.

    That is −∂(objective + λ · limits)/∂spending, but for the dollar's own claim on the budget.
    """
    program = optimum.program
    is_counted = np.arange(len(optimum.multipliers)) < program.budget_rows.stop
    pull_back = jax.vjp(program.rows, optimum.spending)[1]
    (gradient,) = pull_back(is_counted * optimum.multipliers)
    return program.shadow_prices(optimum.multipliers) - np.asarray(gradient)
