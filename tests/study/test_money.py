"""A study's money as its author meant it: units, currency, and every mistake by its line."""

import tomllib
import zipfile

import numpy as np
import pytest
import tomli_w

from hivjax import InputError, Study, init_study
from hivjax.funding import targets
from hivjax.funding.revision import revised
from hivjax.study import archive, currency, inputs
from hivjax.study.priors import Prior


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return init_study(tmp_path_factory.mktemp("malawi"), country="Malawi")[0]


@pytest.fixture(scope="module")
def dollars(original):
    return inputs.opened(original, {}).settings.funding


@pytest.fixture
def edited(original):
    """The study with other `[funding]` keys, and other keys for some programmes."""

    def read(programmes=(), **keys):
        content = tomllib.loads(original.read_text("utf-8"))
        content["funding"] = {k: v for k, v in (content["funding"] | keys).items() if v is not None}
        for name, own in dict(programmes).items():
            content["funding"]["programmes"][name] |= own
        path = original.with_name("edited.toml")
        path.write_text(tomli_w.dumps(content), "utf-8")
        return inputs.opened(path, {})

    return read


def prices(funding):
    rows = [[x.unit_cost, x.cost_low, x.cost_high, x.spending] for x in funding.programmes.values()]
    totals = funding.cost_per_daly, funding.reported_total, *funding.reported_lines.values()
    return np.array([*filter(None, np.ravel(rows)), *totals])


def repacked(study, path):
    path.write_bytes(archive.packed(study.settings, study.origin.tables))
    return inputs.opened(path, {}).settings.funding


def test_bundled_dollars_are_converted_once_and_typed_prices_are_not(edited, dollars, tmp_path):
    study = edited({"art": {"unit_cost": 260_000}}, currency="MWK", exchange_rate=1750)
    expected = 1750 * prices(dollars)
    expected[0] = 260_000
    np.testing.assert_allclose(prices(study.settings.funding), expected)
    assert not study.warnings and "were converted to MWK" in study.settings.assumptions[-1]
    assert repacked(study, tmp_path / "study.zip") == study.settings.funding


def test_bundled_dollars_are_never_relabelled(edited, dollars):
    with pytest.raises(InputError, match="still the bundled dollars"):
        edited(currency="MWK")
    with pytest.raises(InputError, match="without an exchange_rate"):
        revised(dollars, {"currency": "MWK"})


def test_python_converts_all_money_with_the_currency(dollars):
    limits = {"testing": {"least": 2e6, "most": "150%"}}
    before = revised(dollars, {"budget": "US$150m", "programmes": limits})
    after = revised(before, {"currency": "MWK", "exchange_rate": 1750})
    np.testing.assert_allclose(prices(after), 1750 * prices(dollars))
    testing = after.programmes["testing"]
    assert (after.budget, testing.least, testing.most.times) == (1750 * 150e6, 1750 * 2e6, 1.5)


def test_a_dollar_price_that_was_typed_without_its_sign_is_doubted(edited):
    own = {"art": {"unit_cost": 140, "cost_low": 100, "cost_high": 200}}
    (warning,) = edited(own, currency="MWK", exchange_rate=1750).warnings
    assert warning.startswith("art costs MWK 140")


def test_inflation_brings_each_price_from_its_own_year_once(edited, dollars, tmp_path):
    study = edited(price_year=2026, inflation="3%")
    old, new = dollars.programmes["pmtct"], study.settings.funding.programmes["pmtct"]
    assert new.unit_cost == pytest.approx(old.unit_cost * 1.03 ** (2026 - old.price_year))
    assert repacked(study, tmp_path / "study.zip") == study.settings.funding


@pytest.mark.parametrize("budget", [None, 1.0, 0.8])
def test_a_total_budget_keeps_its_yearly_cap_or_its_lack_of_one(edited, tmp_path, budget):
    study = edited(budget=budget, total_budget=0.7)
    assert study.settings.funding.budget == budget == repacked(study, tmp_path / "a.zip").budget


