"""A study as one workbook or one archive, and the checks before a fit."""

import datetime
import shutil
import subprocess
import zipfile

import openpyxl
import pandas as pd
import pytest

from hivjax import InputError, check_study, init_study
from hivjax.data.parsing.units import Multiple
from hivjax.funding.programmes import Change
from hivjax.study import archive, inputs


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return init_study(tmp_path_factory.mktemp("book"), country="Malawi", workbook=True)[0]


def meaning(study):
    """All that a run depends on."""
    settings = study.settings.model_dump(exclude={"data", "sources"})
    return settings, study.rows, study.demography.population.tolist()


def read(path):
    return meaning(inputs.opened(path, {}))


@pytest.fixture(scope="module")
def bundled():
    return meaning(inputs.opened_country("Malawi", {}))


@pytest.fixture
def edited(original, tmp_path):
    def save(edit):
        edit(book := openpyxl.load_workbook(original))
        book.save(tmp_path / "edited.xlsx")
        return tmp_path / "edited.xlsx"

    return save


def cell(sheet, column, row):
    return sheet.cell(row, [each.value for each in sheet[1]].index(column) + 1)


def test_the_workbook_is_the_toml_study(original, bundled):
    assert read(original) == bundled
    sheet = openpyxl.load_workbook(original)["Programmes"]
    assert all(title.comment for title in sheet[1])
    assert sheet.data_validations.count and sheet.conditional_formatting


def rearranged(book):
    for name in ("Surveys", "Programmes"):
        sheet = book[name]
        sheet.move_range(f"A1:A{sheet.max_row}", cols=sheet.max_column)
        sheet.delete_cols(1)
    price = cell(book["Programmes"], "unit_cost", 2)
    price.value = f"{price.value:.1f}".replace(".", ",")
    book["Surveys"].insert_rows(5, 2)
    book["Surveys"].insert_rows(1)


def test_it_reads_with_rows_inserted_columns_moved_and_a_decimal_comma(edited, bundled):
    assert read(edited(rearranged)) == bundled


def test_a_formula_is_read_once_a_spreadsheet_program_has_saved_it(edited, bundled, tmp_path):
    def with_formula(book):
        price = cell(book["Programmes"], "unit_cost", 3)
        price.value = f"={price.value}*2/2"

    path = edited(with_formula)
    with pytest.raises(InputError, match=r"Programmes!E3: Its formula has no saved result"):
        read(path)
    if not shutil.which("soffice"):
        pytest.skip("Install LibreOffice to test a workbook that it has saved.")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "saved", path]
    subprocess.run(command, check=True, cwd=tmp_path, capture_output=True)
    assert read(tmp_path / "saved" / path.name) == bundled


def test_all_mistakes_are_listed_with_their_cells(edited):
    spoiled = []

    def spoil(book):
        for sheet, column, row, value in (
            ("Surveys", "value", 4, "lots"),
            ("Surveys", "sex", 7, "femail"),
            ("ART", "value", 3, -5),
            ("Programmes", "unit_cost", 2, -1),
            ("Programmes", "service", 4, "magic"),
            ("Demography", "year", 9, "soon"),
        ):
            cell(book[sheet], column, row).value = value
            spoiled.append(f"{sheet}!{cell(book[sheet], column, row).coordinate}:")

    with pytest.raises(InputError, match="6 mistakes") as refused:
        read(edited(spoil))
    assert all(address in str(refused.value) for address in spoiled), refused.value


def test_a_workbook_of_a_later_version_is_refused(edited):
    with pytest.raises(InputError, match="newer"):
        read(edited(lambda book: book["Study"].cell(2, 2, 2)))


def test_an_archive_is_the_same_study_and_reads_nothing_outside_itself(bundled, tmp_path):
    study, path = inputs.opened_country("Malawi", {}), tmp_path / "study.zip"
    path.write_bytes(archive.packed(study.settings, study.origin.tables))
    assert read(path) == bundled
    (tmp_path / "private.csv").write_text("year")
    for name in ("../private.csv", (tmp_path / "private.csv").as_posix()):
        with zipfile.ZipFile(path, "w") as hostile:
            hostile.writestr("study.toml", f'data = [{{file = "{name}"}}]')
            hostile.writestr(name, "year")
        with pytest.raises(InputError, match="in no folder"):
            read(path)
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def is_late_art(table):
    return (table.indicator == "on_art") & (table.year > 2023)


