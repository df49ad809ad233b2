"""The care cascade, programme counts and age groups."""

import itertools
import random

import pytest

from hivjax import InputError, Observation, load_model, read_data
from hivjax.data import overlap_warnings
from hivjax.data.observation import COUNTS, PROPORTIONS, Observations
from hivjax.data.overlap import repeats
from hivjax.data.parsing.labels import read_label
from hivjax.data.strata import match_strata
from hivjax.inference.observation import checked_rows
from hivjax.study import inputs

AXES = ("age", "subpopulation")


def test_every_standard_indicator_comes_back_from_the_plain_table(tmp_path):
    ages = ("0-14", "15-49", "50-64", "65+")
    rows = [
        Observation(2020, name, 0.25, age_group=group, se=0.01)
        for name in PROPORTIONS
        for group in ages
    ]
    rows += [
        Observation(2020.5, name, 2500, kind="programme", age_group=group)
        for name in COUNTS
        for group in ("0-14", "15+")
    ]
    for people in ("sex_workers", "clients", "other_women", "msm"):
        stratum = {"subpopulation": people}
        rows += [
            Observation(2018, "prevalence", 0.62, n=300, age_group="all", stratum=stratum),
            Observation(2018, "population", 9e4, kind="estimate", age_group="all", stratum=stratum),
        ]
    Observations(tuple(rows)).to_pandas().to_csv(tmp_path / "rows.csv", index=False)
    for axes in (AXES, ()):
        assert list(read_data(tmp_path / "rows.csv", axes=axes)) == rows
    (warning,) = read_data(tmp_path / "rows.csv", axes=AXES).warnings
    assert warning.startswith("8 rows of art_among_aware, suppression_on_art (2020) would count")


@pytest.mark.parametrize(
    ("indicator", "value"), [("aware", 81), ("suppression_on_art", -0.1), ("circumcisions", -1)]
)
def test_a_share_or_count_out_of_range_is_refused(indicator, value):
    with pytest.raises(InputError, match=indicator):
        Observation(2020, indicator, value)


def picked(data, *fields):
    return [tuple(getattr(row, field) for field in fields) for row in data]


# A question mark is for a wording that must be warned of.
WORDINGS = {
    "aware": """Percent of people living with HIV who know their status
        Among HIV-positive adults, percentage aware of HIV status
        Knowledge of HIV status (%)
        Diagnosed (%)
        First 95
        Pourcentage des personnes vivant avec le VIH qui connaissent leur statut sérologique""",
    "art_coverage": """Coverage of people living with HIV receiving ART
        Among people living with HIV, the percent on ART
        Antiretroviral therapy coverage (% of people living with HIV)
        PLHIV who are on treatment (%)
        Couverture du traitement antirétroviral""",
    "art_coverage?": """On ART (%)
        Percentage aware of HIV status and on ART""",
    "art_among_aware": """Percent of people who know their status who are on ART
        Among people who know their HIV status, the percent on ART (Second 90 of 90-90-90 target)
        Diagnosed PLHIV on ART (%)
        ART coverage among diagnosed
        on_art_among_aware
        2nd 90
        Personnes connaissant leur statut qui sont sous TAR (%)""",
    "viral_suppression": """Percent of people living with HIV who have suppressed viral loads
        Prevalence of viral load suppression (<1,000 copies/mL) among HIV-positive people
        Suppressed (unconditional)
        viral_suppression
        Suppression virale chez les PVVIH (%)""",
    "viral_suppression?": """Viral load suppression
        VLS
        Percentage on ART with viral load suppression
        Third 95: PLHIV virally suppressed""",
    "suppression_on_art": """Percent of people on ART who achieve viral suppression
        Percentage with VLS among those on ART
        Percent of PLHIV on ART with suppressed viral load
        Third 95 (%)
        Suppression de la charge virale parmi les personnes sous TAR (%)""",
    "circumcision_coverage": "Prevalence of male circumcision",
    "pregnant_prevalence": "HIV prevalence among pregnant women",
}


@pytest.mark.parametrize("meaning", WORDINGS)
def test_a_wording_gives_its_denominator_or_a_warning(write, meaning):
    for wording in map(str.strip, WORDINGS[meaning].splitlines()):
        for text in (
            f'year,indicator,value\n2020,"{wording}",41%\n',
            f'Year,"{wording}"\n2020,41%\n',
        ):
            data = read_data(write(text))
            assert picked(data, "indicator", "value") == [(meaning.rstrip("?"), 0.41)], text
            assert ("denominator" in str(data.warnings)) == meaning.endswith("?"), text


