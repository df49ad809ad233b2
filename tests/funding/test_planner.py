"""Plans of money, on a quick fit of Malawi. One file, since all share one compiled solve."""

import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest

from calibration.funding import soundness
from hivjax import HivjaxWarning, InputError, open_run, run_study, simulate
from hivjax.funding import search
from hivjax.funding.feasible import FeasibleSet
from hivjax.funding.need import settled, with_need_under
from hivjax.funding.planner import decision_of
from hivjax.optim import slsqp
from hivjax.scenarios import Grid

SMALL = {"years": 4, "draws": 8, "held_out_draws": 16}
UNPROTECTED = {name: {"protected": False} for name in ("art", "child_art", "pmtct")}


@pytest.fixture(scope="module")
def run(malawi):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        return open_run(malawi)


@pytest.fixture(scope="module")
def planner(run):
    return run.planner(**SMALL)


def money(future):
    return np.array(list(future.spending.values())).T


def ratio(future, harm):
    return future.outcomes[harm].sum() / future.status_quo.outcomes[harm].sum()


def test_todays_spending_gives_the_calibrated_projection(run):
    """estimates.csv comes from the model's own solve, which knows nothing of money."""
    ours = run.planner(draws=1, held_out_draws=199).status_quo.to_dict()["yearly"]
    table = pd.read_csv(run.path / "estimates.csv").query("sex == age_group == 'all'")
    for name, indicator in (("infections", "new_infections"), ("deaths", "hiv_deaths")):
        theirs = table[(table.indicator == indicator) & (table.year >= 2027)]
        # One of its 200 draws is not ours, which can move a median half-way to the next draw.
        allowed = 0.01 * (theirs.upper - theirs.lower)
        assert (abs(ours[name]["median"] - theirs["median"]) < allowed).all()


def test_todays_money_is_people_times_the_unit_cost(planner):
    rows = planner.status_quo.to_pandas().set_index(["programme", "year"])
    for each in planner.programmes:
        own = rows.loc[each["programme"]]
        np.testing.assert_allclose(own.spending, each["unit_cost"] * own.people, rtol=1e-3)


def test_another_price_gives_what_a_new_planner_would(run, planner):
    dearer = {"programmes": {"condoms": {"unit_cost": 11.0}}}
    change = {"programme": "condoms", "spending": 1e7}
    shared = planner.replace(**dearer).what_if(change)
    afresh = run.planner(**SMALL, **dearer).what_if(change)
    assert shared.averted["infections"] == pytest.approx(afresh.averted["infections"])


def all_deaths(outcomes):
    return outcomes["deaths"].sum(axis=1).mean()


@pytest.mark.parametrize("as_needed", [False, True])
def test_the_gradient_of_the_outcomes_agrees_with_finite_differences(planner, as_needed):
    def harm(spending):
        found = planner.outcomes(spending, as_needed=as_needed)
        return jnp.mean(found["dalys"] + found["later_dalys"] + 1e-3 * found["cost"])

    rng = np.random.default_rng(0)
    today = money(planner.status_quo)
    spending = (today + 1e5) * rng.uniform(0.5, 1.3, today.shape)
    gradient = jax.grad(harm)(spending)
    for _ in range(4):
        step = 1e-6 * spending * rng.normal(size=spending.shape)
        difference = float(harm(spending + step) - harm(spending - step)) / 2
        assert np.sum(gradient * step) == pytest.approx(difference, rel=1e-4)


def test_outcomes_are_the_same_under_jit_and_vmap(planner):
    def deaths(spending):
        return all_deaths(fresh.outcomes(spending))

    fresh = planner.replace(discount=0.04)  # So that its first use is within a trace.
    batch = money(planner.status_quo) * np.array([0.6, 1.1])[:, None, None]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(deaths)))(batch)
    for spending, value, gradient in zip(batch, values, gradients, strict=True):
        assert value == pytest.approx(float(deaths(spending)), rel=1e-9)
        np.testing.assert_allclose(gradient, jax.grad(deaths)(spending), rtol=1e-6, atol=1e-12)


