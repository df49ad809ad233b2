"""What the report, the workbook and the app say of a cut, and what they compare it with."""

import io
import json
import warnings
from dataclasses import replace

import numpy as np
import openpyxl
import pytest

from hivjax import HivjaxWarning, open_run, report
from hivjax.app import views
from hivjax.app.explorer import SETTLED, Explorer
from hivjax.app.scenario import Outcome, Scenario
from hivjax.cli.funding import print_plan
from hivjax.funding.results import HELD_BACK
from hivjax.report.funding import Funding
from hivjax.report.wording import interval, negated
from hivjax.study.funding import at_the_margin, described

SMALL = {"draws": 8, "held_out_draws": 16}
COMPARATOR = "eeping ART and the other protected programmes while cutting the rest alike"
# The keys that plans stored by earlier versions lack.
LATER_KEYS = {
    "protected_pro_rata",
    "over_protected_pro_rata",
    "cost_of_cut",
    "to_2050",
    "averted_to_2050",
    "late_diagnosis",
}


@pytest.fixture(scope="module", autouse=True)
def quick_fit_is_no_fault():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HivjaxWarning)
        yield


@pytest.fixture(scope="module")
def run(malawi):
    return open_run(malawi)


@pytest.fixture(scope="module")
def planner(run):
    return run.planner(**SMALL)


@pytest.fixture(scope="module")
def funding(planner):
    """Today's budget, a cut that can pay for ART, and one that cannot."""

    def answer(budget):
        other = planner.replace(budget=budget)
        return other.solve().to_dict() | {"limits": [], "cost_of_cut": other.cost_of_cut()}

    answers = {
        "optimum": answer(1.0),
        "cuts": [{"cut": cut, "refused": None, **answer(1 - cut)} for cut in (0.15, 0.8)],
        "targets": [],
        "what_if": [],
        **at_the_margin(planner),
        **described(planner),
    }
    return Funding(planner.settings, answers)


@pytest.fixture(scope="module")
def explorer(run, planner):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "planner", lambda: planner)
        return Explorer(run)


def as_earlier(content):
    def without_later_keys(part):
        return {key: value for key, value in part.items() if key not in LATER_KEYS}

    return json.loads(json.dumps(content), object_hook=without_later_keys)


def sheets(results):
    book = openpyxl.load_workbook(io.BytesIO(report.workbook(results)))
    return {sheet.title: list(sheet.values) for sheet in book}


def added_deaths(compared):
    return interval(negated(compared["averted"]["deaths"]))


def test_a_cut_is_set_against_keeping_what_is_protected(funding):
    cut = funding.cuts[0]
    outcome = funding.outcome(cut)
    assert COMPARATOR in outcome and added_deaths(cut["protected_pro_rata"]) in outcome
    assert added_deaths(cut["pro_rata"]) not in outcome
    assert COMPARATOR in funding.comparators.sureness(cut)
    assert funding.comparators.if_unprotected(cut).startswith("If ART is cut too")
    assert added_deaths(cut["pro_rata"]) in funding.comparators.if_unprotected(cut)


def test_the_cut_and_the_better_mix_are_said_apart(funding):
    cut = funding.cuts[0]
    of_cut, of_mix = funding.comparators.cost_of_cut(cut).split("With no cut")
    assert added_deaths(cut["cost_of_cut"]["with_best_mix"]) in of_cut
    assert funding.effect(funding.plan) in of_mix
    assert not funding.comparators.cost_of_cut(funding.plan)


def test_art_that_is_paid_as_needed_is_no_choice_of_the_plan(funding):
    for plan in (funding.plan, funding.cuts[0]):
        first, *others = funding.steps(plan)
        assert first == "Pay for ART for all who come for it."
        assert "ART for" not in " ".join([*others, funding.stopped_services(plan)])
        assert not funding.art.shortfall(plan)


def test_a_budget_that_cannot_pay_for_art_says_so(funding):
    cut = funding.cuts[1]
    assert funding.steps(cut)[0].startswith("The budget cannot pay for ART for all who come for it")
    assert "(ART for adults)" in funding.stopped_services(cut)
    assert "kept" not in funding.comparators.label(cut)
    assert funding.comparators.sureness(cut).startswith("No plan")


@pytest.mark.parametrize("relative", [0.7, 0.99, 1.2])
def test_art_that_is_held_is_not_taken_for_art_as_needed(planner, funding, relative):
    future = planner.what_if({"programme": "art", "relative": relative}).to_dict()
    assert funding.art.as_needed(future) == ["child_art"]


def test_a_group_that_loses_only_on_average_gets_no_negative_loss(funding):
    averted = {"mean": -500.0, "median": 250.0, "lower": -7000.0, "upper": 1000.0}
    compared = {
        "averted_by_group": {"msm": {"infections": averted}, "women": {}},
        "worse_off": {"msm": ["infections"]},
    }
    assert "500 more infections on average, though fewer in most" in funding.who_loses(compared)


def test_a_pause_is_not_hidden_by_the_average_year(planner, funding):
    pause = {"programme": "testing", "relative": 0, "since": 2029, "months": 24}
    future = planner.what_if(pause, {"programme": "retention", "relative": 0}).to_dict()
    ended, paused = funding.stopped_services(future).split("It ends")[1].split("It stops")
    assert paused == f" {funding.label('testing').lower()} in 2029-2030."
    assert "testing" not in ended


