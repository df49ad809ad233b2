"""Spectrum files, on small ones that are written here."""

import io
import struct
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hivjax import HivjaxWarning, Study, init_study, limits
from hivjax.data import read_data
from hivjax.errors import InputError
from hivjax.report import comparison
from hivjax.report.estimates import People
from hivjax.report.results import Label
from hivjax.study import inputs

YEARS = (2014, 2015, 2016)
SCALES = {"population": 1000, "plhiv": 100, "on_art": 40, "new_infections": 9, "hiv_deaths": 2}
PLACE = "Tag\n<Projection Parameters>\n,Country Code\n,,,454\n<End>\n"


def people(indicator, sex, age, year):
    """A count that differs between any two cells."""
    return SCALES[indicator] * (1 + (sex == "female") / 2 + age / 128 + (year - 2014) / 4)


def row(values, label="", note=""):
    return f",{label},{note}," + ",".join(map(str, values))


def ages_of(indicator, sex):
    return [row(people(indicator, sex, age, year) for year in YEARS) for age in range(81)]


def stacked(indicator, between=()):
    return ["", ",<Value>", *ages_of(indicator, "male"), *between, *ages_of(indicator, "female")]


def interleaved(indicator):
    """Both sexes, left at zero as old files leave it, then men and women, for each age."""
    pairs = zip(ages_of(indicator, "male"), ages_of(indicator, "female"), strict=True)
    return ["", *(line for pair in pairs for line in (row([0] * 3), *pair))]


def surveys():
    cells = {
        (1, 1, 3): [0, 4, 3, 5.5, 800],
        (1, 2, 3): [0, 0, 0, 0, 50],
        (1, 0, 3): [0, 2, 0, 0, 0],
    }
    cells |= {(1, 1, 4): [0, -100, -100, -100, -1], (2, 1, 3): [0, 9, 0, 0, 0]}
    lines = ["", ",<Value>"]
    for survey in range(8):
        lines.append(f",Survey {survey}")
        for sex, age in np.ndindex(3, 17):
            group = f" {5 * age}-{5 * age + 4} " if age < 16 else "80+"
            lines.append(row(cells.get((survey, sex, age), [0] * 5), note=group))
    return lines


BLOCKS = {
    "FirstYear MV2": ["", row([2014])],
    "FinalYear MV2": ["", row([2016])],
    "ValidVers MV": ["", row([6.35])],
    "ValidDate MV": ["", row([42885.7], note="05/30/17")],
    "CountryProjBigPop MV": ["", row([7, 7, 7])],
    "BigPop MV3": stacked("population"),
    "HAARTBySex MV": ["", "", row([0] * 3), row([0, 300, 55]), row([400, 500, 65])],
    "HAARTBySexPerNum MV": ["", "", row([0] * 3), row([0, 0, 1]), row([0, 0, 1])],
    "PrevSurveyData MV5": surveys(),
    "PrevSurveyUsed MV3": ["", row([0, 1, 0, 0, 0, 0, 0, 0])],
    "PrevSurveyYear MV3": ["", row([1990, 2015, *[1990] * 6])],
    "HIVBySingleAge MV2": stacked("plhiv"),
    "AidsDeathsByAge MV2": stacked("hiv_deaths"),
    "OnARTBySingleAge MV": interleaved("on_art"),
    "NewInfectionsBySingleAge MV": interleaved("new_infections"),
}


def projection(changes=None):
    """The text of a .DP member. A block that is changed to None is left out."""
    blocks = {tag: rows for tag, rows in (BLOCKS | (changes or {})).items() if rows}
    lines = (line for tag, rows in blocks.items() for line in (f"<{tag}>,,,", *rows, "<End>", ""))
    return "\ufeffTag,Description,Notes,Data\r\n" + "\r\n".join(lines)