def test_outcomes_at_todays_money_are_those_of_the_models_own_solve(run, planner):
    """`simulate` knows nothing of money. The eight draws before the held-out ones tune a plan."""
    outputs = "incidence.women.15-24", "cumulative_infections", "deaths.men"
    ours = planner.outcomes(money(planner.status_quo), as_needed=True, outputs=outputs)
    theirs = simulate(run.projection(24)[8], times=2026.5 + np.arange(5))
    for name in ("prevalence", "plhiv", "on_art", *outputs[:2]):
        assert ours[name].shape == (16, 4)
        np.testing.assert_allclose(ours[name][0], theirs[name][1:], rtol=2e-3, err_msg=name)
    deaths = np.diff(theirs["cumulative_hiv_deaths.men"])
    np.testing.assert_allclose(ours["deaths.men"][0], deaths, rtol=2e-3)


def test_outcomes_have_derivatives_by_the_models_parameters(planner):
    def deaths(rate):
        return all_deaths(
            planner.outcomes(today, as_needed=True, parameters={"return_ratio": rate})
        )

    today = money(planner.status_quo)
    difference = float(deaths(0.1001) - deaths(0.0999)) / 2e-4
    assert jax.grad(deaths)(0.1) == pytest.approx(difference, rel=1e-4) and difference < 0


def test_any_function_of_the_outcomes_can_be_minimised(planner):
    def among_young_women(outcomes):
        return jnp.log(outcomes["infections.women.15-24"][:, -1]).mean()

    asked = planner.replace(budget=0.9)
    own = asked.solve(among_young_women, outputs=["infections.women.15-24"])
    assert own.evidence.converged and own.cost <= asked.pro_rata().cost * (1 + 1e-9)
    ours, usual = (
        asked.outcomes(money(plan), as_needed=True, outputs="infections.women.15-24")
        for plan in (own, asked.solve())
    )
    assert among_young_women(ours) < among_young_women(usual) - 0.02
    built_in = asked.replace(objective="deaths").solve()
    assert asked.solve(all_deaths).objective == pytest.approx(built_in.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p, x: p.outcomes(x.T), "4 years by 15 programmes"),
        (lambda p, x: p.outcomes(p.status_quo.spending), "column_stack"),
        (lambda p, x: p.outcomes(-x), "0 or more"),
        (lambda p, x: p.outcomes(x, outputs=["prevalance"]), "prevalence"),
        (lambda p, x: p.outcomes(x, parameters={"return_ratio": -1}), "return_ratio must be"),
        (lambda p, x: p.outcomes(x, parameters={"return_ratio": np.ones(7)}), "broadcasts to"),
        (lambda p, x: p.solve("deaths"), "no function"),
        (lambda p, x: p.solve(lambda found: found["deaths"]), "one finite number"),
        (lambda p, x: p.solve(lambda found: found["incidence"].sum()), "in `outputs`"),
        (lambda p, x: p.solve(lambda found: float(found["deaths"].sum())), "jax.numpy"),
        (lambda p, x: p.solve(optimiser="adam"), "slsqp"),
        (lambda p, x: p.sweep({"spending.art.2040": [1]}), "2027 to 2030"),
        (lambda p, x: p.sweep({"spending.2028": [1]}), "one column"),
        (lambda p, x: p.sweep({"spending.art": [1]}, outputs=["deaths@1999"]), "needs a year"),
        (lambda p, x: p.sweep({"spending.art": [1]}, outputs=["death@yearly"]), "deaths"),
    ],
)
def test_a_wrong_use_of_the_outcomes_is_refused_with_its_fix(planner, call, words):
    with pytest.raises(InputError, match=words):
        call(planner, money(planner.status_quo))


@pytest.mark.parametrize(
    "settings",
    [
        {"budget": 0.8},
        {"budget": 0.95, "max_change": 0.2},
        {"budget": 0.9, "locked": [{"programme": "testing", "relative": 1}]},
        {"objective": "infections", "programmes": UNPROTECTED, "no_group_worse_off": True},
    ],
)
def test_optax_gains_as_much_as_slsqp(planner, settings):
    asked = planner.replace(**settings)
    ours, theirs = asked.solve(), asked.solve(optimiser="slsqp")
    assert ours.evidence.optimiser.startswith("optax") and theirs.evidence.optimiser == "slsqp"
    assert ours.evidence.converged and 0 < ours.evidence.solver_error < 1e-3
    gain = theirs.compared_with(theirs.protected_pro_rata)["averted"]["objective"]["mean"]
    assert ours.objective < theirs.objective + 0.005 * gain


