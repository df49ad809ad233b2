"""The World Bank's World Development Indicators: a row per indicator, a column per year."""

import re
from collections.abc import Sequence

from hivjax.data.reading import NOT_AN_OUTPUT, Columns, Layout, Reading
from hivjax.data.records import Record
from hivjax.data.text import fold
from hivjax.data.vocabulary import Measure

_SERIES = {
    code: Measure(indicator, unit, sex, age_group=ages)
    for code, indicator, unit, sex, ages in (
        ("SH.DYN.AIDS.ZS", "prevalence", "percent", "all", "15-49"),
        ("SH.HIV.1524.FE.ZS", "prevalence", "percent", "female", "15-24"),
        ("SH.HIV.1524.MA.ZS", "prevalence", "percent", "male", "15-24"),
        ("SH.HIV.ARTC.ZS", "art_coverage", "percent", "all", "all"),
        ("SH.HIV.INCD.ZS", "incidence", "per_1000", "all", "15-49"),
        ("SH.HIV.INCD.YG.P3", "incidence", "per_1000", "all", "15-24"),
        ("SH.HIV.INCD.TL.P3", "incidence", "per_1000", "all", "all"),
        ("SH.HIV.INCD", "new_infections", "persons", "all", "15-49"),
        ("SH.HIV.INCD.YG", "new_infections", "persons", "all", "15-24"),
        ("SH.HIV.INCD.14", "new_infections", "persons", "all", "0-14"),
        ("SH.HIV.INCD.TL", "new_infections", "persons", "all", "all"),
        ("SH.HIV.0014", "plhiv", "persons", "all", "0-14"),
    )
}


def _key(title: str) -> str:
    """DataBank writes "Series Code" and "2005 [YR2005]" for "Indicator Code" and "2005"."""
    return re.sub(r"_yr\d{4}$", "", fold(title)).replace("series_", "indicator_")


def _read(records: Sequence[Record], reading: Reading) -> None:
    for record in records:
        measure = _SERIES.get(record.text("indicator_code"))
        if measure is None:
            reading.skipped[NOT_AN_OUTPUT] += 1
            continue
        source = f"World Bank, {record.text('indicator_code')}"
        for year in filter(re.compile(r"\d{4}").fullmatch, record.table.keys):
            reading.add(record, measure, Columns(year), float(year), kind="estimate", source=source)


LAYOUT = Layout(
    "World Bank",
    is_header=lambda keys: {"country_code", "indicator_code"} <= set(keys),
    place=lambda record: (record.text("country_name"), record.text("country_code")),
    read=_read,
    key=_key,
)