@pytest.mark.parametrize(
    "wording",
    [
        "Viral suppression among those tested (%)",
        "Viral suppression among people with a viral load test",
        "Viral suppression among diagnosed (%)",
        "Among those aware, % on ART and suppressed",
        "Among those on ART (%)",
        "Not virally suppressed (%)",
        "Unaware of status (%)",
        "Number who know their HIV status",
        "Retained on ART at 12 months (%)",
        "Comprehensive knowledge of HIV (%)",
    ],
)
def test_another_numerator_or_denominator_is_not_read(wording):
    assert read_label(wording).indicator is None


def test_a_title_settles_a_columns_denominator(write):
    table = "Age,Suppressed (%),n\n15-24,81,200\n50+,93,400\n"
    for title, meaning in [
        ("Viral suppression among people on ART", "suppression_on_art"),
        ("Viral suppression among all people with HIV", "viral_suppression"),
    ]:
        data = read_data(write(f"{title} in 2021\n\n{table}"), ages="each")
        assert picked(data, "indicator", "age_group", "value") == [
            (meaning, "15-24", 0.81),
            (meaning, "50+", 0.93),
        ]
        assert "denominator" not in str(data.warnings)


def test_steps_that_cannot_be_shares_of_all_are_questioned(write):
    data = read_data(write("year,aware,art_coverage,viral_suppression\n2020,81%,96%,>95%\n"))
    assert picked(data, "value", "bound")[2] == (0.95, "above")
    assert "art_coverage (96%) is above aware (81%)" in data.warnings[0]
    with pytest.raises(InputError, match="looks like percent"):
        read_data(write("Year,Aware (%),On ART\n2020,81,96\n"))
    with pytest.raises(InputError, match="Is it percent"):
        read_data(write("year,aware\n2020,81\n"))
    data = read_data(write("Year,PLHIV who know their status,On ART\n2020,91000,80000\n"))
    assert picked(data, "indicator", "value") == [("on_art", 80000)]
    assert "look like counts" in data.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "Year,Adults on ART (end of year),Children on ART (end of year)\n2020,9000,700\n",
        "Number on ART at year end\n\nYear,Adults,Children\n2020,9000,700\n",
        "year,indicator,age,value\nend 2020,on_art,≥15,9000\nend 2020,on_art,<15,700\n",
        "Année;Nombre d'adultes sous TAR;Nombre d'enfants sous TAR\nfin 2020;9 000;700\n",
    ],
)
def test_numbers_on_art_at_the_end_of_a_year(write, text):
    assert picked(read_data(write(text), axes=AXES), "year", "kind", "age_group", "value") == [
        (2020.5, "programme", "15+", 9000),
        (2020.5, "programme", "0-14", 700),
    ]


@pytest.fixture
def targets(write):
    """AIDSinfo's export of the three steps, with made-up figures."""
    steps = [WORDINGS[name].split("\n")[0] for name in ("aware", "art_among_aware")]
    steps.append("Percent of people on ART who achieve viral suppression")
    ends = ("", "_lower", "_upper", "_Footnote")
    lines = [
        ["", *(f" 2020{end}" for end in ends * 3)],
        ["Country", *(f" {step}{end}" for step in steps for end in ends)],
        ["Mali,80.000 000 ,72 , 92,,90 ,81 , 103.5 001,,50.000 ,45 , 57.5,"],
        ["Chad,80 ,72 , 92,,>95 ,90 , >95,,... ,... , ...,"],
    ]
    text = "\n".join(map(",".join, lines))
    return write(text, "Progress towards 95-95-95 target - Male adults (15+).csv")


