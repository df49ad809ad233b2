import pytest

TABLE = """country,year,indicator,sex,value,n,notes
Mali,2012-13,prevalence,Women,1.3,4800,
Mali,2000,prevalence,Men,<0.1,,
Togo,2013,prevalence,Men,1.7,4300,
"""


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "surveys.csv"
    path.write_text(TABLE)
    return path


def test_json_keeps_bounds_apart_from_values(cli, table):
    result = cli("data", table, "--country", "MLI", "--unit", "percent", "--json").json
    (row,) = result["observations"]
    keys = ("year", "indicator", "sex", "residence", "value", "lower", "upper", "se", "n")
    expected = [2012.5, "prevalence", "female", "all", 0.013, None, None, None, 4800]
    assert [row[key] for key in keys] == expected
    assert [(row["bound"], row["value"]) for row in result["bounds"]] == [("below", 0.001)]
    assert {"what": "row", "reason": "another country or area", "count": 1} in result["skipped"]
    assert result["warnings"] == []


def test_the_table_and_what_was_skipped_are_shown(cli, table):
    shown = cli("data", table, "--country", "Togo", "--unit", "percent").out
    assert "0.017" in shown
    assert "Skipped 1 column: 'notes' is not used" in shown


def test_a_refusal_names_the_cell_and_the_fix(cli, table):
    refused = cli("data", table, "--country", "Togo", "--json")
    assert (refused.code, refused.out) == (2, "")
    assert "surveys.csv, row 4, column 'value'" in refused.err
    assert "--unit percent" in refused.err