def archive(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as file:
        for name, text in members.items():
            file.writestr(zipfile.ZipInfo(name), text, method)
    return content.getvalue()


def pjnz(text=None, place=PLACE):
    return archive({"a.DP": text or projection(), "a.PJN": place})


def estimates(data):
    rows = (row for row in data if row.source == "Spectrum's estimate")
    return {(row.indicator, row.sex, row.age_group, row.year): row.value for row in rows}


def test_estimates_are_the_sums_of_single_ages(write):
    data = read_data(write(pjnz(), "a.PJNZ"))
    found = estimates(data)
    groups = {"0-14": range(15), "15-49": range(15, 50), "15+": range(15, 81), "all": range(81)}
    sexes = {"female": ["female"], "male": ["male"], "all": ["female", "male"]}
    for (group, ages), (sex, members) in ((g, s) for g in groups.items() for s in sexes.items()):
        total = {
            (name, year): sum(people(name, one, age, year) for one in members for age in ages)
            for name in SCALES
            for year in YEARS
        }
        for (name, year), value in total.items():
            assert found[name, sex, group, year] == pytest.approx(value)
        at_risk = total["population", 2014] - total["plhiv", 2014]
        incidence = total["new_infections", 2015] / at_risk
        assert found["incidence", sex, group, 2015] == pytest.approx(incidence)
        assert found["prevalence", sex, group, 2016] == pytest.approx(0.1)
        assert found["art_coverage", sex, group, 2016] == pytest.approx(0.4)
    assert data.layout == "Spectrum 6.35" and "31 December" in data.warnings[-1]
    assert all(row.age_group for row in data)
    assert {row.use for row in data if row.kind == "estimate"} == {"check"}


def test_art_is_a_count_or_a_share_at_the_end_of_each_year(write):
    data = read_data(write(pjnz(), "a.PJNZ"), sex="male")
    entered = [(r.year, r.indicator, r.value, r.use) for r in data if "entered" in r.source]
    assert entered == [
        (2014.5, "on_art", 0, "check"),
        (2015.5, "on_art", 300, "fit"),
        (2016.5, "art_coverage", 0.55, "check"),
    ]


def test_only_measured_cells_of_surveys_in_use_are_read(write):
    rows = [row for row in read_data(write(pjnz(), "a.PJNZ")) if row.kind == "survey"]
    assert {(row.year, row.age_group, row.source) for row in rows} == {(2015, "15-19", "Survey 1")}
    assert [(row.sex, row.value, row.upper, row.n, row.use) for row in rows] == [
        ("all", 0.02, None, None, "check"),
        ("male", 0.04, 0.055, 800, "fit"),
        ("female", 0, None, 50, "fit"),
    ]


def test_older_layouts_in_another_order_with_decimal_commas_read_the_same(write):
    older = {
        **dict.fromkeys(("FirstYear MV2", "BigPop MV3", "HIVBySingleAge MV2")),
        "AidsDeathsByAge MV2": None,
        "ValidVers MV": ["", row(['"5,4"'])],
        "AidsDeathsByAge MV": ["", *stacked("hiv_deaths", between=[",Females"])],
        "HIVBySingleAge MV": stacked("plhiv", between=[",Females"]),
        "BigPop MV2": stacked("population", between=[row([1] * 3)] * 162),
        "FirstYear MV": ["", "", row([2014])],
    }
    text = projection(older).replace(",1007.8125,", ',"1007,8125",')
    assert "1007,8125" in text
    old, new = read_data(write(pjnz(text), "renamed.zip")), read_data(write(pjnz(), "a.pjnz"))
    assert estimates(old) == estimates(new)
    assert "at mid-year" in old.warnings[-1]


@pytest.mark.parametrize(
    "tag", [tag for tag in BLOCKS if not tag.startswith(("Prev", "Country", "ValidD"))]
)
def test_a_needed_block_that_is_missing_or_of_an_unknown_version_is_refused_by_name(write, tag):
    name = tag.split()[0]
    with pytest.raises(InputError, match=f"lacks the block <{name}>"):
        read_data(write(pjnz(projection({tag: None})), "a.PJNZ"))
    with pytest.raises(InputError, match=f"<{name} MV9>, whose layout hivjax does not know"):
        read_data(write(pjnz(projection({tag: None, f"{name} MV9": BLOCKS[tag]})), "a.PJNZ"))


def test_surveys_of_an_unknown_version_are_skipped_by_name(write):
    data = read_data(write(pjnz(projection().replace("Data MV5", "Data MV9")), "a.PJNZ"))
    assert "survey" not in {row.kind for row in data}
    assert "<PrevSurveyData MV9>" in str(data)


def test_the_place_is_checked(write):
    region = "<Projection Parameters - Subnational Region Name2>\n,Name\n,,,Southern\n<End>\n"
    path = write(pjnz(place=PLACE + region), "a.PJNZ")
    assert "Southern, not of a whole country" in read_data(path, country="MWI").warnings[0]
    with pytest.raises(InputError, match="Malawi"):
        read_data(path, country="Uganda")


def entered(write, changes):
    data = read_data(write(pjnz(projection(changes)), "a.PJNZ"))
    rows = (r for r in data if "entered" in r.source)
    return {(r.year, r.sex, r.age_group): (r.value, r.use) for r in rows}


ADJUSTED = {
    "AdultARTAdjFactor": ["", "", row([1, 0.8, 0.8]), row([1, 0.5, 0.5])],
    "AdultPatsAllocToFromOtherRegion": ["", "", row([0, 100, 100]), row([0, -20, -20])],
}


def test_a_count_gains_reallocated_patients_and_is_then_scaled_but_a_percentage_is_not(write):
    found = entered(write, ADJUSTED)
    assert found[2015.5, "male", "15+"] == ((300 + 100) * 0.8, "fit")
    assert found[2015.5, "female", "15+"] == ((500 - 20) * 0.5, "fit")
    assert found[2016.5, "male", "15+"] == (0.55, "check")
    switched_off = ADJUSTED | {"AdultARTAdjFactorFlag": ["", row([0])]}
    assert entered(write, switched_off) == entered(write, {})


def test_a_total_of_both_sexes_is_read_where_they_are_not_given_apart(write):
    table = ["", "", row([700, 800, 0]), row([0, 300, 55]), row([0, 500, 65])]
    found = entered(write, {"HAARTBySex MV": table})
    assert {key[:2]: value for key, (value, _) in found.items() if key[0] < 2016} == {
        (2014.5, "all"): 700,
        (2015.5, "male"): 300,
        (2015.5, "female"): 500,
    }


def test_children_on_art_are_read_as_a_total_by_bands_or_as_a_percentage(write):
    bands = [row([-9999, count, -9999]) for count in (110, 220, 330)]
    found = entered(
        write,
        {
            "ChildTreatInputs MV3": ["", row([1, 1, 1]), row([500, -9999, 70]), *bands],
            "ChildARTByAgeGroupPerNum MV2": ["", row([1, 1, 1]), row([0, 0, 1])],
            "ChildARTAdjFactor MV": ["", row([1, 0.5, 0.5])],
        },
    )
    children = [found[year + 0.5, "all", "0-14"] for year in YEARS]
    assert children == [(500, "fit"), (330, "fit"), (0.7, "check")]


def test_a_table_of_art_that_spectrum_did_not_use_is_not_read(write):
    by_cd4 = {"ARTCoverageSelection MV": ["", row([1])]}
    assert not entered(write, by_cd4)
    assert "by CD4 count" in str(read_data(write(pjnz(projection(by_cd4)), "a.PJNZ")).warnings)


def test_nothing_after_the_file_was_made_is_data(write):
    made_in_2015 = {"ValidDate MV": ["", row(['"42100,5"'])]}
    found = entered(write, made_in_2015)
    assert [found[year, "female", "15+"][1] for year in (2014.5, 2015.5)] == ["fit", "check"]
    path = write(whole_file(made_in_2015), "b.PJNZ")
    for rule in (None, "check"):
        rows = inputs.opened(path, {"estimates": rule}).rows
        of_the_file = (r for r in rows if r.use == "fit" and "Spectrum" in r.source)
        assert 2013 < max(r.year for r in of_the_file) <= 2014.5

    # Nor does the brief compare the fit with a year of targets.
    counts = (r for r in rows if (r.indicator, r.sex, r.age_group) == ("plhiv", "all", "all"))
    pairs = [comparison.Pair(int(r.year), vars(r), {"median": r.value}) for r in counts]
    series = comparison.Series("plhiv", Label("People with HIV", ""), People(), "Spectrum", pairs)
    assert pairs[-1].year > 2014 and "figures for 2014," in comparison.in_brief([series])


@pytest.mark.parametrize("single_ages", [None, ["", *[row([0] * 3)] * 243]])
def test_results_by_five_year_bands_stand_in_for_single_ages(write, single_ages):
    bands = [row([count] * 3) for band in range(18) for count in (0, 10 * band, 20 * band)]
    changes = {"OnARTBySingleAge MV": single_ages, "OnART MV": ["", *bands]}
    found = estimates(read_data(write(pjnz(projection(changes)), "a.PJNZ")))
    assert found["on_art", "male", "0-14", 2015] == pytest.approx(10 + 20 + 30)
    assert found["on_art", "female", "all", 2015] == pytest.approx(20 * sum(range(18)))


@pytest.mark.parametrize(("cell", "read"), [("-40", 0), ("nan", 1257.8125), ("-9999", 1257.8125)])
def test_an_odd_cell_is_mended_with_a_warning(write, cell, read):
    def total(text):
        data = read_data(write(pjnz(text), "a.PJNZ"))
        return estimates(data)["population", "male", "0-14", 2015], str(data.warnings)

    usual, _ = total(projection())
    mended, warnings = total(projection().replace(",1257.8125,", f",{cell},", 1))
    assert mended == pytest.approx(usual - 1257.8125 + read) and "1 of 486 cells" in warnings


def test_surveys_in_the_layout_of_2018_are_read(write):
    older = dict.fromkeys(tag for tag in BLOCKS if tag.startswith("Prev")) | {
        "PrevSurveyData MV3": surveys()[: 2 + 4 * 52],
        "PrevSurveyUsed MV": ["", row([0, 1, 0, 0])],
        "PrevSurveyYear MV": ["", row([1990, 2015, 1990, 1990])],
    }
    old, new = (read_data(write(pjnz(projection(x)), "a.PJNZ")) for x in (older, {}))
    assert [r for r in old if r.kind == "survey"] == [r for r in new if r.kind == "survey"] != []


def test_a_study_keeps_the_files_warnings_when_it_is_written_out(write, tmp_path):
    path = write(whole_file({"ProjectionValid MV2": ["", row([0])]}), "a.PJNZ")
    with pytest.warns(HivjaxWarning):
        made = [init_study(tmp_path / name, spectrum=path)[0] for name in ("a.toml", "a.xlsx")]
    for each in (path, *made):
        warnings = str(inputs.opened(each, {}).warnings)
        assert "after it was last projected" in warnings and "switched off" in warnings


def understated():
    """An archive whose directory gives a member a thousandth of its size."""
    content = bytearray(archive({"a.DP": " " * 1_000_000, "a.PJN": PLACE}))
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 1000)
    return bytes(content)


