import jax
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import hivjax
from hivjax.analysis import r0
from hivjax.models import SIR, DrugResistance, StagedProgression

pytestmark = pytest.mark.slow

MODEL = DrugResistance()


def five_states(model):
    """S, I_s^u, I_s^T, I_r^u and I_r^T for each of 60 years."""
    S, U, T = map(hivjax.simulate(model, 60).states.get, ("susceptible", "untreated", "treated"))
    return np.column_stack([S, U[:, 0], T[:, 0], U[:, 1], T[:, 1]])


def test_the_reference_case():
    assert five_states(MODEL)[[0, 30, 60]] == approx(
        np.array(
            [
                [30, 0.3, 0, 0, 0],
                [11.3460463, 6.2143936, 6.2952391, 0, 1.8994407],
                [9.8006243, 0.4789196, 1.6625958, 0, 1.2503152],
            ]
        ),
        abs=1e-6,
    )


def test_resistance_spreads_only_if_the_treated_transmit():
    assert not five_states(MODEL)[:, 3].any()
    assert five_states(DrugResistance.preset("transmitted-resistance"))[30, 3] > 0.1


def test_treatment_that_only_prolongs_life_leaves_the_susceptible_as_they_were():
    without, treated = (five_states(DrugResistance.preset(p)) for p in ("diagnosis-only", "art"))
    assert treated[:, 0] == approx(without[:, 0], rel=1e-6)
    assert (treated[1:, 2] > without[1:, 2]).all()


def test_births_join_15_years_later_less_the_vaccinated():
    def births(t):
        return np.interp(t, [-15, 10], [0.04, 0.02])

    def S(t):
        return next((span(t)[0] for span in spans[::-1] if t > span.t_min), 30 * np.exp(0.02 * t))

    def change(t, y):
        return 0.25 * births(t - 15) * S(t - 15) - 0.015 * y

    spans = []
    for start in (0, 15, 30):
        years = (start, start + 15)
        solved = solve_ivp(change, years, [S(start)], rtol=1e-11, atol=1e-11, dense_output=True)
        spans.append(solved.sol)
    model = DrugResistance.preset("vaccine").replace(
        birth_rate=hivjax.Linear([-15, 10], [0.04, 0.02]), past_growth_rate=0.02, infected_ratio=0
    )
    assert five_states(model)[[10, 25, 45], 0] == approx([S(10), S(25), S(45)], rel=1e-7)


def test_without_family_uptake_the_coverage_is_that_of_all_who_join():
    healthy = MODEL.replace(infected_ratio=0)
    without, with_vaccine = (
        hivjax.simulate(healthy.replace(vaccine_coverage=share), 60) for share in (0, 0.75)
    )
    assert with_vaccine["population"] == approx(np.asarray(without["population"]), rel=1e-7)
    joined = float(without["population"][-1]) - 30 * np.exp(-0.015 * 60)
    assert with_vaccine["vaccinated"][-1] == approx(0.75 * joined, rel=1e-7)


def test_the_gradient_passes_through_the_delay():
    def infections(rate):
        run = hivjax.simulate(MODEL.replace(transmission_rate=rate), 60)
        return run["cumulative_infections"][40]

    difference = float(infections(0.4001) - infections(0.3999)) / 0.0002
    assert jax.grad(infections)(0.4) == approx(difference, rel=1e-5)


def test_r0():
    assert r0(MODEL) == approx(0.4 / (0.015 + 0.1 + 0.1))


def test_sir_obeys_the_final_size_relation():
    run = hivjax.simulate(SIR(), 300)
    escaped = float(run["susceptible"][-1]) / 1e6
    assert np.log(escaped / 0.999) == approx(-4 * (1 - escaped), rel=1e-7)
    assert r0(SIR()) == approx(4)


@pytest.mark.parametrize("preset", ["default", "one-stage"])
def test_staged_r0_adds_up_the_stages(preset):
    model = StagedProgression.preset(preset)
    stay = 1 / (model.exit_rate + model.progression_rate)
    reached = np.cumprod([1, *(model.progression_rate * stay)[:-1]])
    assert r0(model) == approx(5 * np.sum(model.transmission_chance * reached * stay))


def test_staged_progression_settles_where_one_case_replaces_itself():
    model = StagedProgression()
    settled = hivjax.simulate(model, 800)["prevalence"][-1]
    assert settled == approx(1 - 1 / float(r0(model)), rel=1e-5)


@pytest.mark.parametrize("stages", [0, 2.5, 10_000])
def test_the_number_of_stages_is_checked(stages):
    with pytest.raises(hivjax.InputError, match="stages must be"):
        StagedProgression(stages=stages)
