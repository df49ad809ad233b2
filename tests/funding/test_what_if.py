"""What follows from spending that is given, and whether it is sound."""

import numpy as np
import pytest

from calibration.funding import soundness
from hivjax.funding.planner import decision_of


def ratio(future, harm):
    return future.outcomes[harm].sum() / future.status_quo.outcomes[harm].sum()


def test_a_future_to_2050_is_a_longer_one_in_which_services_come_back(planner):
    # A longer plan would keep the others' money as it is today, and not their coverage.
    only_art = planner.replace(
        programmes=dict.fromkeys(planner.status_quo.spending.keys() - {"art"})
    )
    cut = {"programme": "art", "relative": 0.8, "months": 48}
    ours = only_art.what_if(cut).to_dict()
    longer = only_art.replace(years=24).what_if(cut).to_dict()
    assert ours["to_2050"]["years"] == longer["years"]
    for harm in ("deaths", "infections"):
        assert ours["averted_to_2050"][harm] == pytest.approx(longer["averted"][harm], rel=1e-6)


def test_without_routine_tests_fewer_know_and_more_learn_it_late(planner):
    ours = planner.what_if({"programme": "testing", "relative": 0}).to_dict()
    for name, sign in (("late_diagnosis", 1), ("aware", -1)):
        after, before = (x["yearly"][name]["mean"] for x in (ours, ours["status_quo"]))
        assert (np.sign(np.subtract(after, before)) == sign).all()


@pytest.mark.parametrize("is_held", [False, True])
def test_no_deeper_or_longer_cut_of_any_programme_spares_deaths_up_to_any_year(planner, is_held):
    rng = np.random.default_rng(0)
    for name in soundness.funded(planner):
        kept = [1, 0.995, *np.sort(rng.uniform(0, 1, 2))[::-1], 0.001, 0]
        months = [rng.uniform(1, 12), rng.uniform(12, 36), None]
        assert soundness.most_spared(planner, name, is_held, kept, months) < 1e-6, name


@pytest.mark.parametrize("name", ["art", "child_art", "testing", "retention"])
def test_deaths_are_continuous_in_the_depth_and_length_of_a_cut(planner, name):
    assert soundness.largest_jump(planner, name, is_held=True) < 1e-3


def test_a_pause_of_no_time_does_nothing(planner):
    future = planner.what_if({"programme": "art", "relative": 0, "months": 1e-5}).to_dict()
    assert abs(future["averted"]["deaths"]["mean"]) < 1e-4 * future["totals"]["deaths"]["mean"]


def test_spare_money_for_art_buys_nothing(planner):
    no_tests = {"programme": "testing", "relative": 0}
    as_needed = planner.what_if(no_tests).averted
    for times in (1.01, 3):
        with_spare = planner.what_if(no_tests, {"programme": "art", "relative": times}).averted
        assert with_spare["deaths"] == pytest.approx(as_needed["deaths"], rel=1e-9)


def test_more_testing_saves_lives_although_places_are_held(planner):
    """Without triage, the well whom it finds would take the places of the sick."""
    held = ({"programme": name, "relative": 1} for name in ("art", "child_art"))
    doubled = planner.replace(years=10).what_if(*held, {"programme": "testing", "relative": 2})
    assert doubled.averted["deaths"].mean > 0


def test_pauses_do_what_jewell_and_others_found(planner):
    """Their ranges over five models. Only the deaths were tuned."""

    def halved(*names):
        changes = ({"programme": name, "relative": 0.5, "months": 6} for name in names)
        return planner.replace(years=1).what_if(*changes)

    assert 1.39 < ratio(halved("art", "child_art"), "deaths") < 1.87
    assert 1.03 < ratio(halved("condoms", "sex_work_condoms"), "infections") < 1.19


@pytest.mark.parametrize(("kept", "months"), [(0.95, 1), (0.85, 3), (0.85, 12), (0.3, 1), (0, 6)])
def test_no_pause_in_art_saves_lives(planner, kept, months):
    pause = {"programme": "art", "relative": kept, "months": months}
    assert planner.replace(years=6).what_if(pause).averted["deaths"].upper < 0


def test_ending_a_programme_never_spares_a_life_or_an_infection_in_any_year(planner):
    for name in (row["programme"] for row in planner.programmes if row["spending"]):
        future = planner.what_if({"programme": name, "relative": 0}).to_dict()
        for harm in ("infections", "deaths"):
            ours, usual = (x["yearly"][harm]["mean"] for x in (future, future["status_quo"]))
            assert (np.divide(ours, usual) > 0.999).all(), (name, harm)


def test_art_can_stop_for_years_and_come_back(planner):
    stopped = {"programme": "all", "relative": 0, "months": 36}
    future = planner.replace(years=6).what_if(stopped).to_dict()
    treated, usual = (
        np.array(x["yearly"]["on_art"]["median"]) for x in (future, future["status_quo"])
    )
    assert (treated[:3] < 1).all() and (treated[3:] > 0.4 * usual[3:]).all()
    assert set(future["worse_off"]) == set(future["averted_by_group"])


def test_any_spending_can_be_solved(planner):
    rng = np.random.default_rng(0)
    most = decision_of(planner).feasible.high
    for _ in range(40):
        spending = most * rng.choice([0, 0, 0.02, 0.3, 1], most.shape)
        assert (planner.outcomes(spending)["deaths"] > 0).all()


def test_groups_add_up_to_everybody(planner):
    future = planner.what_if({"programme": "testing", "coverage": 0.5})
    for harm in ("infections", "deaths"):
        parts = [future.averted_by_group[each][harm].mean for each in ("women", "men", "children")]
        assert sum(parts) == pytest.approx(future.averted[harm].mean) and min(parts) > 0


def test_overlapping_programmes_count_a_person_once(planner):
    """Two that reach 40% each, at random, reach 64%."""
    prep = {"service": "prep", "groups": ["men.15+"], "unit_cost": 50, "coverage": 0, "effect": 0.9}
    asked = planner.replace(
        programmes={"lenacapavir": None, "oral_prep": None, "a": prep, "b": prep}
    )
    both = asked.what_if(*({"programme": name, "coverage": 0.4} for name in "ab"))
    one = asked.what_if({"programme": "a", "coverage": 0.64})
    assert both.averted["infections"].mean == pytest.approx(one.averted["infections"].mean, 0.01)


def test_what_cannot_be_done_is_said(planner):
    def unmet(*changes):
        return " ".join(planner.what_if(*changes).to_dict()["unmet"])

    assert "98% was asked of art" in unmet({"programme": "art", "coverage": "98%"})
    assert not unmet({"programme": "testing", "coverage": 0.3, "since": np.int64(2028)})
    twice = ({"programme": "testing", "relative": share} for share in (0.5, 0.2))
    assert "does nothing" in unmet(*twice)
