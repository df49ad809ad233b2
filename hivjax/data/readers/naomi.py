"""Survey tabulations in the input layout of the Naomi model."""

from collections.abc import Sequence

from hivjax.data.ages import age_group
from hivjax.data.dates import parse_year
from hivjax.data.observation import PROPORTIONS
from hivjax.data.reading import NOT_AN_OUTPUT, Columns, Layout, Reading
from hivjax.data.records import Record
from hivjax.data.vocabulary import Measure

_DATE = "survey_mid_calendar_quarter"
_COLUMNS = Columns("estimate", "ci_lower", "ci_upper", "std_error", "n_eff_kish")


def _read(records: Sequence[Record], reading: Reading) -> None:
    for record in records:
        if record.text("indicator") not in PROPORTIONS:
            reading.skipped[NOT_AN_OUTPUT] += 1
            continue
        measure = Measure(
            record.text("indicator"),
            "proportion",
            record.word("sex"),
            record.word("residence", "res_type"),
            record.parse("age_group", age_group),
        )
        # Kish's effective size already allows for the weights, so no design effect goes on top.
        year, source = record.parse(_DATE, parse_year), record.text("survey_id")
        reading.add(record, measure, _COLUMNS, year, design_effect=1.0, source=source)


LAYOUT = Layout(
    "Naomi",
    is_header=lambda keys: {_DATE, "indicator", "estimate"} <= set(keys),
    place=lambda record: (record.text("area_name"), record.text("area_id")),
    read=_read,
)
