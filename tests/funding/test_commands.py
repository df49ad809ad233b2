"""A country's commands, and the files that a study with a plan writes."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hivjax import HivjaxWarning, InputError, run_study
from hivjax.funding import Planner
from tests.funding.common import SMALL, UNPROTECTED


@pytest.fixture(scope="module")
def finished(run, tmp_path_factory):
    """The same fit with a small study's answers, by way of the study that it writes."""
    folder = shutil.copytree(run.path, tmp_path_factory.mktemp("plan") / "run")
    questions = {"cuts": [0.3], "targets": ["95-95-95@2030"], "robustness": False, **SMALL}
    questions["what_if"] = {"=pause": [{"programme": "art", "relative": 0.5, "months": 6}]}
    questions["programmes"] = {"condoms": {"label": "=1+1 <b>condoms</b>"}}
    study = run.write_study(folder.parent / "study.zip", **questions)
    tasks = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        found = run_study(study, folder, overwrite=True, progress=lambda x, _: tasks.append(x))
    assert "Keeping the finished calibration" in tasks
    return found


def test_the_command_gives_the_studys_cut_in_the_agreed_keys(finished, cli, tmp_path):
    flags = "--relative", "--yearly-budget", "2027=0.7", "--out", tmp_path / "plan.xlsx"
    found = cli("optimize", finished.path, *flags, "--json").json
    assert found["averted"] == finished.allocation["cuts"][0]["averted"]
    assert found["averted"]["dalys"]["mean"] > found["pro_rata"]["averted"]["dalys"]["mean"]
    assert {"women", "men", "children"} <= found["averted_by_group"].keys()
    table = pd.read_excel(tmp_path / "plan.xlsx")
    pd.testing.assert_frame_equal(table, pd.DataFrame(found["programme_years"]), check_dtype=False)
    assert table.spending.sum() == pytest.approx(0.7 * table.status_quo_spending.sum())
    paused = cli("what-if", finished.path, "--spend", "art=0.5x", "--months", 6, "--json").json
    assert paused["averted"] == finished.allocation["what_if"][0]["averted"]


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--budget 30%", {"budget": None, "total_budget": 0.3}),
        ("--donor pepfar --relative --yearly-budget 0", {"donor": "pepfar", "budget": 0}),
        (
            "--yearly-budget 30% --years 3 --from 2028",
            {"budget": 0.3, "years": 3, "start": 2028, "what_if": {}},
        ),
        (
            "--payer PEPFAR@2028=80% --payer pepfar@2029=5m --payer-growth government=5% "
            "--may-fund pepfar=art,pmtct --request-payer global_fund",
            {
                "payers": {
                    "pepfar": {"budget": {2028: 0.8, 2029: 5e6}, "may_fund": ["art", "pmtct"]},
                    "government": {"growth": 0.05},
                },
                "request_payer": "global_fund",
            },
        ),
        (
            "--past art=90%@2025:3 --programme testing.people=1.5m --any-move",
            {
                "past_changes": [{"programme": "art", "relative": 0.9, "since": 2025, "months": 3}],
                "programmes": {"testing": {"people": 1.5e6}},
                "steady": False,
            },
        ),
        ("--discount 5%", {"discount": 0.05}),
        ("--objective-discount 0.05", {"discount": 0.05}),
        ("--no-group-worse-off", {"no_group_worse_off": True}),
        ("--yearly-budget 30% --draws 20", {"budget": 0.3, "held_out_draws": 12}),
        (
            "--yearly-budget 30% --unit-cost art=90 --bound testing=1m,inf",
            {"budget": 0.3, "programmes": {"art": {"unit_cost": 90}, "testing": {"least": 1e6}}},
        ),
        (
            "--protect none --objective infections --max-change 50%",
            {"programmes": UNPROTECTED, "objective": "infections", "max_change": 0.5},
        ),
    ],
)
def test_each_flag_of_a_plan_is_a_setting_of_the_planner(
    finished, cli, monkeypatch, flags, settings
):
    """The search is stopped as it begins, since other tests show what it does with settings."""

    def stop(planner):
        asked.append(planner)
        raise InputError("Stopped.")

    asked = []
    monkeypatch.setattr(Planner, "solve", stop)
    assert "Stopped" in cli("optimize", finished.path, *flags.split()).err
    ours, theirs = (x.settings | {"what_if": {}} for x in (*asked, finished.planner(**settings)))
    assert ours == theirs != finished.planner().settings | {"what_if": {}}


