"""Labels that are written once: in a heading above some rows, or in the first row of a block."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache, reduce
from itertools import pairwise
from operator import or_

from hivjax.data.formats.sheets import Row
from hivjax.data.formats.text import fold
from hivjax.data.parsing.country_names import is_country
from hivjax.data.parsing.labels import Label
from hivjax.data.parsing.numbers import has_figure, is_missing, is_number
from hivjax.data.parsing.vocabulary import DATES, PEOPLE, column_key
from hivjax.data.plain.header import is_axis
from hivjax.data.plain.segment import is_value
from hivjax.data.tables.context import NOTE, ReadContext
from hivjax.data.tables.table import TOTAL, Record, Table, is_footnote
from hivjax.errors import InputError

Sources = dict[int, int]
"""For the place of each row with a blank, that of the row whose label it may repeat."""

_DITTO = re.compile(r"[\"“”〃]|''|ditto|idem|do\.", re.IGNORECASE)
# A blank in these columns can only mean "as above". In the others it may also mean "all".
_REQUIRED = ("year", "time", "indicator", "country", "code")
_OPTIONAL = ("survey", *PEOPLE, "site", "unit")


def under_headings(table: Table, context: ReadContext) -> tuple[list[Row], dict[int, Label]]:
    """The rows of data, and by row number, what the headings among them say.

    A heading that names an axis whose labels follow, such as "Region", is kept as `unknown`.
    """

    @cache
    def kinds_in(position: int) -> set[str]:
        cells = {row.text(position) for row in table.body if len(row.filled()) > 1}
        return {name for cell in cells for name in context.label(cell).stated()}

    rows = []
    headings = {}
    follows_data = False
    stack: list[Label] = []
    common = Label()
    for row in table.body:
        record = Record(table, row)
        cells = row.filled()
        if all(map(is_missing, cells.values())) or is_footnote(row.cells):
            context.skip(NOTE, record)
        elif _is_sentence(cells.values(), context) or (
            len(cells) == 1 and _is_heading(record, min(cells), kinds_in(min(cells)), context)
        ):
            context.skip(NOTE, record)
            heading = _heading(record, ", ".join(cells.values()), context)
            stack = _ended_by(heading, stack, record, context) if follows_data else stack
            stack = [*stack, heading]
            follows_data = False
            common = reduce(or_, stack)
        else:
            rows.append(row)
            headings[row.number] = common
            follows_data = True
    return rows, headings


def _is_sentence(cells: Collection[str], context: ReadContext) -> bool:
    """Whether a row is a line of text that commas have cut into cells."""
    return len(cells) > 1 and not any(
        has_figure(cell) or is_missing(cell) or not context.label(cell).unknown for cell in cells
    )


def _is_heading(record: Record, position: int, kinds: set[str], context: ReadContext) -> bool:
    """A lone label heads the rows below, unless it is one of them and only lacks its figures."""
    text = record.text(position)
    table = record.table
    label = context.label(text)
    if table.keys[position : position + 1] in [(key,) for key in DATES] and is_number(text):
        return False
    is_interval = label.age_group and position > min(table.header[-1].filled())
    if is_value(text) or (is_interval and has_figure(text)):
        return False
    return bool(label.unknown) or not label.stated().keys() & kinds & {*PEOPLE, "year"}


def _heading(record: Record, text: str, context: ReadContext) -> Label:
    if is_axis(text, context):
        return Label(unknown=fold(text))
    if (label := context.label(text).settled()) and not label.unknown:
        return label if label.unit else label.as_people()
    if is_country(text):
        return Label(country=text)
    if context.label(text).unit:
        with suppress(InputError):
            return context.indicator_named(text)
    if column_key(text) not in (*PEOPLE, *DATES):
        problem = (
            f"'{text[:60]}' was not understood. If it is a heading that says what the rows below "
            "it measure, or in whom, they were misread: put that in a column."
        )
        context.warn(f"heading {text}", record.error(None, problem))
    return Label()


def _ended_by(
    heading: Label, stack: list[Label], record: Record, context: ReadContext
) -> list[Label]:
    """The headings that stay in force. A new one ends the last of its kind, and all below that."""
    *kinds, new = (label.stated().keys() - {"unit", "survey"} for label in (*stack, heading))
    if alike := [at for at, kind in enumerate(kinds) if kind & new or kind | new <= {"unknown"}]:
        return stack[: alike[-1]]
    people = [at for at, kind in enumerate(kinds) if kind <= {*PEOPLE, "unknown"}]
    if people and new and kinds[people[-1]] - {"unknown"}:
        problem = "this heading was read as ending the one before it, and not as a part of it."
        context.warn("headings", record.error(None, f"{problem} If that is wrong, use columns."))
    return stack[: people[-1]] if people else stack


def filled_down(
    table: Table,
    rows: Sequence[Row],
    headings: Mapping[int, Label],
    labels: Mapping[int, str],
    context: ReadContext,
) -> list[Row]:
    """The rows with each label that is written once repeated down its block: a forward fill.

    Args:
        labels: The names of the columns of labels that have no standard name, by position.
    """
    keys = {at: key for at, key in enumerate(table.keys) if key in (*_REQUIRED, *_OPTIONAL)}
    keys |= {at: name if name == "indicator" else "" for at, name in labels.items()}
    if "year" not in table.keys and "survey" in table.keys:
        keys[table.positions["survey"]] = "year"
    filled = list(rows)
    for position in sorted(keys, key=lambda at: (keys[at] not in _REQUIRED, at)):
        # A date that is missing after an empty row is an error. Any other label gets a warning.
        across_gaps = keys[position] not in ("year", "time", "indicator")
        sources = _sources(rows, position, headings, across_gaps)
        if sources and keys[position] == "year":
            sources = _without_grand_totals(sources, rows, position)
        elif sources and keys[position] not in _REQUIRED:
            marked = {at: source for at, source in sources.items() if rows[at].text(position)}
            blanks = {
                at: source
                for at, source in sources.items()
                if at not in marked and not is_undated_total(table, filled[at])
            }
            blanks = _without_last_total(blanks, rows, position)
            others = sorted(keys.keys() - {position})
            sources = marked | _as_above(table, rows, filled, blanks, position, others, context)
        for at, source in sources.items():
            cells = list(filled[at].cells) + [""] * (position + 1 - len(filled[at].cells))
            cells[position] = rows[source].text(position)
            filled[at] = Row(rows[at].number, tuple(cells))
    return filled


def is_undated_total(table: Table, row: Row) -> bool:
    """Tells a total of the whole table from a total of the sexes in one year."""
    dates = [row.text(table.positions[key]) for key in DATES if key in table.keys]
    return bool(dates) and not any(map(str.isdigit, dates[0])) and _has_total(row)


def _has_total(row: Row) -> bool:
    return any(map(TOTAL.fullmatch, row.cells))


def _sources(
    rows: Sequence[Row], position: int, headings: Mapping[int, Label], across_gaps: bool
) -> Sources:
    """A heading ends a block, and so may an empty row."""
    sources = {}
    source = None
    for at, row in enumerate(rows):
        above = rows[at - 1]
        text = row.text(position)
        has_gap = row.number > above.number + 1 and not across_gaps
        if has_gap or headings[row.number] is not headings[above.number]:
            source = None
        if text and not _DITTO.fullmatch(text):
            source = at
        elif source is not None:
            sources[at] = source
    return sources


def _without_grand_totals(sources: Sources, rows: Sequence[Row], date: int) -> Sources:
    """An undated total belongs to the year above only if other rows and years are laid out so."""
    only_totals = all(_has_total(rows[at]) for at in sources)
    return {} if only_totals else _without_last_total(sources, rows, date)


def _without_last_total(sources: Sources, rows: Sequence[Row], position: int) -> Sources:
    """A total that only one of several blocks has is the total of them all."""
    totals = [at for at in sources if _has_total(rows[at])]
    if len(totals) == 1 and len({row.text(position) for row in rows} - {""}) > 1:
        return {at: source for at, source in sources.items() if at not in totals}
    return sources


def _as_above(
    table: Table,
    rows: Sequence[Row],
    filled: Sequence[Row],
    blanks: Sources,
    position: int,
    others: Sequence[int],
    context: ReadContext,
) -> Sources:
    """Those blanks that mean "as above" and not "all", with a warning wherever that is in doubt.

    Args:
        filled: The rows with the outer columns of labels filled already.
        others: The positions of the other columns of labels.
    """
    written = [row.text(position) for row in rows]
    rest = [tuple(map(row.text, others)) for row in filled]
    if not blanks or _blanks_mean_all(written, rest, blanks):
        return {}
    indicator = table.positions.get("indicator", table.width)
    alike = {
        at: source
        for at, source in blanks.items()
        if filled[at].text(indicator) == filled[source].text(indicator)
    }
    inner = [at for at in others if at > position]
    has_inner_labels = all(
        any(rows[at].text(column) not in ("", filled[at - 1].text(column)) for column in inner)
        for at in blanks
    )
    has_totals = any(fold(text) in ("all", "both", "total") for text in set(written))
    chosen = blanks if has_inner_labels or has_totals or _is_grid(rest, blanks) else {}
    chosen = alike if table.keys[position] == "unit" else chosen
    for at, source in list((chosen or alike).items())[:1]:
        problem = (
            f"a blank was read as '{written[source]}', the label above. If it is not, fill it in."
            if chosen
            else f"a blank was read as all. If it means '{written[source]}', write that in it."
        )
        context.warn(f"blank {position}", Record(table, rows[at]).error(position, problem))
    return chosen


def _blanks_mean_all(
    written: Sequence[str], rest: Sequence[tuple[str, ...]], blanks: Sources
) -> bool:
    """They do if the author repeats labels, crosses one axis at a time, or would repeat a row."""
    rows = Counter((written[blanks.get(at, at)], others) for at, others in enumerate(rest))
    return any(a == b != "" for a, b in pairwise(written)) or any(
        rows[written[source], rest[at]] > 1
        or any(below and not above for below, above in zip(rest[at], rest[source], strict=True))
        for at, source in blanks.items()
    )


def _is_grid(rest: Sequence[tuple[str, ...]], blanks: Sources) -> bool:
    """Whether several blocks would have the same rows."""
    blocks = defaultdict(list)
    for at, source in blanks.items():
        blocks[source].append(rest[at])
    return len(blocks) > 1 and len({(rest[at], *block) for at, block in blocks.items()}) == 1