def test_kept_money_is_not_passed_off_as_kept_coverage(planner, funding):
    comparator = planner.replace(budget=0.7).protected_pro_rata().to_dict()
    cut = funding.cuts[0] | {"protected_pro_rata": comparator}
    coverage = funding.by_year(comparator, "coverage").loc["pmtct"].iloc[-1]
    assert f"it reaches {coverage:.0%} of them in 2036" in funding.comparators.caveat(cut)
    assert not funding.comparators.caveat(funding.plan)


def test_a_plan_that_its_limits_hold_back_gets_a_red_warning(run, funding):
    held = funding.answers | {"optimum": funding.plan | {"warnings": [HELD_BACK]}}
    results = replace(run.results, funding=Funding(funding.settings, held))
    assert HELD_BACK in results.alerts and HELD_BACK not in results.cautions


def test_every_view_has_the_comparator_and_the_years_to_2050(run, funding, capsys):
    results = replace(run.results, funding=funding)
    cut = funding.cuts[0]
    brief = report.page(results).partition("<nav>")[0]
    for words in (COMPARATOR, "if ART is cut too", "by 2050", "Diagnosed late", "cannot pay"):
        assert words in brief
    assert "every service is back" in brief
    assert "Worse off with a cut of 80% and its best plan: every group." in brief

    summary = report.summary(results)
    for key in ("protected_pro_rata", "pro_rata"):
        assert summary["cuts"][0][key]["averted"] == cut[key]["averted"]
    assert summary["cuts"][0]["cost_of_cut"] == cut["cost_of_cut"]

    book = sheets(results)
    header, *rows = book["Scenarios"][1:]
    row = next(row for row in rows if row[0] == "A cut of 15%, ART kept and the rest cut alike")
    later = cut["protected_pro_rata"]["averted_to_2050"]["deaths"]["median"]
    assert row[header.index("2027-2050: deaths averted")] == pytest.approx(later)
    assert "Cut and mix" in book

    print_plan(Funding(funding.settings, funding.answers | {"optimum": cut}))
    printed = " ".join(capsys.readouterr().out.split())
    for words in (COMPARATOR, "The cut itself", "2027-2050", "found late", "its last dollars"):
        assert words in printed


def test_the_brief_of_two_cuts_prints_to_two_pages(run, funding, browser):
    page = browser.new_page()
    page.set_content(report.page(replace(run.results, funding=funding)))
    page.evaluate("document.querySelectorAll('#finding ~ *').forEach((part) => part.remove())")
    margin = dict.fromkeys(("top", "bottom", "left", "right"), "1cm")
    assert page.pdf(format="A4", margin=margin).count(b"/Type /Page\n") in (1, 2)


def test_an_earlier_plan_keeps_its_own_comparator_and_says_so(run, funding):
    results = replace(run.results, funding=Funding(funding.settings, as_earlier(funding.answers)))
    page = report.page(results)
    assert "cutting every programme alike" in page and "overstates what the plan gains" in page
    assert "the rest cut alike" not in page and "by 2050" not in page
    assert report.summary(results)["cuts"][0]["protected_pro_rata"] is None
    assert "Cut and mix" not in sheets(results)


@pytest.mark.parametrize("budget", [0.2, 0.85, 1.3])
def test_the_budget_slider_gives_the_comparator(explorer, planner, budget):
    future = explorer.outcome(Scenario(since=explorer.years[0], budget=budget)).future
    usual = planner.replace(budget=budget).protected_pro_rata()
    money = explorer.funding.by_year(future, "spending").to_numpy()
    tolerance = SETTLED * explorer.total.max()
    np.testing.assert_allclose(money, list(usual.spending.values()), atol=tolerance)
    assert bool(explorer.funding.art.shortfall(future)) == (budget == 0.2)


def test_the_slider_spends_its_budget_around_locks_and_prices(explorer):
    since = explorer.years[3]
    scenario = Scenario(since=since, budget=0.9, locked={"condoms": 1.2}, costs={"art": 1.05})
    future = explorer.outcome(scenario).future
    money = explorer.funding.by_year(future, "spending")
    is_later = money.columns >= since
    np.testing.assert_allclose(
        money.sum() / explorer.total, np.where(is_later, 0.9, 1), atol=SETTLED
    )
    np.testing.assert_allclose(money.loc["condoms"] / explorer.today["condoms"], 1 + 0.2 * is_later)
    assert explorer.funding.art.as_needed(future) == explorer.funding.treatments


def test_an_earlier_saved_scenario_is_labelled_and_drawn_beside_a_new_one(explorer):
    new = explorer.outcome(Scenario(since=explorer.years[0], budget=0.85))
    old = Outcome(new.scenario, as_earlier(new.future), new.basis)
    assert explorer.is_current(new) and not explorer.is_current(old)
    assert "every programme scaled alike, ART" in views.in_words(explorer, old)
    outcomes = {"new": new, "old": old}
    words = {name: views.in_words(explorer, each) for name, each in outcomes.items()}
    table = views.html("comparison", run=explorer, outcomes=outcomes, faults=[], words=words)
    assert str(table).count("earlier version") == 1
    assert "<img" in str(views.compared_figure(outcomes))
