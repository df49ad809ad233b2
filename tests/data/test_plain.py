import math

import pandas as pd
import pytest

from hivjax.data import BUNDLED, Observation, overlap_warnings, read_data
from hivjax.errors import InputError

HEADER = "year,indicator,sex,value,lower,upper,n\n"
CLEAN = HEADER + "2016.5,prevalence,female,0.062,0.058,0.067,1400\n2018,plhiv,all,1400000,,,\n"
ROWS = (
    Observation(2016.5, "prevalence", 0.062, "female", lower=0.058, upper=0.067, n=1400),
    Observation(2018, "plhiv", 1_400_000, kind="estimate"),
)
TYPED = {
    "clean": CLEAN,
    "European": "Année;Indicateur;Sexe;Valeur;Lower;Upper;N\n"
    "2016/17;Prévalence;Femmes;0,062;0,058;0,067;1.400\n2018;PLHIV;;1.400.000;;;\n",
    "from a report": "Table 3. HIV, by sex\n\nYear\tIndicator\tGender\tEstimate\tSample size\n"
    "2016–17\tHIV prevalence (%)\tWomen\t6.2 [5.8-6.7]\t1,400\n\n"
    "2018\tPeople living with HIV\tBoth sexes\t1 400 000\t...\n"
    "2019\tprevalence\tF\t...\t\nSource: a survey\t2020\n* Preliminary\n",
    "signs": HEADER + "2016-17,prevalence,F,6.2%,5.8,6.7%,1400\n2018,plhiv,all,1.4 million,,,\n",
    "unit column": "sex,year,indicator,value,95% CI,unit,n\n"
    "f,2016.5,prevalence,6.2,5.8-6.7,%,1400\n"
    "Total,2018,plhiv,1400,,thousands,\nTotal,,,1406.2,,,1400\n",
    "units row": HEADER + ",,,%,%,%,people\n2016.5,prevalence,f,6.2,5.8,6.7,1400\n"
    "2018,plhiv,all,1400000,,,\n",
}


@pytest.mark.parametrize("form", TYPED)
def test_a_typed_table_gives_the_same_rows_as_a_clean_one(write, form):
    data = read_data(write(TYPED[form]))
    assert (data.rows, data.warnings) == (ROWS, ())


def test_workbooks_and_frames_give_the_same_rows(write, workbook):
    frame = pd.read_csv(write(CLEAN))
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    assert read_data(workbook(notes=[["Read me"]], data=[list(frame), *cells])).rows == ROWS
    assert read_data(frame).rows == read_data(frame.set_index("year")).rows == ROWS


def test_what_is_skipped_is_counted_with_its_reason(write):
    skipped = map(str, read_data(write(TYPED["from a report"])).skipped)
    assert list(skipped) == ["2 rows: a note or a heading", "1 value: missing"]


def test_a_column_for_each_indicator(write):
    text = 'year,"Prevalence, men 15-49 (%)",art_coverage,art_coverage_lower\n2020,<0.1,0.8,0.7\n'
    assert read_data(write(text)).rows == (
        Observation(
            2020, "prevalence", 0.001, "male", kind="estimate", bound="below", age_group="15-49"
        ),
        Observation(2020, "art_coverage", 0.8, lower=0.7),
    )


def test_surveys_by_name_clinics_and_a_models_own_outputs(write):
    (survey,) = read_data(write("survey,indicator,value\nAIS 2004-05,prevalence,0.06\n"))
    assert (survey.year, survey.kind, survey.source) == (2004.5, "survey", "AIS 2004-05")
    (clinic,) = read_data(write("year,site,value,n\n1992,Hill Road,0,300\n"))
    assert clinic == Observation(1992, "prevalence", 0, n=300, kind="antenatal", site="Hill Road")
    own = (Observation(3, "in_bed", 26, kind="count"),)
    assert read_data(write("day,indicator,value,kind\n3,in_bed,26,count\n")).rows == own
    assert read_data(write("day,in_bed,kind\n3,26,count\n"), indicator="in_bed").rows == own


def test_indicator_and_sex_name_what_the_file_does_not_and_otherwise_filter(write):
    (named,) = read_data(write("year,value\n2020,0.8\n"), indicator="ART coverage", sex="men")
    assert (named.indicator, named.sex) == ("art_coverage", "male")
    assert read_data(write(CLEAN), indicator="plhiv").rows == ROWS[1:]
    assert read_data(write(CLEAN), sex="F").rows == ROWS[:1]


def test_one_country_is_chosen(write):
    path = write("country,year,prevalence\nZambia,2020,0.11\nTanzania,2020,0.05\n")
    assert [row.value for row in read_data(path, country="TZA")] == [0.05]
    with pytest.raises(InputError, match="--country"):
        read_data(path)
    with pytest.raises(InputError, match="Did you mean 'Zambia'"):
        read_data(path, country="Zambai")