def test_aidsinfo_steps_are_multiplied_into_shares_of_all(targets):
    data = read_data(targets, country="Mali", axes=AXES)
    assert {row.indicator: (row.use, row.lower, row.value, row.upper) for row in data} == {
        "aware": ("fit", 0.72, 0.8, 0.92),
        "art_among_aware": ("check", 0.81, 0.9, 1),
        "suppression_on_art": ("check", 0.45, 0.5, 0.575),
        "art_coverage": ("fit", *map(pytest.approx, (0.648, 0.72, 0.828))),
        "viral_suppression": ("fit", *map(pytest.approx, (0.324, 0.36, 0.414))),
    }
    assert set(picked(data, "sex", "age_group")) == {("male", "15+")}
    (row,) = read_data(targets, country="Mali", indicator="art_coverage")
    assert row.value == pytest.approx(0.72)
    assert picked(read_data(targets, country="Chad"), "indicator", "bound", "use") == [
        ("art_among_aware", "above", "fit"),
        ("aware", None, "fit"),
    ]


def test_a_model_without_a_cascade_leaves_its_rows_out_with_a_warning(targets):
    text = f'model = "two-sex-art"\ncountry = "Mali"\ndata = [{{file = "{targets.name}"}}]'
    targets.with_name("study.toml").write_text(text)
    study = inputs.opened(targets.with_name("study.toml"), {})
    for rows, warnings in (
        checked_rows(load_model("two-sex-art"), read_data(targets, country="Mali")),
        (study.rows, study.warnings),
    ):
        assert picked(rows, "indicator", "use") == [("art_coverage", "fit")]
        assert "aware, suppression_on_art, viral_suppression are left out" in str(warnings)


def test_a_publishers_number_on_art_is_a_programmes_at_the_end_of_the_year(write):
    path = write(
        "GHO,YEAR,COUNTRY,Display Value\n"
        "HIV_0000000009,2019,TGO,76 000\nHIV_0000000011,2019,TGO,4 400\n"
    )
    assert picked(read_data(path, ages="each"), "year", "kind", "age_group", "value", "use") == [
        (2019.5, "programme", "all", 76000, "fit"),
        (2019.5, "programme", "0-14", 4400, "check"),
    ]
    assert picked(read_data(path), "year", "kind", "use") == [(2019, "estimate", "check")]


def test_dhs_age_groups_are_kept_for_a_model_with_ages(write):
    groups = [("Total 15-49",) * 2, ("Age at first sex", "16-17")]
    groups += [("Age (5-year groups)", f"{age}-{age + 4}") for age in range(15, 50, 5)]
    header = "SurveyId,SurveyYear,IndicatorId,CharacteristicCategory,CharacteristicLabel,Value\n"
    path = write(header + "".join(f"LS2005,2005,HA_HIVP_W_HIV,{a},{b},9\n" for a, b in groups))
    assert picked(read_data(path), "age_group", "use") == [("15-49", "fit")]
    assert picked(read_data(path, axes=AXES), "age_group", "use") == [
        ("15-49", "check"),
        *((label, "fit") for _, label in groups[2:]),
    ]


def test_a_small_part_does_not_displace_its_total():
    rows = [Observation(2020, "prevalence", 0.1, age_group=ages) for ages in ("15-24", "15-49")]
    assert repeats(rows, None) == [0]


def test_rows_are_set_aside_exactly_when_their_people_are_in_a_row_that_is_kept():
    rng = random.Random(0)

    def people(row):
        start, end = map(int, row.age_group.split("-"))
        sexes = ("female", "male") if row.sex == "all" else (row.sex,)
        return set(itertools.product(sexes, range(start, end + 1)))

    for _ in range(100):
        ages = [sorted(rng.sample(range(0, 90, 5), 2)) for _ in range(6)]
        rows = [
            Observation(
                2020, "aware", 0.5, rng.choice(["female", "male", "all"]), age_group=f"{a}-{b - 1}"
            )
            for a, b in ages
        ]
        aside = repeats(rows, None)
        kept = [people(row) for at, row in enumerate(rows) if at not in aside]
        assert sum(map(len, kept)) == len(set().union(*kept))
        assert all(people(rows[at]) & set().union(*kept) for at in aside)


def test_a_survey_of_sex_workers_has_its_own_sample_and_any_usual_name():
    common = {"sex": "female", "n": 900, "age_group": "15-49"}
    rows = [
        Observation(2020, "prevalence", 0.08, source="Households", **common),
        Observation(2020, "prevalence", 0.4, stratum={"key_population": "FSW"}, **common),
    ]
    assert overlap_warnings(rows, None) == []
    matched, _ = match_strata(rows, {"subpopulation": ("other_women", "sex_workers")})
    assert matched[1].stratum == {"subpopulation": "sex_workers"}
