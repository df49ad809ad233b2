"""The DHS Program's indicator tables, as the Humanitarian Data Exchange serves them."""

import re
from collections.abc import Sequence

from hivjax.data.dates import parse_year
from hivjax.data.reading import NOT_AN_OUTPUT, Columns, Layout, Reading
from hivjax.data.records import Record
from hivjax.data.vocabulary import Measure, ages_in

_PREVALENCE = re.compile(r"HA_HIV(?P<ages>[PY])_(?P<sex>[WMB])_HIV")
_AGES = {"P": "15-49", "Y": "15-24"}
_SEXES = {"W": "female", "M": "male", "B": "all"}
_COLUMNS = Columns("value", "cilow", "cihigh", n="denominatorunweighted")


def _read(records: Sequence[Record], reading: Reading) -> None:
    for record in records:
        code = _PREVALENCE.fullmatch(record.text("indicatorid"))
        group = record.text("characteristiclabel").lower()
        residence = group if group in ("urban", "rural") else None
        if code is None:
            reading.skipped[NOT_AN_OUTPUT] += 1
        elif group and not (residence or group.startswith("total")):
            reading.skipped["row: a part of the population that models do not tell apart"] += 1
        else:
            ages = ages_in(group) or _AGES[code["ages"]]
            measure = Measure("prevalence", "percent", _SEXES[code["sex"]], residence, ages)
            # The label has both years of a survey that ran over two.
            date = "surveyyearlabel" if record.text("surveyyearlabel") else "surveyyear"
            source = f"The DHS Program, {record.text('surveyid')}"
            reading.add(record, measure, _COLUMNS, record.parse(date, parse_year), source=source)


LAYOUT = Layout(
    "The DHS Program",
    is_header=lambda keys: {"indicatorid", "surveyid", "value"} <= set(keys),
    place=lambda record: (record.text("countryname"), record.text("iso3")),
    read=_read,
)
