"""What each column of a plain table holds, from a header of one row or several."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_

from hivjax.data.formats.text import fold
from hivjax.data.observation import COUNTS
from hivjax.data.parsing.country_names import is_country
from hivjax.data.parsing.labels import Label, indicators_in, read_label
from hivjax.data.parsing.numbers import has_figure, is_missing, is_number
from hivjax.data.parsing.vocabulary import DATES, KEYS, PEOPLE, STATISTICS, column_key, split_unit
from hivjax.data.plain.segment import is_year
from hivjax.data.strata import PLACES, SUBPOPULATIONS, axis_key
from hivjax.data.tables.context import ReadContext
from hivjax.data.tables.table import Record, Table
from hivjax.errors import InputError

Paths = Mapping[int, Sequence[str]]
"""Each titled column's titles, from the top down."""

COMPOUND = re.compile(r"([^\[(±\d]*\d[^\[(±]*?)(?:[\[(]([^\])]*)[\])]|(?:±|\+/-)(.+))[*†‡ ]*")
"""A cell that holds a value and a second figure, as in "6.2 (0.3)" or "6.2 ± 0.5"."""
_ROW_NUMBERS = ("no", "s_n", "s_no", "")
_NUMBER = ("number", "nombre")
_END = r"[<>]? ?[.,]?\d[\d.,% ]*"
RANGE = re.compile(rf"[\[(]?{_END}(?:-|to|;|, ){_END}[\])]?|[\[(][\d.]+,[\d.]+[\])]")


@dataclass
class Series:
    """A column of figures, with those that give its errors.

    Attributes:
        columns: Each statistic's position.
        bracket: The statistic that stands in brackets after each value.
        units: The unit that an error's own title states.
    """

    label: Label
    columns: dict[str, int]
    bracket: str | None = None
    units: dict[str, str | None] = field(default_factory=dict)


def read_header(table: Table, context: ReadContext) -> tuple[Table, list[Series], list[int]]:
    """The table with its keys, its series of figures, and its other columns of text."""
    paths = _paths(table, context)
    keys = tuple(_key(table, at, paths[at]) if at in paths else "" for at in range(table.width))
    for key in filter(None, keys):
        if keys.count(key) > 1:
            raise _repeated(table, [at for at in paths if keys[at] == key], key)
    table = replace(table, keys=keys)
    others = [position for position, key in enumerate(keys) if not key]
    texts = [at for at in others if _holds_labels(table, at, paths.get(at, []), context)]
    figures = {at: paths[at] for at in others if at in paths and at not in texts}
    return table, _series(table, _labels(table, figures, context), paths), texts


def report_unused(table: Table, positions: Sequence[int], context: ReadContext) -> None:
    """Count titled columns as skipped, with a warning for any that looks as if it were meant."""
    present = map(column_key, table.header[-1].cells)
    absent = sorted({*KEYS.values(), *STATISTICS.values()}.difference(present))
    for position in positions:
        title = table.title(position)
        cells = [Record(table, r).cell(position) for r in table.body]
        if not title:
            # Other figures with no title are reported cell by cell.
            is_first = not any(any(row.cells[:position]) for row in table.body)
            if is_first and all(cell.text.isdecimal() for cell in cells if cell.text):
                context.skip("column: the rows' numbers", cells, any(c.text for c in cells))
            continue
        context.skip(f"column: '{title}' is not used", cells)
        unused = f"The column '{title}' is not used"
        label = context.label(title)
        nearest = difflib.get_close_matches(column_key(title), absent, n=1, cutoff=0.75)
        is_about_us = {*indicators_in(title)} - {"population"} or len(label.stated()) > 1
        if nearest and label.unknown:
            context.warn(title, f"{unused}. Is it '{nearest[0]}'?")
        elif not any(has_figure(cell.text) for cell in cells) or fold(title) in _ROW_NUMBERS:
            continue
        elif label.statistic not in (None, "value") and not label.unknown:
            context.warn(title, f"{unused}, since it is not clear which values it belongs to.")
        elif (
            is_about_us
            or len(table.header) > 1
            or (label.indicator != "population" and not label.unknown)
        ):
            context.warn(title, f"{unused}, since it is not clear what it measures, or in whom.")