def test_diffraxs_solver_and_adjoint_find_the_same_plan(run):
    small = SMALL | {"years": 2, "budget": 0.8}
    ours, theirs = (run.planner(solver=name, **small).solve() for name in ("fixed", "diffrax"))
    assert theirs.evidence.converged
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-3)


def test_a_plan_is_found_again_with_shorter_steps_if_they_change_it(planner, monkeypatch):
    usual = planner.replace(budget=0.3).solve()
    monkeypatch.setattr("hivjax.funding.decision.MAX_SOLVER_ERROR", usual.evidence.solver_error / 2)
    finer = planner.replace(budget=0.3).solve()
    assert finer.evidence.solver_error < usual.evidence.solver_error / 2
    assert finer.averted["deaths"].mean == pytest.approx(usual.averted["deaths"].mean, rel=0.01)


def test_plans_keep_to_their_caps_beat_cutting_alike_and_gain_from_money(planner):
    today, objectives = money(planner.status_quo).sum(axis=1), []
    for budget in (0, 0.3, 0.65, 0.8, 1, 1.5):
        plan = planner.replace(budget=budget).solve()
        assert plan.evidence.converged and (money(plan) >= 0).all()
        assert (money(plan).sum(axis=1) <= budget * today * (1 + 1e-9)).all()
        np.testing.assert_allclose(money(plan.pro_rata), budget * money(plan.status_quo))
        assert plan.protected_pro_rata.cost == pytest.approx(budget * today.sum(), rel=1e-4)
        for usual in (plan.pro_rata, plan.protected_pro_rata):
            assert plan.compared_with(usual)["averted"]["objective"]["mean"] >= 0
        objectives.append(plan.objective)
    assert objectives == sorted(objectives, reverse=True)


@pytest.mark.parametrize("settings", [{"budget": 0.8}, {"budget": 0.4, "programmes": UNPROTECTED}])
def test_no_random_transfer_of_money_improves_a_plan(planner, settings):
    asked, rng = planner.replace(**settings), np.random.default_rng(1)
    decision, best = decision_of(asked), money(asked.solve())
    feasible = with_need_under(FeasibleSet.within_budget(decision.held_out, decision.budget), best)

    def harm(spending):
        return decision.goals.objective(decision.training.outcomes(*settled(feasible, spending)))

    lowest, tried = harm(best), 0
    gain = harm(money(asked.protected_pro_rata())) - lowest
    while tried < 10:
        other, year = best.copy(), rng.integers(len(best))
        giver, taker = rng.choice(best.shape[1], 2, replace=False)
        amount = rng.uniform(0, 0.5) * (best - feasible.low)[year, giver]
        other[year, [giver, taker]] += -amount, amount
        if amount > 1:
            tried += 1
            assert harm(other) > lowest - 0.005 * gain


def test_art_is_paid_as_needed_until_the_budget_cannot_pay_for_it(planner):
    kept, short = (planner.replace(budget=share).solve() for share in (0.8, 0.3))
    today = planner.status_quo.spending
    assert np.all(np.array(kept.spending["pmtct"]) >= np.multiply(today["pmtct"], 1 - 1e-9))
    assert soundness.harm_gap(planner, kept) < 0.02
    art = kept.to_pandas().query("programme == 'art'")
    np.testing.assert_allclose(art.spending, planner.programmes[0]["unit_cost"] * art.people, 1e-4)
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


def test_a_future_to_2050_is_a_longer_one_in_which_services_come_back(planner):
    # A longer plan would keep the others' money as it is today, and not their coverage.
    only_art = planner.replace(
        programmes=dict.fromkeys(planner.status_quo.spending.keys() - {"art"})
    )
    cut = {"programme": "art", "relative": 0.8, "months": 48}
    ours = only_art.what_if(cut).to_dict()
    longer = only_art.replace(years=24).what_if(cut).to_dict()
    assert ours["to_2050"]["years"] == longer["years"]
    for harm in ("deaths", "infections"):
        assert ours["averted_to_2050"][harm] == pytest.approx(longer["averted"][harm], rel=1e-6)


