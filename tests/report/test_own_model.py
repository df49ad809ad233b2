"""The report of a model with ages, outputs of its own and two programmes."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hivjax import open_run, run_study, simulate
from hivjax.report.wording import percent

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "two_programmes"
AGES = ["15-24", "25-34", "35-49"]
FEWER_QUESTIONS = """
draws = 4
held_out_draws = 12
questions = { frontier = 0, cost_variants = false, value_of_information = false }
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    home = tmp_path_factory.mktemp("two")
    (home / "two_programmes.csv").write_bytes(EXAMPLE.with_suffix(".csv").read_bytes())
    text = EXAMPLE.with_suffix(".toml").read_text("utf-8")
    (home / "study.toml").write_text(text.replace("[plan]\n", f"[plan]{FEWER_QUESTIONS}"), "utf-8")
    model = EXAMPLE.with_suffix(".py")
    return run_study(home / "study.toml", home / "run", model=model, method="laplace")


def test_each_programme_has_its_own_coverage_and_spending(run):
    table = pd.read_csv(run.path / "allocation.csv").set_index(["programme", "group"])
    usual = simulate(run.projection(16), 15)
    # The 12 draws that judged the plan are those with the infections that it reports.
    infections = np.asarray(usual["cumulative_infections"])[:, -1]
    reported = run.allocation["optimum"]["status_quo"]["held_out"]["infections"]["mean"]
    subsets = np.array(list(itertools.combinations(range(16), 12)))
    held_out = subsets[np.abs(infections[subsets].mean(axis=1) - reported).argmin()]
    for name, output, price in (("art", "art_person_years", 200), ("prep", "prep_years", 60)):
        for age in AGES:
            row = table.loc[name, age]
            coverage = np.asarray(usual[f"{name}_coverage.{age}"])[held_out, -1]
            years = np.asarray(usual[f"{output}.{age}"])[held_out, -1]
            assert row["status_quo_final_coverage"] == pytest.approx(np.mean(coverage), rel=1e-3)
            assert row["status_quo_spending"] == pytest.approx(price * np.mean(years), rel=1e-3)


def test_the_page_is_labelled_from_the_folder_alone(run):
    page = open_run(run.path).write_report().read_text("utf-8")
    text = " ".join(re.sub(r"<[^>]*>", " ", page).split())
    now = np.median(simulate(run.projection(), 1)["prep_coverage"][:, 0])
    assert f"PrEP coverage is {percent(now)}" in text
    assert "Years on PrEP (person-years)" in text and "PrEP. The plan sets a yearly rate" in text
    assert "People aged 15-24" in text
    assert list(run.summary["allocation"]["averted_by_group"]) == AGES
    assert not re.search("urban|women|Abuelezam", text, re.IGNORECASE)


def test_optimize_repeats_the_runs_warnings_and_stores_them(run, cli, tmp_path):
    out, (warning, *_) = tmp_path / "plan.csv", run.warnings
    arguments = "--years=3", "--budget=1", "--relative", "--draws=4", "--starts=2", "--out", out
    finished = cli(
        "optimize", run.path, "--model", EXAMPLE.with_suffix(".py"), *arguments, "--json"
    )
    assert "approximate" in warning and warning in finished.json["warnings"]
    assert warning in finished.err and warning in Path(f"{out}.warnings.txt").read_text("utf-8")
