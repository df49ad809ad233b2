"""Questions about a plan: what is worth more money, and what its limits and prices do to it."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from hivjax.funding.baseline import Baseline
from hivjax.funding.decision import Decision
from hivjax.funding.dynamics import TOLERATED_GAP
from hivjax.funding.goals import WeightedSum, harms
from hivjax.funding.results import money_of
from hivjax.funding.search import Optimum
from hivjax.funding.settings import Settings, basis
from hivjax.json_types import Json
from hivjax.text import listing, lower

COST_FACTORS = {"halved": 0.5, "doubled": 2.0}
# Spending within this share of a year's money from a bound is at that bound.
_AT_BOUND = 1e-6


def marginal(baseline: Baseline) -> pd.DataFrame:
    """The extra money is the same in every year in which a programme can be bought.

    By (draw, programme), a dollar's benefit is the DALYs that it averts − (its net cost − 1) /
    cost_per_daly.
    """
    settings = baseline.settings
    today = baseline.today
    treats = baseline.treats
    each = list(settings.programmes.values())
    # Treatment's own money buys places. Any other programme's patients are all given one.
    short = today * np.where(treats, 1 - TOLERATED_GAP, 1)
    dalys, cost = np.where(
        treats, _slopes(baseline, short, False), _slopes(baseline, today, treats)
    )
    gain = -dalys
    benefit = gain - (cost - 1) / settings.cost_per_daly
    movable = today.sum(axis=0) * [not one.protected for one in each]
    others = (1 - np.eye(len(each))) * (movable if movable.any() else today.sum(axis=0))
    usual = benefit @ others.T / others.sum(axis=1).clip(1e-9)
    helps = gain.mean(axis=0) > 0
    per_thousand = np.quantile(1e3 * gain, [0.025, 0.5, 0.975], axis=0)
    table = pd.DataFrame(
        {
            "programme": list(settings.programmes),
            "cost_per_daly": cost.mean(axis=0) / np.where(helps, gain.mean(axis=0), np.nan),
            **dict(
                zip(
                    (f"dalys_per_1000_{end}" for end in ("lower", "median", "upper")),
                    per_thousand,
                    strict=True,
                )
            ),
            "probability_deserves_more": ((benefit > usual) & ~treats).mean(axis=0),
            "cost_basis": [basis(one.cost_source) for one in each],
            "effect_basis": [basis(one.effect_source) for one in each],
        }
    )
    return table.sort_values("cost_per_daly", ignore_index=True)


def _slopes(baseline: Baseline, spending: np.ndarray, as_needed: np.ndarray | bool) -> np.ndarray:
    """By (DALYs or cost, draw, programme), the change for each further discounted dollar.

    The cost includes that of treatment, in the plan's years and after them.
    """
    art_cost = np.full(len(spending), baseline.art_cost)
    cost = WeightedSum({"cost": baseline.discounts, "later_treated_years": art_cost})

    def totals(by_draw: jax.Array) -> list[jax.Array]:
        outcomes = baseline.outcomes(by_draw, as_needed)
        return [total(outcomes) for total in (harms(baseline)["dalys"], cost)]

    draws = len(baseline.rows)
    pull_back = jax.vjp(totals, spending[:, None].repeat(draws, axis=1))[1]
    gradients = np.array([pull_back(list(weights))[0] for weights in draws * np.eye(2)])
    dollars = baseline.discounts @ baseline.is_open
    return np.einsum("tydp,yp->tdp", gradients, baseline.is_open) / dollars.clip(1e-9)


def entry_prices(decision: Decision) -> dict[str, float | None]:
    """A programme enters when its first dollar does as much as the last one that it displaces."""
    settings = decision.settings
    baseline = decision.held_out
    best = decision.optimum
    prices: dict[str, float | None] = {}
    for at, (name, programme) in enumerate(settings.programmes.items()):
        if baseline.today[:, at].any():
            continue
        optimum = best
        if best.spending[:, at].any():
            locked = [lock.model_dump() for lock in settings.locked if lock.programme != name]
            closed = {name: {"least": None, "most": 0.0}}
            without = decision.revised({"programmes": closed, "locked": locked})
            optimum = without.searched(without.goals, "Pricing new programmes", best.spending)
        feasible = optimum.program.feasible
        can_give = optimum.spending > feasible.low + _AT_BOUND * baseline.money
        can_give &= ~feasible.as_needed
        gain = _net_gains(optimum)
        last_dollar = np.where(can_give, gain, np.inf).min(axis=1)
        usable = baseline.is_open[:, at] & can_give.any(axis=1)
        ratios = gain[usable, at] / last_dollar[usable].clip(1e-12)
        prices[name] = float(max(ratios.max(), 0) * programme.unit_cost) if usable.any() else None
    return prices


def _net_gains(optimum: Optimum) -> np.ndarray:
    """By year and programme, what a dollar gains, less the worth of the treatment that it adds.

    That is −∂(objective + λ · limits)/∂spending, but for the dollar's own claim on the budget.
    """
    program = optimum.program
    baseline = program.feasible.baseline
    is_counted = np.arange(len(optimum.multipliers)) < program.budget_rows.stop
    pull_back = jax.vjp(program.rows, optimum.spending)[1]
    (gradient,) = pull_back(is_counted * optimum.multipliers)
    *of_years, of_total = optimum.multipliers[program.budget_rows]
    claim = (of_years + of_total * baseline.discounts) / baseline.money
    return claim[:, None] - np.asarray(gradient)


def price_of_limits(decision: Decision) -> list[Json]:
    plan = decision.plan
    rows = []
    for name, lifted in _limits(decision.settings):
        free = decision.revised(lifted).best("Pricing the limits", money_of(plan))
        better = free if free.objective < plan.objective else plan
        gains = better.compared_with(plan)
        rows.append({"limit": name, **gains, "converged": free.evidence.converged})
    return rows


def _limits(settings: Settings) -> Iterator[tuple[str, Json]]:
    """Each limit in words, and the settings that lift it."""
    labels = {name: each.label or name for name, each in settings.programmes.items()}
    if protected := [name for name, each in settings.programmes.items() if each.protected]:
        lifted = {name: {"protected": False} for name in protected}
        yield f"Protecting {listing(lower(labels[x]) for x in protected)}", {"programmes": lifted}
    for name, each in settings.programmes.items():
        for end in ("least", "most"):
            if (money := getattr(each, end)) is not None:
                words = f"At {end} {settings.written(money)} a year for {lower(labels[name])}"
                yield words, {"programmes": {name: {end: None}}}
    if settings.locked:
        yield "The locked programmes", {"locked": []}
    if settings.max_change:
        yield f"Changing by at most {settings.max_change:.0%} a year", {"max_change": None}
    if settings.no_group_worse_off:
        yield "Leaving no group worse off", {"no_group_worse_off": False}


def cost_variants(decision: Decision) -> pd.DataFrame:
    """Today's spending follows the cost, and so does a relative budget."""
    best = decision.plan
    rows = []
    plans = {"as given": best}
    for at, (name, programme) in enumerate(decision.settings.programmes.items()):
        for word, factor in COST_FACTORS.items():
            price = {"unit_cost": factor * programme.unit_cost}
            other = decision.revised({"programmes": {name: price}})
            start = money_of(best)
            start[:, at] *= factor
            plans[f"{name} {word}"] = other.best(f"Varying the cost of {name}", start)
    for variant, plan in plans.items():
        gain, over_protected = (
            plan.averted["dalys"].mean - other.averted["dalys"].mean
            for other in (plan.pro_rata, plan.protected_pro_rata)
        )
        for name, money in plan.spending.items():
            ours = sum(money)
            alike = sum(plan.pro_rata.spending[name])
            usual = sum(plan.protected_pro_rata.spending[name])
            rows.append(
                {
                    "variant": variant,
                    "programme": name,
                    "spending": ours,
                    "pro_rata_spending": alike,
                    "verdict": _verdict(ours, usual, plan.cost),
                    "dalys_over_pro_rata": gain,
                    "converged": plan.evidence.converged,
                    "protected_pro_rata_spending": usual,
                    "dalys_over_protected_pro_rata": over_protected,
                }
            )
    return pd.DataFrame(rows)


def _verdict(ours: float, alike: float, everything: float) -> str:
    if abs(ours - alike) <= max(0.05 * alike, 1e-4 * everything):
        return "the same"
    return "more" if ours > alike else "less"