def test_without_routine_tests_fewer_know_and_more_learn_it_late(planner):
    ours = planner.what_if({"programme": "testing", "relative": 0}).to_dict()
    for name, sign in (("late_diagnosis", 1), ("aware", -1)):
        after, before = (x["yearly"][name]["mean"] for x in (ours, ours["status_quo"]))
        assert (np.sign(np.subtract(after, before)) == sign).all()


@pytest.mark.parametrize("is_held", [False, True])
def test_no_deeper_or_longer_cut_of_any_programme_spares_deaths_up_to_any_year(planner, is_held):
    rng = np.random.default_rng(0)
    for name in soundness.funded(planner):
        kept = [1, 0.995, *np.sort(rng.uniform(0, 1, 2))[::-1], 0.001, 0]
        months = [rng.uniform(1, 12), rng.uniform(12, 36), None]
        assert soundness.most_spared(planner, name, is_held, kept, months) < 1e-6, name


@pytest.mark.parametrize("name", ["art", "child_art", "testing", "retention"])
def test_deaths_are_continuous_in_the_depth_and_length_of_a_cut(planner, name):
    assert soundness.largest_jump(planner, name, is_held=True) < 1e-3


def test_a_pause_of_no_time_does_nothing(planner):
    future = planner.what_if({"programme": "art", "relative": 0, "months": 1e-5}).to_dict()
    assert abs(future["averted"]["deaths"]["mean"]) < 1e-4 * future["totals"]["deaths"]["mean"]


def test_spare_money_for_art_buys_nothing(planner):
    no_tests = {"programme": "testing", "relative": 0}
    as_needed = planner.what_if(no_tests).averted
    for times in (1.01, 3):
        with_spare = planner.what_if(no_tests, {"programme": "art", "relative": times}).averted
        assert with_spare["deaths"] == pytest.approx(as_needed["deaths"], rel=1e-9)


def test_more_testing_saves_lives_although_places_are_held(planner):
    """Without triage, the well whom it finds would take the places of the sick."""
    held = ({"programme": name, "relative": 1} for name in ("art", "child_art"))
    doubled = planner.replace(years=10).what_if(*held, {"programme": "testing", "relative": 2})
    assert doubled.averted["deaths"].mean > 0


def test_a_cut_can_start_late_end_and_be_of_one_donor(planner):
    donors = {"donors": {"fund": 0.5}, "programmes": {"art": {"donors": {"fund": 0.0}}}}
    cut = planner.replace(budget={2028: 0.2, 2030: 1}, donor="fund", **donors).pro_rata()
    for name, expected in (("art", [1, 1, 1, 1]), ("testing", [1, 0.6, 0.6, 1])):
        np.testing.assert_allclose(
            np.divide(cut.spending[name], cut.status_quo.spending[name]), expected
        )


def test_pauses_do_what_jewell_and_others_found(planner):
    """Their ranges over five models. Only the deaths were tuned."""

    def halved(*names):
        changes = ({"programme": name, "relative": 0.5, "months": 6} for name in names)
        return planner.replace(years=1).what_if(*changes)

    assert 1.39 < ratio(halved("art", "child_art"), "deaths") < 1.87
    assert 1.03 < ratio(halved("condoms", "sex_work_condoms"), "infections") < 1.19


@pytest.mark.parametrize(("kept", "months"), [(0.95, 1), (0.85, 3), (0.85, 12), (0.3, 1), (0, 6)])
def test_no_pause_in_art_saves_lives(planner, kept, months):
    pause = {"programme": "art", "relative": kept, "months": months}
    assert planner.replace(years=6).what_if(pause).averted["deaths"].upper < 0


def test_ending_a_programme_never_spares_a_life_or_an_infection_in_any_year(planner):
    for name in (row["programme"] for row in planner.programmes if row["spending"]):
        future = planner.what_if({"programme": name, "relative": 0}).to_dict()
        for harm in ("infections", "deaths"):
            ours, usual = (x["yearly"][harm]["mean"] for x in (future, future["status_quo"]))
            assert (np.divide(ours, usual) > 0.999).all(), (name, harm)


