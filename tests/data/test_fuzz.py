"""Whatever comes in, a parser gives a possible result or an InputError."""

import itertools
import math
import zipfile
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hivjax.data import read_data, read_demography
from hivjax.data.formats.sheets import read_sheets
from hivjax.data.parsing.ages import age_group
from hivjax.data.parsing.dates import parse_year
from hivjax.data.parsing.numbers import parse_quantity
from hivjax.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::hivjax.errors.HivjaxWarning")
fuzz = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])

TOKENS = [*'0159.,-+%<>[]() eQ/*;"\n', "2016", "000", "999", "to", "may", "per 1000", "total"]
CELLS = st.lists(st.sampled_from(TOKENS), max_size=8).map("".join) | st.text(max_size=8)
TABLES = [
    "country,year,indicator,sex,age,value,ci,se,n,unit|Mali,2020,prevalence,f,15+,7,6-8,1,90,%",
    "day,prevalence,lower,upper,plhiv,site|3,0.1,0.05,0.2,1 000,a|4,9%,8,10,20,b",
    "Country Code,Indicator Code,2004,2005|MLI,SH.DYN.AIDS.ZS,1,2",
    "Entity,Code,Year,HIV prevalence 15-49|Mali,MLI,2000,1",
    "GHO,YEAR,COUNTRY,SEX,Display Value,Comments|EQ_HIVPREV,2000,MLI,MLE,1 [0-2],",
    "ISO3,SurveyId,SurveyYear,IndicatorId,Value,CILow|MLI,a,2005,HA_HIVP_W_HIV,2,1",
    "survey_mid_calendar_quarter,indicator,age_group,estimate|CY2010Q3,prevalence,Y015_049,0.1",
    ",,,Adult prevalence (%),Adult prevalence (%) - Lower|2000,MLI,Mali,2,1",
    ",2015,2015_lower|Country,Percent of people receiving ART,"
    "Percent of people receiving ART_lower|Mali,40,35",
    "year,women_15_49,men_15_49,women_15,men_15,women_49,men_49,urban_share"
    "|2000,99,99,5,4,2,1,0.2|2002,99,99,5,4,2,1,0.3",
]


@fuzz
@given(CELLS)
def test_cells(text):
    with suppress(InputError):
        figure = parse_quantity(text)
        assert figure is None or math.isfinite(figure.value)
    with suppress(InputError):
        assert 1900 <= parse_year(text) <= 2200
    with suppress(InputError):
        group = age_group(text)
        assert age_group(group) == group


@fuzz
@given(st.sampled_from(TABLES), st.lists(st.tuples(st.integers(0, 99), CELLS), max_size=3))
def test_tables_with_damaged_cells(write, table, damage):
    cells = table.replace("|", ",|,").split(",")
    for position, text in damage:
        cells[position % len(cells)] = text
    path = write(",".join(cells).replace(",|,", "\n"))
    try:
        if "women_15" in table:
            assert read_demography(path).adults.min() > 0
        else:
            assert all(0 <= row.value < math.inf for row in read_data(path, country="Mali"))
    except InputError as refusal:
        assert damage
        assert path.name in str(refusal)


@fuzz
@given(st.sampled_from([b"", b"\xff\xfe", b"PK\x03\x04"]), st.binary())
def test_any_bytes_are_read_or_refused_by_name(write, start, rest):
    path = write(start + rest)
    try:
        assert all(sheet.rows for sheet in read_sheets(path))
    except InputError as refusal:
        assert path.name in str(refusal)


@fuzz
@given(st.binary().map(lambda note: bytes(b for b in note if b > 31 and b not in b'",;|')))
def test_any_bytes_in_a_note_leave_the_table_whole(write, note):
    rows = read_sheets(write(b"year,value\n2020,0.1\n2021,0.2\nNote: " + note))[0].rows
    assert [row.cells for row in rows[1:3]] == [("2020", "0.1"), ("2021", "0.2")]


def test_a_damaged_workbook_is_read_rightly_or_called_damaged(workbook, write):
    path = workbook(data=[["year", "prevalence"], [2020, 0.1]])
    content = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        sheet, unread = map(archive.getinfo, ("xl/worksheets/sheet1.xml", "docProps/app.xml"))

    def values(position):
        damaged = bytearray(content)
        damaged[position] ^= 0x55
        try:
            return [row.value for row in read_data(write(bytes(damaged)))]
        except InputError as refusal:
            return str(refusal)

    def middle(part):
        return part.header_offset + 30 + len(part.filename) + part.compress_size // 2

    assert values(middle(unread)) == [0.1]
    assert "damaged workbook" in values(middle(sheet))
    for found in map(values, range(0, len(content), 101)):
        assert found == [0.1] or "table.csv" in found


WORDS = [
    "",
    "",
    "Year",
    "2011",
    "2016",
    "Women",
    "Men",
    "Urban",
    "Total",
    "n",
    "SE",
    "Sex",
    "Notes",
]
WORDS += ["Prevalence (%)", "PLHIV", "ART coverage (%)", "Indicator", "Value", "95% CI", "North"]


@settings(fuzz, max_examples=300)
@given(st.lists(st.lists(st.sampled_from([*WORDS, *"#" * 12]), min_size=1, max_size=5), max_size=5))
def test_no_figure_is_dropped_without_a_word(write, grid):
    """Each # becomes a figure of its own, below and beside a table that can be read."""
    figures = (f"{number}.5" for number in itertools.count(11))
    rows = [["Year", "Prevalence (%)", "", "", ""], ["2005", "#"], *grid]
    rows = [[next(figures) if cell == "#" else cell for cell in row] for row in rows]
    try:
        data = read_data(write("\n".join(",".join(row) for row in rows)))
    except InputError as refusal:
        assert "table.csv" in str(refusal)
        return
    numbers = [
        getattr(row, name) for row in data for name in ("value", "lower", "upper", "se", "n")
    ]
    used = {f"{x * scale:.1f}" for x in numbers if x for scale in (1, 100)}
    used |= {label for row in data for label in row.stratum.values()}
    dropped = {cell for row in rows for cell in row if cell.endswith(".5")} - used
    assert "11.5" in used
    assert not dropped or any(skipped.reason != "missing" for skipped in data.skipped)