def test_the_seed_the_optimiser_and_parameters_reach_the_search(finished, cli, tmp_path):
    flags = "--yearly-budget", "80%", "--protect", "none", "--years", 2, "--seed", 3
    flags += "--optimiser", "slsqp", "--set", "return_ratio=0.3", "--plot", tmp_path / "plan.svg"
    found = cli("optimize", finished.path, *flags, "--solver=fixed", "--device=cpu", "--json").json
    settings = {"budget": 0.8, "years": 2, "seed": 3, "programmes": UNPROTECTED, "what_if": {}}
    asked = finished.planner(parameters={"return_ratio": 0.3}, optimiser="slsqp", **settings)
    assert found["plan"] == asked.solve().spending and found["evidence"]["optimiser"] == "slsqp"
    assert "<svg" in (tmp_path / "plan.svg").read_text()


def test_a_target_a_frontier_and_other_costs_are_asked_for_by_flags(finished, cli, monkeypatch):
    plan = cli("optimize", finished.path, "--target", "95-95-95@2030", "--json").json
    assert plan["targets"] == finished.allocation["targets"][0]["targets"]
    monkeypatch.setattr("hivjax.funding.variants.COST_FACTORS", {"halved": 0.5})
    flags = "--years", 1, "--yearly-budget", "30%", "--frontier", 2, "--cost-variants", "--json"
    found = cli("optimize", finished.path, *flags).json
    least, most = (x["cost"] / x["status_quo"]["cost"] for x in found["frontier"]["points"])
    assert least == pytest.approx(0.3) and 1 < most <= 2 + 1e-9
    variants = {row["variant"] for row in found["cost_variants"]}
    assert variants == {"as given", *(f"{name} halved" for name in found["controls"][:-2])}


def test_flags_take_units_and_none_is_ignored(finished, cli):
    paused = cli("what-if", finished.path, "--spend", "ART=50%", "--months", 6, "--json").json
    assert paused["averted"] == finished.allocation["what_if"][0]["averted"]
    for command, *flags, advice in (
        ("what-if", "--spend", "art=0.5", "write 50% or 0.5x"),
        ("optimize", "--budget", "0.7", "write 70% or 0.7x"),
        ("optimize", "--max-change", "25", "For 25%"),
        ("optimize", "--rules", "for plans of rates"),
        ("optimize", "--anchored", "for plans of rates"),
        ("optimize", "--may-cut", "goes with --target"),
        ("optimize", "--past", "art=90%", "circumcision=35%@2025"),
        ("optimize", "--relative", "goes with --budget"),
    ):
        refused = cli(command, finished.path, *flags)
        assert refused.code == 2 and advice in refused.err, refused.err


def test_the_json_keys_of_a_country_are_the_pinned_ones(finished, cli):
    """Programs rely on every line of json_keys.txt. Add lines, and never change one."""

    def keys(prefix, content):
        content = content[0] if isinstance(content, list) and content else content
        for key, value in content.items() if isinstance(content, dict) else ():
            yield f"{prefix}{key}"
            # Deeper keys are those of an interval, or are the study's own names.
            if prefix.count(".") < 1 and key not in (
                "plan",
                "entry_prices",
                "worse_off",
                "payer_money",
            ):
                yield from keys(f"{prefix}{key}.", value)

    commands = [
        ["countries"],
        ["check", "--country", "Nigeria"],
        ["what-if", finished.path, "--spend", "testing=0"],
        ["optimize", finished.path, "--yearly-budget", "70%", "--marginal", "--above", "1%"],
        ["compare", finished.path, finished.path],
    ]
    found = {
        key
        for name, *arguments in commands
        for key in keys(f"{name}: ", cli(name, *arguments, "--json").json)
    }
    assert found == set(Path(__file__).with_name("json_keys.txt").read_text().splitlines())


