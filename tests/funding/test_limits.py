"""A plan's budget, limits and targets, and what each costs."""

import numpy as np
import pytest

from calibration.funding import soundness
from hivjax import InputError
from hivjax.funding.planner import decision_of
from tests.funding.common import UNPROTECTED, money


def test_art_is_paid_as_needed_until_the_budget_cannot_pay_for_it(planner):
    kept, short = (planner.replace(budget=share).solve() for share in (0.8, 0.3))
    today = planner.status_quo.spending
    assert np.all(np.array(kept.spending["pmtct"]) >= np.multiply(today["pmtct"], 1 - 1e-9))
    assert soundness.harm_gap(planner, kept) < 0.02
    art = kept.to_pandas().query("programme == 'art'")
    np.testing.assert_allclose(art.spending, art.used, 1e-4)
    # Cheaper ways to deliver it change the price a little.
    np.testing.assert_allclose(art.spending, planner.programmes[0]["unit_cost"] * art.people, 0.03)
    assert not any(sum(short.spending[name]) > 1 for name in today.keys() - UNPROTECTED.keys())


@pytest.mark.parametrize(
    "settings", [{"budget": 0.8}, {"budget": 1.3}, {"budget": None, "total_budget": 0.8}]
)
def test_the_comparator_keeps_what_is_protected_and_scales_the_rest_alike(planner, settings):
    asked = planner.replace(**settings)
    usual, today = asked.protected_pro_rata(), planner.status_quo.spending
    rest = [name for name in soundness.funded(planner) if name not in UNPROTECTED]
    shares = np.array([np.divide(usual.spending[name], today[name]) for name in rest])
    np.testing.assert_allclose(shares, shares[[0] * len(rest)], rtol=1e-9)
    np.testing.assert_allclose(usual.spending["pmtct"], today["pmtct"], rtol=1e-9)
    assert usual.cost == pytest.approx(asked.pro_rata().cost, rel=1e-3)
    assert soundness.harm_gap(planner, usual) < 1e-6


def test_the_cost_of_a_cut_is_told_apart_from_the_gain_of_a_better_mix(planner):
    cut = planner.replace(budget=0.8)
    parts = {name: x["averted"]["deaths"]["mean"] for name, x in cut.cost_of_cut().items()}
    assert parts["with_todays_mix"] < parts["with_best_mix"] < 0 < parts["better_mix_without_cut"]
    together = parts["with_best_mix"] + parts["better_mix_without_cut"]
    assert together == pytest.approx(cut.solve().averted["deaths"].mean)
    assert planner.cost_of_cut() is None


def test_a_cut_can_start_late_end_and_be_of_one_donor(planner):
    donors = {"donors": {"fund": 0.5}, "programmes": {"art": {"donors": {"fund": 0.0}}}}
    cut = planner.replace(budget={2028: 0.2, 2030: 1}, donor="fund", **donors).pro_rata()
    for name, expected in (("art", [1, 1, 1, 1]), ("testing", [1, 0.6, 0.6, 1])):
        np.testing.assert_allclose(
            np.divide(cut.spending[name], cut.status_quo.spending[name]), expected
        )


def test_limits_hold_and_have_their_prices(planner):
    bounds = {"retention": {"least": 9e6}, "condoms": {"most": 1.2e7}}
    locked = [{"programme": "viral_load", "relative": 0.9}]
    asked = planner.replace(budget=0.95, max_change=0.3, programmes=bounds, locked=locked)
    plan, today = asked.solve().spending, asked.status_quo.spending
    assert min(plan["retention"]) >= 9e6 and max(plan["condoms"]) <= 1.2e7
    np.testing.assert_allclose(plan["viral_load"], 0.9 * np.array(today["viral_load"]))
    testing = np.array([today["testing"][0], *plan["testing"]])
    assert (np.abs(np.diff(testing)) <= 0.3001 * testing[:-1]).all()
    prices = {row["limit"]: row["averted"]["objective"]["mean"] for row in asked.price_of_limits()}
    assert len(prices) == 5 and prices["Changing by at most 30% a year"] > 0


def test_no_group_need_be_worse_off(planner):
    def worst_rise(**more):
        asked = planner.replace(objective="infections", programmes=UNPROTECTED, **more)
        # The limit holds in the training draws. With nothing protected, it is measured from today.
        ours, today = (
            decision_of(asked).training.outcomes(money(future), outputs=deaths)
            for future in (asked.solve(), asked.status_quo)
        )
        return max(ours[key].sum() / today[key].sum() for key in deaths)

    deaths = [key for key in planner.status_quo.outcomes if key.startswith("deaths.")]
    assert worst_rise(no_group_worse_off=True) < 1.0002 < worst_rise()


