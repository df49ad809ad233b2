"""A plan for `cascade` with its round numbers and few ages, which needs no fit."""

import jax
import numpy as np
import pytest

from hivjax import load_model
from hivjax.funding import Planner
from tests.funding.common import all_deaths, money

PROGRAMMES = {
    "art": {"service": "art", "unit_cost": 100, "protected": True},
    "testing": {"service": "testing", "groups": ["15+"], "unit_cost": 5, "coverage": 0.2},
    "condoms": {"service": "condoms", "unit_cost": 5, "coverage": 0.2, "effect": 0.8},
}


@pytest.fixture(scope="module")
def planner():
    model = load_model("cascade", preset="coarse")
    return Planner(model, years=3, budget=0.95, programmes=PROGRAMMES)


def test_a_plan_spends_its_budget_and_beats_cutting_alike(planner):
    plan = planner.solve()
    assert plan.evidence.converged
    today = money(planner.status_quo)
    np.testing.assert_allclose(money(plan).sum(axis=1), 0.95 * today.sum(axis=1), rtol=1e-3)
    assert plan.compared_with(plan.protected_pro_rata)["averted"]["objective"]["mean"] > 0


def test_the_gradient_of_deaths_is_what_a_little_more_money_does(planner):
    def deaths(spending):
        return all_deaths(planner.outcomes(spending))

    spending = 0.8 * money(planner.status_quo)
    step = 1e-6 * spending
    difference = float(deaths(spending + step) - deaths(spending - step)) / 2
    assert np.sum(jax.grad(deaths)(spending) * step) == pytest.approx(difference, rel=1e-4)
    assert difference < 0