REFUSED = {
    "is damaged": [b"", b"year,value\n", pjnz()[:2000], pjnz()[:99] + pjnz()[100:], understated()],
    "no .DP members": [archive({"a.PJN": PLACE})],
    "no .PJN members": [archive({"a.DP": projection()})],
    "2 .DP members": [archive({"a.DP": "", "b.DP": "", "a.PJN": PLACE})],
    "not compressed as": [archive({"a.DP": "", "a.PJN": PLACE}, zipfile.ZIP_BZIP2)],
    "Too many blocks": [pjnz("\n<a>" * 60_000)],
    "ends within it": [pjnz(projection()[:-200])],
    "there twice": [pjnz(projection() + "\n<BigPop MV3>\n<End>")],
    "ends before its row": [pjnz(projection({"BigPop MV3": stacked("population")[:-1]}))],
    "should hold 4 numbers": [pjnz(projection({"FinalYear MV2": ["", row([2017])]}))],
    "negative, or are no numbers": [
        pjnz(projection({"BigPop MV3": ["", "", *[row([x, 9, 9])] * 162]})) for x in ("nan", "", -5)
    ],
    "Unzip it": [archive({"north.PJNZ": pjnz(), "south.PJNZ": pjnz()})],
    "not a year": [pjnz(projection({"FinalYear MV2": ["", row([1e9])]}))],
    "nobody with HIV": [pjnz(projection({"HIVBySingleAge MV2": [row([0] * 3)] * 164}))],
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_damaged_file_is_refused(write, reason):
    for content in REFUSED[reason]:
        with pytest.raises(InputError, match=reason):
            read_data(write(content, "a.PJNZ"))


def test_an_oversized_archive_is_refused_before_it_is_unpacked(write, monkeypatch):
    path = write(pjnz(), "a.PJNZ")
    monkeypatch.setattr(limits, "UNPACKED_SPECTRUM_BYTES", 10_000)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(InputError, match="the limit is 10,000"):
        read_data(path)


def test_the_command_lists_the_figures_and_extracts_nothing(write, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write(archive({"x/a.DP": projection(), "a.PJN": PLACE, "b.txt": "b"}), "a.PJNZ")
    rows = cli("data", path, "--json", "--indicator", "plhiv").json["observations"]
    assert len(rows) == 3 * 3 * 6 and all(row["age_group"] for row in rows)
    assert list(tmp_path.iterdir()) == [path]


TOKENS = ["", ",", '"', "\r", "\n", "\0", "-1", "1e400", "nan", "9" * 12, "<End>", "\n<", "é", "0"]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(TOKENS)), min_size=1, max_size=3
)


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(edits=EDITS, part=st.sampled_from(["archive", "place", *BLOCKS]))
def test_any_edit_gives_possible_figures_or_a_refusal(write, edits, part):
    def edited(content):
        for where, length, token in edits:
            at = int(where * len(content))
            content = content[:at] + token.encode() + content[at + length :]
        return content

    if part == "archive":
        content = edited(pjnz())
    elif part == "place":
        content = pjnz(place=edited(PLACE.encode()))
    else:
        block = edited("\n".join(BLOCKS[part]).encode()).decode(errors="replace")
        content = pjnz(projection({part: [block]}))
    with suppress(InputError):
        rows = read_data(write(content, "a.PJNZ"), indicator="prevalence")
        assert rows and all(0 <= row.value <= 1 and row.age_group for row in rows)


