"""From a plain table's entries to observations, or to the figures of a demography."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from hivjax.data.demography import FERTILE_BANDS, Figures
from hivjax.data.formats.text import fold
from hivjax.data.observation import CASCADE, COUNTS, PROPORTIONS
from hivjax.data.parsing.ages import age_range
from hivjax.data.parsing.vocabulary import applies
from hivjax.data.plain import Entry
from hivjax.data.tables.context import ReadContext
from hivjax.data.tables.table import Cell
from hivjax.data.tables.values import read_quantity, read_values

DEMOGRAPHY = "row: demography or a share, which is not an output of a model"

_NOT_OUTPUTS = (
    "urban_share",
    "fertility",
    "crude_birth_rate",
    "mortality_rate",
    "female_share_of_plhiv",
)
# Read as proportions, values above the first have hardly been seen in any country's adults, and
# values above the second never.
_DOUBTFUL = dict.fromkeys(PROPORTIONS, (1.0, 1.0)) | {
    "prevalence": (0.3, 0.5),
    "pregnant_prevalence": (0.5, 0.7),
    "incidence": (0.05, 0.1),
}
_FIX = "Settle it with --unit percent or --unit proportion, a `unit` setting, or (%) in the header."


def add_entries(entries: Sequence[Entry], context: ReadContext) -> None:
    """Add each entry that is an observation, and wanted."""
    by_indicator = defaultdict(list)
    for entry in entries:
        label = entry.label
        if _is_demography(entry, context):
            context.skip(DEMOGRAPHY, entry.cells.values())
        elif context.wants(label, entry.cells.values()):
            if not label.unit and context.unit and applies(context.unit, label.indicator or ""):
                entry.label = replace(label, unit=context.unit)
            by_indicator[entry.record.table, label.indicator].append(entry)
    for alike in by_indicator.values():
        if _counts_a_step(alike):
            name = alike[0].label.indicator
            problem = f"these are not used: {name} is a share, and they look like counts."
            context.warn(f"count {name}", alike[0].cells["value"].error(problem))
            while alike:
                context.skip(f"value: a count, where {name} is a share", alike.pop().cells.values())
        else:
            _question_unit(alike, context)
    for (table, indicator), alike in by_indicator.items():
        if indicator == "on_art" and any((table, step) in by_indicator for step in CASCADE):
            _question_count(alike, context)
    wanted = {id(entry) for alike in by_indicator.values() for entry in alike}
    for entry in (entry for entry in entries if id(entry) in wanted):
        record = entry.record
        context.add(
            entry.label,
            entry.cells,
            context.warn,
            kind=_kind(entry, context),
            use=record.word("use") or "fit",
            site=record.text("site") or None,
            source=": ".join(filter(None, (entry.label.survey, record.text("source")))),
            **({"bound": bound} if (bound := record.word("bound")) else {}),
        )


def demographic_figures(entries: Sequence[Entry], context: ReadContext) -> Figures:
    """The population, fertility and the urban share among some entries."""
    figures: Figures = defaultdict(dict)
    for entry in entries:
        context.account(entry.cells.values())
        label = entry.label
        cell = entry.cells["value"]
        is_share = label.unit in ("percent", "proportion") or "%" in cell.text
        if label.indicator == "population" and label.residence == "urban" and is_share:
            label = replace(label, indicator="urban_share", residence=None)
        is_fertility = label.indicator == "fertility" and label.age_group in FERTILE_BANDS
        if not (is_fertility or label.indicator in ("population", "urban_share")) or label.stratum:
            continue
        values = read_values(label, {"value": cell}, context.warn)
        if values is None or label.year is None:
            continue
        ages = "urban_share" if label.indicator == "urban_share" else label.age_group or "all"
        ages = f"fertility_{ages}" if is_fertility else ages
        _refuse_impossible(cell, ages, value := values["value"])
        key = "all" if is_fertility else label.sex or "all", label.residence or "all", ages
        if figures[key].setdefault(label.year, value) != value:
            people = {"female": "women_", "male": "men_"}.get(key[0], "")
            name = f"{people}{ages.replace('-', '_')}"
            raise cell.error(f"a second, different {name} for {label.year:g}. Keep one.")
    return figures


def _refuse_impossible(cell: Cell, ages: str, value: float) -> None:
    if ages == "urban_share" and not 0 <= value <= 1:
        problem = f"urban_share {value:g} is not from 0 to 1. If it is percent, write {value:g}%."
        raise cell.error(problem)
    if ages.startswith("fertility") and not 0 <= value <= 1:
        problem = f"{value:g} is not in births per woman per year, from 0 to 1."
        raise cell.error(f"{problem} If it is per 1,000, say so in the header.")
    if value < (1 if ages in ("15", "49", "15-49") else 0):
        raise cell.error(f"the population must be a number of people, not {value:g}.")


def _is_demography(entry: Entry, context: ReadContext) -> bool:
    indicator = entry.label.indicator or ""
    ages = entry.label.age_group or ""
    if indicator in context.outputs:
        return False
    is_one_age = indicator == "population" and ages.isdigit() and not context.by_age
    return is_one_age or fold(indicator).startswith(_NOT_OUTPUTS)


def _kind(entry: Entry, context: ReadContext) -> str:
    record = entry.record
    cells = entry.cells
    if kind := record.word("kind"):
        return kind
    if record.text("site") and entry.label.indicator in ("prevalence", "pregnant_prevalence"):
        return "antenatal"
    errors = "".join(cells[name].text for name in cells.keys() - {"value", "design_effect"})
    has_interval = any(mark in cells["value"].text for mark in ("[", "(", "CI"))
    is_survey = any(map(str.isdigit, errors)) or has_interval or entry.label.survey
    return "survey" if is_survey else context.unsampled_kind(entry.label)


def _bare_values(entries: Sequence[Entry]) -> list[float]:
    """The values of one indicator, if none of them has a unit."""
    read = [q for e in entries if (q := read_quantity(e.cells["value"], whole=_is_grouped(e)))]
    has_unit = any(entry.label.unit for entry in entries) or any(q.unit for q in read)
    return [] if has_unit else [quantity.value for quantity in read]


def _is_grouped(entry: Entry) -> bool:
    """Whether a mark can only group thousands, as in 1,200 but not in 87.885."""
    return "." not in entry.cells["value"].text


def _counts_a_step(entries: Sequence[Entry]) -> bool:
    """ "People who know their status" may head a column of percentages, or one of people."""
    is_step = entries[0].label.indicator in {*CASCADE} - {"art_coverage"}
    return is_step and min(_bare_values(entries), default=0) >= 1000


def _question_count(entries: Sequence[Entry], context: ReadContext) -> None:
    """Beside other steps of the cascade, "On ART" may head a column of percentages."""
    if 0 < max(_bare_values(entries), default=0) <= 100:
        cell = entries[0].cells["value"]
        raise cell.error(
            "on_art is a number of people, but this looks like percent. Write art_coverage for a "
            "share of all people with HIV, art_among_aware for one of those who know their status, "
            "or persons in a `unit` column."
        )


def _question_unit(entries: Sequence[Entry], context: ReadContext) -> None:
    """Refuse an unmarked ratio that cannot be a proportion, and warn where a unit is doubtful.

    Args:
        entries: Those of one indicator in one table.
    """
    indicator = entries[0].label.indicator or ""
    if indicator not in (*_DOUBTFUL, *COUNTS):
        return
    # A table by `time` is from a model's own world, not from a country.
    is_real = "time" not in entries[0].record.table.keys
    whole = indicator in COUNTS
    read = [(e, q) for e in entries if (q := read_quantity(e.cells["value"], whole=whole))]
    bare = [(entry, quantity.value) for entry, quantity in read if not quantity.unit]
    for entry, value in bare:
        cell = entry.cells["value"]
        if entry.label.unit:
            continue
        if indicator in _DOUBTFUL:
            _question_ratio(entry, value, is_real, len(bare) < len(read), context)
        elif is_real and 0 < value < 1:
            problem = f"{indicator} is a number of people, but {value:g} looks like a share."
            context.warn(indicator, cell.error(f"{problem} Check the indicator and its unit."))
    percents = [(entry, value) for entry, value in bare if entry.label.unit == "percent"]
    # Beside cells that a spreadsheet shows as 7.3%, a bare 0.06 may have lost its format.
    least = min((q.value for _, q in read if q.unit == "percent"), default=0)
    for entry, value in percents:
        if 0 < value <= min(1, least / 10):
            problem = f"{value:g} has no % sign, unlike others, and was read as {value:g}%."
            context.warn(indicator, entry.cells["value"].error(f"{problem} Write it with %."))
    if percents and 0 < max(value for _, value in percents) <= 1:
        entry, value = max(percents, key=lambda pair: pair[1])
        # No country has treated so few since the first years of treatment.
        if entry.unit_is_from_title or (
            indicator == "art_coverage" and (entry.label.year or 0) > 2010
        ):
            problem = (
                f"{indicator} {value:g} may be percent or a proportion, and was read as "
                f"{value:g}%, as the table says."
            )
            context.warn(
                indicator, entry.cells["value"].error(f"{problem} Write it with % to settle that.")
            )


def _question_ratio(
    entry: Entry, value: float, is_real: bool, is_mixed: bool, context: ReadContext
) -> None:
    cell = entry.cells["value"]
    indicator = entry.label.indicator or ""
    # One age group, or sex workers, can have a far higher level than a country's adults.
    is_adults = not entry.label.stratum and not _is_narrow(entry.label.age_group)
    rare, unseen = _DOUBTFUL[indicator] if is_real and is_adults else (1.0, 1.0)
    if value > 100:
        raise cell.error(f"{indicator} cannot be {value:g}, even in percent.")
    if value > 1:
        problem = f"{indicator} {value:g} is above 1, so it is not a proportion. Is it percent?"
        raise cell.error(f"{problem} {_FIX}")
    if value > unseen:
        raise cell.error(
            f"{indicator} {value:g} is ambiguous: {value:g}% or {100 * value:g}%. {_FIX}"
        )
    if is_mixed or (value > rare and _kind(entry, context) != "antenatal"):
        problem = f"{indicator} without a % sign was read as a proportion, but may be percent."
        context.warn(indicator, cell.error(f"{problem} {_FIX}"))


def _is_narrow(ages: str | None) -> bool:
    youngest, oldest = age_range(ages or "all")
    return youngest >= 25 and oldest < 60
