"""The WHO's Global Health Observatory, in its CSV layout of codes."""

from collections.abc import Sequence
from dataclasses import replace

from hivjax.data.dates import parse_year
from hivjax.data.reading import NOT_AN_OUTPUT, Columns, Layout, Reading
from hivjax.data.records import Record
from hivjax.data.text import fold
from hivjax.data.vocabulary import Measure

_SURVEYS = "EQ_HIVPREV"
_SERIES = {
    _SURVEYS: Measure("prevalence", "percent"),
    "MDG_0000000029": Measure("prevalence", "percent", age_group="15-49"),
    "HIV_ARTCOVERAGE": Measure("art_coverage", "percent", age_group="all"),
}
# Only the displayed value tells "<0.1" from 0.1, so the numeric columns are a fallback.
_DISPLAYED = Columns("display_value", "low", "high")
_NUMERIC = _DISPLAYED._replace(value="numeric")


def _read(records: Sequence[Record], reading: Reading) -> None:
    for record in records:
        if record.text("gho") not in _SERIES:
            reading.skipped[NOT_AN_OUTPUT] += 1
        elif not record.text("country"):
            reading.skipped["row: a region"] += 1
        elif record.text("wealthquintile"):
            reading.skipped["row: a wealth quintile, not a national total"] += 1
        else:
            _add(record, reading)


def _add(record: Record, reading: Reading) -> None:
    code = record.text("gho")
    sex, residence = record.word("sex"), record.word("residence")
    measure = replace(_SERIES[code], sex=sex or "all", residence=residence)
    doubt = _doubt(record, measure) if code == _SURVEYS else None
    if doubt:
        reading.warn(doubt, record.error(None, f"{doubt}. Such rows are shown but not fitted."))
    if code == _SURVEYS:
        reading.warn("n", "The WHO gives no sample sizes or intervals here. State one to fit them.")
    reading.add(
        record,
        measure,
        _DISPLAYED if record.text("display_value") else _NUMERIC,
        record.parse("year", parse_year),
        kind="survey" if code == _SURVEYS else "estimate",
        use="check" if doubt else "fit",
        source=f"WHO, {code}",
    )


def _doubt(record: Record, measure: Measure) -> str | None:
    if measure.sex != "all" and measure.residence is None:
        return "a row with a sex and no residence can repeat the urban figure, not the national one"
    return f"the WHO notes '{record.text('comments')}'" if record.text("comments") else None


LAYOUT = Layout(
    "WHO Global Health Observatory",
    is_header=lambda keys: {"gho", "year", "country"} <= set(keys),
    place=lambda record: (record.text("country"),),
    read=_read,
    key=lambda title: fold(title).removesuffix("_code").removesuffix("areatype"),
)