def whole_file(changes=None):
    """One that a study can be made from: the years 1980 to 2020, fertility and mothers."""
    years = range(1980, 2021)

    def table(size):
        return [row(size * (1 + (year - 1980) / 40) for year in years) for _ in range(81)]

    def in_threes(size):
        return ["", *(line for line in table(size) for _ in range(3))]

    blocks = {
        "FirstYear MV2": ["", row([1980])],
        "FinalYear MV2": ["", row([2020])],
        "ValidDate MV": ["", row([44300])],  # In April 2021.
        "BigPop MV3": ["", ",<Value>", *table(5000) * 2],
        "HIVBySingleAge MV2": ["", ",<Value>", *table(400) * 2],
        "AidsDeathsByAge MV2": ["", ",<Value>", *table(8) * 2],
        "OnARTBySingleAge MV": in_threes(100),
        "NewInfectionsBySingleAge MV": in_threes(20),
        "HAARTBySex MV": ["", "", row([0] * 41), *[row([0] * 25 + [9000] * 16)] * 2],
        "HAARTBySexPerNum MV": ["", "", *[row([0] * 41)] * 3],
        "TFR MV": ["", row([4] * 41)],
        "ASFR MV": ["", "", *(row([share] * 41) for share in (10, 25, 25, 20, 10, 5, 5))],
        "ChildOnPMTCT MV": ["", row([600] * 41)],
        "ChildNeedPMTCT MV": ["", row([1000] * 41)],
    }
    return pjnz(projection(blocks | (changes or {})))


