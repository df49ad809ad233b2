"""Reading a workbook into a study's keys and tables, noting the cell that each key came from."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hivjax import files
from hivjax.data.formats.text import fold
from hivjax.data.parsing import units
from hivjax.data.parsing.numbers import NumericCell, UnsavedFormula
from hivjax.errors import InputError, unknown_name
from hivjax.funding.programmes import NO_EFFECT, Change, Payer, ProgrammeSection
from hivjax.funding.settings import Settings, currency_of
from hivjax.json_types import Json
from hivjax.section import Keys, Section
from hivjax.study.file import FORMAT_VERSION, StudyFile
from hivjax.study.mistakes import Mistakes
from hivjax.study.workbook import layout, tables
from hivjax.study.workbook.cells import Book, Cell, Row
from hivjax.text import listing

DEMOGRAPHY = "demography.csv"
# Keys that come from other sheets.
_ELSEWHERE = ("format_version", "data", "demography", "plan", "funding")
_REPEATED = ("sources", "assumptions", "warnings")
# Their values are hivjax's own words, which have no capitals.
_LOWER_CASE = ("model", "preset", "solver", "estimates", "calibration.method", "groups", "targets")
# A formula that refers to an empty cell gives 0, which cannot be meant for these.
_NEVER_ZERO = ("max_change", "months", "above")


class Contents(NamedTuple):
    """A study's unchecked keys, and the text of each table by its file name."""

    keys: Json
    tables: dict[str, str]
    mistakes: Mistakes


def read_study(path: Path) -> Contents:
    book = Book(path)
    if not book.title_of(layout.STUDY):
        raise InputError(
            f"{path} is not a study: it has no sheet named {layout.STUDY}. Write one with "
            "`hivjax init --country NAME --workbook`, and copy your figures into it."
        )
    keys = _study(book)
    files.refuse_newer_format(path, keys.pop(layout.VERSION_KEY, "nothing"), layout.VERSION)
    keys["funding"] = _funding(book)
    found = {name: tables.observations(book, sheet) for sheet, name in layout.TABLES.items()}
    found = {name: text for name, text in found.items() if text}
    demography = tables.demography(book)
    if not (found and demography):
        book.mistakes.raise_any()
        lacking = "a survey to the sheet Surveys" if demography else "rows to the sheet Demography"
        raise InputError(f"{path} has no rows to fit. Add {lacking}.")
    book.warn_of_unread_sheets(layout.SHEETS)
    keys |= {"format_version": FORMAT_VERSION, "demography": DEMOGRAPHY}
    keys["data"] = [{"file": name} for name in found]
    keys["warnings"] = [*keys.get("warnings", ()), *book.warnings]
    sheets = layout.TABLES | {layout.DEMOGRAPHY: DEMOGRAPHY}
    book.mistakes.tables = {name: f"The sheet {sheet}" for sheet, name in sheets.items()}
    return Contents(keys, found | {DEMOGRAPHY: demography}, book.mistakes)


def _settings(book: Book, sheet: str, known: Collection[str]) -> list[tuple[Keys, Cell]]:
    """Each row of a sheet of settings, with its name parted at the first point."""
    rows: dict[Keys, Cell] = {}
    repeated = []
    for row in book.rows(sheet, ("setting", "value", "meaning"), ("setting", "value")):
        name = re.sub(r" +(?=\d{4}$)", ".", row["setting"].text)  # As in "Budget 2030".
        first, _, rest = name.partition(".")
        keys: Keys = (fold(first), rest.strip()) if rest else (fold(first),)
        cell = row["value"]
        beside = row.get("meaning")
        if beside and (isinstance(beside.text, NumericCell) or units.unit_of(beside.text)):
            book.warnings.append(f"{beside}: {beside.text} is not read. Put it in {cell.address}.")
        if keys[0] not in known:
            if cell:  # A line of the user's own has no value.
                book.note(row["setting"], unknown_name("setting", row["setting"].text, known))
        elif keys[0] in _REPEATED:
            repeated.append((keys, cell))
        elif cell and rows.get(keys):
            book.note(cell, f"{row['setting'].text} is also set in {rows[keys].address}. Keep one.")
        elif not rows.get(keys):
            rows[keys] = cell
    return [*rows.items(), *repeated]


