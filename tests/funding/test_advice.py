"""Whether a plan's advice agrees with itself, can be carried out, and owns up to its doubts."""

import numpy as np
import pandas as pd
import pytest

from hivjax.funding import silence
from tests.funding.common import money


def gain(plan):
    return plan.compared_with(plan.protected_pro_rata)["averted"]["objective"]["mean"]


def width(interval):
    return interval.upper - interval.lower


def test_doubt_about_todays_coverage_widens_the_interval_of_ending_a_programme(planner):
    def interval(error):
        asked = planner.replace(
            held_out_draws=64, programmes={"condoms": {"coverage_error": error}}
        )
        return asked.what_if({"programme": "condoms", "relative": 0}).averted["infections"]

    assert width(interval(3.0)) > 1.2 * width(interval(0.0))


def test_what_ending_a_programme_really_frees_falls_on_the_others_that_change(planner):
    def intervals(factor):
        cost = planner.settings["programmes"]["testing"]["unit_cost"]
        doubt = {"testing": {"cost_low": cost / factor, "cost_high": cost * factor}}
        asked = planner.replace(held_out_draws=64, programmes=doubt)
        ended = {"programme": "testing", "relative": 0}
        alone = asked.what_if(ended)
        both = asked.what_if(ended, {"programme": "viral_load", "relative": 0.6})
        spared = alone.outcomes["deaths"].sum(axis=1) - both.outcomes["deaths"].sum(axis=1)
        return alone.averted["deaths"], spared.std()

    (alone, exact), (alone_in_doubt, doubtful) = intervals(1), intervals(10)
    assert alone_in_doubt == pytest.approx(alone)
    assert doubtful > 1.5 * exact


@pytest.mark.parametrize("budget", [0.75, 1.0])
def test_the_ranking_agrees_with_the_plan_at_its_budget(planner, budget):
    asked = planner.replace(budget=budget)
    table = asked.solve().to_pandas().groupby("programme").mean()
    chance = asked.marginal().set_index("programme").probability_deserves_more
    chosen = table.loc[chance.index].drop(
        ["art", "child_art", "pmtct", "clinical_testing", "art_delivery"]
    )
    more = chosen.spending > 4 / 3 * chosen.status_quo_spending + 1e5
    ended = chosen.spending < 0.1 * chosen.status_quo_spending
    assert chance[more[more].index].min() > 0.2
    assert chance[ended[ended].index].max() < 0.5


def test_a_steady_plan_swings_less_and_gives_up_little(planner):
    def reversals(plan):
        steps = np.diff(money(plan), axis=0)
        return np.minimum(steps.clip(0).sum(axis=0), -steps.clip(max=0).sum(axis=0)).sum()

    asked = planner.replace(budget=0.8, years=8)
    steady, free = asked.solve(), asked.replace(steady=False).solve()
    assert reversals(steady) < min(reversals(free), 0.005 * steady.cost / 8)
    # Each silent move may cost 1% of the gain, and the charge for swings another.
    assert steady.objective - free.objective < 0.01 * (len(steady.silent) + 1) * gain(free)


def test_a_large_move_that_gains_little_is_not_made(planner, monkeypatch):
    monkeypatch.setattr(silence, "MIN_GAIN", 0.1)
    asked = planner.replace(budget=0.95)
    plan, free = asked.solve(), asked.replace(steady=False).solve()
    assert plan.silent and plan.evidence.converged
    for name in plan.silent:
        usual = plan.protected_pro_rata.spending[name]
        np.testing.assert_allclose(plan.spending[name], usual, rtol=1e-6)
    moves = (sum(free.spending[name]) - sum(plan.spending[name]) for name in plan.silent)
    assert max(map(abs, moves)) > silence.LARGE_MOVE * plan.cost
    assert (1 - 0.2 * len(plan.silent)) * gain(free) < gain(plan) < gain(free)


def test_the_least_money_may_cut_what_does_not_serve_a_target(planner):
    (now,) = planner.least_budget("suppression_on_art>=0.5@2030").targets
    target = f"suppression_on_art>={now['status_quo']:.3f}@2030"
    plan = planner.replace(targets_may_cut=True).least_budget(target)
    # It is met in the training draws, and judged in others.
    assert plan.targets[0]["reached"] == pytest.approx(now["status_quo"], abs=0.01)
    assert sum(plan.spending["circumcision"]) < 1e-3 * plan.cost < sum(plan.spending["viral_load"])
    assert plan.spending["fixed_costs"] == plan.status_quo.spending["fixed_costs"]


def test_a_target_can_be_a_count_of_tests(planner):
    plan = planner.least_budget("tests>=6000000@2028")
    assert plan.targets[0]["status_quo"] < 5.5e6
    assert plan.targets[0]["reached"] == pytest.approx(6e6, rel=0.02)


def test_other_assumptions_move_the_headline_as_they_should(planner):
    rows = planner.replace(budget=0.8, years=2).robustness()
    dalys = {row["assumption"]: row["averted"]["dalys"]["mean"] for row in rows}
    assert all(row["converged"] for row in rows)
    assert dalys["spending with no modelled effect cannot be cut"] < dalys["as given"]
    assert len({*dalys.values()}) == 7


def test_an_input_is_worth_checking_once_it_is_in_doubt(planner):
    def values(**keys):
        asked = planner.replace(held_out_draws=64, programmes={"viral_load": keys})
        rows = pd.DataFrame(asked.worth_checking()).query("programme == 'viral_load'")
        return rows.set_index("input").value

    of_cost = values(cost_low=2, cost_high=200, effect_low=2, effect_high=2)
    of_effect = values(cost_low=None, cost_high=None, effect_low=0, effect_high=8)
    assert of_cost.idxmax() == "cost" and "effect" not in of_cost
    assert of_effect.idxmax() == "effect" and "cost" not in of_effect
