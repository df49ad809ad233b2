"""Payers, their earmarks, and the tables of a request."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from hivjax import InputError
from hivjax.funding.payers import Pools, attributed
from tests.funding.common import money

TREATMENT = ["art", "child_art", "pmtct", "viral_load", "fixed_costs", "other_spending"]
PAYERS = {
    "pepfar": {"budget": "90%", "growth": "-20%", "may_fund": TREATMENT},
    "Global Fund": {"budget": "US$120m", "may_fund": [*TREATMENT, "clinical_testing"]},
    "government": {"growth": "5%"},
    "foundation": {"budget": {2028: "2m"}, "may_fund": "condoms, sex_work_condoms"},
}


def random_payers(seed):
    rng = np.random.default_rng(seed)
    may_fund = rng.random((4, 6)) < 0.5
    may_fund[rng.integers(4, size=6), np.arange(6)] = True
    may_fund[np.arange(4), rng.integers(6, size=4)] = True
    return rng, rng.uniform(0, 1, 4), may_fund


def most_that_can_be_paid(budgets, may_fund, spending):
    """A maximum flow, as a linear program."""
    sums = np.vstack([np.kron(np.eye(4), np.ones(6)), np.kron(np.ones(4), np.eye(6))])
    bounds = [(0, None if allowed else 0) for allowed in may_fund.ravel()]
    return -linprog(-np.ones(24), sums, np.append(budgets, spending), bounds=bounds).fun


@pytest.mark.parametrize("seed", range(20))
def test_spending_keeps_to_the_pools_just_if_the_payers_can_pay_for_it(seed):
    rng, budgets, may_fund = random_payers(seed)
    pools = Pools.of(budgets.sum(keepdims=True), budgets[None], may_fund)
    for spending in rng.uniform(0, budgets.sum() / 4, (5, 6)):
        can_pay = most_that_can_be_paid(budgets, may_fund, spending) > spending.sum() - 1e-9
        assert can_pay == (pools.members @ spending <= pools.caps[0]).all()


@pytest.mark.parametrize("seed", range(20))
def test_all_the_money_that_can_be_spent_is_found_and_each_payer_keeps_to_its_own(seed):
    rng, budgets, may_fund = random_payers(seed)
    wanted = rng.uniform(0, 1, 6)
    pools = Pools.of(budgets.sum(keepdims=True), budgets[None], may_fund)
    spending = wanted * pools.reached(0, np.zeros(6), wanted)
    assert spending.sum() == pytest.approx(most_that_can_be_paid(budgets, may_fund, wanted))

    usual = budgets[:, None] * may_fund / may_fund.sum(axis=1, keepdims=True)
    paid = attributed(usual, may_fund, spending)
    np.testing.assert_allclose(paid.sum(axis=0), spending, atol=1e-8)
    assert (paid.sum(axis=1) < budgets + 1e-8).all()
    assert not paid[~may_fund].any()


@pytest.fixture(scope="module")
def asked(planner):
    return planner.replace(payers=PAYERS, request_payer="foundation")


def test_each_payer_pays_what_it_has_for_what_it_may(planner, asked):
    plan = asked.solve()
    assert plan.evidence.converged
    rows = plan.payer_years()
    paid = rows.pivot_table("spending", "year", "programme", "sum")[list(plan.spending)]
    np.testing.assert_allclose(paid, money(plan), rtol=1e-6, atol=1)

    today = money(planner.status_quo)[0].sum()
    donors = planner.settings["donors"]
    budgets = {
        "pepfar": 0.9 * donors["pepfar"] * today * 0.8 ** np.arange(4),
        "global_fund": np.full(4, 1.2e8),
        "government": (1 - sum(donors.values())) * today * 1.05 ** np.arange(4),
        "foundation": [0, 2e6, 2e6, 2e6],
    }
    totals = rows.pivot_table("spending", "year", "payer", "sum")
    for payer, budget in budgets.items():
        np.testing.assert_allclose(plan.to_dict()["payer_money"][payer], budget)
        assert (totals[payer] <= np.add(budget, 1e-6 * today)).all()
    np.testing.assert_allclose(totals["government"], budgets["government"], rtol=5e-3)
    assert set(rows.query("payer == 'pepfar' and spending > 0").programme) <= set(TREATMENT)
    prices = {x["limit"]: x["averted"]["objective"]["mean"] for x in asked.price_of_limits()}
    assert prices["The payers' earmarks"] > 0


def test_earmarks_that_starve_art_are_named_as_the_cause(planner):
    payers = {name: {"may_fund": "condoms, fixed_costs"} for name in ("pepfar", "global_fund")}
    plan = planner.replace(years=1, payers=payers).solve()
    assert any("art is protected, and there is money enough" in text for text in plan.warnings)
    np.testing.assert_allclose(money(plan.pro_rata), money(plan.status_quo))


def test_a_payer_that_leaves_is_a_cut_of_that_donor(planner):
    by_payer = planner.replace(payers={"PEPFAR": {"budget": [1, 1, 0]}})
    by_donor = planner.replace(donor="pepfar", budget={2029: 0})
    np.testing.assert_allclose(money(by_payer.pro_rata()), money(by_donor.pro_rata()))


def test_the_gap_is_the_need_less_the_money(planner):
    aim = {"key_populations": {"target_coverage": 0.6}}
    plan = planner.replace(budget=0.3, programmes=aim).solve()
    gaps = plan.gaps().set_index(["programme", "year"])
    today = planner.status_quo.spending
    np.testing.assert_allclose(gaps.gap["retention"], today["retention"])
    assert (gaps.need["key_populations"] > 1.2 * np.array(today["key_populations"])).all()
    np.testing.assert_allclose(gaps.gap["art"] + plan.spending["art"], today["art"], rtol=0.1)


def test_additions_are_ranked_and_do_together_what_they_say(planner):
    cut = planner.replace(budget=0.8)
    plan = cut.solve()
    rows = pd.DataFrame(cut.above("10%"))
    assert list(rows["rank"]) == list(range(1, len(rows) + 1))
    assert rows.cost_per_daly.is_monotonic_increasing
    assert 0.08 * plan.cost < rows.spending.sum() <= 0.1 * plan.cost

    spending = money(plan)
    for row in rows.itertuples():
        assert min(row.by_year) >= 0
        spending[:, list(plan.spending).index(row.programme)] += row.by_year
    found = (cut.outcomes(x, as_needed=True) for x in (money(plan), spending))
    before, after = (float((x["dalys"] + x["later_dalys"]).sum(axis=1).mean()) for x in found)
    assert before - after == pytest.approx(rows.dalys.sum(), rel=1e-6)


def test_additions_are_those_that_the_payer_who_is_asked_may_fund(asked):
    assert {row["programme"] for row in asked.above(0.01)} <= {"condoms", "sex_work_condoms"}


def test_the_framework_counts_the_people_that_the_money_serves(planner):
    future = planner.status_quo
    means = future.performance_framework().set_index(["indicator", "group", "year"])["mean"]
    by_group = means["on_art"].unstack()
    np.testing.assert_allclose(by_group.drop("all").sum(), by_group.loc["all"])
    people = future.to_pandas().pivot_table("people", "year", "programme")
    np.testing.assert_allclose(means["tests", "all"], people.filter(like="testing").sum(axis=1))
    # Each user takes oral PrEP for half a year.
    users = 2 * people.filter(like="oral_prep").sum(axis=1)
    np.testing.assert_allclose(means["prep_users", "all"], users)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"payers": {"pepfr": {"budget": 0}}}, "Did you mean 'pepfar'"),
        ({"payers": {"pepfar": {"budget": 80}}}, "80%"),
        ({"payers": {"pepfar": {"growth": -20}}}, "-20%"),
        ({"payers": {"pepfar": {"budget": {2040: 0}}}}, "from 2027 to 2030"),
        ({"payers": {"pepfar": {"may_fund": ["condom"]}}}, "condoms"),
        ({"payers": {"pepfar": {}, "PEPFAR": {}}}, "same name"),
        ({"request_payer": "nobody"}, "Unknown payer"),
        ({"donors": {"pepfar": 0.7, "global_fund": 0.4}}, "more than 1"),
        ({"payers": {x: {"may_fund": "art"} for x in list(PAYERS)[:3]}}, "no payer may fund it"),
        (
            {"payers": PAYERS, "programmes": {"testing": {"least": "90m"}}},
            r"may fund these programmes \(government\)",
        ),
    ],
)
def test_payers_that_cannot_hold_are_refused_by_their_cause(planner, settings, words):
    with pytest.raises(InputError, match=words):
        planner.replace(**settings).solve()
