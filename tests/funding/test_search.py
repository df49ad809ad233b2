"""The search for a plan, beside other optimisers and solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.funding import search
from hivjax.funding.need import settled, with_need_under
from hivjax.funding.planner import decision_of
from hivjax.optim import slsqp
from tests.funding.common import SMALL, UNPROTECTED, all_deaths, money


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


@pytest.mark.parametrize("bend", [jnp.log, jnp.sqrt])
def test_an_objective_that_is_steep_at_the_start_leads_to_the_same_plan(planner, bend):
    planner = planner.replace(steady=False)  # 1% of the gain is another sum once it is bent.
    plain = planner.solve(all_deaths)
    usual = float(all_deaths(decision_of(planner).training.todays_outcomes()))
    steep = planner.solve(lambda found: -bend(usual + 0.1 - all_deaths(found)))
    assert steep.evidence.converged
    assert steep.averted["deaths"].mean == pytest.approx(plain.averted["deaths"].mean, rel=0.03)


def test_an_objective_that_is_flat_where_the_search_begins_has_not_converged(planner):
    level = 2 * float(all_deaths(planner.status_quo.outcomes))
    assert not planner.solve(
        lambda found: jax.nn.relu(all_deaths(found) - level)
    ).evidence.converged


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
    asked, rng = planner.replace(steady=False, **settings), np.random.default_rng(1)
    decision, best = decision_of(asked), money(asked.solve())
    feasible = with_need_under(decision.feasible, best)

    def harm(spending):
        return decision.goals.objective(decision.training.outcomes(*settled(feasible, spending)))

    lowest, tried = harm(best), 0
    gain = harm(money(asked.protected_pro_rata())) - lowest
    while tried < 10:
        other, year = best.copy(), rng.integers(len(best))
        giver, taker = rng.choice(best.shape[1], 2, replace=False)
        amount = rng.uniform(0, 0.5) * (best - feasible.low)[year, giver]
        other[year, [giver, taker]] += -amount, amount
        if amount > 1 and other[year, taker] <= feasible.high[year, taker]:
            tried += 1
            assert harm(other) > lowest - 0.005 * gain


def test_more_draws_are_taken_from_the_fit_when_they_are_asked_for(planner):
    more = planner.replace(draws=12, held_out_draws=20, budget=0).solve().to_dict()
    assert more["draws"] == {"optimiser": 12, "held_out": 20} and not more["unmet"]


def test_a_search_that_stalls_has_not_converged(planner, monkeypatch):
    monkeypatch.setattr(slsqp, "minimize", lambda _, start, *__: (start.x, start.multipliers))
    plan = planner.replace(budget=0.9).solve(optimiser="slsqp")
    assert not plan.evidence.converged and plan.evidence.optimality_gap > search.MAX_GAP
    assert "has not converged" in plan.warnings[0]
