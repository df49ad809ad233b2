from dataclasses import replace

import numpy as np
import pytest

from hivjax.data import BUNDLED, read_data, read_demography
from hivjax.errors import HivjaxWarning, InputError

HEADER = "year,women_15_49,men_15_49,women_15,men_15,women_49,men_49,urban_share\n"
FIRST = "2000,1000,900,50,40,20,10,0.2\n"
WIDE = HEADER + FIRST + "2001,1100,990,55,44,22,11,0.3\n"


def long_table(country):
    rows = [f"{country},{year},urban_share,all,all,{u}" for year, u in ((2000, 0.2), (2001, 0.3))]
    for ages, by_sex in {"15-49": (1000, 900), "15": (50, 40), "49": (20, 10)}.items():
        for sex, people in zip(("female", "male"), by_sex, strict=True):
            rows.append(f"{country},2000,population,{sex},{ages},{people}")
            rows.append(f"{country},2001,population,{sex},{ages},{people * 11 // 10}")
    return "\n".join([*rows, f"{country},2000,population,all,all,4000\n"])


LONG = "country,year,indicator,sex,age_group,value\n" + long_table("Togo") + long_table("Mali")
TYPED = (
    "Year;Women 15-49 (thousands);Males aged 15-49;"
    "women 15;men 15;women 49;men 49;Urban share (%)\n"
    "2001;1,1;990;55;44;22;11;30\n2000;1;900;50;40;20;10;20\nSource: census\n"
)


@pytest.mark.parametrize("text", [WIDE, LONG, TYPED], ids=["wide", "long", "typed"])
def test_every_layout_gives_the_same_arrays(write, text):
    people = read_demography(write(text), country="TGO")
    assert people.years.tolist() == [2000, 2001]
    assert people.adults.tolist() == [[1000, 900], [1100, 990]]
    assert people.aged_15.tolist() == [[50, 40], [55, 44]]
    assert people.aged_49.tolist() == [[20, 10], [22, 11]]
    assert people.urban_share.tolist() == [0.2, 0.3]


def test_demography_is_skipped_among_observations(write):
    data = read_data(write(LONG), country="Togo")
    assert {row.age_group for row in data if row.use == "fit"} == {"15-49"}
    assert "10 rows: demography" in repr(data)


def test_gaps_are_interpolated_with_a_warning(write):
    with pytest.warns(HivjaxWarning, match="such as 2001, were interpolated"):
        people = read_demography(write(WIDE.replace("2001", "2004")))
    np.testing.assert_allclose(people.adults[:, 0], [1000, 1025, 1050, 1075, 1100])


def test_nothing_is_extrapolated(write):
    with pytest.warns(HivjaxWarning, match="urban_share ends in 2001"):
        assert read_demography(write(WIDE + "2002,1200,999,60,48,24,12,\n")).years[-1] == 2001


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (WIDE.replace("men_49,urban", "other,urban"), "no figures for men_49"),
        (WIDE.replace("0.3", "30"), "row 3, column 'urban_share'.*write 30%"),
        (WIDE.replace("990", "-990"), "row 3, column 'men_15_49'"),
        (WIDE.replace("990", "50"), "In 2001.*same unit"),
        (WIDE + FIRST.replace("900", "901"), "a second, different men_15_49"),
        (HEADER + FIRST, "two years or more"),
        (LONG, "--country"),
        ("a,b\n1,2\n", "needs the columns year, women_15_49"),
    ],
    ids=range(8),
)
def test_refusals(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_demography(write(text))


def test_the_bundled_table_reads_back_and_plots():
    uganda = read_demography(BUNDLED / "uganda_demography.csv")
    assert uganda.years.tolist() == list(range(1980, 2051))
    np.testing.assert_array_equal(read_demography(uganda.to_pandas()).aged_49, uganda.aged_49)
    np.testing.assert_array_equal(uganda.plot().axes[0].lines[1].get_ydata(), uganda.adults[:, 1])
    with pytest.raises(InputError, match="shape"):
        replace(uganda, adults=uganda.adults.T)