def _study(book: Book) -> Json:
    known = [layout.VERSION_KEY, *(key for key in StudyFile.model_fields if key not in _ELSEWHERE)]
    content: Json = {}
    for keys, cell in _settings(book, layout.STUDY, known):
        if keys[0] == "priors" and keys[1:]:
            name, _, part = str(keys[1]).rpartition(".")
            keys = ("priors", name, part.casefold())
        elif keys[0] == "calibration" and keys[1:]:
            keys = ("calibration", fold(str(keys[1])))
        for length in range(1, len(keys) + 1):
            book.cells.setdefault(keys[:length], cell)
        if not cell or isinstance(cell.text, UnsavedFormula):
            continue
        if keys[0] in _REPEATED:
            content.setdefault(str(keys[0]), []).append(str(cell.text))
            continue
        with book.blaming(cell):
            if (value := _typed(".".join(map(str, keys)), cell)) is not None:
                _set(content, keys, value)
    return content


def _typed(key: str, cell: Cell) -> object:
    """A cell of the sheet Study, as the kind of value that its key takes."""
    kind = layout.kind_of(key)
    if kind == "string":
        return cell.text.casefold() if key in _LOWER_CASE else str(cell.text)
    if units.is_empty(cell.text):
        return None
    if kind == "integer":
        return units.read_count(cell.value)
    numbers = [units.read_number(part) for part in str(cell.value).split(";") if part.strip()]
    return numbers if kind == "list" or numbers[1:] else numbers[0]


def _set(content: Json, keys: Keys, value: object) -> None:
    table: Any = content
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"{key} has a value of its own, so it can have no parts. Keep one.")
    if isinstance(table.get(keys[-1]), dict):
        raise InputError(f"{keys[-1]} has rows for its parts, so it can have no value. Keep one.")
    table[keys[-1]] = value


def _funding(book: Book) -> Json:
    """The keys are left as they were typed, since `Settings` reads them for every kind of file."""
    known = [name for name, field in Settings.model_fields.items() if field.description]
    rows = _settings(book, layout.BUDGET, known)
    whole = {str(keys[0]): cell for keys, cell in rows if len(keys) == 1}
    content = _keys(book, Settings, whole, ("funding",))
    for name in dict.fromkeys(keys[0] for keys, cell in rows if keys[1:] and cell):
        parts = {str(keys[1]): cell for keys, cell in rows if keys[0] == name and keys[1:] and cell}
        book.cells |= {("funding", name, part): cell for part, cell in parts.items()}
        with book.blaming(book.cells.setdefault(("funding", name), next(iter(parts.values())))):
            table = _as_table(str(name), content)
            content[str(name)] = table | {part: cell.value for part, cell in parts.items()}
    content["programmes"] = _programmes(book)
    content["payers"] = _payers(book, content.get("start", Settings.model_fields["start"].default))
    content |= _changes(book)
    _warn_of_other_signs(book, currency_of(content))
    return content


def _as_table(name: str, content: Mapping[str, Any]) -> Any:
    """The row `budget`, `objective` or `donors`, to go with rows such as `budget.2030`."""
    if name not in content:
        return {}
    if name == "budget":
        start = units.read_year(content.get("start", Settings.model_fields["start"].default))
        return {str(start): content[name]}
    table = units.read_named(content[name], default="1" if name == "objective" else None)
    if not isinstance(table, dict):
        raise InputError(f"{name} has rows for its parts, so it can have no value. Keep one.")
    return table


def _keys(book: Book, kind: type[Section], row: Row, within: Keys) -> Json:
    """The filled cells of a row that are a section's keys."""
    content: Json = {}
    for key, cell in row.items():
        if key not in kind.model_fields:
            continue
        book.cells[*within, key] = cell
        if not cell:
            continue
        content[key] = str(cell.text) if kind.model_fields[key].annotation is str else cell.value
        if key in _LOWER_CASE:
            content[key] = cell.text.casefold()
        if key == "service":
            content[key] = fold(cell.text)
    for key in [key for key in content if content[key] == 0 and _is_spare_zero(key, content)]:
        del content[key]
        book.warnings.append(f"{row[key]}: {key} is 0, and was read as empty.")
    return content


def _is_spare_zero(key: str, content: Mapping[str, Any]) -> bool:
    """Whether a 0 stands for an empty cell, since the row's other keys leave it no meaning."""
    if "programme" in content and key in ("spending", "relative", "coverage"):
        return any(content.get(other) for other in ("spending", "relative", "coverage"))
    if key == "total_budget":
        return bool(content.get("budget"))
    if key in ("effect_low", "effect_high"):
        return content.get("effect_high") == 0 and content.get("effect") != 0
    if key == "spending":
        return content.get("coverage") != 0 and content.get("service") != NO_EFFECT
    if key == "most":
        return bool(content.get("least"))
    return key in _NEVER_ZERO