def is_axis(title: str, context: ReadContext) -> bool:
    known = PLACES | SUBPOPULATIONS | set(map(axis_key, context.axes))
    return axis_key(title) in known - {"population", "age", "sex"} or fold(title).startswith(
        "stratum_"
    )


def _paths(table: Table, context: ReadContext) -> Paths:
    paths: dict[int, list[str]] = defaultdict(list)
    for depth, row in enumerate(table.header):
        merged = {
            left: right
            for (top, left), (_, right) in table.sheet.merged.items()
            if top == row.number and right > left
        }
        spans = [
            range(start, merged.get(start, start) + 1)
            if merged
            else _span(table, depth, start, paths)
            for start in row.filled()
        ]
        for span in spans:
            for position in span:
                if row.text(span[0]) not in paths[position]:
                    paths[position].append(row.text(span[0]))
        if not merged:
            _question_last_span(table, spans, context)
    # A merged title may also cover a column that only widens its neighbour.
    return {
        at: path
        for at, path in sorted(paths.items())
        if path and (table.title(at) or any(row.text(at) for row in table.body))
    }


def _span(table: Table, depth: int, start: int, paths: dict[int, list[str]]) -> range:
    """Where nothing is merged, an upper title spans the blanks to its right over lower titles."""

    def has_lower(position: int) -> bool:
        return any(row.text(position) for row in table.header[depth + 1 :])

    end = start + 1
    if has_lower(start) and column_key(table.header[-1].text(start)) not in KEYS:
        while not table.header[depth].text(end) and has_lower(end) and paths[end] == paths[start]:
            end += 1
    return range(start, end)


def _question_last_span(table: Table, spans: Sequence[range], context: ReadContext) -> None:
    """Text does not show where the last span ends. One longer than its twin may have overrun."""
    twin, last = (
        [table.header[-1].text(at) for at in span] for span in [range(0), range(0), *spans][-2:]
    )
    if 1 < len(twin) < len(last) and last[: len(twin)] == twin:
        extra = last[len(twin)]
        problem = (
            f"'{extra}' was read as one of the group to its left. If it is not, title it above."
        )
        if column_key(extra) not in KEYS:
            context.warn(f"span {extra}", table.error(problem))


def _key(table: Table, position: int, path: Sequence[str]) -> str:
    """A column's name among `KEYS`, unless that word only spans figures, as Sex does Women."""
    keys = [column_key(title) for title in path if column_key(title) in KEYS]
    spans = read_label(path[-1]).stated().keys() - {"unknown", "unit"} or is_country(path[-1])
    if not keys or (column_key(path[-1]) not in KEYS and spans):
        return ""
    # In a table with the years across, "Year" heads the column of the rows' names.
    has_years = any(is_year(cell) for row in table.header for cell in row.cells)
    has_dates = any(row.text(position)[:1].isdigit() for row in table.body)
    names_rows = keys[-1] in ("year", "time") or (
        "year" in keys and any(read_label(row.text(position)).indicator for row in table.body[:50])
    )
    return "" if names_rows and has_years and not has_dates else keys[-1]


def _holds_labels(table: Table, position: int, path: Sequence[str], context: ReadContext) -> bool:
    if path and is_axis(path[-1], context) and not context.own_output(path[-1]):
        return True
    cells = {cell for row in table.body if not is_missing(cell := row.text(position))}
    if not cells or any(is_number(cell) and not is_year(cell) for cell in cells):
        return False
    if any(not has_figure(cell) and not context.label(cell).unknown for cell in cells):
        return True
    label = reduce(or_, map(context.label, path), Label())
    names_figures = label.statistic or label.indicator not in (None, "population")
    is_first = not any(any(row.cells[:position]) for row in table.body)
    has_figures = any(has_figure(cell) and not read_label(cell).age_group for cell in cells)
    # The first column's title may be the whole table's, as where the years run across.
    is_corner = is_first and not (names_figures and {*DATES} & {*table.keys})
    return is_corner or not (names_figures or has_figures)