def test_a_study_takes_the_files_people_and_follows_it_unless_told_otherwise(write):
    path = write(whole_file(), "a.PJNZ")
    following, alone = (inputs.opened(path, {"estimates": rule}) for rule in (None, "check"))
    assert following.settings.country == "Malawi" and following.settings.funding
    # The file counts on 31 December, and a study at mid-year.
    at_mid_2010 = 1 + 29.5 / 40
    assert following.demography.population[30].sum() == pytest.approx(
        162 * 5000 * at_mid_2010, 1e-4
    )
    np.testing.assert_allclose(following.demography.fertility[0, :2], [0.08, 0.2])

    def fitted(study, indicator):
        rows = (r for r in study.rows if (r.indicator, r.use) == (indicator, "fit"))
        return {(r.year, r.sex, r.age_group): r.value for r in rows if r.year >= 2010}

    assert fitted(following, "plhiv")[2010, "male", "15+"] == pytest.approx(
        66 * 400 * at_mid_2010, 1e-4
    )
    assert set(fitted(following, "pmtct_coverage").values()) == {0.6}
    assert not fitted(alone, "plhiv") and set(fitted(alone, "on_art").values()) == {9000}
    assert fitted(alone, "prevalence")[2015, "male", "15-19"] == 0.04
    widths = following.settings.priors["mortality_drift"].upper
    assert widths[0] > 0.5 > 0.05 > widths[-1]  # After the file ends, deaths drift no further.


