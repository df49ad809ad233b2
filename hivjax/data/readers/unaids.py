"""UNAIDS's workbook of estimates, whose year, code and country columns have no names."""

from collections.abc import Sequence
from functools import partial

from hivjax.data.readers.estimates import read_labelled_columns
from hivjax.data.readers.labels import published_measure
from hivjax.data.reading import Layout

YEAR, CODE, COUNTRY = range(3)


def _is_header(keys: Sequence[str]) -> bool:
    has_intervals = any(key.endswith(("_low_estimate", "_lower")) for key in keys)
    return has_intervals and not any(keys[:3]) and any(map(published_measure, keys))


LAYOUT = Layout(
    "UNAIDS estimates",
    is_header=_is_header,
    place=lambda record: (record.text(COUNTRY), record.text(CODE)),
    read=partial(read_labelled_columns, year=YEAR, source="UNAIDS"),
)
