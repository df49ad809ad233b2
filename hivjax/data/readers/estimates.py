"""Tables of estimates with a row per country and year, and a labelled column per indicator."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby

from hivjax.data.dates import parse_year
from hivjax.data.readers.labels import published_measure, split_end, with_intervals
from hivjax.data.reading import Reading
from hivjax.data.records import Record


def read_labelled_columns(
    records: Sequence[Record],
    reading: Reading,
    *,
    year: int | str,
    source: str,
    is_about_hiv: Callable[[str], bool] = bool,
) -> None:
    """Add every figure in the columns after the third, which name a place and a year."""
    for table, rows in groupby(records, lambda record: record.table):
        labels = list(enumerate(table.header.cells))[3:]
        groups = with_intervals((i, *split_end(label)) for i, label in labels if label)
        measures = [
            (replace(measure, sex=measure.sex or "all"), columns)
            for label, columns in groups.items()
            if is_about_hiv(label) and (measure := published_measure(label))
        ]
        unused = len(groups) - len(measures)
        reading.skipped["column: an indicator that models are not fitted to"] += unused
        for record in rows:
            date = record.parse(year, parse_year)
            for measure, columns in measures:
                reading.add(record, measure, columns, date, kind="estimate", source=source)
