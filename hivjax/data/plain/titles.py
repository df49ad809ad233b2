"""What a table's titles, footnotes and sheet name say of its figures."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

from hivjax.data.formats.sheets import Row
from hivjax.data.observation import CONDITIONAL, INDICATORS
from hivjax.data.parsing.country_names import country_in
from hivjax.data.parsing.dates import dates_in, parse_year
from hivjax.data.parsing.labels import Label, hints_in, indicators_in, read_label, step_in
from hivjax.data.parsing.numbers import COUNT_UNITS
from hivjax.data.parsing.vocabulary import OTHER_UNITS, applies, split_unit
from hivjax.data.plain.segment import CAPTION
from hivjax.data.tables.context import ReadContext
from hivjax.data.tables.table import Table
from hivjax.errors import InputError

Lines = Sequence[tuple[str, Literal["title", "note", "nearby"]]]
"""Texts and where they stand. One that is nearby belongs to another table on the sheet."""

_SOURCE = re.compile(r"(?:data )?sources? ?:", re.IGNORECASE)
_ABOUT_HIV = re.compile(r"hiv|vih|aids|sida|\bar[tv]\b|antiretro|\btar\b", re.IGNORECASE)
_NAMES_PEOPLE = re.compile(r"\b(?:among|chez|aged)\b|^(?:sex|ages?|year)\b ?:", re.IGNORECASE)
_YOUNG = re.compile("adolescent|youth|young|infant", re.IGNORECASE)
_OTHER_PEOPLE = re.compile(
    r"pregnan|enceinte|antenatal|sex work|inject|men who|\bmsm\b|\bfsw\b|transgender|prison|fisher"
    r"|truck|refugee|patients",
    re.IGNORECASE,
)
# "Fell by 20%" and "1.4 million people" are figures in a sentence, not units.
_FIGURE_IN_TEXT = re.compile(
    r"\b(?!(?:19|20)\d\d )\d[\d.,]* ?(?:%|per ?cent|thousand|million)", re.IGNORECASE
)
_AS_UNIT = re.compile(r"[(\[]|\b(?:in|en|em) |units? ?:|['’x]", re.IGNORECASE)
_STATED_UNIT = re.compile(
    r"\bin (?:thousands|millions|per ?cent|%)|\((?:%|thou|mill)", re.IGNORECASE
)
_CLAUSES = re.compile(r"[;.] |(?<=\)),? ?(?:and )?|, (?=[A-Za-z])| and ")


def lines_of(table: Table, texts: Sequence[int]) -> Lines:
    """What is written around a table, the nearest first. `texts` are its columns of labels."""

    def joined(rows: Sequence[Row]) -> list[str]:
        return [" ".join(row.filled().values())[:300] for row in rows]

    merged = {number for number, _ in table.sheet.merged}
    # A lone title over the middle of a header may be meant for all of it.
    centred = [r for r in table.header[:-1] if len(r.filled()) == 1 and r.number not in merged]
    corners = map(table.title, texts)
    name = table.sheet.title
    titles = [
        *(corner for corner in corners if not read_label(corner).unknown),
        *joined([*table.titles, *centred][::-1]),
        name if not read_label(name).unknown or indicators_in(name) or country_in(name) else "",
    ]
    # What stands over an empty column, or in an untitled one, is a note in the margin.
    margin = [
        *(table.title(at) for at in range(table.width) if not any(r.text(at) for r in table.body)),
        *(row.text(at) for at in texts if not table.title(at) for row in table.body[:20]),
    ]
    units = [text for text in margin if split_unit(text)[1] and not read_label(text).statistic]
    return [
        *((title, "title") for title in titles if title),
        *((note, "note") for note in (*joined(table.notes), *units)),
        *((text, "nearby") for text in joined(table.nearby[::-1])),
    ]


def label_from(table: Table, lines: Lines, stated: Collection[str], context: ReadContext) -> Label:
    """What the lines say of whatever the table itself does not. Units are left to `unit_from`.

    Args:
        stated: The fields of `Label` that the table's own rows or columns give.
    """
    found: dict[str, Any] = {}
    has_titles = any(place == "title" for _, place in lines)
    has_subject = any({*indicators_in(text)} - {"population"} for text, _ in lines)
    for text, place in lines:
        label, is_clear = _read_line(text, place == "note", context)
        label = label.as_people() if has_subject else label
        for name, value in label.stated().items():
            is_needed = name in ("indicator", "year", "survey")
            if (
                name in stated
                or name in found
                or (place == "nearby" and has_titles and not is_needed)
            ):
                continue
            if is_needed or name == "country" or (is_clear and place != "note"):
                found[name] = value
                shown = f"{value:g}" if name == "year" else value
                if name not in ("country", "survey") and not (is_clear and place == "title"):
                    _warn(table, text, f"was read as giving the {name}, {shown}", context)
            elif value not in ("all", "15-49") and not _SOURCE.match(text):
                _warn(table, text, f"was not read as limiting the figures to {value}", context)
        has_ages = "age_group" in {*found, *stated}
        has_groups = {"site", "stratum"} & {*stated}
        is_part = _OTHER_PEOPLE.search(text) or (_YOUNG.search(text) and not has_ages)
        if place == "title" and is_part and not has_groups:
            problem = "may describe a part of the population, but was read as describing all of it"
            _warn(table, text, problem, context)
    hints = {hint for text, place in lines if place == "title" for hint in hints_in(text)}
    # A title that lists several steps says nothing of a column that names its own.
    return Label(
        **found, hints=frozenset(hints - {"no_denominator"} if "indicator" in stated else hints)
    )


def with_denominator(label: Label, lines: Lines) -> Label:
    """A label such as "Suppressed (%)", with the denominator that its table's title gives it."""
    if "no_denominator" not in label.hints:
        return label
    steps = [step for text, place in lines if place == "title" and (step := step_in(text))]
    named = {step.indicator for step in steps if not step.is_doubtful}
    if len(named) == 1 and named <= {label.indicator, CONDITIONAL.get(label.indicator or "")}:
        return replace(label, indicator=named.pop(), hints=label.hints - {"no_denominator"})
    return label


