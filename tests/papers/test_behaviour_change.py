import numpy as np
import pytest
from pytest import approx

import hivjax
from hivjax.models import BehaviourChange
from hivjax.models import behaviour_change_theory as theory


@pytest.mark.parametrize(
    ("preset", "peak_time", "peak", "rate_at_peak", "after_25_years"),
    [
        ("default", 13.91621, 0.0663949, 0.167845, 0.0393465),
        ("onset-year-10", 16.77174, 0.1342070, 0.171200, 0.0937484),
    ],
)
def test_uganda_scenarios(preset, peak_time, peak, rate_at_peak, after_25_years):
    model = BehaviourChange.preset(preset)
    found = theory.milestones(model)
    assert found.peak_time == approx(peak_time, abs=1e-5)
    assert found.peak_prevalence == approx(peak, abs=1e-7)
    assert model.infection_rate(found.peak_time) == approx(rate_at_peak, abs=1e-6)
    assert hivjax.simulate(model, 25)["prevalence"][-1] == approx(after_25_years, abs=1e-7)


def test_the_peak_comes_before_t1_and_t2():
    found = theory.milestones(BehaviourChange())
    t1, t2 = 7 + 10 * np.log(np.array([0.125 + 0.04, 0.125]) / 0.433) / np.log(0.11 / 0.433)
    assert (found.t1, found.t2) == approx((t1, t2))
    assert found.peak_time < found.t1 < found.t2


def test_without_a_change_prevalence_is_logistic_and_never_peaks():
    model, t = BehaviourChange.preset("no-change"), np.array([0, 0.3, 12, 40])
    a, b, first = 0.433 - 0.165, 0.433 - 0.125, 0.005
    logistic = a * first / (b * first + (a - b * first) * np.exp(-a * t))
    assert theory.explicit_prevalence(model, t) == approx(logistic, rel=1e-12)
    assert theory.milestones(model, 500) == theory.Milestones(None, None, None, None)


def test_the_explicit_solution_follows_the_equations_when_every_rate_varies():
    model = BehaviourChange(
        onset=6.3,
        transmission_rate=hivjax.Linear([0, 20.5], [0.5, 0.4]),
        progression_rate=hivjax.Steps([0, 11.2], [0.125, 0.08]),
        recruitment_rate=hivjax.Linear([3.5, 15], [0.05, 0.02]),
        death_rate=hivjax.Linear([0, 25], [0.03, 0.01]),
    )
    run = hivjax.simulate(model, 25)
    assert run["prevalence"] == approx(theory.explicit_prevalence(model, run.time), rel=1e-6)


def test_r0_is_that_of_the_first_year():
    assert hivjax.analyze(BehaviourChange()).r0 == approx(0.433 / (0.125 + 0.015))


def test_a_date_before_the_start_is_refused():
    with pytest.raises(hivjax.InputError, match="before the model starts"):
        theory.explicit_prevalence(BehaviourChange(), [-1, 3])