def test_art_can_stop_for_years_and_come_back(planner):
    stopped = {"programme": "all", "relative": 0, "months": 36}
    future = planner.replace(years=6).what_if(stopped).to_dict()
    treated, usual = (
        np.array(x["yearly"]["on_art"]["median"]) for x in (future, future["status_quo"])
    )
    assert (treated[:3] < 1).all() and (treated[3:] > 0.4 * usual[3:]).all()
    assert set(future["worse_off"]) == set(future["averted_by_group"])


def test_any_spending_can_be_solved(planner):
    rng = np.random.default_rng(0)
    most = FeasibleSet.within_budget(
        decision_of(planner).held_out, decision_of(planner).budget
    ).high
    for _ in range(40):
        spending = most * rng.choice([0, 0, 0.02, 0.3, 1], most.shape)
        assert (planner.outcomes(spending)["deaths"] > 0).all()


def test_groups_add_up_to_everybody(planner):
    future = planner.what_if({"programme": "testing", "coverage": 0.5})
    for harm in ("infections", "deaths"):
        parts = [future.averted_by_group[each][harm].mean for each in ("women", "men", "children")]
        assert sum(parts) == pytest.approx(future.averted[harm].mean) and min(parts) > 0


def test_overlapping_programmes_count_a_person_once(planner):
    """Two that reach 40% each, at random, reach 64%."""
    prep = {"service": "prep", "groups": ["men.15+"], "unit_cost": 50, "coverage": 0, "effect": 0.9}
    asked = planner.replace(
        programmes={"lenacapavir": None, "oral_prep": None, "a": prep, "b": prep}
    )
    both = asked.what_if(*({"programme": name, "coverage": 0.4} for name in "ab"))
    one = asked.what_if({"programme": "a", "coverage": 0.64})
    assert both.averted["infections"].mean == pytest.approx(one.averted["infections"].mean, 0.01)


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
    price = planner.entry_prices()[name]
    below, above = (
        sum(planner.replace(programmes={name: {"unit_cost": x * price}}).solve().spending[name])
        for x in (0.7, 1.3)
    )
    assert below > 1e4 and above < 1e2


def test_a_sweep_of_spending_is_a_what_if_for_each_draw(planner):
    table = planner.sweep({"relative_spending.testing": [0.5, -1]}).to_pandas()
    single = planner.what_if({"programme": "testing", "relative": 0.5})
    good, bad = (table[table["relative_spending.testing"] == x] for x in (0.5, -1))
    assert good.deaths_averted.mean() == pytest.approx(single.averted["deaths"].mean)
    assert len(good) == 16 and bad.status.str.startswith("invalid").all()


def test_a_sweep_crosses_spending_by_year_with_parameters_and_gives_trajectories(planner):
    grid = {"relative_spending.testing.2029": [0.2], "relative_spending": [0.9]}
    outputs = ["deaths.women@yearly", "prevalence@2029"]
    table = planner.sweep(
        Grid(grid | {"return_ratio": [0.05, 0.2, -1]}), outputs=outputs
    ).to_pandas()
    today = money(planner.status_quo)
    at = 2, list(planner.status_quo.spending).index("testing")
    spending = 0.9 * today
    spending[at] = 0.2 * today[at]
    for rate in (0.05, 0.2):
        single = planner.outcomes(
            spending, outputs="deaths.women", parameters={"return_ratio": rate}
        )
        rows = table[table.return_ratio == rate]
        np.testing.assert_allclose(rows.filter(like="deaths.women@"), single["deaths.women"])
        np.testing.assert_allclose(rows["prevalence@2029"], single["prevalence"][:, 2])
    assert table[table.return_ratio < 0].status.str.startswith("invalid: return_ratio").all()