def unit_from(
    table: Table, lines: Lines, indicator: str, position: int, context: ReadContext
) -> str | None:
    """The unit that the lines give one indicator in one column."""
    is_standard = indicator in (*INDICATORS, "urban_share")
    for text, place in lines:
        if _marks_another_column(table, text, position):
            continue
        if place != "nearby" and (other := OTHER_UNITS.search(text)):
            _warn(table, text, f"gives a unit, {other[0]}, which was not applied", context)
        for unit, subjects, is_clear in _units_in(text):
            if _SOURCE.match(text) and not _STATED_UNIT.search(text):
                continue
            if unit in COUNT_UNITS:  # "On ART" can name a share, but not in thousands.
                subjects = [subject for subject in subjects if applies(unit, subject)]
            if not applies(unit, indicator):
                if subjects == [indicator] and place == "title":
                    _warn(table, text, f"was not read as giving {indicator} in {unit}", context)
            elif subjects and indicator not in subjects:
                is_like = is_standard and all(applies(unit, subject) for subject in subjects)
                if unit in COUNT_UNITS and place != "nearby" and is_like:
                    _warn(table, text, f"gives {unit}, but was not applied to {indicator}", context)
            elif not (place == "nearby" and CAPTION.match(text)):
                if place == "nearby" or _SOURCE.match(text) or not (is_clear and is_standard):
                    _warn(table, text, f"was read as giving {indicator} in {unit}", context)
                return unit
    return None


def _warn(table: Table, text: str, what: str, context: ReadContext) -> None:
    problem = f"'{text[:80]}' {what}. If that is wrong, say what is meant in the header."
    context.warn(f"{table.header[0].number} {text} {what}", table.error(problem))


def _read_line(line: str, is_note: bool, context: ReadContext) -> tuple[Label, bool]:
    """What a line says, and whether it clearly says that of the figures."""
    text = re.sub("(?i)urban share", " ", CAPTION.sub(" ", line)).strip(" .:")
    label = context.label(text)
    subjects = _subjects(text)
    if label.indicator == "pregnant_prevalence":  # Clinics' tables are so titled, for any model.
        label = replace(label, indicator=None, unknown=text)
    is_clear = not label.unknown or bool(subjects and _ABOUT_HIV.search(text))
    if label.unknown:
        years = set()
        with suppress(InputError):
            years = {parse_year(date) for date in dates_in(text) if len(date) < 10}
        label = replace(
            label,
            indicator=subjects[0] if len(subjects) == 1 and not is_note else None,
            year=years.pop() if len(years) == 1 else None,
            country=None if is_note else country_in(text),
        )
    label = replace(label.settled() or Label(), unit=None, statistic=None, level=None, unknown=None)
    return label, is_clear or _NAMES_PEOPLE.search(text) is not None


def _subjects(text: str) -> list[str]:
    """The indicators that a text is about. Those with HIV, or everybody, may be a denominator."""
    named = indicators_in(text)
    denominators = {"population"} if len(named) > 1 else set()
    if "on_art" in named or "art_coverage" in named:
        denominators |= {"plhiv", "art_coverage"} if "on_art" in named else {"plhiv"}
    return [name for name in named if name not in denominators]


def _marks_another_column(table: Table, note: str, position: int) -> bool:
    marker = re.match(r"[*†‡]+", note)
    titles = [table.title(at) for at in range(table.width)]
    marked = [marker is not None and marker[0] in re.findall(r"[*†‡]+", title) for title in titles]
    return any(marked) and not marked[position]


def _units_in(line: str) -> Iterator[tuple[str, list[str], bool]]:
    """Each unit in a line, the indicators it is said of, and whether it is written as a unit."""
    text = _FIGURE_IN_TEXT.sub(" ", CAPTION.sub(" ", line))
    clauses = [clause for clause in _CLAUSES.split(text) if clause.strip()]
    subjects: list[str] = []
    for at, clause in enumerate(clauses):
        # In "PLHIV and deaths (thousands)" the unit is that of both.
        subjects += _subjects(clause)
        words, unit = split_unit(clause)
        if unit == "percent" and "urban" in words and {*subjects} <= {"population"}:
            subjects = ["urban_share"]
        if unit:
            rest = [other for other in clauses[at + 1 :] if not split_unit(other)[1]]
            is_clear = not words or unit not in COUNT_UNITS or _AS_UNIT.search(clause) is not None
            yield unit, subjects or _subjects(" ".join(rest)), is_clear
            subjects = []
