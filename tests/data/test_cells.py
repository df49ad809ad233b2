"""Single cells: numbers, dates, ages and countries."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hivjax.data import read_data
from hivjax.data.parsing.ages import age_group
from hivjax.data.parsing.country_names import country_key
from hivjax.data.parsing.dates import parse_year
from hivjax.data.parsing.numbers import NumericCell, decimal_mark, parse_number, parse_quantity
from hivjax.errors import InputError


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("0,071", 0.071),
        ("7.1%", 0.071),
        ("7,125 %", 0.07125),
        ("７．１％", 0.071),
        ("7.1¹", 7.1),
        ("1\u202f400\xa0000", 1_400_000),
        ("1,400,000", 1_400_000),
        ("1.400.000", 1_400_000),
        ("14,00,000", 1_400_000),
        ("1'400'000", 1_400_000),
        ("1.4 million", 1_400_000),
        ("1.234,5", 1234.5),
        ("1.234", 1.234),
        ("−2,5E-3", -0.0025),
        *[(mark, None) for mark in ("", "...", "…", "–", "n/a", "NA", "No data", "#N/A")],
    ],
)
def test_typed_numbers(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize(
    "text", ["inf", "1e999", "#DIV/0!", "about 7", "1 4", "1.2.3", "5-6", "1_000", "<0.1", "1,234"]
)
def test_what_is_not_one_number_is_refused(text):
    with pytest.raises(InputError):
        parse_number(text)


def test_three_digits_after_a_mark_follow_the_table():
    assert decimal_mark(["1,234", "0,5"]) == ","
    assert decimal_mark(["1,234", "6.2 [5.8-6.7]"]) == "."
    assert decimal_mark(["1,234", "Section 1.2", NumericCell("0.5")]) is None
    assert parse_number("1,234", decimal=",") == 1.234
    assert parse_number("1,234", decimal=".") == parse_number("1.234", whole=True) == 1234
    assert parse_number(NumericCell("1.234"), decimal=",") == 1.234


@pytest.mark.parametrize(
    "text", ["6.2 [5.8-6.7]", "6,2 (5,8–6,7)", "6.2 (95% CI: 5.8 to 6.7)", "6.2 (5.8, 6.7)"]
)
def test_intervals(text):
    figure = parse_quantity(text)
    assert (figure.value, figure.lower.value, figure.upper.value) == (6.2, 5.8, 6.7)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_any_float_reads_back_exactly(number, mark):
    assert parse_number(repr(number).replace(".", mark), decimal=mark) == number


@given(st.integers(0, 10**12), st.sampled_from(",.' \xa0"))
def test_any_count_reads_back_however_it_is_grouped(count, separator):
    assert parse_number(f"{count:,}".replace(",", separator), whole=True) == count


@pytest.mark.parametrize(
    ("text", "year"),
    [
        ("2011.0", 2011),
        ("2016-17", 2016.5),
        ("2016/2017", 2016.5),
        ("1999-00", 1999.5),
        ("2016 Q1", 2015.625),
        ("2019-07-02", 2019),
        ("2 July 2019", 2019),
        ("Jul 2, 2019", 2019),
        ("2.7.2019", 2019),
        ("31/12/2019", 2019.498),
        ("12/31/2019", 2019.498),
    ],
)
def test_a_whole_year_is_its_middle(text, year):
    assert parse_year(text) == year


@pytest.mark.parametrize("text", ["", "16", "20111", "2016-08", "2019-02-30", "01/02/2019"])
def test_doubtful_dates_are_refused(text):
    with pytest.raises(InputError, match="Write it as"):
        parse_year(text)


def test_ages():
    typed = ["15–49", "Ages 15 to 49 years", "Y015_049", "15 and over", "All ages", "49"]
    assert list(map(age_group, typed)) == ["15-49", "15-49", "15-49", "15+", "all", "49"]
    with pytest.raises(InputError, match="15-49"):
        age_group("49-15")


def test_countries_match_across_publishers_but_not_their_neighbours():
    spellings = {
        "CIV": ["Côte d’Ivoire", "Cote d'Ivoire", "Ivory Coast"],
        "COD": ["Congo, Dem. Rep.", "Democratic Republic of Congo"],
        "COG": ["Congo", "Congo, Rep."],
        "GMB": ["Gambia, The", "gm"],
        "NER": ["Niger"],
        "NGA": ["nigeria"],
        "SWZ": ["Swaziland", "Eswatini"],
    }
    for code, names in spellings.items():
        assert set(map(country_key, names)) == {code}
    assert country_key("Kenya, Coast") != country_key("Kenya")


def test_a_formula_with_no_saved_result_is_named(workbook):
    titles = ["year", "indicator", "value", "n", "design_effect"]
    path = workbook(Sheet=[titles, [2016, "prevalence", 0.06, 900, "=1.2*2"]])
    with pytest.raises(InputError, match=r"'design_effect': the formula =1.2\*2 has no saved"):
        read_data(path)


@pytest.mark.parametrize(("second", "is_twice"), [("0.131,10457", False), ("0.149,8123", True)])
def test_two_surveys_of_one_year_count_nobody_twice_unless_they_agree(write, second, is_twice):
    rows = ["year,indicator,value,n,source", "2019,prevalence,0.149,8123,Health study"]
    data = read_data(write("\n".join([*rows, f"2019,prevalence,{second},Impact assessment"])))
    assert any("twice" in text for text in data.warnings) == is_twice
