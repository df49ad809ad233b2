"""The bundled study, from the command line to the files that it promises."""

import numpy as np
import pandas as pd
import pytest

from hivjax import open_run, simulate


@pytest.fixture(scope="module")
def run(uganda):
    return open_run(uganda)


def test_four_chains_converge(run):
    found = run.summary["diagnostics"]
    assert (found["chains"], found["divergences"]) == (4, 0)
    assert found["max_rhat"] <= 1.01 and found["min_ess_bulk"] >= 400


def test_every_survey_row_and_the_population_fit(run):
    fit = pd.read_csv(run.path / "fit.csv")
    surveys = fit[fit["kind"] == "survey"]
    assert len(surveys) == 13 and (surveys["z"].abs() <= 2.5).all()
    assert set(fit[fit["indicator"] == "incidence"]["use"]) == {"check"}
    assert run.summary["fit"]["population_error"] < 0.02


def test_the_plan_keeps_its_budget_and_beats_every_rule(run):
    optimum, rules = run.allocation["optimum"], run.allocation["rules"]["rows"]
    assert optimum["cost"] <= optimum["budget"] and optimum["evidence"]["converged"]
    assert all(optimum["objective"] <= r["objective"] * (1 + 1e-6) for r in rules if r["feasible"])
    table = pd.read_csv(run.path / "allocation.csv")
    assert table["group"].tolist() == ["urban_women", "urban_men", "rural_women", "rural_men"]


def test_the_status_quos_infections_match_a_plain_simulation(run):
    status_quo = run.allocation["optimum"]["status_quo"]
    reported = (
        32 * status_quo["objective"] + 168 * status_quo["held_out"]["objective"]["mean"]
    ) / 200
    infections = np.asarray(simulate(run.projection(), 15)["cumulative_infections"])[:, -1]
    assert reported == pytest.approx(np.mean(infections), rel=1e-5)
