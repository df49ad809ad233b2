"""Infections and deaths by group, and the promise that no group's deaths rise."""

import numpy as np
import pytest

from hivjax import load_model, simulate
from hivjax.allocation import Budget, Infeasible, NoGroupWorseOff, Problem, Target
from hivjax.optim.multistart import TOLERANCE

pytestmark = pytest.mark.filterwarnings("error::hivjax.HivjaxWarning")

TODAY = [0.3, 0.05, 0.3, 0.05]
MODEL = load_model("two-sex-art").replace(tau=TODAY)
COMMAND = "optimize", "two-sex-art", "--set=tau=0.3,0.05,0.3,0.05", "--years=20", "--relative"


def averted(tau, output="cumulative_hiv_deaths"):
    before, after = (simulate(MODEL.replace(tau=x), 20).by_group[output][-1] for x in (TODAY, tau))
    return np.asarray(before - after)


def keeps_the_promise(tau):
    """To within the search's tolerance, which is a share of each group's deaths."""
    deaths = np.asarray(simulate(MODEL, 20).by_group["cumulative_hiv_deaths"][-1])
    # Ten times it, since the plan is solved again here with other steps.
    return bool((averted(tau) > -10 * TOLERANCE * deaths).all())


def promised(share=1.0, model=MODEL):
    budget = Budget(share, relative=True)
    return Problem(model, years=20, budget=budget, constraints=NoGroupWorseOff())


def test_a_cut_names_who_loses_in_its_first_paragraph(cli):
    found = cli(*COMMAND, "--budget=0.7", "--json").json
    outputs = {"infections": "cumulative_infections", "deaths": "cumulative_hiv_deaths"}
    for outcome, output in outputs.items():
        expected = dict(zip(MODEL.groups, averted(found["tau"], output), strict=True))
        for group, change in expected.items():
            interval = dict.fromkeys(("mean", "lower", "median", "upper"), change)
            assert found["averted_by_group"][group][outcome] == pytest.approx(interval, rel=1e-4)
            assert (outcome in found["worse_off"].get(group, ())) == (change < 0)
    opening = cli(*COMMAND, "--budget=0.7").out.split("\n\n")[0]
    assert found["worse_off"]
    for group in MODEL.groups:
        assert (group.replace("_", " ") in opening) == (group in found["worse_off"])


def test_the_promise_is_kept_and_priced(cli):
    found = cli(*COMMAND, "--budget=1.02", "--no-group-worse-off", "--json").json
    free = cli(*COMMAND, "--budget=1.02", "--json").json
    assert averted(free["tau"]).min() < -1000
    assert keeps_the_promise(found["tau"]) and averted(found["tau"]).min() < 10
    assert found["objective"] < found["status_quo"]["objective"]
    (row,) = found["price_of_equity"]["rows"]
    price = found["objective"] - free["objective"]
    assert row["extra"]["infections"]["mean"] == pytest.approx(price, rel=1e-3)


def test_the_status_quo_stands_where_nothing_else_is_feasible():
    # With no transmission, whatever one group gains is paid for by another's deaths.
    found = promised(model=MODEL.replace(beta_mw=0, beta_wm=1e-6)).solve()
    assert found.plan["tau"] == pytest.approx(TODAY, abs=1e-4) and found.evidence.converged


def test_a_cut_that_cannot_keep_the_promise_says_what_to_do(cli):
    refused = cli(*COMMAND, "--budget=0.7", "--no-group-worse-off")
    message = " ".join(refused.err.split())
    assert refused.code == 2 and "Raise it" in message and "leave out --no-group" in message
    with pytest.raises(Infeasible) as refusal:
        promised(0.7).solve()
    enough = Problem(
        MODEL, years=20, budget=refusal.value.least_budget, constraints=NoGroupWorseOff()
    )
    assert keeps_the_promise(enough.solve().plan["tau"])


def test_the_other_questions_stay_useful():
    problem = promised()
    cut, today, more = problem.frontier([0.7, 1, 1.2]).points
    assert cut.objective > today.objective > more.objective
    # A cut that must cost lives raises deaths by one share in all groups that still get starts.
    rises = -averted(cut.plan["tau"]) / simulate(MODEL, 20).by_group["cumulative_hiv_deaths"][-1]
    assert rises.min() > 0 and np.ptp(rises[cut.plan["tau"] > 0]) < 1e-3
    assert "cannot keep" in cut.assumptions[0]
    assert keeps_the_promise(more.plan["tau"])
    for row in problem.rules().to_dict()["rows"]:
        assert row["feasible"] == keeps_the_promise(row["plan"]["tau"])
    cheapest = problem.least_budget(
        Target("prevalence", at_most=0.9 * today.held_out["prevalence"].mean)
    )
    assert keeps_the_promise(cheapest.plan["tau"]) and cheapest.cost > today.cost