@pytest.mark.parametrize("value", [7.1, 0.7])
def test_percent_is_not_guessed(write, value):
    path = write(f"year,prevalence\n2020,{value}\n")
    with pytest.raises(InputError, match=r"row 2, column 'prevalence'.*--unit percent"):
        read_data(path)
    assert read_data(path, unit="percent")[0].value == pytest.approx(value / 100)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("year,prevalence\n2020,0.4\n", "may be percent"),
        ("year,prevalence\n2019,1.1%\n2020,0.2\n", "may be percent"),
        ("HIV in percent\nyear,prevalence\n2020,0.2\n", "may be percent"),
        ("year,prevalence,sexx\n2020,0.1,f\n", "Is it 'sex'?"),
        ("year,prevalence\n2004-05-01,0.1\n", "made that of 2004-05"),
        ("year,plhiv,age\n2020,1000,all\n", "other ages than 15-49"),
        ("year,sex,prevalence\n2020,f,0.1\n2020,all,0.1\n", "same people twice"),
    ],
)
def test_doubts_are_told(write, text, warning):
    (told,) = read_data(write(text)).warnings
    assert warning in told


@pytest.mark.parametrize(
    ("row", "column", "cause"),
    [
        ("2020,prevalence,all,-0.1,,,", "value", "from 0 to 1"),
        ("2020,prevalence,all,120%,,,", "value", "from 0 to 1"),
        ("2020,plhiv,all,5%,,,", "value", "cannot be given in percent"),
        ("2020,prevalence,all,0.1,0.2,0.3,", "lower", "lower end"),
        ("2020,prevalence,all,0.1,0.05,0.08,", "upper", "upper end"),
        ("2020,prevalence,all,7%,0.06,0.08,", "lower", "percent or a proportion"),
        ("2020,prevalence,all,0.1,,,-5", "n", "above 0"),
        ("2020,prevalence,femal,0.1,,,", "sex", "Did you mean 'female'"),
        ("2020,prevelance,all,0.1,,,", "indicator", "Did you mean 'prevalence'"),
        ("2020,prevalence in prisons,all,0.1,,,", "indicator", "Unknown indicator"),
        (",prevalence,all,0.1,,,", "year", "not a year"),
        ("2020,prevalence,all,lots,,,", "value", "not a number"),
    ],
)
def test_an_impossible_value_is_refused_with_its_place(write, row, column, cause):
    with pytest.raises(InputError, match=rf"table\.csv, row 5, column '{column}': .*{cause}"):
        read_data(write(f"{CLEAN}\n{row}\n"))


def test_zeros_where_no_error_is_known_are_empty(write):
    row = read_data(write(f"{CLEAN}\n2020,prevalence,all,0.1,0,0,0\n"))[-1]
    assert (row.value, row.lower, row.upper, row.n) == (0.1, None, None, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER, "only a header"),
        ("when,what\n1,2\n", "needs the columns year, indicator and value"),
        ("year,value\n2020,0.1\n", "no column names the indicator"),
        ("year,indicator,value\n2020,prevalence,0,1\n", "more cells than the header"),
        ("year,indicator,value,Estimate\n2020,prevalence,0.1,0.2\n", "both the column value"),
        ("year,prevalence,Prevalence\n2020,0.1,0.2\n", "both the column prevalence"),
    ],
)
def test_a_malformed_table_is_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_data(write(text))


@pytest.mark.parametrize(
    "change",
    [
        {"value": 1.2},
        {"value": math.nan},
        {"year": "2020"},
        {"sex": "women"},
        {"se": 0},
        {"se": 0.7},
        {"n": -5},
        {"upper": 0.05},
        {"age_group": "young"},
        {"indicator": "in_bed", "kind": "count", "value": -1},
    ],
)
def test_an_observation_built_in_python_is_checked_too(change):
    with pytest.raises(InputError):
        Observation(**{"year": 2020, "indicator": "prevalence", "value": 0.1, **change})


@pytest.mark.parametrize(
    ("other", "overlaps"),
    [
        ({"sex": "female"}, True),
        ({"residence": "urban"}, True),
        ({"sex": "male"}, False),
        ({"use": "check"}, False),
        ({"kind": "estimate"}, False),
        ({"site": "Hill Road"}, False),
        ({"age_group": "45-54"}, True),
        ({"age_group": "50+"}, False),
    ],
)
def test_which_rows_count_the_same_people(other, overlaps):
    rows = [Observation(2020, "prevalence", 0.1, **who) for who in ({"sex": "female"}, other)]
    assert any("twice" in warning for warning in overlap_warnings(rows)) == overlaps


def test_the_bundled_surveys_fit_nobody_twice_and_read_back():
    surveys = read_data(BUNDLED / "uganda_surveys.csv")
    assert (len(surveys), sum(row.use == "fit" for row in surveys)) == (24, 13)
    (warning,) = surveys.warnings
    assert warning.startswith("6 rows will be fitted as ages 15-49")
    assert read_data(surveys.to_pandas()).rows == surveys.rows
    assert "prevalence, 2004.5 to 2020.5: 13 to fit" in repr(surveys)


def test_the_plot_shows_every_row():
    estimates = read_data(BUNDLED / "uganda_estimates.csv")
    panels = estimates.plot().axes
    assert [axes.get_title() for axes in panels] == ["Prevalence", "ART coverage", "Incidence"]
    drawn = [value for axes in panels for value in axes.lines[0].get_ydata()]
    assert drawn == [row.value for row in estimates]