def test_its_study_is_the_same_as_files_and_as_a_workbook(write, tmp_path):
    path = write(whole_file(), "a.PJNZ")
    made = [init_study(tmp_path / name, spectrum=path)[0] for name in ("a.toml", "a.xlsx")]
    direct, *others = (inputs.opened(each, {}) for each in (path, *made))
    for other in others:
        assert (other.rows, other.settings.priors) == (direct.rows, direct.settings.priors)


def test_a_study_refuses_fertility_of_an_unknown_version_and_a_short_file(write):
    with pytest.raises(InputError, match="TFR MV9"):
        Study.read(write(whole_file({"TFR MV": None, "TFR MV9": ["", row([4] * 41)]}), "a.PJNZ"))
    with pytest.raises(InputError, match="2014 to 2016"):
        Study.read(write(pjnz(), "b.PJNZ"))


def java_array(*items):
    entries = "".join(f'<void index="{at}">{item}</void>' for at, item in enumerate(items))
    return f'<array length="{len(items)}">{entries}</array>'


def doubles(*values):
    return java_array(java_array(*(f"<double>{value}</double>" for value in values)))


CLINIC = {
    "siteNames": java_array("<string>Nkhoma</string>"),
    "siteSelected": java_array("<boolean>true</boolean>"),
    "survData": doubles(-1, 12.5),
    "survSampleSizes": doubles(-1, 400),
}
CENSUS = {
    "dataInputMode": "<string>ANC</string>",
    "censusPMTCTSurvData": java_array("<double>-1</double>", "<double>9.5</double>"),
    "censusPMTCTSampleSizes": java_array("<double>-1</double>", "<double>50000</double>"),
}
EPP = '<java><object class="epp2011.core.sets.ProjectionSet">{}</object></java>'.format(
    "".join(f'<void property="{name}">{array}</void>' for name, array in CLINIC.items())
)


def with_epp(text):
    return archive({"a.DP": projection(), "a.PJN": PLACE, "a.xml": text})


def test_antenatal_sites_come_from_the_epp_member(write):
    (site,) = (row for row in read_data(write(with_epp(EPP), "a.PJNZ")) if row.site)
    assert (site.site, site.year, site.value, site.n) == ("Nkhoma", 1986, 0.125, 400)


def test_routine_testing_in_all_clinics_is_shown(write):
    more = "".join(f'<void property="{name}">{array}</void>' for name, array in CENSUS.items())
    data = read_data(write(with_epp(EPP.replace("</object>", f"{more}</object>")), "a.PJNZ"))
    (census,) = (row for row in data if row.site == "All clinics")
    assert (census.year, census.value, census.n, census.use) == (1986, 0.095, 50000, "check")


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(EPP)), st.integers(0, 30), st.sampled_from(["", "9", "-", "<a/>", "NaN"]))
def test_no_edit_of_the_epp_member_costs_the_other_figures(write, at, length, text):
    data = read_data(write(with_epp(EPP[:at] + text + EPP[at + length :]), "a.PJNZ"))
    assert estimates(data) and all(0 <= row.value <= 1 for row in data if row.site)
