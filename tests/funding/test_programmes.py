"""Today's money from what a country knows, past changes, and how programmes act together."""

import numpy as np
import pandas as pd
import pytest

from hivjax import InputError
from tests.funding.common import money

TESTS = ("clinical_testing", "index_testing", "self_testing", "testing")


def row_of(planner, name):
    return next(row for row in planner.programmes if row["programme"] == name)


def changed(share, *names, **more):
    return [{"programme": name, "relative": share, **more} for name in names]


@pytest.mark.parametrize(
    "keys",
    [
        {"people": 4e5, "people_year": 2027, "spending": 8e6, "unit_cost": None},
        {"people": "400,000", "people_year": 2027, "unit_cost": 20},
        {"coverage": None, "spending": "8m", "unit_cost": 20},
    ],
)
def test_any_two_of_people_spending_and_price_give_the_third(planner, keys):
    row = row_of(planner.replace(programmes={"viral_load": keys}), "viral_load")
    assert (row["people"], row["spending"], row["unit_cost"]) == pytest.approx((4e5, 8e6, 20))
    patients = sum(row_of(planner, name)["people"] for name in ("art", "child_art"))
    assert row["coverage"] == pytest.approx(4e5 / patients, rel=0.1)


def test_art_is_budgeted_for_the_countrys_own_count(planner):
    counted = planner.replace(patients="1.0m", patients_year=2027)
    assert counted.status_quo.outcomes["patients"][:, 0].mean() == pytest.approx(1e6)
    art = row_of(counted, "art")
    assert art["spending"] == pytest.approx(art["people"] * row_of(planner, "art")["unit_cost"])
    assert art["people"] + row_of(counted, "child_art")["people"] == pytest.approx(1e6, rel=0.02)
    doubted = planner.replace(patients="2m").status_quo.to_dict()["warnings"]
    assert any("times as many people in art" in text for text in doubted)


def test_todays_money_is_the_reported_total_and_no_more_can_be_cut_by_a_share(planner):
    reported = planner.settings["reported_total"]
    assert 0.999 * reported < money(planner.status_quo)[0].sum() <= reported
    smaller = planner.replace(reported_total=reported / 2)
    for cut in ({"budget": 0.7}, {"payers": {"pepfar": {"growth": -0.2}}}):
        with pytest.raises(InputError, match="money that may not exist"):
            smaller.replace(**cut).pro_rata()
    assert smaller.replace(budget="US$100m").pro_rata().cost == pytest.approx(4e8)


def test_a_new_price_changes_what_money_buys_and_not_the_budget(planner):
    price = row_of(planner, "testing")["unit_cost"]
    dearer = planner.replace(programmes={"testing": {"unit_cost": 2 * price}})
    np.testing.assert_allclose(money(dearer.pro_rata()), money(planner.status_quo))
    tests = dearer.pro_rata().to_pandas().query("programme == 'testing'")
    np.testing.assert_allclose(tests.people, tests.status_quo_people / 2, rtol=0.05)
    back = dearer.replace(programmes={"testing": {"unit_cost": price}})
    np.testing.assert_allclose(money(back.status_quo), money(planner.status_quo))


def test_spending_with_no_effect_does_nothing_and_is_not_the_plans_to_choose(planner):
    ended = planner.what_if(*changed(0, "fixed_costs", "other_spending"))
    assert abs(ended.averted["deaths"].mean) < 1e-3
    plan = planner.replace(budget=0.9).solve()
    for name, like in (
        ("fixed_costs", plan.status_quo),
        ("other_spending", plan.protected_pro_rata),
    ):
        np.testing.assert_allclose(plan.spending[name], like.spending[name], rtol=1e-6)


def test_a_past_change_is_what_the_same_change_did_in_an_earlier_plan(run, planner):
    changes = [
        *changed(0.35, "circumcision", since=2025),
        *changed(0.8, "art", since=2026, months=3),
    ]
    ours = planner.replace(past_changes=changes).status_quo
    earlier = planner.replace(start=2025, years=6).what_if(*changes)
    for harm in ("infections", "deaths"):
        added = (ours.outcomes[harm] - planner.status_quo.outcomes[harm]).mean()
        theirs = (earlier.outcomes[harm] - earlier.status_quo.outcomes[harm])[:, 2:].mean()
        assert added == pytest.approx(theirs, rel=0.1)
    today = np.array(planner.status_quo.spending["circumcision"])
    np.testing.assert_allclose(ours.spending["circumcision"], 0.35 * today, rtol=0.1)


def test_no_money_undoes_a_past_change(planner):
    after = planner.replace(past_changes=changed(0, "condoms", "sex_work_condoms", since=2025))
    assert abs(after.what_if().averted["infections"].mean) < 1
    restored = after.outcomes(money(planner.status_quo), as_needed=True)["infections"]
    never_cut, still_cut = (x.status_quo.outcomes["infections"].sum() for x in (planner, after))
    assert 1.01 * never_cut < restored.sum() < still_cut