def test_the_command_sweeps_spending(run, cli, tmp_path):
    flags = "--grid", "relative_spending.testing=0.5,1", "--years", 4, "--draws", 16, "--device=cpu"
    assert cli("sweep", run.path, *flags, "--out", tmp_path / "a.csv", "--json").json["rows"] == 32
    averted = pd.read_csv(tmp_path / "a.csv").groupby("relative_spending.testing").deaths_averted
    assert averted.max()[0.5] < 0
    # Today's spending repeats the projection, up to rounding in sums of about 100,000 deaths.
    assert abs(averted.mean()[1]) < 1e-4 * abs(averted.mean()[0.5])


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


def test_what_cannot_be_done_is_said(planner):
    def unmet(*changes):
        return " ".join(planner.what_if(*changes).to_dict()["unmet"])

    assert "98% was asked of art" in unmet({"programme": "art", "coverage": "98%"})
    assert not unmet({"programme": "testing", "coverage": 0.4, "since": np.int64(2028)})
    twice = ({"programme": "testing", "relative": share} for share in (0.5, 0.2))
    assert "does nothing" in unmet(*twice)


def test_more_draws_are_taken_from_the_fit_when_they_are_asked_for(planner):
    more = planner.replace(draws=12, held_out_draws=20, budget=0).solve().to_dict()
    assert more["draws"] == {"optimiser": 12, "held_out": 20} and not more["unmet"]


def test_a_search_that_stalls_has_not_converged(planner, monkeypatch):
    monkeypatch.setattr(slsqp, "minimize", lambda _, start, *__: (start.x, start.multipliers))
    plan = planner.replace(budget=0.9).solve(optimiser="slsqp")
    assert not plan.evidence.converged and plan.evidence.optimality_gap > search.MAX_GAP
    assert "has not converged" in plan.warnings[0]


def test_the_projection_starts_with_the_plan(run):
    assert run.projection(2).model.start == 2026.5


@pytest.fixture(scope="module")
def finished(run, tmp_path_factory):
    """The same fit with a small study's answers, by way of the study that it writes."""
    folder = shutil.copytree(run.path, tmp_path_factory.mktemp("plan") / "run")
    questions = {"cuts": [0.3], "targets": ["95-95-95@2030"], **SMALL}
    questions["what_if"] = {"=pause": [{"programme": "art", "relative": 0.5, "months": 6}]}
    questions["programmes"] = {"condoms": {"label": "=1+1 <b>condoms</b>"}}
    study = run.write_study(folder.parent / "study.zip", **questions)
    tasks = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        found = run_study(study, folder, overwrite=True, progress=lambda x, _: tasks.append(x))
    assert "Keeping the finished calibration" in tasks
    return found


def test_the_command_gives_the_studys_cut_in_the_agreed_keys(finished, cli, tmp_path):
    flags = "--relative", "--yearly-budget", "2027=0.7", "--out", tmp_path / "plan.xlsx"
    found = cli("optimize", finished.path, *flags, "--json").json
    assert found["averted"] == finished.allocation["cuts"][0]["averted"]
    assert found["averted"]["dalys"]["mean"] > found["pro_rata"]["averted"]["dalys"]["mean"]
    assert {"women", "men", "children"} <= found["averted_by_group"].keys()
    table = pd.read_excel(tmp_path / "plan.xlsx")
    pd.testing.assert_frame_equal(table, pd.DataFrame(found["programme_years"]), check_dtype=False)
    assert table.spending.sum() == pytest.approx(0.7 * table.status_quo_spending.sum())
    paused = cli("what-if", finished.path, "--spend", "art=0.5x", "--months", 6, "--json").json
    assert paused["averted"] == finished.allocation["what_if"][0]["averted"]


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--budget 30%", {"budget": None, "total_budget": 0.3}),
        ("--donor pepfar --relative --yearly-budget 0", {"donor": "pepfar", "budget": 0}),
        ("--yearly-budget 30% --years 3 --from 2028", {"budget": 0.3, "years": 3, "start": 2028}),
        (
            "--yearly-budget 30% --discount 5% --seed 3",
            {"budget": 0.3, "discount": 0.05, "seed": 3},
        ),
        ("--yearly-budget 30% --draws 20", {"budget": 0.3, "held_out_draws": 12}),
        (
            "--yearly-budget 30% --unit-cost art=90 --bound testing=1m,inf",
            {"budget": 0.3, "programmes": {"art": {"unit_cost": 90}, "testing": {"least": 1e6}}},
        ),
        (
            "--protect none --objective infections --max-change 50% --optimiser slsqp",
            {"programmes": UNPROTECTED, "objective": "infections", "max_change": 0.5}
            | {"optimiser": "slsqp"},
        ),
    ],
)
def test_each_flag_of_a_plan_is_a_setting_of_the_planner(finished, cli, flags, settings):
    found = cli("optimize", finished.path, *flags.split(), "--json").json
    plan = finished.planner(what_if={}, **settings).solve()
    assert found["plan"] == plan.spending and found["evidence"] == plan.evidence._asdict()