def _labels(table: Table, paths: Paths, context: ReadContext) -> dict[int, Label]:
    """What each column of figures says, for those that are understood.

    A title that is not understood names a group if it alone tells like columns apart.
    """
    parts = {at: [_title_label(title, context) for title in path] for at, path in paths.items()}
    known = {at: reduce(or_, (p for p in parts[at] if not p.unknown), Label()) for at in parts}
    unknown = {at: ", ".join(part.unknown for part in parts[at] if part.unknown) for at in parts}
    must_name = "indicator" not in table.keys and any(label.indicator for label in known.values())
    labels = {at: known[at] for at in parts if not unknown[at]}
    for at in (at for at in parts if unknown[at] and not all(part.unknown for part in parts[at])):
        siblings = [other for other in paths if paths[other][:-1] == paths[at][:-1]]
        twins = [
            other for other in parts if known[other] == known[at] and unknown[other] != unknown[at]
        ]
        is_odd_one = parts[at][-1].unknown and not all(
            parts[other][-1].unknown for other in siblings
        )
        is_error = known[at].statistic not in (None, "value")
        is_nameless = must_name and not known[at].indicator and not is_error
        if is_odd_one or is_nameless or not (is_error or all(map(unknown.get, twins))):
            continue
        unit = next((part.unit for part in parts[at] if part.unit), None)
        stratum = (("group", unknown[at]),) if twins else ()
        labels[at] = Label(unit=unit) | known[at] | Label(stratum=stratum)
        fate = "taken for the name of a group" if twins else "ignored"
        problem = f"'{unknown[at]}' was not understood, and was {fate}."
        context.warn(unknown[at], table.error(problem))
    return {at: label for at in sorted(labels) if (label := labels[at].settled())}


def _title_label(title: str, context: ReadContext) -> Label:
    words, unit = split_unit(title)
    if context.indicator and words == fold(context.indicator):
        return Label(context.indicator, unit)
    if title.isdecimal() and len(title) < 4:
        return Label(age_group=str(int(title)))
    if fold(title) in _NUMBER:
        return Label(statistic="n")
    if fold(title) in _ROW_NUMBERS and not unit:
        return Label(unknown=title)
    if not (label := context.label(title)).unknown:
        return label
    return (
        Label(country=title)
        if is_country(title)
        else Label()
        if column_key(title) in KEYS
        else label
    )


def _series(table: Table, labels: Mapping[int, Label], paths: Paths) -> list[Series]:
    """Each column of values, joined to the columns of its interval, standard error and size."""
    series = []
    errors = defaultdict(list)
    labels = _without_vague(labels)
    for position, label, bracket in _statistics(table, labels, paths):
        if label.statistic == "value":
            series.append(Series(replace(label, statistic=None), {"value": position}, bracket))
        else:
            errors[replace(label, unit=None)].append(position)
    for label in [label for label in errors if _is_the_count(label, series)]:
        counts = errors.pop(label)
        series += [Series(replace(labels[at], statistic=None), {"value": at}) for at in counts]
    series.sort(key=lambda one: one.columns["value"])
    seen: dict[Label, int] = {}
    for one in series:
        first = seen.setdefault(replace(one.label, unit=None), position := one.columns["value"])
        if first != position:
            raise _repeated(table, [first, position], one.label.indicator or "value")
    for label, positions in errors.items():
        # "Number" is the sample's size only where no other column is.
        sizes = [at for at in positions if fold(paths.get(at, [""])[-1]) not in _NUMBER]
        errors[label] = sizes or positions
    for label in sorted(errors, key=lambda label: -len(label.stated())):
        statistic = label.statistic or ""
        for one, position in _owners(table, series, label, errors[label]):
            one.columns[statistic] = position
            one.units[statistic] = split_unit((paths.get(position) or paths[position - 1])[-1])[1]
            one.label |= Label(level=label.level)
    return series