def test_with_no_money_for_tests_nobody_is_diagnosed_and_fewer_return(planner):
    today = money(planner.status_quo)
    no_tests = today * ~np.isin(list(planner.status_quo.spending), TESTS)
    usual, ours = (
        planner.outcomes(x, as_needed=True, outputs="cumulative_art_returns")
        for x in (today, no_tests)
    )
    assert ours["diagnoses"].sum() < 1e-6 * usual["diagnoses"].sum()
    assert (
        ours["cumulative_art_returns"][:, 0].sum()
        < 0.9 * usual["cumulative_art_returns"][:, 0].sum()
    )


def test_a_targeted_programme_does_its_risk_ratio_times_as_much_for_each_person(planner):
    alike = {"effect": 0.9, "effect_low": 0.9, "effect_high": 0.9, "saturation": 0.2}
    alike |= {"unit_cost": 90, "cost_low": 90, "cost_high": 90}
    names = "targeted_prep", "lenacapavir_young_women"
    asked = planner.replace(programmes=dict.fromkeys(names, alike))
    aimed, broad = (asked.what_if({"programme": x, "spending": 1e5}).averted for x in names)
    assert aimed["infections"].mean == pytest.approx(4 * broad["infections"].mean, rel=0.01)


@pytest.mark.parametrize("kept", [0, 0.01, 0.1, 0.5, 1])
def test_prep_reaches_no_more_sex_workers_than_their_services_do(planner, kept):
    more = {"programme": "lenacapavir", "spending": 2e7}
    table = planner.what_if(*changed(kept, "key_populations"), more).to_pandas()
    coverage = table.groupby("programme").coverage.mean()
    assert (coverage[["lenacapavir", "oral_prep"]] <= coverage["key_populations"] + 1e-9).all()
    assert (coverage["lenacapavir"] > 0.3) == (kept == 1)
    assert 0.3 < coverage["sex_work_condoms"] < 0.69


def test_outreach_raises_the_diagnosis_and_retention_of_those_it_is_for(planner):
    def effects(also):
        asked = planner.replace(programmes={"key_populations": {"effect": 0, "also": also}})
        future = asked.what_if({"programme": "key_populations", "relative": 0.9})
        found = asked.outcomes(money(future), as_needed=True, outputs=outputs)
        return np.array([float(found[name][:, 0].sum()) for name in outputs])

    outputs = "diagnoses.sex_workers", "on_art.sex_workers", "diagnoses.other_women"
    alone = effects({})
    tested = effects({"testing_uptake": 1.0}) / alone
    kept = effects({"retention": 0.5}) / alone
    assert tested[0] < 0.99
    assert tested[2] == pytest.approx(1, abs=1e-3)
    assert kept[1] < 0.9995


def test_cheaper_delivery_changes_the_price_of_art_and_nothing_else(planner):
    exact = {"effect": 0.2, "effect_low": 0.2, "effect_high": 0.2, "coverage": 0.5}
    future = planner.replace(programmes={"art_delivery": exact}).what_if(
        *changed(0, "art_delivery")
    )
    dearer = np.divide(future.spending["art"], future.status_quo.spending["art"])
    np.testing.assert_allclose(dearer, 1 / (1 - 0.2 * 0.5), rtol=1e-6)
    assert abs(future.averted["deaths"].mean) < 1e-3


def test_more_care_for_advanced_disease_saves_lives_but_few_beside_art(planner):
    more = planner.what_if({"programme": "advanced_disease", "coverage": 0.6})
    share = more.averted["deaths"].mean / more.outcomes["deaths"].sum(axis=1).mean()
    assert 0.002 < share < 0.25 * 0.3


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"programmes": {"viral_load": {"people": "9m"}}}, "who could use it"),
        ({"programmes": {"viral_load": {"people": "US$9m"}}}, "not a number of people"),
        ({"programmes": {"viral_load": {"people": 9, "coverage": 0.5}}}, "people or coverage"),
        ({"programmes": {"viral_load": {"unit_cost": None}}}, "give its unit cost"),
        ({"programmes": {"fixed_costs": {"people": 5000}}}, "spending alone"),
        ({"programmes": {"fixed_costs": {"spending": None}}}, "the rest of reported_total"),
        ({"programmes": {"condoms": {"requires": "outreach"}}}, "Unknown programme"),
        ({"programmes": {"condoms": {"requires": "oral_prep"}}}, "itself requires"),
        ({"programmes": {"condoms": {"requires": "art"}}}, "not for ART"),
        ({"programmes": {"condoms": {"also": {"art": 0.5}}}}, "service with a rate"),
        ({"programmes": {"condoms": {"risk_ratio": 10}}}, "Lower saturation"),
        ({"patients": 900}, "Check people or patients"),
        ({"past_changes": changed(0.5, "condoms", since=2027)}, "from 2019 to 2026"),
        ({"locked": changed(0.5, "condoms", since=2025)}, "belongs in past_changes"),
    ],
)
def test_figures_that_cannot_hold_are_refused_by_their_cause(planner, settings, words):
    with pytest.raises(InputError, match=words):
        pd.DataFrame(planner.replace(**settings).programmes)
