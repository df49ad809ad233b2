"""The least money that reaches some targets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax

from hivjax.errors import InputError
from hivjax.funding import targets
from hivjax.funding.baseline import Baseline
from hivjax.funding.budget import SpendingCaps
from hivjax.funding.decision import TODAYS_BUDGET, Decision
from hivjax.funding.feasible import FeasibleSet
from hivjax.funding.goals import Goal, Goals, WeightedSum, users_goal
from hivjax.funding.need import Spending, protected_pro_rata, settled
from hivjax.funding.outcomes import Outcomes
from hivjax.funding.results import Plan, spending_of
from hivjax.funding.search import FEASIBLE, Optimum
from hivjax.funding.targets import Excess, Measure, Shortfall, YearlyTarget
from hivjax.json_types import Json

# What is asked in place of a target beyond reach: this share of the most that money could gain.
NEARLY = 0.95
_TASK = "Finding the least budget"


def plan_for(decision: Decision, goals: Sequence[str | Goal], outputs: Sequence[str]) -> Plan:
    """The plan runs to the last target's year. A function's year is the last of the settings."""
    settings = decision.settings
    asked: list[YearlyTarget | Goal] = []
    for goal in goals:
        asked += targets.parsed(goal, settings) if isinstance(goal, str) else [goal]
    if not asked:
        raise InputError("Give a target, such as 95-95-95@2030.")
    last = max(x.year if isinstance(x, YearlyTarget) else settings.calendar[-1] for x in asked)
    locked = [lock.model_dump() for lock in settings.locked if (lock.since or 0) <= last]
    changes = {"years": last - settings.start + 1, "locked": locked, "what_if": {}}
    read = (key for each in asked if isinstance(each, YearlyTarget) for key in each.outputs)
    question = partial(_plan, asked=asked, outputs=tuple(dict.fromkeys([*outputs, *read])))
    return decision.revised(changes | TODAYS_BUDGET).accurately(question)


def _plan(
    decision: Decision, asked: Sequence[YearlyTarget | Goal], outputs: tuple[str, ...]
) -> Plan:
    decision.progress(_TASK, 0.0)
    held_out = decision.held_out
    training = decision.training
    today = training.todays_outcomes(outputs)
    excesses = tuple(_excess(training, each, outputs, today) for each in asked)
    held_out_today = held_out.todays_outcomes(outputs)
    # Before the search, so that a function which fails on these draws is refused at once.
    judges = [_excess(held_out, each, outputs, held_out_today) for each in asked]
    optimum, held_to = _cheapest(decision, excesses, outputs, today)

    money = optimum.spending.sum(axis=1)
    alike = held_out.today * (money / held_out.today.sum(axis=1))[:, None]
    usual = decision.future(*protected_pro_rata(held_out, SpendingCaps.of_one_pot(money, alike)))
    plan = decision.judged(optimum, decision.goals.objective, alike, usual)
    reached = held_out.outcomes(*spending_of(plan), outputs)
    rows = [
        _described(held_out, each, judge, held_out_today, reached, is_reachable=kept is excess)
        for each, judge, excess, kept in zip(asked, judges, excesses, held_to, strict=True)
    ]
    return replace(plan, targets=rows)


def _cheapest(
    decision: Decision, excesses: tuple[Excess, ...], outputs: tuple[str, ...], today: Outcomes
) -> tuple[Optimum, tuple[Excess, ...]]:
    """The least discounted spending that meets the targets, and those that it was held to.

    One that no money can meet gives way to nearly the best that money can do.
    """
    baseline = decision.training
    feasible = FeasibleSet.without_budget(decision.held_out, decision.settings.targets_may_cut)
    usual = Spending(baseline.today.clip(feasible.low, feasible.high), feasible.as_needed)
    shortfall = Goals(Shortfall(excesses), outputs=outputs)
    nearest = decision.minimised(shortfall, feasible, feasible.high, usual, _TASK, may_swing=True)
    best = baseline.outcomes(nearest.spending, feasible.as_needed, outputs)
    is_out_of_reach = max(excess(best) for excess in excesses) > FEASIBLE
    if is_out_of_reach:
        excesses = tuple(_eased(excess, best, today) for excess in excesses)

    goals = Goals(WeightedSum({"cost": baseline.discounts}), excesses, outputs)
    found = decision.minimised(goals, feasible, usual.money, usual, _TASK)
    if is_out_of_reach and not nearest.evidence.converged:  # It may be within reach after all.
        found = found._replace(evidence=found.evidence._replace(converged=False))
    return found._replace(spending=settled(feasible, found.spending).money), excesses


def _excess(
    baseline: Baseline, asked: YearlyTarget | Goal, outputs: Sequence[str], today: Outcomes
) -> Excess:
    """The size by which a miss is measured is today's level."""
    if not isinstance(asked, YearlyTarget):
        goal = users_goal(asked, baseline, outputs)
        return Excess(goal, 1.0, 0.0, abs(float(goal(today))) or 1.0)
    measure = Measure(asked.outputs, asked.year - baseline.settings.start)
    level = asked.level
    if asked.relative:
        level *= float(Measure(asked.outputs, 0)(today))
    return Excess(measure, float(asked.sign), level, float(measure(today)) or 1.0)


def _eased(excess: Excess, best: Outcomes, today: Outcomes) -> Excess:
    if excess(best) <= -FEASIBLE:
        return excess
    most, now = (float(excess.measure(outcomes)) for outcomes in (best, today))
    return replace(excess, level=most + excess.sign * (1 - NEARLY) * abs(most - now))


def _described(
    baseline: Baseline,
    asked: YearlyTarget | Goal,
    excess: Excess,
    today: Outcomes,
    reached: Outcomes,
    is_reachable: bool,
) -> Json:
    """A target beside what today's spending and a plan reach, as JSON."""
    if isinstance(asked, YearlyTarget):
        named = {"measure": asked.measure, "groups": asked.groups, "year": asked.year}
    else:
        name = getattr(asked, "__name__", type(asked).__name__)
        named = {"measure": name, "groups": "", "year": baseline.settings.calendar[-1]}
    return named | {
        "side": "at most" if excess.sign > 0 else "at least",
        "level": excess.level,
        "reachable": is_reachable or bool(excess(reached) <= 0),
        "status_quo": float(excess.measure(today)),
        "reached": float(excess.measure(reached)),
        "probability": excess.chance_met(jax.device_get(reached)),
    }
