"""The registry, and the bundled tables against each other and against published figures.

Most of the published figures are as a model recalled them, and were not read in the reports.
"""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from calibration.countries.forecast import crps
from hivjax import InputError
from hivjax.data import countries, country, overlap_warnings, read_data, read_demography
from hivjax.data.demography import POPULATION_COLUMNS
from hivjax.data.observation import COUNTS
from hivjax.data.registry import FOLDER, NOTICE
from hivjax.inference.likelihood import error_models
from hivjax.inference.observation import PADDED_DATES, PADDED_FITTED_DATES, PADDED_ROWS
from hivjax.study.country import study_text

TABLES = ("surveys", "programmes", "estimates")


def stacked(table):
    files = FOLDER.glob(f"*/{table}.csv")
    return pd.concat([pd.read_csv(file).assign(iso3=file.parent.name) for file in files])


def adult_cells(people, iso3, year):
    """A survey's fitted prevalence by sex and five-year age at 15-64, with the UN's population."""
    rows = pd.read_csv(country(iso3).folder / "surveys.csv")
    cells = rows.query("year == @year and use == 'fit' and indicator == 'prevalence'")
    cells = cells[cells.sex != "all"]
    assert len(cells) == 20
    columns = cells.sex.map({"female": "women_", "male": "men_"}) + cells.age_group
    return cells.assign(population=people.loc[(iso3, int(year)), columns].to_numpy())


@pytest.fixture(scope="module")
def people():
    return stacked("demography").set_index(["iso3", "year"])


@pytest.mark.parametrize(
    ("iso3", "names"),
    {
        "CIV": ["Côte d'Ivoire", "COTE D’IVOIRE", "ivory coast", "civ", "CI"],
        "COD": ["DRC", "dr congo", "Democratic Republic of the Congo"],
        "COG": ["Congo", "Republic of the Congo"],
        "STP": ["São Tomé and Príncipe", " sao tome & principe "],
        "NER": ["niger"],
    }.items(),
)
def test_a_country_is_found_by_any_name(iso3, names):
    assert {country(name).iso3 for name in names} == {iso3}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Malwi", "Did you mean 'Malawi'"),
        ("ZIMBABWAY", "Did you mean 'Zimbabwe'"),
        ("south sudan", "no household survey for South Sudan.*Bring.*SSD.demography.csv"),
        ("india", "no tables for india.*Bring its population"),
        ("", "Unknown country"),
        (None, "a name or an ISO code"),
    ],
)
def test_refusals(name, cause):
    with pytest.raises(InputError, match=cause):
        country(name)


def test_the_command_lists_every_country_with_a_survey(cli):
    listed = cli("countries", "--json").json["countries"]
    assert len(listed) == 35
    assert {"iso3": "MWI", "name": "Malawi", "surveys": 5, "last_survey": 2020} in listed
    assert all(country(one["name"]).iso3 == one["iso3"] for one in listed)
    shown = cli("countries").out
    assert "Uganda 4 2020-21" in " ".join(shown.split())
    assert str(NOTICE) in shown


# Between them these have every form of row. `make countries` fits all.
@pytest.mark.parametrize("iso3", ["UGA", "SWZ", "ZAF", "NGA", "NER", "STP"])
def test_the_tables_read_whole_and_can_be_fitted(iso3):
    rows = []
    for table in TABLES:
        file = country(iso3).folder / f"{table}.csv"
        found = read_data(file, axes=("age", "subpopulation"))
        assert (found.warnings, found.skipped) == ((), ())
        assert [row.value for row in found] == pytest.approx(list(pd.read_csv(file).value))
        rows += found
    assert overlap_warnings(rows, None) == []
    fitted = [row for row in rows if row.use == "fit"]
    errors = error_models(fitted, [row.indicator not in COUNTS for row in fitted])
    assert all(0 < error.sd < 2 and error.n > 0 for error in errors)


def test_every_demography_has_the_same_years_and_columns(people):
    assert people.notna().all(axis=None)
    years = people.reset_index().groupby("iso3").year.agg(tuple)
    assert list(years) == [tuple(range(1980, 2051))] * 40
    malawi = read_demography(country("Malawi").folder / "demography.csv")
    assert malawi.notes == ()
    # The census of 2018 counted 17,563,749, and the DHS of 2015-16 found 4.4 births a woman.
    assert malawi.population[2018 - 1980].sum() == pytest.approx(17_563_749, rel=0.06)
    assert 5 * malawi.fertility[2015 - 1980].sum() == pytest.approx(4.4, rel=0.05)


