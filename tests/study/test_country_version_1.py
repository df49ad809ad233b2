"""A country's run, workbook and saved scenario from release d0d3720. Never write them again."""

import json
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hivjax import HivjaxWarning, Posterior, Study, open_run, run_study, simulate
from hivjax.app.explorer import Explorer
from hivjax.models.cascade import Cascade

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hivjax.HivjaxWarning")]


def unpacked(folder):
    with tarfile.open(Path(__file__).with_name("v1") / "country.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpacked(tmp_path_factory.mktemp("stored"))


@pytest.fixture(scope="module")
def run(stored):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        return open_run(stored / "run")


@pytest.fixture(scope="module")
def planner(run):
    return run.planner()


def test_the_run_opens_whole_and_advises_a_new_fit(stored, run):
    with pytest.warns(HivjaxWarning, match="a new fit is advised"):
        open_run(stored / "run")
    summary = json.loads((stored / "run" / "summary.json").read_text())
    assert summary.keys() <= run.summary.keys()
    assert summary["diagnostics"] == run.summary["diagnostics"]
    assert run.allocation == json.loads((stored / "run" / "allocation.json").read_text())


def test_the_equations_are_those_that_it_was_fitted_with(run, planner):
    assert not any("has changed" in text for text in run.projection().warnings)
    before = run.allocation["optimum"]["status_quo"]["yearly"]
    after = planner.status_quo.to_dict()["yearly"]
    for name, path in before.items():
        # Today's money then moved starts a little, to follow a parabola through each year.
        np.testing.assert_allclose(after[name]["mean"], path["mean"], rtol=1e-3)


def test_its_posterior_takes_todays_model_back_to_those_equations(stored):
    posterior = Posterior.open(stored / "run" / "posterior.nc", Study.of_country("Uganda").model)
    plhiv = simulate(posterior.ensemble(), 40)["plhiv"][:, -1]
    table = pd.read_csv(stored / "run" / "estimates.csv")
    row = table.query("indicator == 'plhiv' and year == 2020 and sex == age_group == 'all'")
    assert np.median(plhiv) == pytest.approx(row["median"].item(), rel=1e-3)


def test_a_subclass_keeps_its_own_methods_under_the_old_equations():
    class Untested(Cascade):
        def antenatal_reach(self, t):
            return 0.0

    old = Untested().with_equations(1)
    assert isinstance(old, Untested)
    assert old.antenatal_reach(2020.0) == 0
    assert "clients" in old.groups


def test_spare_money_for_art_does_nothing(planner):
    no_tests = {"programme": "testing", "relative": 0}
    as_needed = planner.what_if(no_tests)
    with_spare = planner.what_if(no_tests, {"programme": "art", "relative": 1.5})
    assert with_spare.averted["deaths"] == pytest.approx(as_needed.averted["deaths"], rel=1e-9)


@pytest.mark.parametrize("kept", [0.998, 0.995, 0.99, 0.97, 0.5])
def test_rationing_spares_no_deaths_in_any_year(planner, kept):
    future = planner.what_if({"programme": "art", "relative": kept}).to_dict()
    ours, usual = (x["yearly"]["deaths"]["mean"] for x in (future, future["status_quo"]))
    assert (np.array(ours) > usual).all()


def test_a_pause_in_art_does_what_jewell_and_others_found(planner):
    halved = ({"programme": name, "relative": 0.5, "months": 6} for name in ("art", "child_art"))
    future = planner.what_if(*halved).to_dict()
    ours, usual = (x["yearly"]["deaths"]["mean"][0] for x in (future, future["status_quo"]))
    assert 1.39 < ours / usual < 1.87


def test_its_study_goes_on_from_the_stored_fit(tmp_path):
    run = open_run(unpacked(tmp_path) / "run")
    study = run.write_study(tmp_path / "study.zip", cuts=[], budget=0.8)
    tasks = []
    again = run_study(study, run.path, overwrite=True, progress=lambda x, _: tasks.append(x))
    assert "Keeping the finished calibration" in tasks
    assert again.allocation["optimum"]["cost_of_cut"]
    assert "a new fit is advised" in (run.path / "report.html").read_text("utf-8")


def test_its_report_is_written_again_from_the_stored_plan(tmp_path):
    page = open_run(unpacked(tmp_path) / "run").write_report().read_text("utf-8")
    assert "A cut of 30%" in page
    assert "a new fit is advised" in page


def test_the_saved_scenario_opens_and_can_be_asked_again(run):
    explorer = Explorer(run)
    saved, faults = explorer.saved.read()
    outcome = saved["A cut of a fifth"]
    assert not faults
    assert (outcome.scenario.budget, outcome.scenario.since) == (0.8, 2028)
    assert explorer.outcome(outcome.scenario).future["cost"] == pytest.approx(
        outcome.future["cost"], rel=0.01
    )


def test_the_workbook_opens_with_its_own_rows_and_prices(stored, run):
    study = Study.read(stored / "study.xlsx")
    assert [row.value for row in study.rows] == pytest.approx(list(run.posterior.fit["observed"]))
    assert study.settings.funding.programmes["art"].unit_cost == 152