@pytest.mark.parametrize(
    ("kind", "file", "spoil"),
    [
        ("art", "programmes", lambda t: t.assign(value=t.value * (1 + is_late_art(t)))),
        ("totals", "programmes", lambda t: t.assign(value=t.value * (1 + (t.sex == "male")))),
        ("twice", "surveys", lambda t: pd.concat([t, t[t.year == 2010]])),
        ("units", "programmes", lambda t: t.assign(value=t.value / (1 + 999 * is_late_art(t)))),
        ("years", "programmes", lambda t: t[~t.year.between(2006, 2019)]),
    ],
)
def test_the_check_flags_what_disagrees_and_compiles_nothing(
    kind, file, spoil, tmp_path, cli, lowered
):
    study = init_study(tmp_path, country="Malawi")[0]
    assert check_study(study).flags == []
    spoil(pd.read_csv(tmp_path / f"{file}.csv")).to_csv(tmp_path / f"{file}.csv", index=False)
    assert kind in [flag["kind"] for flag in cli("check", study, "--json").json["flags"]]
    assert not lowered


def typed(edited, entries):
    """The study, with values and any number formats by (sheet, row, column)."""

    def edit(book):
        for (title, row, column), entry in entries.items():
            sheet = book[title]
            names = [each.value for each in sheet["A"]]
            found = cell(sheet, column, row if isinstance(row, int) else names.index(row) + 1)
            found.value, found.number_format = entry if type(entry) is tuple else (entry, "General")

    return inputs.opened(edited(edit), {})


def setting(name):
    return "Budget and limits", name, "value"


@pytest.mark.parametrize(
    ("value", "shown", "read", "is_doubted"),
    [
        (9e7, '"K"#,##0', 9e7, True),
        (9e7, '"M"\\ #,##0', 9e7, True),
        (9e7, '#,##0" K"', 9e7, True),
        (9e7, "[$K-409]#,##0", 9e7, True),
        (9e7, '_("$"* #,##0_);_("$"* \\(#,##0\\)', 9e7, False),
        (9e7, '#,##0,"K"', 9e7, False),
        (9e7, '"US$"0.0,,"m"', 9e7, False),
        (9e7, '0.00,,,"bn"', 9e7, False),
        (9e7, "0.00E+00", 9e7, False),
        (90, '0" million"', 9e7, False),
        (1.5, "0%", Multiple(1.5), False),
    ],
)
def test_a_number_format_changes_money_only_if_it_scales_it(edited, value, shown, read, is_doubted):
    study = typed(edited, {("Programmes", "testing", "most"): (value, shown)})
    assert study.settings.funding.programmes["testing"].most == read
    assert any("number format" in text for text in study.warnings) == is_doubted


def test_ordinary_forms_are_read_as_their_authors_meant_them(edited):
    study = typed(
        edited,
        {
            setting("objective"): "Infections",
            setting("donor"): "PEPFAR",
            setting("cuts"): "10%, 30%",
            setting("budget"): (0.7, "0%"),
            setting("start"): (datetime.datetime(2028, 1, 1), "d-mmm-yy"),
            setting("reported_total"): "US$279m",
            ("Study", "calibration.method", "value"): "Laplace",
            ("Programmes", "art", "unit_cost"): "$200",
            ("Programmes", "art", "donors"): "PEPFAR 60%, Global Fund 30%",
            ("Programmes", "child_art", "service"): "ART",
            ("Programmes", "pmtct", "spending"): "n/a",
            ("Programmes", "pmtct", "first_year"): 0,
            ("Programmes", "testing", "spending"): 0,
            ("What if", 2, "name"): "Locked",
            ("What if", 2, "programme"): "Routine testing",
            ("What if", 2, "spending"): (0.8, "0%"),
            ("Surveys", 2, "year"): "2004-05",
            ("Surveys", 2, "sex"): "Women",
            ("Surveys", 2, "design_effect"): 0,
        },
    )
    funding, art = study.settings.funding, study.settings.funding.programmes["art"]
    assert (funding.objective, funding.donor) == ({"infections": 1}, "pepfar")
    assert (funding.cuts, funding.budget, funding.start) == ([0.1, 0.3], 0.7, 2028)
    assert (funding.reported_total, study.settings.calibration.method) == (279e6, "laplace")
    assert (art.unit_cost, art.donors) == (200, {"pepfar": 0.6, "global_fund": 0.3})
    assert funding.locked == [Change(programme="testing", relative=0.8)]
    first = study.rows[0]
    assert (first.year, first.sex, first.design_effect) == (2004.5, "female", None)
    assert ["spending is 0" in text for text in study.warnings] == [True]


def test_a_total_budget_alone_has_no_yearly_cap(edited):
    study = typed(edited, {setting("budget"): None, setting("total_budget"): "US$2bn"})
    funding = study.settings.funding
    assert (funding.budget, funding.total_budget, funding.relative) == (None, 2e9, False)