def test_cells_weighted_by_the_population_give_their_surveys_totals(people):
    rows = stacked("surveys").query("indicator == 'prevalence'")
    rows["column"] = rows.sex.map({"female": "women_", "male": "men_"}) + rows.age_group
    adults = [*POPULATION_COLUMNS[3:10], *POPULATION_COLUMNS[18:25]]
    cells = rows.pivot_table("value", ["iso3", "year"], "column")[adults].dropna()
    weights = people.loc[[(iso3, int(year)) for iso3, year in cells.index], adults]
    ours = pd.Series(np.average(cells, axis=1, weights=weights), cells.index)
    totals = rows.query("sex == 'all' and age_group == '15-49'").set_index(["iso3", "year"]).value
    gaps = (ours - totals).abs().dropna()
    assert len(gaps) > 75
    assert gaps.median() < 0.002
    assert gaps.drop(("BWA", 2021)).max() < 0.02  # That survey has a test of its own.


def test_the_steps_of_the_cascade_multiply_to_its_shares():
    rows = stacked("surveys").query("sex == 'all' and age_group == '15-49'")
    steps = rows.pivot_table("value", ["iso3", "year"], "indicator").dropna(subset="aware")
    treated = steps.aware * steps.art_among_aware
    assert len(steps) == 10
    np.testing.assert_allclose(treated, steps.art_coverage, atol=0.002)
    suppressed = treated * steps.suppression_on_art
    np.testing.assert_allclose(suppressed, steps.viral_suppression, atol=0.002)


def test_every_country_fits_in_the_arrays_that_share_compiled_code():
    """A study's rules only set rows aside, so this holds under each of them."""
    rows = pd.concat(map(stacked, TABLES))
    fitted = rows.query("use == 'fit'").groupby("iso3")
    assert fitted.size().max() <= PADDED_ROWS
    assert fitted.year.nunique().max() <= PADDED_FITTED_DATES
    assert rows.groupby("iso3").year.nunique().max() <= PADDED_DATES


# Adults' prevalence in each survey's own report, while the tables are from a re-analysis. Most
# reports are for 15 and over, which differs from 15-64 by a few percent of the figure.
@pytest.mark.parametrize(
    ("iso3", "year", "published"),
    [
        ("KEN", 2018, 0.049),
        ("NGA", 2018, 0.014),
        ("LSO", 2020, 0.227),
        ("UGA", 2020.5, 0.058),
        ("ZWE", 2020, 0.129),
        ("MOZ", 2021, 0.125),
        ("ZMB", 2021, 0.110),
        ("TZA", 2022, 0.044),
    ],
)
def test_the_recent_surveys_cells_give_their_published_prevalence(people, iso3, year, published):
    cells = adult_cells(people, iso3, year)
    # The UN's population is not the survey's, whose weights come from a census.
    assert np.average(cells.value, weights=cells.population) == pytest.approx(published, rel=0.08)


def test_botswanas_published_prevalence_needs_an_older_population_than_the_uns(people):
    """Prevalence there rises twentyfold from 15-19 to 45-49, so the weights matter greatly."""
    cells = adult_cells(people, "BWA", 2021)
    by_population = np.average(cells.value, weights=cells.population)
    by_sample = np.average(cells.value, weights=cells.n)
    assert 0.208 - 0.03 < by_population < 0.208 < by_sample < 0.208 + 0.03


def test_incidence_is_fitted_once_in_each_survey():
    rows = stacked("surveys").query("indicator == 'incidence' and use == 'fit'")
    sexes = rows.groupby(["iso3", "year"]).sex.agg(lambda own: " ".join(sorted(own)))
    assert set(sexes) == {"all", "female male"}
    assert (len(sexes), rows.iso3.nunique()) == (23, 15)
    assert "ETH" not in set(rows.iso3)  # Its survey covered only towns.


# At 15-49, as each survey's own report gives it.
@pytest.mark.parametrize(
    ("iso3", "year", "published"),
    [("KEN", 2018, 0.0015), ("MWI", 2020, 0.0023), ("ZWE", 2020, 0.0045), ("SWZ", 2021, 0.0077)],
)
def test_incidence_is_close_to_the_published_figure(iso3, year, published):
    rows = pd.read_csv(country(iso3).folder / "surveys.csv").query("year == @year and sex == 'all'")
    (found,) = rows.query("indicator == 'incidence' and age_group == '15-49'").value
    assert found == pytest.approx(published, rel=0.05)