@pytest.fixture(scope="module")
def requested(finished, tmp_path_factory):
    """The same fit, with payers and a past change."""
    folder = shutil.copytree(finished.path, tmp_path_factory.mktemp("request") / "run")
    settings = {"cuts": [], "targets": [], "what_if": {}, "robustness": True, "above": "2%"}
    settings |= {"payers": {"pepfar": {"growth": "-10%"}}, "request_payer": "global_fund"}
    settings |= {"past_changes": [{"programme": "condoms", "relative": 0.5, "since": 2025}]}
    study = finished.write_study(folder.parent / "study.zip", **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        return run_study(study, folder, overwrite=True)


def test_a_request_is_in_the_workbook_and_the_brief(requested):
    book = openpyxl.load_workbook(requested.path / "results.xlsx")
    assert {"Payers", "Gap", "Above budget", "Targets", "What holds"} < {*book.sheetnames}
    paid = pd.DataFrame(requested.allocation["optimum"]["payer_years"]).query("payer == 'pepfar'")
    row = next(row for row in book["Payers"].values if row[0] == "PEPFAR")
    np.testing.assert_allclose(row[1:5], paid.groupby("year").spending.sum())
    np.testing.assert_allclose(np.divide(row[2:5], row[1:4]), 0.9, rtol=2e-3)
    brief = (requested.path / "report.html").read_text("utf-8").partition("<nav>")[0]
    for words in ("base request to Global Fund", "Under other assumptions", "pay most to check"):
        assert words in brief


def test_two_runs_are_compared_cause_by_cause(finished, requested, cli):
    found = cli("compare", finished.path, requested.path, "--json").json
    assert {"funding.payers.pepfar.growth", "funding.cuts"} < {x["name"] for x in found["inputs"]}
    assert not found["fit"] and not found["data"]
    causes = pd.DataFrame(found["causes"]).set_index("cause")
    assert list(causes.index) == ["past changes", "the budget and its payers"]
    assert (causes.infections > 0).all()
    deaths = next(x for x in found["outcomes"] if x["name"] == "deaths with the plan")
    assert causes.deaths.sum() == pytest.approx(deaths["second"] - deaths["first"])
    assert "pepfar.growth" in cli("compare", finished.path, requested.path, "--quick").out


def test_whoever_loses_treatment_is_named_however_few(finished):
    future = finished.planner().what_if(
        {"programme": "all", "relative": 0.5},
        *({"programme": name, "relative": 1} for name in ("art", "pmtct")),
        {"programme": "key_populations", "relative": 0},
    )
    text = finished.results.funding.stopped_services(future.to_dict())
    assert "(ART for children)" in text and "It ends services for key populations" in text


def test_the_workbook_has_the_plan_charts_and_no_formula(finished):
    book = openpyxl.load_workbook(finished.path / "results.xlsx")
    assert {"Summary", "Spending", "People", "Groups", "Scenarios", "Assumptions"} < {
        *book.sheetnames
    }
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert any(cell.value == "=1+1 <b>condoms</b>" for cell in cells)
    assert not any(cell.data_type == "f" for cell in cells) and book["Summary"]._charts
    art = [row[1:] for row in book["Spending"].values if row[0] == "ART for adults"][1]
    np.testing.assert_allclose(art, finished.allocation["optimum"]["plan"]["art"])


def test_the_brief_is_plain_and_prints_to_two_pages(finished, browser):
    page = browser.new_page()
    page.goto((finished.path / "report.html").as_uri())
    page.evaluate("document.querySelectorAll('#finding ~ *').forEach((part) => part.remove())")
    text = page.inner_text("main")
    assert "A cut of 30%" in text and "Whose prices" in text and not page.locator("main b").count()
    assert not any(word in text for word in ("posterior", "draws", "Laplace", "standard error"))
    assert page.pdf(format="A4").count(b"/Type /Page\n") in (1, 2)
