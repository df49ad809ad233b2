"""Plans for an ensemble, with rates that change between two periods."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from hivjax import Ensemble, Steps, load_model, simulate
from hivjax.allocation import Budget, NoGroupWorseOff, Objective, Problem

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")]

BETAS = np.exp(np.random.default_rng(0).normal(0, 0.5, (2, 12))) * [[0.002], [0.002]]
MEMBERS = Ensemble.of(load_model("two-sex-art"), {"beta_mw": BETAS[0], "beta_wm": BETAS[1]})
BUDGET = 14e6


def problem(**options):
    return Problem(MEMBERS, years=10, budget=BUDGET, periods=2, draws=4, **options)


def replay(tau):
    """Each member's infections and cost, by the adaptive solver."""
    run = simulate(MEMBERS.replace(tau=Steps([0, 5], np.reshape(tau, (2, 4)))), 10)
    return [np.asarray(run[name])[:, -1] for name in ("cumulative_infections", "art_person_years")]


@pytest.fixture(scope="module")
def own():
    """Which members the optimiser saw: the four whose mean is the status quo's objective."""
    infections, mean = replay(np.zeros(8))[0], problem().status_quo.objective
    fours = map(list, itertools.combinations(range(12), 4))
    return np.isin(range(12), min(fours, key=lambda four: abs(infections[four].mean() - mean)))


@pytest.mark.parametrize("tail", [1.0, 0.5])
def test_slsqp_finds_nothing_better(own, tail):
    def risk(tau):
        return np.log(np.sort(replay(tau)[0][own])[::-1][: round(4 * tail)].mean())

    found = problem(objective=Objective(infections=1, tail=tail)).solve()
    assert np.log(found.objective) == pytest.approx(risk(found.plan["tau"]), abs=1e-6)
    room = {"type": "ineq", "fun": lambda tau: 1 - replay(tau)[1][own].mean() / BUDGET}
    rival = minimize(risk, np.full(8, 0.05), bounds=[(0, 1)] * 8, constraints=room, method="SLSQP")
    assert rival.success and np.log(found.objective) <= rival.fun + 1e-4
    assert room["fun"](found.plan["tau"]) >= 0


def test_the_advice_is_judged_on_the_other_draws(own):
    found = problem().solve()
    averted = (replay(np.zeros(8))[0] - replay(found.plan["tau"])[0])[~own]
    expected = averted.mean(), *np.quantile(averted, [0.025, 0.5, 0.975])
    assert found.averted["infections"] == pytest.approx(expected, rel=1e-5)
    assert found.probability_beats_status_quo == np.mean(averted > 0) == 1


def test_the_optimisers_draws_span_the_futures(own):
    ranks = replay(np.zeros(8))[0].argsort().argsort()
    assert sorted(ranks[own] // 3) == [0, 1, 2, 3]


def test_information_is_worth_something_only_if_the_draws_differ():
    assert problem().value_of_information().share > 0.01
    alike = Ensemble.of(MEMBERS.model, dict.fromkeys(MEMBERS.varying, [0.002] * 12))
    certain = Problem(alike, years=10, budget=BUDGET, periods=2, draws=4)
    assert certain.value_of_information().share < 1e-4


def test_results_print_plot_and_become_tables():
    asked = problem()
    for result, rows in ((asked.solve(), 8), (asked.rules(), 10), (asked.frontier(3), 3)):
        assert len(result.to_pandas()) == rows and "nan" not in repr(result)
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_no_group_is_worse_off_on_either_kind_of_draw(own):
    members = MEMBERS.replace(tau=0.1)
    options = {"years": 10, "budget": Budget(1.0, relative=True), "periods": 2, "draws": 4}
    assert Problem(members, **options).solve().worse_off
    found = Problem(members, **options, constraints=NoGroupWorseOff()).solve()
    before, after = (
        np.asarray(simulate(members.replace(tau=tau), 10).by_group["cumulative_hiv_deaths"])[:, -1]
        for tau in (0.1, Steps([0, 5], found.plan["tau"]))
    )
    reported = [averted["deaths"].mean for averted in found.averted_by_group.values()]
    assert reported == pytest.approx((before - after)[~own].mean(axis=0), abs=0.05)
    assert min(reported) >= 0 and (before - after)[own].mean(axis=0).min() >= 0
    assert found.averted["infections"].mean > 0


def test_a_few_held_out_draws_stand_for_a_large_pool():
    betas = np.exp(np.random.default_rng(1).normal(0, 0.5, (2, 250))) * 0.002
    pool = Ensemble.of(MEMBERS.model, {"beta_mw": betas[0], "beta_wm": betas[1]})
    options = {"years": 10, "budget": BUDGET, "periods": 2, "draws": 4}
    few, every = (Problem(pool, **options, held_out=count).solve() for count in (41, None))
    assert few.to_dict()["draws"] == {"optimised": 4, "held_out": 41}
    # A simple random 41 would miss either by about 15%.
    for statistic in ("median", "mean"):
        ours, theirs = (getattr(one.averted["infections"], statistic) for one in (few, every))
        assert ours == pytest.approx(theirs, rel=0.03)
