"""One model and one τ a group. Nearly every problem here has 20 years, so all share one compile."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import simpson

from hivjax import InputError, load_model, optimize, simulate
from hivjax.allocation import (
    Bounds,
    Budget,
    Cost,
    CoverageFloor,
    CoverageGap,
    Infeasible,
    Objective,
    Problem,
    Target,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")]

MODEL = load_model("two-sex-art")
LEAST = 15.60334e6  # For those who are on ART at the start.
TIMES = np.linspace(0, 20, 161)


def replay(tau, model=MODEL):
    """The plan by the adaptive solver, which the optimiser never uses."""
    return simulate(model.replace(tau=tau), times=TIMES)


def best(budget, model=MODEL, **options):
    return optimize(model, years=20, budget=budget, **options)


@pytest.mark.parametrize(
    ("years", "budget", "infections", "tau"),
    [
        (20, 22e6, 2.65400e6, [0, 0.04678, 0, 0]),
        (20, 30e6, 2.02135e6, [0, 0.18308, 0, 0]),
        (20, 50e6, 0.50616e6, [0.59607, 1, 0, 0]),
        (50, 120e6, 0.13272e6, [1, 1, 1, 1]),
        # Treating everybody costs less than treating many, so the affordable plans lie apart.
        (50, 100e6, 2.19563e6, [0, 1, 0, 0.0745]),
        (50, 112e6, 1.21700e6, [0.0436, 1, 0, 1]),
        (40, 92e6, 1.11956e6, [0.0512, 1, 0, 1]),
        (80, 140e6, 20.51546e6, [0, 0.0396, 0, 0]),
    ],
)
def test_the_command_reaches_the_reference_optima(cli, years, budget, infections, tau):
    flags = "--unit-cost", 1, "--discount", 0, "--max-rate", 1, "--json"
    found = cli("optimize", "two-sex-art", "--years", years, "--budget", budget, *flags).json
    assert found["objective"] == pytest.approx(infections, rel=1e-4)
    assert found["tau"] == pytest.approx(tau, abs=2e-3)
    assert found["cost"] <= budget and found["evidence"]["converged"]


@pytest.mark.parametrize(("budget", "infections"), [(22e6, 2.72304e6), (50e6, 0.77769e6)])
def test_one_rate_for_all_matches_its_reference(budget, infections):
    rules = Problem(MODEL, years=20, budget=budget).rules()
    assert rules["everyone_alike"].objective == pytest.approx(infections, rel=1e-3)


@settings(max_examples=10)
@given(st.floats(16e6, 70e6), st.floats(0.001, 0.005), st.floats(1.01, 1.5))
def test_within_budget_no_worse_than_a_rule_and_no_worse_for_more_money(budget, beta, more):
    model = MODEL.replace(beta_mw=beta)
    rules = Problem(model, years=20, budget=budget).rules()
    optimum = rules.baseline
    assert replay(optimum.plan["tau"], model)["art_person_years"][-1] <= budget
    assert all(optimum.objective <= rules[name].objective for name in rules)
    assert best(budget * more, model).objective <= optimum.objective


@settings(max_examples=4)
@given(st.floats(33e6, 125e6), st.floats(1.001, 1.1), st.integers(0, 1000))
def test_across_the_ridge_no_affordable_plan_is_better_and_every_question_agrees(
    budget, more, seed
):
    problem = Problem(MODEL, years=50, budget=budget, seed=seed)
    rules, optimum = problem.rules(), problem.solve()
    tried = np.random.default_rng(seed).choice([0, 0.01, 0.05, 0.3, 1], (20, 4))
    rivals = [*(rules[name] for name in rules), *(problem.evaluate({"tau": tau}) for tau in tried)]
    assert optimum.cost <= budget
    assert optimum.objective <= min(one.objective for one in rivals if one.cost <= budget)
    same, richer = Problem(MODEL, years=50).frontier([budget, budget * more]).points
    assert same.objective == pytest.approx(optimum.objective, rel=1e-4)
    assert optimize(MODEL, years=50, budget=budget * more).objective == pytest.approx(
        richer.objective, rel=1e-4
    )
    assert richer.objective <= optimum.objective


@settings(max_examples=4)
@given(st.floats(0.02, 0.9))
def test_the_least_budget_is_where_solve_begins_to_reach_a_target(share):
    target = Target("incidence", at_most=share * float(replay(0.0)["incidence"][-1]))
    least = Problem(MODEL, years=20).least_budget(target).budget
    with warnings.catch_warnings():
        # Here one plan alone is feasible, so multipliers need not exist and the search may warn.
        warnings.filterwarnings("ignore", "The search has NOT converged")
        assert best(least, constraints=target).cost == pytest.approx(least, rel=1e-4)
    with pytest.raises(Infeasible) as refusal:
        best(0.998 * least, constraints=target)
    assert refusal.value.least_budget == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(("currency", "people"), [(3700.0, 1.0), (1.0, 1e-4), (1e-6, 1e3)])
def test_neither_currency_nor_scale_matters(currency, people):
    model = MODEL.replace(population=MODEL.population * people)
    scaled = best(50e6 * currency * people, model, unit_cost=currency)
    np.testing.assert_allclose(scaled.plan["tau"], best(50e6).plan["tau"], atol=1e-4)


def test_too_little_is_refused_with_a_least_budget_that_is_then_accepted():
    for budget in (0, 15e6):
        with pytest.raises(Infeasible, match="least that can be met is 15,603,3") as refusal:
            best(budget)
    assert refusal.value.least_budget == pytest.approx(LEAST, rel=1e-6)
    np.testing.assert_allclose(best(refusal.value.least_budget).plan["tau"], 0, atol=1e-7)


def test_with_no_money_and_nobody_on_art_nothing_is_spent():
    found = best(0, MODEL.replace(treated_share=0))
    assert found.cost == 0 and not found.plan["tau"].any()


def test_rates_pinned_by_their_bounds_stay_there():
    found = best(60e6, constraints=Bounds("tau", low=0.1, high=0.1))
    np.testing.assert_allclose(found.plan["tau"], 0.1)
    assert found.marginal_cost is None


def test_a_budget_too_large_is_left_unspent():
    found = best(1e12)
    assert found.plan["tau"].tolist() == [1] * 4 and found.cost < 1e8
    assert found.marginal_cost is None


def test_a_very_small_group_is_treated_if_it_pays():
    few = MODEL.replace({"population.urban_men": 50.0})
    found = best(30e6, few)
    assert found.evidence.converged and found.cost == pytest.approx(30e6, rel=1e-4)
    assert found.objective <= best(30e6, few, constraints=Bounds("urban_men", high=0)).objective


def test_costs_and_harms_are_the_integrals_that_they_claim_to_be():
    per_year, tau = np.array([1.0, 2, 3, 4]), np.array([0.1, 0.08, 0.12, 0.05])
    aim = Objective(infections=1, deaths=2, life_years_lost=0.5, prevalence=1e6, discount=0.02)
    cost = Cost(per_year=per_year, per_start=7, ceiling=0.99)
    outcome = Problem(MODEL, years=20, unit_cost=cost, discount=0.03, objective=aim).evaluate(
        {"tau": tau}
    )
    run = replay(tau)
    by = {name: np.asarray(values) for name, values in run.by_group.items()}
    starts = tau * (by["infected"] + by["aids"]) * 7 / (1 - (by["art_coverage"] / 0.99) ** 2)
    spending = by["on_art"] @ per_year + starts.sum(axis=1)
    assert outcome.cost == pytest.approx(simpson(spending * np.exp(-0.03 * TIMES), TIMES), 1e-5)
    years_left = (1 - np.exp(-0.02 * (20 - TIMES))) / 0.02
    harm = run["new_infections"] + (2 + 0.5 * years_left) * run["hiv_deaths"]
    final = 1e6 * run["prevalence"][-1] * np.exp(-0.02 * 20)
    expected = simpson(harm * np.exp(-0.02 * TIMES), TIMES) + final
    assert outcome.objective == pytest.approx(float(expected), rel=1e-5)


def test_each_objective_wins_on_its_own_measure():
    outputs = {
        "infections": "cumulative_infections",
        "deaths": "cumulative_hiv_deaths",
        "prevalence": "prevalence",
    }
    found = {name: best(55e6, objective=name) for name in outputs}
    runs = [replay(optimum.plan["tau"]) for optimum in found.values()]
    for name, output in outputs.items():
        least = min(float(run[output][-1]) for run in runs)
        assert found[name].objective == pytest.approx(least, rel=1e-5)


def test_the_marginal_cost_is_the_slope_of_the_frontier():
    low, middle, high = Problem(MODEL, years=20).frontier([29.9e6, 30e6, 30.1e6]).points
    slope = (high.cost - low.cost) / (low.objective - high.objective)
    assert middle.marginal_cost == pytest.approx(slope, rel=5e-3)


def test_equity_is_kept_and_has_a_price():
    prices = Problem(MODEL, years=20, budget=40e6).price_of_equity(
        CoverageFloor(0.4), CoverageGap(0.1)
    )
    floor, gap = (replay(prices[name].plan["tau"]).by_group["art_coverage"][-1] for name in prices)
    assert 0.4 - 1e-7 <= floor.min() < 0.401 and 0.099 < np.ptp(gap) <= 0.1 + 1e-7
    assert all(prices.extra(name)["infections"].mean > 0 for name in prices)


def test_the_least_budget_just_reaches_its_target():
    target = Target("incidence", at_most=0.5, relative=True, by=10)
    found = Problem(MODEL, years=20).least_budget(target)
    incidence = replay(found.plan["tau"])["incidence"]
    assert 0.499 < incidence[80] / incidence[0] <= 0.5 + 1e-7
    with pytest.raises(Infeasible):
        best(0.995 * found.cost, constraints=target)


def test_an_unreachable_target_says_what_can_be_reached():
    most = replay(1.0)["art_coverage"][24]
    with pytest.raises(Infeasible, match=f"reaches art_coverage of {most:.4g}"):
        Problem(MODEL, years=20).least_budget(Target("art_coverage", at_least=0.99, by=3))


def test_yearly_caps_hold_in_every_year():
    found = best(Budget(yearly={0: 3e6, 10: 1.5e6}))
    spent = np.diff(replay(found.plan["tau"])["art_person_years"][::8])
    assert spent[:10].max() <= 3e6 and 1.499e6 < spent[10:].max() <= 1.5e6


def test_a_group_that_gets_dearer_loses_its_money():
    dearer = {"dear": Cost(per_year=[1, 3, 1, 1])}
    plans = Problem(MODEL, years=20, budget=40e6).cost_variants(dearer)
    assert plans["dear"].plan["tau"][1] < plans.baseline.plan["tau"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": -1}, "budget must be at least 0"),
        ({"budget": float("nan")}, "finite"),
        ({"objective": "death"}, "Did you mean 'deaths'"),
        ({"unit_cost": Cost(per_year=[1, 2])}, "one number or 4"),
        ({"unit_cost": {"arv": 1}}, "Did you mean 'art'"),
        ({"constraints": Bounds("urban_man", high=1)}, "Did you mean 'urban_men'"),
        ({"constraints": Target("incidence", at_most=0.1, by=50)}, "not a year of the plan"),
        ({"periods": 1000}, "Too many rates"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        optimize(MODEL, **{"years": 20, "budget": 30e6} | options)
