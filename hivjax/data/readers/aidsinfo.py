"""UNAIDS's AIDSinfo: a row per country, and a value, lower and upper column per year.

A file of one indicator does not name it. A file of several has the years in one header row and
the indicators in the next. Neither says whom it covers, except in its name.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

from hivjax.data.readers.labels import (
    people_in,
    published_measure,
    split_end,
    usual_unit,
    with_intervals,
)
from hivjax.data.reading import Layout, Reading
from hivjax.data.records import Record, Table
from hivjax.data.vocabulary import Measure
from hivjax.errors import InputError

_YEAR = re.compile(r"(\d{4})(?:_lower|_upper)?")


def _is_header(keys: Sequence[str]) -> bool:
    first, value, *_ = *keys, ""
    names_values = _YEAR.fullmatch(value) or len(value.split("_")) > 3
    return first == "country" and bool(names_values) and f"{value}_lower" in keys


def _read(records: Sequence[Record], reading: Reading) -> None:
    for record in records:
        table = record.table
        has_labels = not _YEAR.fullmatch(table.keys[1])
        years = table.sheet.rows[max(table.start - has_labels, 0)].cells
        groups = with_intervals(
            (position, (float(year[1]), label), end)
            for position, (title, above) in enumerate(zip(table.header.cells, years, strict=False))
            if (year := _YEAR.fullmatch(above))
            for label, end in [split_end(title)]
        )
        for (date, label), columns in groups.items():
            measure = published_measure(label) if has_labels else _unnamed(table, reading)
            if measure is None:
                reading.skipped["column: an indicator that models are not fitted to"] += 1
            else:
                measure = _with_people(measure, table, reading)
                reading.add(record, measure, columns, date, kind="estimate", source="UNAIDS")


def _unnamed(table: Table, reading: Reading) -> Measure:
    if reading.indicator is None:
        raise InputError(
            f"{table.sheet.name} does not name its indicator. "
            "Say which it is with --indicator or an `indicator` setting, such as art_coverage."
        )
    unit = reading.unit or usual_unit(reading.indicator)
    if unit is None:
        raise InputError(
            f"{table.sheet.name} does not give the unit of {reading.indicator}. "
            "Say which it is with --unit or a `unit` setting, such as per_1000 or percent."
        )
    return Measure(reading.indicator, unit)


def _with_people(measure: Measure, table: Table, reading: Reading) -> Measure:
    sex, _, ages = people_in(PurePath(table.sheet.name).name)
    if not (measure.sex or reading.sex):
        taken = f"{sex}, from the file's name" if sex else "both sexes"
        reading.warn("sex", f"The table gives no sex, and was read as {taken}. --sex changes that.")
        measure = replace(measure, sex=sex)
    return replace(measure, age_group=measure.age_group or ages)


LAYOUT = Layout("AIDSinfo", _is_header, place=lambda record: (record.text(0),), read=_read)