def test_flags_take_units_and_none_is_ignored(finished, cli):
    paused = cli("what-if", finished.path, "--spend", "ART=50%", "--months", 6, "--json").json
    assert paused["averted"] == finished.allocation["what_if"][0]["averted"]
    for command, *flags, advice in (
        ("what-if", "--spend", "art=0.5", "write 50% or 0.5x"),
        ("optimize", "--budget", "0.7", "write 70% or 0.7x"),
        ("optimize", "--max-change", "25", "For 25%"),
        ("optimize", "--rules", "for plans of rates"),
        ("optimize", "--anchored", "for plans of rates"),
        ("optimize", "--relative", "goes with --budget"),
    ):
        refused = cli(command, finished.path, *flags)
        assert refused.code == 2 and advice in refused.err, refused.err


def test_the_json_keys_of_a_country_are_the_pinned_ones(finished, cli):
    """Programs rely on every line of json_keys.txt. Add lines, and never change one."""

    def keys(prefix, content):
        content = content[0] if isinstance(content, list) and content else content
        for key, value in content.items() if isinstance(content, dict) else ():
            yield f"{prefix}{key}"
            # Deeper keys are those of an interval, or are the study's own names.
            if prefix.count(".") < 1 and key not in ("plan", "entry_prices", "worse_off"):
                yield from keys(f"{prefix}{key}.", value)

    commands = [
        ["countries"],
        ["check", "--country", "Nigeria"],
        ["what-if", finished.path, "--spend", "testing=0"],
        ["optimize", finished.path, "--yearly-budget", "70%", "--marginal"],
    ]
    found = {
        key
        for name, *arguments in commands
        for key in keys(f"{name}: ", cli(name, *arguments, "--json").json)
    }
    assert found == set(Path(__file__).with_name("json_keys.txt").read_text().splitlines())


def test_whoever_loses_treatment_is_named_however_few(finished):
    future = finished.planner().what_if(
        {"programme": "all", "relative": 0.5},
        *({"programme": name, "relative": 1} for name in ("art", "pmtct")),
        {"programme": "key_populations", "relative": 0},
    )
    text = finished.results.funding.stopped_services(future.to_dict())
    assert "(ART for children)" in text and "It ends services for key populations." in text


def test_the_workbook_has_the_plan_charts_and_no_formula(finished):
    book = openpyxl.load_workbook(finished.path / "results.xlsx")
    assert {"Summary", "Spending", "People", "Groups", "Scenarios", "Assumptions"} < {
        *book.sheetnames
    }
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert any(cell.value == "=1+1 <b>condoms</b>" for cell in cells)
    assert not any(cell.data_type == "f" for cell in cells) and book["Summary"]._charts
    art = [row[1:] for row in book["Spending"].values if row[0] == "ART for adults"][1]
    np.testing.assert_allclose(art, finished.allocation["optimum"]["plan"]["art"])


def test_the_brief_is_plain_and_prints_to_two_pages(finished, browser):
    page = browser.new_page()
    page.goto((finished.path / "report.html").as_uri())
    page.evaluate("document.querySelectorAll('#finding ~ *').forEach((part) => part.remove())")
    text = page.inner_text("main")
    assert "A cut of 30%" in text and "Whose prices" in text and not page.locator("main b").count()
    assert not any(word in text for word in ("posterior", "draws", "Laplace", "standard error"))
    assert page.pdf(format="A4").count(b"/Type /Page\n") in (1, 2)
