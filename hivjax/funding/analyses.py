"""Questions about a plan: what is worth more money, and what its limits and prices do to it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hivjax.funding.dynamics import TOLERATED_GAP
from hivjax.funding.region import Region
from hivjax.funding.response import Response
from hivjax.funding.settings import Settings, basis
from hivjax.funding.simulator import Functional
from hivjax.text import listing, lower

if TYPE_CHECKING:
    from hivjax.funding.planner import Planner

COST_FACTORS = {"halved": 0.5, "doubled": 2.0}
# Spending within this share of a year's money from a bound is at that bound.
_AT_BOUND = 1e-6


def marginal(response: Response) -> pd.DataFrame:
    """The extra money is the same in every year in which a programme can be bought."""
    settings = response.settings
    today = response.today
    weights = response.weights
    each = list(settings.programmes.values())
    harms = response.harms
    is_open = np.array(settings.calendar)[:, None] >= [one.first_year or 0 for one in each]
    later = (response.art_cost, harms["later_art_years"])
    prices = (
        response.unit_costs[response.treats]
        @ response.portfolio.weights[: len(each)][response.treats]
    )
    within = (1.0, response.history.tally("treated_years", weights, prices))
    # Treatment's own money buys places. Any other programme's patients are all given one.
    short = today * np.where(response.treats, 1 - TOLERATED_GAP, 1)
    rationed = response.run(short)
    as_needed = response.run(today, response.treats)

    def slopes(for_treatment: Functional, for_others: Functional) -> np.ndarray:
        own = response.gradients(rationed, short, for_treatment)
        found = np.where(response.treats, own, response.gradients(as_needed, today, for_others))
        return (found * is_open[:, None]).sum(axis=0) / (weights @ is_open).clip(1e-9)

    gain = -slopes(harms["dalys"], harms["dalys"])
    cost = 1 + slopes(Functional.sum([later]), Functional.sum([later, within]))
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
            "probability_deserves_more": ((benefit > usual) & ~response.treats).mean(axis=0),
            "cost_basis": [basis(one.cost_source) for one in each],
            "effect_basis": [basis(one.effect_source) for one in each],
        }
    )
    return table.sort_values("cost_per_daly", ignore_index=True)


def entry_prices(planner: Planner) -> dict[str, float | None]:
    """A programme enters when its first dollar does as much as the last one that it displaces."""
    settings = planner._settings
    best = planner.solve()._spending
    prices: dict[str, float | None] = {}
    for at, (name, programme) in enumerate(settings.programmes.items()):
        if planner._judging.today[:, at].any():
            continue
        locked = [lock.model_dump() for lock in settings.locked if lock.programme != name]
        without = planner.replace(programmes={name: {"least": None, "most": 0.0}}, locked=locked)
        spending = best
        if best[:, at].any():
            spending = without._best_from(best, "Pricing new programmes")._spending
        tuning = without._tuning
        region = Region.within_budget(without._judging).linearised(spending, tuning)
        gain = -tuning.mean_of(tuning.harms["objective"], region.as_needed).gradient(spending)
        can_give = spending > region.low + _AT_BOUND * tuning.today[0].sum()
        can_give &= ~region.as_needed
        last_dollar = _last_dollar(region, gain, can_give)
        gain -= np.tensordot(last_dollar, region.induced, 1)
        usable = (np.array(settings.calendar) >= (programme.first_year or 0)) & can_give.any(axis=1)
        ratios = gain[usable, at] / last_dollar[usable].clip(1e-12)
        prices[name] = float(max(ratios.max(), 0) * programme.unit_cost) if usable.any() else None
    return prices


def _last_dollar(region: Region, gain: np.ndarray, can_give: np.ndarray) -> np.ndarray:
    """λ, what each year's last dollar gains, or 0 in a year whose money is all held by limits.

    At the best plan, a programme that could give money up has gain = λ + Σ λ′ × the treatment that
    it makes needed in each year. No money changes an earlier year's need, so λ is found backwards.
    """
    weights = region.response.weights
    if not np.isfinite(region.caps).any() and can_give.any():
        cost = weights[:, None] + np.tensordot(weights, region.induced, 1)
        return weights * np.min((gain / cost)[can_give])
    worth = np.zeros(len(gain))
    for year in np.flatnonzero(can_give.any(axis=1))[::-1]:
        induced = region.induced[:, year]
        net = (gain[year] - worth @ induced) / (1 + induced[year])
        worth[year] = net[can_give[year]].min()
    return worth


def price_of_limits(planner: Planner) -> list[dict[str, Any]]:
    plan = planner.solve()
    rows = []
    for name, lifted in _limits(planner._settings):
        free = planner.replace(**lifted)._best_from(plan._spending, "Pricing the limits")
        better = free if free.objective < plan.objective else plan
        gains = better.compared_with(plan)
        rows.append({"limit": name, **gains, "converged": free.evidence.converged})
    return rows


def _limits(settings: Settings) -> Iterator[tuple[str, dict[str, Any]]]:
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


def cost_variants(planner: Planner) -> pd.DataFrame:
    """Today's spending follows the cost, and so does a relative budget."""
    best = planner.solve()
    rows = []
    plans = {"as given": best}
    for at, (name, programme) in enumerate(planner._settings.programmes.items()):
        for word, factor in COST_FACTORS.items():
            other = planner.replace(programmes={name: {"unit_cost": factor * programme.unit_cost}})
            start = best._spending * np.where(np.arange(len(best.spending)) == at, factor, 1)
            plans[f"{name} {word}"] = other._best_from(start, f"Varying the cost of {name}")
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
