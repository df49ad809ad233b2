"""`Planner.outcomes`, the pure function, and the sweeps that call it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from hivjax import InputError, simulate
from hivjax.scenarios import Grid
from tests.funding.common import SMALL, all_deaths, money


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
    for each in filter(lambda row: row["has_effect"], planner.programmes):
        own = rows.loc[each["programme"]]
        np.testing.assert_allclose(own.spending, each["unit_cost"] * own.people, rtol=1e-3)


def test_another_price_gives_what_a_new_planner_would(run, planner):
    dearer = {"programmes": {"condoms": {"unit_cost": 11.0}}}
    change = {"programme": "condoms", "spending": 1e7}
    shared = planner.replace(**dearer).what_if(change)
    afresh = run.planner(**SMALL, **dearer).what_if(change)
    assert shared.averted["infections"] == pytest.approx(afresh.averted["infections"])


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


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p, x: p.outcomes(x.T), "4 years by 24 programmes"),
        (lambda p, x: p.outcomes(p.status_quo.spending), "column_stack"),
        (lambda p, x: p.outcomes(-x), "0 or more"),
        (lambda p, x: p.outcomes(x, outputs=["prevalance"]), "prevalence"),
        (lambda p, x: p.outcomes(x, parameters={"return_ratio": -1}), "return_ratio must be"),
        (lambda p, x: p.outcomes(x, parameters={"return_ratio": np.ones(7)}), "broadcasts to"),
        (lambda p, x: p.solve("deaths"), "no function"),
        (lambda p, x: p.solve(lambda found: found["deaths"]), "one finite number"),
        (lambda p, x: p.solve(lambda found: found["incidence"].sum()), "in `outputs`"),
        (lambda p, x: p.solve(lambda found: float(found["deaths"].sum())), "jax.numpy"),
        (lambda p, x: p.solve(lambda found: 1.0 * (all_deaths(found) > 5e4)), "no slope"),
        (lambda p, x: p.solve(lambda found: jnp.sqrt(0 * all_deaths(found))), "finite slope"),
        (lambda p, x: p.solve(lambda found: (found["deaths"] - x[:3]).sum()), "use their means"),
        (lambda p, x: p.least_budget(lambda found: found["deaths"].reshape(8, 4).sum()), "means"),
        (lambda p, x: p.least_budget("deaths<=5@0"), "needs a year"),
        (lambda p, x: p.least_budget("deaths<=1e999"), "Cannot read"),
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


def test_the_projection_starts_with_the_plan(run):
    assert run.projection(2).model.start == 2026.5