def test_mistakes_of_every_stage_are_listed_together(edited):
    with pytest.raises(InputError, match="7 mistakes") as refused:
        typed(
            edited,
            {
                ("Study", "model", "value"): "cascad",
                setting("max_change"): 25,
                setting("years"): "ten",
                ("Programmes", "testing", "most"): 1.5,
                ("Programmes", "condoms", "groups"): "martians",
                ("What if", 2, "programme"): "testing",
                ("ART", 3, "year"): 20055,
            },
        )
    text = str(refused.value)
    assert all(f"{sheet}!" in text for sheet in ("Study", "Budget and limits", "What if", "ART"))
    assert "ART!A3" in text and "Did you mean 'cascade'" in text and ".csv" not in text
    assert "For 25%" in text and "150%" in text


def test_whatever_is_not_read_is_named(edited):
    def edit(book):
        book["What if"].title = "What-If"
        book.copy_worksheet(book["Surveys"])
        book.create_sheet("Notes on prices")["A1"] = "Mine"
        cell(book["Programmes"], "protected", 1).value = None

    untitled, copy, *unprotected = inputs.opened(edited(edit), {}).warnings
    assert [text.split(" is not protected")[0] for text in unprotected] == ["art", "child_art"]
    assert "No column is titled protected" in untitled and "Surveys Copy is not read" in copy


def test_a_misdated_survey_and_a_misspelt_country_are_flagged(edited):
    study = typed(edited, {("Surveys", 3, "year"): 1904.5, ("Study", "country", "value"): "Malwi"})
    flags = str(check_study(study).flags)
    assert "before the model begins" in flags and "Did you mean Malawi?" in flags


def test_a_figure_in_the_wrong_cell_or_a_row_without_a_name_is_pointed_out(edited):
    entries = {
        ("Budget and limits", "max_change", "meaning"): (0.25, "0%"),
        ("What if", 2, "name"): "pause",
        **{("What if", row, "programme"): name for row, name in ((2, "art"), (3, "testing"))},
        **{("What if", row, "relative"): 0.5 for row in (2, 3)},
    }
    misplaced, unnamed = typed(edited, entries).warnings
    assert (
        "% is not read. Put it in B" in misplaced and "What if!A3: that row has no name" in unnamed
    )


def test_names_with_spaces_and_a_multiples_format_are_read(edited):
    entries = {
        ("Budget and limits", 40, "setting"): "Budget 2030",
        ("Budget and limits", 40, "value"): "70%",
        ("Programmes", "testing", "groups"): "Women 15-24",
        ("Programmes", "testing", "most"): (1.5, '0.0"x"'),
    }
    funding = typed(edited, entries).settings.funding
    testing = funding.programmes["testing"]
    assert funding.budget == {"2027": 1, "2030": 0.7}
    assert (testing.groups, testing.most) == (["women.15-24"], Multiple(1.5))


def test_a_count_of_nobody_is_refused_by_its_cell_and_a_fraction_is_flagged(edited):
    with pytest.raises(InputError, match=r"ART![A-Z]4: The row for on_art"):
        typed(edited, {("ART", 4, "value"): 0, ("ART", 4, "se"): None, ("ART", 4, "use"): "fit"})
    assert "in thousands or millions" in str(check_study(typed(edited, {("ART", 4, "value"): 1.2})))


def with_payers(*rows):
    def edit(book):
        for row in rows:
            book["Payers"].append(row)
        book["What if"].append(["Already happened", "condoms", None, "50%", None, 2025])

    return edit


def test_payers_and_past_changes_are_read_from_their_sheets(edited):
    rows = ["PEPFAR", None, 0.8, -0.2, "art; pmtct"], ["pepfar", 2030, "US$5m"]
    funding = inputs.opened(edited(with_payers(*rows)), {}).settings.funding
    assert funding.model_dump()["payers"] == {
        "pepfar": {
            "budget": {"2027": "0.8x", "2030": 5e6},
            "growth": -0.2,
            "may_fund": ["art", "pmtct"],
        }
    }
    assert funding.past_changes == [Change(programme="condoms", relative=0.5, since=2025)]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([["pepfr", None, "80%"]], "Payers!A5: Unknown payer"),
        ([["pepfar", None, 1], ["pepfar", 2027, 0]], "Payers!B6: Pepfar has two budgets"),
        ([["pepfar", None, 1, 20]], "Payers!D5: growth is from"),
    ],
)
def test_a_payers_mistake_names_its_cell(edited, rows, words):
    with pytest.raises(InputError, match=words):
        inputs.opened(edited(with_payers(*rows)), {})
