"""Files as their publishers give them, each recognised by its header."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from hivjax.data.formats.text import fold
from hivjax.data.observation import PROPORTIONS
from hivjax.data.parsing.ages import age_group
from hivjax.data.parsing.dates import parse_year
from hivjax.data.parsing.labels import Label, ages_in
from hivjax.data.parsing.numbers import is_number
from hivjax.data.parsing.vocabulary import INDICATOR_NAMES
from hivjax.data.publishers.unaids import (
    add_aidsinfo,
    add_estimate,
    add_estimates,
    is_aidsinfo,
    is_unaids,
)
from hivjax.data.tables.context import NOTE, ReadContext
from hivjax.data.tables.table import TOTAL, Record, Table, is_footnote

_OTHER_ROW = "row: an indicator that models are not fitted to"


@dataclass(frozen=True)
class Layout:
    """One publisher's way to lay out a table.

    Attributes:
        is_header: Whether a row, after `key` is applied to each cell, is this layout's header.
        place: The columns that give a record's country, by name, code or both.
        add: Adds the observations in one country's records.
    """

    name: str
    is_header: Callable[[Sequence[str]], bool]
    place: tuple[int | str, ...]
    add: Callable[[Sequence[Record], ReadContext], None]
    key: Callable[[str], str] = fold

    def read(self, tables: Sequence[Table], context: ReadContext) -> None:
        records = [record for table in tables for record in _records(table, context)]
        place = self.place
        self.add(context.of_country(records, lambda row: list(map(row.text, place))), context)


def _records(table: Table, context: ReadContext) -> Iterator[Record]:
    """The rows of data. Notes among them are counted as skipped."""
    context.account_rows(table.sheet, (*table.titles, *table.header))
    for row in table.body:
        filled = list(row.filled().values())
        record = Record(table, row)
        is_alone = len(filled) == 1 and not is_number(filled[0])
        is_note = is_footnote(filled) and len(filled) < table.width
        if is_alone or is_note or row.cells == table.header[0].cells:
            context.skip(NOTE, record)
        elif (
            TOTAL.fullmatch(filled[0])
            and "year" in table.keys
            and not is_number(record.text("year"))
        ):
            context.skip("row: a total over years", record)
        else:
            yield table.record(row)


# The World Bank's World Development Indicators: a row per indicator, a column per year.

_WORLD_BANK = {
    "SH.DYN.AIDS.ZS": Label("prevalence", "percent", "all", age_group="15-49"),
    "SH.HIV.1524.FE.ZS": Label("prevalence", "percent", "female", age_group="15-24"),
    "SH.HIV.1524.MA.ZS": Label("prevalence", "percent", "male", age_group="15-24"),
    "SH.HIV.ARTC.ZS": Label("art_coverage", "percent", "all", age_group="all"),
    "SH.HIV.INCD.ZS": Label("incidence", "per_1000", "all", age_group="15-49"),
    "SH.HIV.INCD.YG.P3": Label("incidence", "per_1000", "all", age_group="15-24"),
    "SH.HIV.INCD.TL.P3": Label("incidence", "per_1000", "all", age_group="all"),
    "SH.HIV.INCD": Label("new_infections", "persons", "all", age_group="15-49"),
    "SH.HIV.INCD.YG": Label("new_infections", "persons", "all", age_group="15-24"),
    "SH.HIV.INCD.14": Label("new_infections", "persons", "all", age_group="0-14"),
    "SH.HIV.INCD.TL": Label("new_infections", "persons", "all", age_group="all"),
    "SH.HIV.PMTC.ZS": Label("pmtct_coverage", "percent", "all", age_group="all"),
    "SH.HIV.0014": Label("plhiv", "persons", "all", age_group="0-14"),
}


def _add_world_bank(records: Sequence[Record], context: ReadContext) -> None:
    for record in records:
        code = record.text("indicator_code")
        if code not in _WORLD_BANK:
            context.skip(_OTHER_ROW, record)
            continue
        for year in filter(re.compile(r"\d{4}").fullmatch, record.table.keys):
            label = _WORLD_BANK[code] | Label(year=float(year))
            cells = {"value": record.cell(year)}
            context.add(label, cells, kind="estimate", source=f"World Bank, {code}")


# The WHO's Global Health Observatory, in its CSV layout of codes.

_WHO_SURVEYS = "EQ_HIVPREV"
_WHO = {
    _WHO_SURVEYS: Label("prevalence", "percent", "all"),
    "MDG_0000000029": Label("prevalence", "percent", "all", age_group="15-49"),
    "HIV_ARTCOVERAGE": Label("art_coverage", "percent", "all", age_group="all"),
    "HIV_0000000024": Label("art_coverage", "percent", "all", age_group="0-14"),
    "HIV_0000000009": Label("on_art", "persons", "all", age_group="all"),
    "HIV_0000000011": Label("on_art", "persons", "all", age_group="0-14"),
}
_WHO_COLUMNS = {"year": "year", "numeric": "numeric", "lower": "low", "upper": "high"}


def _add_who(records: Sequence[Record], context: ReadContext) -> None:
    for record in records:
        if record.text("gho") not in _WHO:
            context.skip(_OTHER_ROW, record)
        elif not record.text("country"):
            context.skip("row: a region", record)
        elif record.text("wealthquintile"):
            context.skip("row: a wealth quintile, not a national total", record)
        else:
            _add_who_row(record, context)


def _add_who_row(record: Record, context: ReadContext) -> None:
    code = record.text("gho")
    doubt = None
    label = _WHO[code] | Label(sex=record.word("sex"), residence=record.word("residence"))
    if code == _WHO_SURVEYS:
        if label.sex != "all" and label.residence is None:
            doubt = (
                "a row with a sex and no residence can repeat the urban figure, "
                "not the national one"
            )
        elif record.text("comments"):
            doubt = f"the WHO notes '{record.text('comments')}'"
        if doubt:
            context.warn(doubt, record.error(None, f"{doubt}. Such rows are shown but not fitted."))
        context.warn("n", "The WHO gives no sample sizes or intervals here. State one to fit them.")
    # Only the displayed value tells "<0.1" from 0.1, so the numeric column is a fallback.
    value = "display_value" if record.text("display_value") else "numeric"
    label |= Label(year=record.parse("year", parse_year))
    cells = record.cells(_WHO_COLUMNS | {"value": value})
    source = f"WHO, {code}"
    if code == _WHO_SURVEYS:
        context.add(label, cells, use="check" if doubt else "fit", source=source)
    else:
        add_estimate(label, cells, context, source)


# The DHS Program's indicator tables, as the Humanitarian Data Exchange serves them.

_DHS_CODE = re.compile(r"HA_HIV(?P<ages>[PY])_(?P<sex>[WMB])_HIV")
_DHS_AGES = re.compile(r"age(?:_\d+_year|_group|$)")  # Not "Age at first sex".
_DHS_PEOPLE = {"P": "15-49", "Y": "15-24", "W": "female", "M": "male", "B": "all"}
_DHS_COLUMNS = {"value": "value", "lower": "cilow", "upper": "cihigh", "n": "denominatorunweighted"}


def _add_dhs(records: Sequence[Record], context: ReadContext) -> None:
    for record in records:
        code = _DHS_CODE.fullmatch(record.text("indicatorid"))
        group = record.text("characteristiclabel").lower()
        residence = group if group in ("urban", "rural") else None
        is_age = _DHS_AGES.match(fold(record.text("characteristiccategory"))) and ages_in(group)
        if code is None:
            context.skip(_OTHER_ROW, record)
        elif group and not (residence or is_age or group.startswith("total")):
            context.skip("row: a part of the population that models do not tell apart", record)
        else:
            sex = _DHS_PEOPLE[code["sex"]]
            ages = ages_in(group) or _DHS_PEOPLE[code["ages"]]
            # The label has both years of a survey that ran over two.
            date = "surveyyearlabel" if record.text("surveyyearlabel") else "surveyyear"
            context.add(
                Label(
                    "prevalence", "percent", sex, residence, ages, record.parse(date, parse_year)
                ),
                record.cells(_DHS_COLUMNS | {"year": date}),
                source=f"The DHS Program, {record.text('surveyid')}",
            )


# Survey tabulations in the input layout of the Naomi model.

_NAOMI_DATE = "survey_mid_calendar_quarter"
_NAOMI_COLUMNS = {"value": "estimate", "se": "std_error", "n": "n_eff_kish"}


def _add_naomi(records: Sequence[Record], context: ReadContext) -> None:
    for record in records:
        indicator = INDICATOR_NAMES.get(record.text("indicator"))
        if indicator not in PROPORTIONS:
            context.skip(_OTHER_ROW, record)
            continue
        people = record.word("sex"), record.word("residence", "res_type")
        ages = record.parse("age_group", age_group)
        year = record.parse(_NAOMI_DATE, parse_year)
        context.add(
            Label(indicator, "proportion", *people, ages, year),
            record.cells(_NAOMI_COLUMNS | {"lower": "ci_lower", "upper": "ci_upper"}),
            design_effect=1.0,  # Kish's effective size already allows for the weights.
            source=record.text("survey_id"),
        )


LAYOUTS = (
    Layout(
        "World Bank",
        lambda keys: {"country_code", "indicator_code"} <= set(keys),
        ("country_name", "country_code"),
        _add_world_bank,
        # DataBank writes "Series Code" and "2005 [YR2005]" for "Indicator Code" and "2005".
        lambda title: re.sub(r"_yr\d{4}$", "", fold(title)).replace("series_", "indicator_"),
    ),
    Layout(
        "Our World in Data",
        lambda keys: tuple(keys[:3]) == ("entity", "code", "year"),
        ("entity", "code"),
        # The site's files on other diseases have the same layout.
        partial(add_estimates, year=2, source="Our World in Data", about="(?i)hiv|aids|antiretro"),
    ),
    Layout(
        "WHO Global Health Observatory",
        lambda keys: {"gho", "year", "country"} <= set(keys),
        ("country",),
        _add_who,
        lambda title: fold(title).removesuffix("_code").removesuffix("areatype"),
    ),
    Layout(
        "The DHS Program",
        lambda keys: {"indicatorid", "surveyid", "value"} <= set(keys),
        ("countryname", "iso3"),
        _add_dhs,
    ),
    Layout(
        "Naomi",
        lambda keys: {_NAOMI_DATE, "indicator", "estimate"} <= set(keys),
        ("area_name", "area_id"),
        _add_naomi,
    ),
    Layout("UNAIDS estimates", is_unaids, (2, 1), partial(add_estimates, year=0, source="UNAIDS")),
    Layout("AIDSinfo", is_aidsinfo, (0,), add_aidsinfo),
)
"""The publishers' layouts, in the order in which they are tried."""