def _programmes(book: Book) -> Json:
    columns = ("programme", *ProgrammeSection.model_fields)
    found: Json = {}
    for row in book.rows(layout.PROGRAMMES, columns, ("programme", "service", "unit_cost")):
        name = str(row["programme"].text)
        if fold(name) in map(fold, found) or not name.isidentifier():
            text = "give each programme its own name, of letters, digits and _."
            book.note(row["programme"], text)
            continue
        book.cells["funding", "programmes", name] = row["programme"]
        found[name] = _keys(book, ProgrammeSection, row, ("funding", "programmes", name))
    return found


def _payers(book: Book, start: object) -> Json:
    """A payer may have a row for each year from which its budget changes."""
    has_sheet = book.title_of(layout.PAYERS)
    rows = book.rows(layout.PAYERS, layout.PAYER_NOTES, ("payer", "budget")) if has_sheet else []
    found: Json = {}
    for row in rows:
        if not any(cell for key, cell in row.items() if key != "payer"):
            continue
        name = next(
            (x for x in found if fold(x) == fold(row["payer"].text)), str(row["payer"].text)
        )
        if not name:
            book.note(row["payer"], "name the payer, in each of its rows.")
            continue
        within = ("funding", "payers", name)
        book.cells.setdefault(within, row["payer"])
        payer = found.setdefault(name, {})
        keys = _keys(book, Payer, {key: cell for key, cell in row.items() if cell}, within)
        if "budget" in keys:
            with book.blaming(row.get("since") or row["budget"]):
                year = str(units.read_year(row["since"].value if row.get("since") else start))
                if year in payer.setdefault("budget", {}):
                    raise InputError(f"{name} has two budgets from {year}. Keep one.")
                payer["budget"][year] = keys["budget"]
        elif row.get("since"):
            book.note(row["budget"], "give the budget that holds from that year, or empty since.")
        for key in keys.keys() - {"budget"}:
            if payer.setdefault(key, keys[key]) != keys[key]:
                book.note(row[key], f"{name} has another {key} above. A payer has only one.")
    return found


def _changes(book: Book) -> Json:
    """The keys `locked`, `past_changes` and `what_if`."""
    columns = ("name", *Change.model_fields)
    rows = book.rows(layout.WHAT_IF, columns, columns[:2]) if book.title_of(layout.WHAT_IF) else []
    locked: list[Json] = []
    past: list[Json] = []
    what_if: dict[str, list[Json]] = {}
    for row in rows:
        name = str(row["name"].text) or "what if"
        if not row["name"] and any(other["name"] for other in rows):
            book.warnings.append(
                f"{row['name']}: that row has no name, so it is a scenario apart, called what if. "
                "To join it to another, repeat that one's name."
            )
        name = next((known for known in what_if if known.casefold() == name.casefold()), name)
        if fold(name) in (layout.LOCKED, "lock", "locks"):
            changes = locked
            within: Keys = ("funding", "locked", len(changes))
        elif fold(name) in (fold(layout.PAST), "past_changes"):
            changes = past
            within = ("funding", "past_changes", len(changes))
        else:
            changes = what_if.setdefault(name, [])
            within = ("funding", "what_if", name, len(changes))
        book.cells[within] = row["programme"]
        changes.append(_keys(book, Change, row, within))
    return {"locked": locked, "past_changes": past, "what_if": what_if}


def _warn_of_other_signs(book: Book, currency: units.Currency) -> None:
    """A number format changes no figure, so one that shows another currency misleads."""
    by_sign: dict[str, list[str]] = {}
    for cell in dict.fromkeys(book.cells.values()):
        sign = cell.text.sign if isinstance(cell.text, NumericCell) else ""
        if sign and not currency.is_written(sign):
            by_sign.setdefault(sign, []).append(str(cell))
    for sign, cells in by_sign.items():
        others = [f"{len(cells) - 3} more"] if cells[3:] else []
        book.warnings.append(
            f"{listing([*cells[:3], *others])}: the number format shows {sign}, but the number as "
            f"typed was read in the study's currency, {currency.sign}. If it is not in that, set "
            "currency and exchange_rate."
        )
