"""Writing a study's files as one workbook, with notes, drop-down lists and marked assumptions."""

import csv
import io
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from xlsxwriter import Workbook
from xlsxwriter.utility import xl_rowcol_to_cell
from xlsxwriter.worksheet import Worksheet

from hivjax import spreadsheets
from hivjax.funding.programmes import Change, ProgrammeSection
from hivjax.funding.settings import GOVERNMENT, Settings
from hivjax.json_types import Json
from hivjax.models.cascade import Cascade
from hivjax.study.country import STUDY
from hivjax.study.workbook import layout
from hivjax.study.workbook.layout import NOTES, SEPARATOR, YES_NO

AMBER = "#FFE8B0"
SPARE_ROWS = 300
_GUIDE = (
    "This workbook is a whole hivjax study. Change it, save it, and run: "
    "hivjax run study.xlsx --out runs/first",
    "hivjax check study.xlsx lists any mistakes and doubts first, in a few seconds.",
    "Amber cells are assumed, or stand in from another country. Replace them with your own figure "
    "and name its source, and they turn white.",
    "Hover over a column's title for its note. You may add rows, move columns and use formulas, "
    "but keep the titles and the sheets' names. A column titled note is yours, and so is a sheet "
    "whose name begins with Notes.",
    "For your own currency, set currency and exchange_rate. Prices that you leave as they are are "
    "converted from dollars, and those that you type are in your currency.",
    "For each programme give people, or spending, or both (they are far to the right), and empty "
    "coverage. Payers has each payer's money by year. What has already happened goes in What if.",
    "For a newer survey, add its rows to Surveys. To add a programme, copy a row of Programmes.",
)
_WIDTHS = {"source": 44, "label": 28, "programme": 24, "service": 20, "indicator": 21, "groups": 19}


def to_workbook(files: Mapping[str, str]) -> bytes:
    content = tomllib.loads(files[STUDY])
    funding = content.pop("funding")
    with spreadsheets.workbook(stream := io.BytesIO()) as book:
        _guide(book, files.get("NOTICE", ""))
        _study(book, content)
        _budget(book, funding)
        _programmes(book, funding["programmes"])
        _payers(book, funding)
        _what_if(book, funding)
        for title, name in layout.TABLES.items():
            _observations(book, title, list(csv.DictReader(io.StringIO(files.get(name, "")))))
        _demography(book, list(csv.DictReader(io.StringIO(files["demography.csv"]))))
    return stream.getvalue()


def _guide(book: Workbook, notice: str) -> None:
    sheet = book.add_worksheet("Read me")
    sheet.hide_gridlines(2)
    sheet.set_column(0, 0, 115)
    sheet.fit_to_pages(1, 0)
    sheet.write_string(0, 0, "A hivjax study", book.add_format({"bold": True, "font_size": 15}))
    for row, text in enumerate(_GUIDE, start=2):
        colour = {"bg_color": AMBER} if text.startswith("Amber") else {}
        sheet.write_string(
            row, 0, text, book.add_format({"text_wrap": True, "valign": "top", **colour})
        )
        sheet.set_row(row, 34)
    small = book.add_format({"font_name": "Courier New", "font_size": 9})
    for row, line in enumerate(notice.splitlines(), start=len(_GUIDE) + 3):
        sheet.write_string(row, 0, line, small)


def _table(
    book: Workbook,
    title: str,
    notes: Mapping[str, str],
    rows: Sequence[Mapping[str, Any]],
    choices: Mapping[str, Sequence[str]],
    formats: Mapping[str, Mapping[str, Any]],
) -> Any:
    """A sheet with a column for each of `notes`."""
    sheet = book.add_worksheet(title)
    sheet.freeze_panes(1, 1)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    for column, (name, note) in enumerate(notes.items()):
        width = _WIDTHS.get(name.rpartition("_")[2], _WIDTHS.get(name, max(len(name) + 3, 11)))
        style = book.add_format({"align": "left", "valign": "top", **formats.get(name, {})})
        sheet.set_column(column, column, width, style)
        sheet.write_string(0, column, name, book.add_format(spreadsheets.HEADER))
        sheet.write_comment(0, column, note, {"x_scale": 2})
        for row, values in enumerate(rows, start=1):
            spreadsheets.write_cell(sheet, row, column, _shown(values.get(name)), style)
        if name in choices:
            _drop_down(sheet, (1, column, len(rows) + SPARE_ROWS, column), choices[name])
    return sheet