def test_the_least_money_just_reaches_a_target_or_says_what_can_be(planner):
    (now,) = planner.least_budget("aware>=0.5@2030").targets
    level = round((now["status_quo"] * 4 + 1) / 5, 3)
    plan = planner.least_budget(f"aware>={level}@2030")
    assert plan.targets[0]["reachable"] and plan.cost > plan.status_quo.cost
    assert plan.targets[0]["reached"] == pytest.approx(level, abs=0.01)
    (beyond,) = planner.least_budget("hiv_deaths<=0.01x@2029").targets
    assert not beyond["reachable"] and beyond["level"] < beyond["reached"] < beyond["status_quo"]


def test_a_target_may_be_any_function_of_the_outcomes(planner):
    def too_many_infections(outcomes):
        return outcomes["infections"][:, -1].mean() - level

    level = round(0.9 * planner.status_quo.outcomes["infections"][:, -1].mean())
    own = planner.least_budget(too_many_infections)
    named = planner.least_budget(f"new_infections<={level}@2030")
    assert own.evidence.converged and own.targets[0]["measure"] == "too_many_infections"
    extra = [plan.cost - plan.status_quo.cost for plan in (own, named)]
    assert extra[0] == pytest.approx(extra[1], rel=0.02) and extra[0] > 0
    assert own.targets[0]["probability"] == pytest.approx(named.targets[0]["probability"], abs=0.1)


def test_the_margin_is_what_a_little_more_money_does(planner):
    row = planner.marginal().set_index("programme").loc["condoms"]
    extra = [
        {"programme": "condoms", "spending": amount + 1000, "since": year}
        for year, amount in enumerate(planner.status_quo.spending["condoms"], 2027)
    ]
    with_more, without = (planner.what_if(*changes) for changes in (extra, []))
    gained = with_more.compared_with(without)["averted"]["dalys"]["median"]
    years = np.exp(-planner.settings["discount"] * (np.arange(4) + 0.5)).sum()
    assert gained / years == pytest.approx(row.dalys_per_1000_median, 0.02)


def test_lenacapavir_enters_below_its_entry_price(planner):
    name = "lenacapavir_young_women"
    planner = planner.replace(steady=False)
    price = planner.entry_prices()[name]
    below, above = (
        sum(planner.replace(programmes={name: {"unit_cost": x * price}}).solve().spending[name])
        for x in (0.7, 1.3)
    )
    assert below > 1e4 and above < 1e2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"budget": -1}, "0 or more"),
        ({"budget": 0.7, "relative": False}, "--relative"),
        ({"budget": {2040: 1}}, "from 2027 to 2030"),
        ({"donor": "nobody"}, "donor"),
        ({"programmes": {"condom": {"unit_cost": 1}}}, "condoms"),
        ({"programmes": {"condoms": {"coverage": 0.99}}}, "above saturation"),
        ({"programmes": {"condoms": {"groups": ["martians"]}}}, "martians"),
        ({"programmes": {"condoms": {"least": 1e10}}}, "condoms's least"),
        ({"budget": 0.3, "max_change": 0.1}, "max_change"),
        ({"locked": [{"programme": "art", "spending": -5}]}, "spending"),
        (
            {
                "programmes": {"testing": {"most": 5e5}},
                "locked": [{"programme": "testing", "relative": 1}],
            },
            "lock on testing breaks its most",
        ),
        ({"programmes": {"testing": {"least": "90%", "most": 5e5}}}, "least is above its most"),
    ],
)
def test_what_cannot_hold_is_refused_by_its_cause(planner, settings, words):
    with pytest.raises(InputError, match=words):
        planner.replace(**settings).solve()


def test_limits_may_be_shares_of_todays_money(planner):
    limits = {"testing": {"least": "90%"}, "pmtct": {"most": "0.5x"}}
    plan = planner.replace(budget=0.9, programmes=limits).solve()
    today = planner.status_quo.spending
    assert (np.divide(plan.spending["testing"], today["testing"]) >= 0.9 - 1e-9).all()
    np.testing.assert_allclose(np.divide(plan.spending["pmtct"], today["pmtct"]), 0.5)
    assert any("pmtct is protected, but" in text for text in plan.warnings)