def _without_vague(labels: Mapping[int, Label]) -> Mapping[int, Label]:
    """A column such as Total or Rate holds values only beside Women and Men, or by itself."""
    has_values = any(label.indicator or label.statistic == "value" for label in labels.values())
    has_parts = any(
        label.stated().keys() & {*PEOPLE} and not label.indicator for label in labels.values()
    )
    return {
        at: label for at, label in labels.items() if label.stated() or has_parts or not has_values
    }


def _statistics(
    table: Table, labels: Mapping[int, Label], paths: Paths
) -> Iterator[tuple[int, Label, str | None]]:
    """Each column with its statistic, and any that its cells give in brackets."""
    upper_ends = set()
    for at, label in labels.items():
        cells = [cell for row in table.body[:200] if has_figure(cell := row.text(at))]
        named = label.statistic or "value"
        title = paths[at][-1]
        is_split = named == "interval" and cells and not any(map(RANGE.fullmatch, cells))
        if named in ("interval", "se", "n") and any(map(COMPOUND.fullmatch, cells)):
            bracket = "percent" if named == "n" and re.search(r"[\[(] ?%", title) else named
            yield at, replace(label, statistic="value"), bracket
        elif is_split and label.indicator and re.search(r"[\[(]", title):
            yield at, replace(label, statistic="value"), None
        elif is_split and at not in upper_ends and paths.get(at + 1, paths[at]) == paths[at]:
            upper_ends.add(at + 1)  # One title, such as "95% CI", spans both ends.
            yield at, replace(label, statistic="lower"), None
            yield at + 1, replace(label, statistic="upper"), None
        elif at not in upper_ends:
            yield at, replace(label, statistic=named), None


def _is_the_count(label: Label, series: Sequence[Series]) -> bool:
    """Under a number of people, or with no other figures, "n" is the figure itself."""
    has_values = any(_describes(label, one.label) and one.label.unit != "percent" for one in series)
    return label.statistic == "n" and (label.indicator in COUNTS or not series) and not has_values


def _describes(error: Label, value: Label) -> bool:
    return replace(error, statistic=None, level=None).stated().items() <= value.stated().items()


def _owners(
    table: Table, series: Sequence[Series], label: Label, positions: Sequence[int]
) -> Iterator[tuple[Series, int]]:
    """The values that some like-named columns of errors belong to, where that is clear."""
    statistic = label.statistic or ""
    owners = [s for s in series if statistic not in s.columns and _describes(label, s.label)]
    has_bare_values = any(one.label.stated().keys() <= {"unit"} for one in owners)
    if (statistic in ("n", "design_effect") or has_bare_values) and len(owners) > len(positions):
        owners = [one for one in owners if one.label.indicator not in COUNTS]
    if len(owners) == len(positions):
        yield from zip(owners, positions, strict=True)
    elif len(owners) == 1:
        raise _repeated(table, positions, statistic)
    else:
        for position in positions:
            left = [one for one in owners if one.columns["value"] < position]
            # One column after all the values could be any one's, or their total's.
            is_clear = len(left) < len(owners) or len(positions) > 1
            if left and is_clear and statistic not in left[-1].columns:
                yield left[-1], position


def _repeated(table: Table, positions: Sequence[int], name: str) -> InputError:
    one, other = (table.title(position) or table.title(positions[0]) for position in positions[:2])
    return table.error(
        f"'{one}' and '{other}' are both the column {name}. Keep one, or say how they differ."
    )