def test_a_total_that_cannot_bind_is_doubted(edited):
    assert "total_budget does nothing" in edited(total_budget=1.2).warnings[0]


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"budget": 70}, "For 70%"),
        ({"budget": 2e8}, "looks like money"),
        ({"total_budget": 1e9}, "looks like money"),
        ({"budget": None, "total_budget": 0.7, "relative": False}, "write 70% or 0.7x"),
        ({"budget": {2027: "70%", 2030: "US$200m"}}, "all in one way"),
        ({"max_change": 25}, "For 25%"),
        ({"budget": "US$300"}, "write 300m"),
        ({"total_budget": "US$2bn"}, "set it to None"),
        ({"currency": "MWK", "exchange_rate": 0.0005}, "Write 2000"),
        ({"donors": {"pepfar": 0.5, "PEPFAR": 0.2}}, "the same name"),
        ({"programmes": {"testing": {"most": "80x"}}}, "write 80% or 0.8x"),
        ({"programmes": {"Condoms": {"service": "condoms", "unit_cost": 5}}}, "condoms is a"),
        ({"discount": 3}, "For 3%"),
        ({"cuts": [30]}, "For 30%"),
        ({"cuts": [0.1] * 1000}, "the limit is 100"),
        ({"reported_total": 279}, "write 279m"),
        ({"cost_per_daly": 0.5}, "multiple of income"),
        ({"programmes": {"art": {"most": 1.5}}}, "write 150% or 1.5x"),
        ({"programmes": {"art": {"unit_cost": 562_400}}}, "another currency"),
        ({"programmes": {"return_to_care": {"effect": 30}}}, "For 30%"),
        ({"programmes": {"lenacapavir": {"most": "150%"}}}, "no spending today"),
        ({"programmes": {"condoms": {"label": "Routine testing"}}}, "testing has the label"),
        ({"locked": [{"programme": "art", "relative": 50}]}, "For 50%"),
        ({"locked": [{"programme": "art", "spending": 0.5}]}, "write 50% or 0.5x"),
        ({"locked": [{"programme": "art", "relative": 1, "months": 6}]}, "whole years"),
        (
            {
                "programmes": {"testing": {"least": 5e6}},
                "locked": [{"programme": "testing", "relative": 0}],
            },
            "lock on testing breaks its least",
        ),
    ],
)
def test_what_is_absurd_is_refused_with_what_was_probably_meant(dollars, changes, advice):
    with pytest.raises(InputError, match=advice):
        revised(dollars, changes)


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"budget": "0.7%"}, "under 2% of today's"),
        ({"cost_per_daly": "500m"}, "counts for nothing"),
        ({"currency": "MWK", "exchange_rate": 1}, "only get the name MWK"),
        ({"programmes": {"art": {"most": 0}}}, "every plan ends it"),
        ({"programmes": {"testing": {"least": "5bn"}}}, "far more than the whole budget"),
        ({"locked": [{"programme": "testing", "spending": "5bn"}]}, "far more than the whole"),
        (
            {"programmes": {"retention": {"effect": "n/a", "effect_low": "-", "effect_high": "-"}}},
            "retention has an effect of 100%",
        ),
    ],
)
def test_what_can_hold_but_is_hardly_meant_is_doubted(edited, keys, doubt):
    (warning,) = edited(**keys).warnings
    assert doubt in warning


def test_a_rate_or_a_sign_that_could_be_another_is_refused(edited):
    with pytest.raises(InputError, match=r"could be 3700 or 3\.7"):
        edited(currency="UGX", exchange_rate="3.700")
    with pytest.raises(InputError, match="this sum is in KSh"):
        edited(currency="UGX", exchange_rate=3700, budget="KSh 900bn")
    own = edited(currency="UGX", exchange_rate=3700, budget="UShs 900 milliards")
    assert own.settings.funding.budget == 9e11


def test_an_own_price_that_equals_the_bundled_one_is_not_converted(edited, dollars):
    own = {"art": {"cost_source": "Our costing, in euros"}}
    euros = edited(own, currency="EUR", exchange_rate=0.9).settings.funding.programmes
    for name, rate in (("art", 1), ("testing", 0.9)):
        assert euros[name].unit_cost == pytest.approx(rate * dollars.programmes[name].unit_cost)