def _drop_down(sheet: Worksheet, cells: tuple[int, ...], choices: Sequence[str]) -> None:
    sheet.data_validation(*cells, {"validate": "list", "source": list(choices)})


def _shown(value: object) -> Any:
    if isinstance(value, bool):
        return YES_NO[not value]
    if isinstance(value, Mapping):
        value = [f"{name} = {share}" for name, share in value.items()]
    return (SEPARATOR.join(map(str, value)) if isinstance(value, list) else value) or (
        0 if value == 0 else None
    )


def _amber(book: Workbook, sheet: Worksheet, column: int, rows: int, formula: str) -> None:
    marked = {
        "type": "formula",
        "criteria": formula,
        "format": book.add_format({"bg_color": AMBER}),
    }
    sheet.conditional_format(1, column, rows + SPARE_ROWS, column, marked)


def _settings(book: Workbook, title: str, rows: Iterable[tuple[str, Any, str]]) -> None:
    given = list(rows)
    notes = {
        "setting": "Keep these names.",
        "value": "Leave a cell empty for the default.",
        "meaning": "Not read.",
    }
    wrapped = {"text_wrap": True, "valign": "top", "align": "left"}
    table = [dict(zip(notes, row, strict=True)) for row in given]
    sheet = _table(book, title, notes, table, {}, dict.fromkeys(notes, wrapped))
    for column, width in enumerate((34, 48, 75)):
        sheet.set_column(column, column, width, book.add_format(wrapped))
    for row, (key, value, meaning) in enumerate(given, start=1):
        if choices := YES_NO if isinstance(value, bool) else layout.SETTING_CHOICES.get(key):
            _drop_down(sheet, (row, 1, row, 1), choices)
        sheet.set_row(row, 15 * (1 + max(len(str(value)) // 48, len(meaning) // 80)))
        if key.startswith("donors.") or key in ("cost_per_daly", "discount"):
            spreadsheets.write_cell(
                sheet, row, 1, value, book.add_format(wrapped | {"bg_color": AMBER})
            )


def _study(book: Workbook, content: Json) -> None:
    keys = {layout.VERSION_KEY: layout.VERSION, "title": None} | content
    left_out = ("format_version", "data", "demography")
    rows = [
        (key, item, NOTES.get(key) or NOTES.get(key.partition(".")[0], ""))
        for key, value in layout.flattened(keys)
        if key not in left_out and value != {}
        for item in (
            (value or [None]) if key in ("sources", "assumptions", "warnings") else [value]
        )
    ]
    _settings(book, layout.STUDY, rows)


def _budget(book: Workbook, funding: Json) -> None:
    fields = {k: field for k, field in Settings.model_fields.items() if field.description}
    keys = {name: funding.get(name, field.default) for name, field in fields.items()}
    rows = [
        (
            key,
            value,
            NOTES.get(name) if name != "relative" and name in NOTES else fields[name].description,
        )
        for key, value in layout.flattened(keys)
        if (name := key.partition(".")[0]) and value != {}
    ]
    _settings(book, layout.BUDGET, rows)  # type: ignore[arg-type]


def _programmes(book: Workbook, programmes: Mapping[str, Mapping[str, Any]]) -> None:
    notes = {"programme": NOTES["programme"]}
    notes |= {name: str(field.description) for name, field in ProgrammeSection.model_fields.items()}
    rows = [{"programme": name, "protected": False, **keys} for name, keys in programmes.items()]
    formats: Json = {k: {"num_format": "#,##0"} for k in ("people", "spending", "least", "most")}
    formats |= {name: {"num_format": "0.0%"} for name in ("coverage", "saturation")}
    formats |= {name: {"text_wrap": True, "font_size": 9} for name in notes if "source" in name}
    formats["groups"] = {"num_format": "@"}
    choices = {"service": tuple(Cascade.services), "protected": YES_NO}
    sheet = _table(book, layout.PROGRAMMES, notes, rows, choices, formats)
    columns = list(notes)
    for row in range(len(rows)):
        sheet.set_row(row + 1, 38)
    sources = {
        "unit_cost": "cost",
        "people": "coverage",
        "coverage": "coverage",
        "effect": "effect",
    }
    for figure, source in sources.items():
        own, why = (xl_rowcol_to_cell(1, columns.index(x)) for x in (figure, f"{source}_source"))
        unsourced = f'OR({why}="",LEFT({why},7)="Assumed",LEFT({why},8)="Stand-in")'
        _amber(book, sheet, columns.index(figure), len(rows), f'=AND({own}<>"",{unsourced})')
    cell = xl_rowcol_to_cell(1, columns.index("saturation"))
    _amber(book, sheet, columns.index("saturation"), len(rows), f'={cell}<>""')


def _payers(book: Workbook, funding: Mapping[str, Any]) -> None:
    """A row for each of today's payers, to be filled in."""
    rows = [{"payer": name} for name in (*funding.get("donors", ()), GOVERNMENT)]
    formats = {"growth": {"num_format": "0.0%"}}
    sheet = _table(book, layout.PAYERS, layout.PAYER_NOTES, rows, {}, formats)
    sheet.set_column(0, 2, 18)
    sheet.set_column(4, 4, 60)


def _what_if(book: Workbook, funding: Mapping[str, Any]) -> None:
    named = funding.get("what_if", {}) | {layout.LOCKED: funding.get("locked", [])}
    named |= {layout.PAST: funding.get("past_changes", [])}
    rows = [{"name": name, **change} for name, changes in named.items() for change in changes]
    notes = {name: layout.CHANGE_NOTES[name] for name in ("name", *Change.model_fields)}
    sheet = _table(book, layout.WHAT_IF, notes, rows, {}, {})
    names = {"validate": "list", "source": f"={layout.PROGRAMMES}!$A$2:$A$65", "show_error": False}
    sheet.data_validation(1, 1, SPARE_ROWS, 1, names)


def _observations(book: Workbook, title: str, rows: list[Json]) -> None:
    for row in rows:
        row |= {name: float(row[name]) for name in layout.OBSERVATION_NUMBERS if row.get(name)}
    notes = layout.OBSERVATION_NOTES
    text = {"age_group": {"num_format": "@"}}
    sheet = _table(book, title, notes, rows, layout.OBSERVATION_CHOICES, text)
    columns = list(notes)
    source = xl_rowcol_to_cell(1, columns.index("source"), col_abs=True)
    for name in ("se", "n"):
        cell = xl_rowcol_to_cell(1, columns.index(name))
        formula = f'=AND({cell}<>"",ISNUMBER(SEARCH("assumed",{source})))'
        _amber(book, sheet, columns.index(name), len(rows), formula)


def _demography(book: Workbook, rows: list[Json]) -> None:
    def note(name: str) -> str:
        kind, _, ages = name.partition("_")
        return {
            "year": "Every year from 1980.",
            "urban": "The share of people who live in towns, from 0 to 1.",
            "fertility": f"Births a year to a woman aged {ages}.",
        }.get(kind, f"{kind.capitalize()} aged {ages} at mid-year.")

    numbers = [{name: float(text) for name, text in row.items()} for row in rows]
    counts = {name: {"num_format": "#,##0"} for name in rows[0] if "men_" in name}
    _table(book, layout.DEMOGRAPHY, {name: note(name) for name in rows[0]}, numbers, {}, counts)
