import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

from hivjax import HivjaxWarning, InputError, init_study
from hivjax.data import BUNDLED, read_demography
from hivjax.study import inputs
from hivjax.study.file import validated
from hivjax.study.inputs import Study
from hivjax.study.priors import Prior
from hivjax.study.provenance import stage_hashes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed =", "sead =", "Did you mean 'seed'"),
        (
            "per_year",
            "per_yaer",
            "plan, costs, art, per_yaer: Unknown key 'per_yaer'. Did you mean 'per_year'",
        ),
        ("format_version = 1", "format_version = 2", "format version 2.*upgrade"),
        ("years = 4", "years = 4,5", "not valid TOML.*line 30"),
        ("years = 4", 'years = "four"', "plan, years: this must be a number, not 'four'"),
        ("years = 4", "years = 1e9", "less than or equal to 2000"),
        ("per_year = 100", "per_year = -1", "per_year.*greater than or equal to 0, not -1"),
        ("total = 1.0", "total = nan", "finite"),
        ("share = 0.2", "share = 20", "less than or equal to 1"),
        ("start = 5\n", "", "plan, start: this key is needed"),
        ("start = 5", "start = -5", "before the model does"),
        ("costs.art", "costs.arv", "Did you mean 'art'"),
        ('name = "rural_men"', 'name = "rural_man"', "Did you mean '(tau.)?rural_men'"),
        ('output = "art_coverage"', 'output = "art_coverag"', "Did you mean 'art_coverage'"),
        ('"two-sex-art"', '"two-sex-arv"', "Did you mean 'two-sex-art'"),
        ('"two-sex-art"', '"national"', "needs your population"),
        ('"surveys.csv"', '"survey.csv"', "Cannot open .*survey.csv"),
        ("year = 4 }", "year = 40 }", "Rule 1 for surveys.csv matches no row"),
        ("beta_mw = {", "beta_mww = {", "Did you mean 'beta_mw'"),
        ("lower = 0.001", "lower = 0.1", "lower must be below upper"),
        ("0.05, 0.05]", "0.05]", "tau takes one number or 4"),
        ("[fixed]", "[fixed]\nbeta_mw = 0.01", "both \\[fixed\\] and \\[priors\\]"),
    ],
)
def test_a_mistake_is_refused_before_any_work(cli, study, tmp_path, old, new, message):
    finished = cli("run", study((old, new)), "--out", tmp_path / "run")
    assert finished.code == 2 and re.search(message, finished.err), finished.err
    assert not (tmp_path / "run").exists()


def test_an_unknown_solver_is_refused(cli, study, tmp_path):
    assert "Did you mean 'diffrax'" in cli("run", study(), "--solver=difrax", "--out", tmp_path).err


def test_demography_that_ends_before_the_plan_does_is_said_to_be_extrapolated(tmp_path):
    (path, *_) = init_study(tmp_path)
    assert not any("extrapolated" in text for text in Study.read(path).warnings)
    table = read_demography(BUNDLED / "uganda_demography.csv").to_pandas()
    table.query("year <= 2010").to_csv(tmp_path / "uganda_demography.csv", index=False)
    said = " ".join(Study.read(path).warnings)
    assert "ends in 2010, so the population from then to 2041 is extrapolated" in said


def test_a_study_never_runs_the_code_that_it_names(cli, study, tmp_path):
    path = study(('"two-sex-art"', '"mine.py"'))
    path.with_name("mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert "--model" in cli("run", path, "--out", tmp_path / "run").err
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_reads_alike_however_it_was_saved(study, encoding):
    path = study()
    clean = Study.read(path).settings
    text = path.read_text().replace('"A small study"', "“A small study”")
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert Study.read(path).settings == clean


def test_rules_and_fixed_values_reach_the_inputs(study):
    inputs = Study.read(study())
    assert [row.design_effect for row in inputs.rows] == [None, None, 1.5]
    assert inputs.model.progression_rate.tolist() == [0.04, 0.05, 0.04, 0.04]


@pytest.mark.parametrize(
    ("name", "to_normal", "back"),
    [("normal", float, float), ("lognormal", np.log, np.exp), ("logitnormal", logit, expit)],
)
def test_a_prior_holds_95_percent_in_its_range(name, to_normal, back):
    prior = Prior(distribution=name, lower=0.1, upper=0.6).to_numpyro()
    middle = back((to_normal(0.1) + to_normal(0.6)) / 2)
    np.testing.assert_allclose(prior.cdf(np.array([0.1, middle, 0.6])), [0.025, 0.5, 0.975], 1e-3)


def test_init_gives_the_bundled_study_with_its_tables(cli, tmp_path):
    assert cli("init", tmp_path / "mine").code == 0
    copy = Study.read(tmp_path / "mine" / "study.toml")
    assert stage_hashes(copy) == stage_hashes(Study.read("uganda"))
    assert "already exists" in cli("init", tmp_path / "mine").err


def test_every_example_in_the_starter_is_valid(tmp_path):
    (path, *_) = init_study(tmp_path)
    text = (BUNDLED / "study.toml").read_text().replace('objective = "infections"', "")
    path.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    plan = Study.read(path).settings.plan
    assert plan.budget.yearly == {"2027": 0.9} and plan.questions.look_back.start == 2004


def test_init_thins_estimates_and_sets_aside_what_cannot_be_fitted(tmp_path):
    tables = [BUNDLED / "uganda_surveys.csv", BUNDLED / "uganda_estimates.csv"]
    with pytest.warns(HivjaxWarning, match="will not be fitted"):
        (path,) = init_study(tmp_path, data=tables, demography=BUNDLED / "uganda_demography.csv")
    fitted = [row for row in Study.read(path).rows if row.use == "fit"]
    early = [row.year for row in fitted if (row.kind, row.indicator) == ("estimate", "prevalence")]
    assert early == [1990, 1994, 1998, 2002]
    assert sum(row.kind == "survey" for row in fitted) == 9  # Four of the 13 have no n.


VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=4)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=4,
)


def places(content):
    for key, value in content.items() if isinstance(content, dict) else enumerate(content):
        yield content, key
        yield from places(value) if isinstance(value, dict | list) else ()


UGANDA = inputs.opened("uganda", {}).settings


@settings(max_examples=300)
@given(st.data(), VALUES)
def test_any_value_anywhere_is_read_or_refused(data, value):
    content = UGANDA.model_dump()
    table, key = data.draw(st.sampled_from(list(places(content))))
    table[key] = value
    with contextlib.suppress(InputError):
        study = validated(content, "study.toml")
        assert validated(study.model_dump(), "again") == study