def test_prices_are_converted_whatever_the_country_is_renamed_to(original, dollars):
    content = tomllib.loads(original.read_text("utf-8")) | {"country": "Northern Region"}
    content["funding"] |= {"currency": "MWK", "exchange_rate": 1750}
    converted, mistakes = currency.converted(content)
    assert not mistakes
    np.testing.assert_allclose(prices(dollars.of(converted["funding"])), 1750 * prices(dollars))


def test_a_target_may_have_thousands_and_a_prior_a_percentage(dollars):
    (target,) = targets.parsed("hiv_deaths<=20,000@2035", dollars)
    assert (target.level, target.year) == (20_000, 2035)
    assert Prior(lower="3%", upper="8%") == Prior(lower=0.03, upper=0.08)


def test_a_plans_own_small_sums_and_a_small_programmes_growth_are_not_absurd(dollars):
    changes = [
        {"programme": "testing", "spending": 3.1e-7},
        {"programme": "oral_prep_young_women", "relative": 20},
    ]
    assert len(revised(dollars, {"what_if": {"a": changes}}).what_if["a"]) == 2


def test_a_stored_study_with_an_absurd_figure_can_still_be_asked_and_mended(dollars):
    stored = dollars.of(dollars.model_dump() | {"max_change": 25})
    assert revised(stored, {"years": 4}).max_change == 25
    assert revised(stored, {"max_change": "25%"}).max_change == 0.25


def test_a_programme_for_nobody_is_refused_before_the_fit(edited):
    with pytest.raises(InputError, match="reaches nobody"):
        inputs.ready(edited({"circumcision": {"groups": ["women"]}}))


def test_every_mistake_is_listed_by_its_file_and_line(tmp_path):
    study = init_study(tmp_path, country="Malawi")[0]
    text = study.read_text("utf-8")
    spoilt = {
        "seed = 0": "sead = 0",
        "years = 10": 'years = "ten"',
        "cuts = [0.1, 0.3, 0.5]": "cuts = [10, 0.3, 50]",
        "# max_change = 0.25": "max_change = 25",
        'service = "antenatal"': 'service = "antenatl"',
        "# targets = [": 'targets = ["aware.martians>=0.9", ',
    }
    for old, new in spoilt.items():
        text = text.replace(old, new)
    study.write_text(text, "utf-8")
    surveys = (tmp_path / "surveys.csv").read_text("utf-8").splitlines()
    for at in (3, 8):
        surveys[at] = f"soon{surveys[at][surveys[at].index(',') :]}"
    (tmp_path / "surveys.csv").write_text("\n".join(surveys), "utf-8")

    with pytest.raises(InputError, match="9 mistakes") as refused:
        Study.read(study)
    lines = [text[: text.index(new)].count("\n") + 1 for new in spoilt.values()]
    places = [*(f"line {line}," for line in lines), "surveys.csv, row 4", "surveys.csv, row 9"]
    assert all(place in str(refused.value) for place in places), refused.value


def test_a_zipped_folder_with_a_byte_order_mark_is_a_study(original, dollars, tmp_path):
    with zipfile.ZipFile(tmp_path / "mine.zip", "w") as zipped:
        for table in original.parent.glob("*.csv"):
            zipped.write(table, f"Malawi 2027/{table.name}")
        zipped.writestr("Malawi 2027/study.toml", original.read_text("utf-8").encode("utf-8-sig"))
        zipped.writestr("__MACOSX/Malawi 2027/._study.toml", b"\0")
    assert inputs.opened(tmp_path / "mine.zip", {}).settings.funding == dollars


def test_an_archive_of_version_1_keeps_the_yearly_cap_that_it_left_unsaid(edited, tmp_path):
    study = edited(total_budget=0.7)
    with zipfile.ZipFile(tmp_path / "old.zip", "w") as zipped:
        content = study.settings.model_dump(exclude_defaults=True, exclude_none=True)
        assert "budget" not in content["funding"]
        members = study.origin.tables | {"study.toml": tomli_w.dumps(content)}
        for name, member in members.items():
            zipped.writestr(zipfile.ZipInfo(name), member)
    assert inputs.opened(tmp_path / "old.zip", {}).settings.funding.budget == 1