@pytest.mark.parametrize(
    ("iso3", "year", "published"), [("ZWE", 2020, 0.773), ("ZMB", 2021, 0.862)]
)
def test_the_recent_cascades_give_nearly_all_who_are_suppressed(iso3, year, published):
    """A report's viral suppression also counts the few who are suppressed without ART."""
    rows = pd.read_csv(country(iso3).folder / "surveys.csv").query("year == @year and sex == 'all'")
    steps = rows.set_index("indicator").value[["aware", "art_among_aware", "suppression_on_art"]]
    assert published - 0.03 < steps.prod() < published


# At 15-49, as each Demographic and Health Survey's own report gives it.
@pytest.mark.parametrize(
    ("iso3", "year", "published"),
    [("KEN", 2014, 0.93), ("MWI", 2015, 0.28), ("ZWE", 2015, 0.14), ("ZMB", 2018, 0.32)],
)
def test_circumcision_pooled_over_ages_is_the_published_figure(iso3, year, published):
    rows = pd.read_csv(country(iso3).folder / "surveys.csv").query("year == @year")
    (found,) = rows.query("indicator == 'circumcision_coverage'").value
    assert found == pytest.approx(published, abs=0.01)


def test_key_populations_are_national_and_of_the_published_sizes(people):
    rows = stacked("estimates").dropna(subset="subpopulation")
    assert not {"area", "residence"} & set(rows)
    table = rows.pivot(index="iso3", columns=["indicator", "subpopulation"], values="value")
    assert table.shape == (35, 6) and table.notna().all(axis=None)
    adults = people.xs(2022, level="year").loc[table.index]
    women = adults[list(POPULATION_COLUMNS[3:10])].sum(axis=1)
    men = adults[list(POPULATION_COLUMNS[18:25])].sum(axis=1)
    # Stevens et al. 2024 put key populations at 1.2% (0.9% to 1.6%) of people aged 15-49. Each
    # group is a smaller share of the nation than of its towns, where the medians are these.
    sizes = table["population"]
    assert 0.009 < sizes.sum().sum() / (women + men).sum() < 0.016
    assert 0.5 < (sizes.sex_workers / women).median() / 0.0165 < 1
    assert 0.5 < (sizes.msm / men).median() / 0.0089 < 1
    # South Africa reports 58% of sex workers to have HIV.
    assert table["prevalence"].sex_workers["ZAF"] == pytest.approx(0.58, abs=0.05)


def funding_of(country):
    return tomllib.loads(study_text(country))["funding"]


def test_every_countrys_programmes_have_room_to_grow():
    for one in countries():
        for name, keys in funding_of(one)["programmes"].items():
            assert keys.get("coverage", 0) < keys.get("saturation", 0.95) < 1, (one.name, name)


def test_ugandas_tests_are_the_reported_ones_at_about_pepfars_budget():
    """It reported 10,147,932 tests. PEPFAR pays three quarters, and budgeted 6 to 22 million."""
    (uganda,) = (one for one in countries() if one.iso3 == "UGA")
    tests = {k: x for k, x in funding_of(uganda)["programmes"].items() if k.endswith("testing")}
    assert 8e6 < sum(keys["people"] * keys["unit_cost"] for keys in tests.values()) < 29e6
    del tests["self_testing"]
    assert sum(keys["people"] for keys in tests.values()) == pytest.approx(10_147_932, rel=2e-3)


def test_estimates_are_rounded_and_outnumber_those_on_art():
    estimates = stacked("estimates")
    figures = estimates[["value", "lower", "upper"]].stack().dropna()
    assert all(float(f"{figure:.2g}") == figure for figure in figures)
    total = "sex == 'all' and age_group == 'all'"
    plhiv = estimates.query(f"indicator == 'plhiv' and {total}").set_index(["iso3", "year"]).upper
    treated = stacked("programmes").query(f"indicator == 'on_art' and {total}")
    treated = treated.assign(year=treated.year - 0.5).set_index(["iso3", "year"]).value
    coverage = (treated / plhiv).dropna()
    assert len(coverage) > 400
    assert coverage.between(0.03, 1).all()


def test_the_notice_covers_every_source():
    notice = NOTICE.read_text(encoding="utf-8")
    series = stacked("surveys").source.str.extract(r"(\w+) \d{4}\S*:")[0]
    others = pd.concat(map(stacked, TABLES[1:])).source
    rounds = others.str.extract(r"(\d{4}|Goals|Stevens)")[0]
    assert [name for name in {*series, *rounds} if f" {name}" not in notice] == []


def test_the_forecasts_score_is_the_closed_form_for_a_normal():
    sample, z = np.random.default_rng(0).normal(1, 2, 100_000), 0.75
    exact = 2 * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    assert crps(sample, 1 + 2 * z) == pytest.approx(exact, rel=0.01)
