"""A country's study, from its name to its report."""

import shutil
import warnings

import pandas as pd
import pytest

from hivjax import HivjaxWarning, Study
from hivjax.inference.log_posterior import LogPosterior
from hivjax.study.provenance import stage_hashes


@pytest.fixture(scope="module")
def estimates(malawi):
    table = pd.read_csv(malawi / "estimates.csv")
    return table.set_index(["indicator", "sex", "age_group", "year"]).sort_index()


def test_the_estimates_have_the_agreed_columns_years_and_people(malawi):
    table = pd.read_csv(malawi / "estimates.csv")
    assert " ".join(table) == "year indicator sex age_group area median lower upper"
    assert set(table.year) == set(range(1990, 2037)) and set(table.area) == {"all"}
    assert set(table.sex) == {"female", "male", "all"} and table.indicator.nunique() == 9
    assert set(table.age_group) >= {"0-14", "15-24", "15-49", "15-64", "15+", "all"}
    assert (table.lower >= 0).all() and table["median"].between(table.lower, table.upper).all()


def test_they_are_near_figures_that_were_not_fitted(estimates):
    """UNAIDS's round of 2024, for 2022."""
    everybody = estimates["median"].xs(("all", "all", 2022), level=[1, 2, 3])
    assert everybody["plhiv"] == pytest.approx(990_000, rel=0.15)
    assert everybody["hiv_deaths"] == pytest.approx(12_000, rel=0.4)
    assert everybody["viral_suppression"] < everybody["art_coverage"] < everybody["aware"] < 1


def test_they_agree_with_the_fits_own_solve(malawi, estimates):
    """That has other steps and more draws, and reads a flow at mid-year and not over the year."""
    rows = pd.read_csv(malawi / "fit.csv").query("year == 2020")
    rows = rows[~rows.indicator.isin(["population", "circumcision_coverage"])]
    assert rows.indicator.nunique() >= 4
    for row in rows.query("sex != 'all' or measured_by == 'estimate'").itertuples():
        found = estimates.loc[(row.indicator, row.sex, row.age_group, 2020), "median"]
        assert found == pytest.approx(row.median, abs=0.08 * (row.upper - row.lower))


def test_no_estimate_after_the_first_survey_is_fitted(malawi):
    fit = pd.read_csv(malawi / "fit.csv").query("use == 'fit'")
    first = fit.query("measured_by == 'survey'").year.min()
    assert 1990 < fit.query("measured_by == 'estimate'").year.max() <= first == 2004.5


def test_the_report_has_its_parts_and_can_be_written_again(malawi, cli, tmp_path):
    malawi = shutil.copytree(malawi, tmp_path / "run")
    page = (malawi / "report.html").read_text()
    for words in ("Malawi PHIA 2015-16", "95-95-95", "Who is being infected", "Beside UNAIDS"):
        assert words in page
    assert ">nan" not in page.lower()
    table = (malawi / "estimates.csv").read_text()
    (malawi / "estimates.csv").unlink()
    assert cli("report", malawi).code == 0
    assert (malawi / "estimates.csv").read_text() == table


@pytest.mark.slow
def test_another_country_compiles_nothing_new(lowered):
    def programs_after(name):
        study = Study.of_country(name)
        LogPosterior.of(study.model, study.rows, study.priors).points()
        return lowered.count("jit(map_rows)")

    assert len(set(map(programs_after, ["Malawi", "Nigeria", "Eswatini", "Uganda", "Niger"]))) == 1
    study = Study.of_country("Malawi")
    before = lowered.count("jit(map_rows)")
    LogPosterior.of(study.model, study.rows, study.priors | {"beta_mw": None}).points()
    assert lowered.count("jit(map_rows)") == before + 1


def test_the_files_of_init_are_the_same_study_and_take_a_new_survey(cli, tmp_path):
    assert cli("init", tmp_path, "--country", "MWI").code == 0
    bundled = Study.of_country("Malawi")
    assert stage_hashes(Study.read(tmp_path / "study.toml")) == stage_hashes(bundled)
    row = {"year": 2024.5, "indicator": "prevalence", "sex": "female", "age_group": "15-49"}
    row |= {"value": 0.08, "n": 4000, "unit": "proportion", "kind": "survey", "residence": "urban"}
    table = pd.concat([pd.read_csv(tmp_path / "surveys.csv"), pd.DataFrame([row])])
    table.to_csv(tmp_path / "surveys.csv", index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        edited = Study.read(tmp_path / "study.toml")

    def late_estimates(study):
        rows = (r for r in study.rows if (r.kind, r.use) == ("estimate", "fit") and not r.stratum)
        return [r for r in rows if r.year > 2020]

    assert late_estimates(bundled) and not late_estimates(edited)
    assert edited.model.by_residence and not bundled.model.by_residence


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--country", "Ugnada"], "Uganda"),
        (["--country", "Eritrea"], "survey"),
        (["--country", "Kenya", "--estimates", "never"], "check"),
        (["uganda", "--country", "Kenya"], "not both"),
    ],
)
def test_a_bad_choice_is_refused_before_anything_is_written(cli, tmp_path, arguments, words):
    finished = cli("run", *arguments, "--out", tmp_path / "run")
    assert finished.code == 2 and words in finished.err and not (tmp_path / "run").exists()
