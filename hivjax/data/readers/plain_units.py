"""Whether 0.7 in a typed table is 70% or 0.7%."""

from dataclasses import replace

from hivjax.data.observation import INDICATORS
from hivjax.data.reading import Reading
from hivjax.data.records import Column, Record, Table
from hivjax.data.vocabulary import Measure, split_unit, standard_unit, suits

# Read as proportions, values above the first have hardly been seen in any country's adults, and
# values above the second never.
_DOUBTFUL = {"prevalence": (0.3, 0.5), "incidence": (0.05, 0.1), "art_coverage": (1.0, 1.0)}
_FIX = "Settle it with --unit percent or --unit proportion, a `unit` setting, or (%) in the header."


class Units:
    """Finds each value's unit in a plain table, where an unmarked ratio is a proportion."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading = table, reading
        titles = [cell for row in table.sheet.rows[: table.start] for cell in row.cells]
        self.title_says_percent = any(split_unit(title)[1] == "percent" for title in titles)
        self.first_form: dict[str, bool] = {}

    def settle(self, record: Record, measure: Measure, column: Column, kind: str) -> Measure:
        """`measure` with the unit that the row, the header or the user states, in that order."""
        general = (unit for unit in (self.table.unit(column), self.reading.unit) if unit)
        unit = (
            record.optional("unit", standard_unit)
            or measure.unit
            or next((unit for unit in general if _applies(unit, measure.indicator)), None)
        )
        if unit is None and measure.indicator in _DOUBTFUL:
            self._question(record, measure.indicator, column, kind)
        return replace(measure, unit=unit)

    def _question(self, record: Record, indicator: str, column: Column, kind: str) -> None:
        """Refuse an unmarked value that cannot be a proportion, and warn of one that may not be."""
        figure = record.figure(column)
        if figure is None:
            return
        is_mixed = self.first_form.setdefault(indicator, figure.percent) != figure.percent
        # A table by `time` is from a model's own world, not from a country.
        rare, unseen = (1.0, 1.0) if "time" in self.table.keys else _DOUBTFUL[indicator]
        bare = 0.0 if figure.percent else figure.value
        if bare > 100:
            raise record.error(column, f"{indicator} cannot be {bare:g}, even in percent.")
        if bare > 1:
            problem = f"{indicator} {bare:g} is above 1, so it is not a proportion. Is it percent?"
            raise record.error(column, f"{problem} {_FIX}")
        if bare > unseen:
            problem = f"{indicator} {bare:g} is ambiguous: {bare:g}% or {100 * bare:g}%."
            raise record.error(column, f"{problem} {_FIX}")
        is_rare = bare > rare and kind != "antenatal"
        if is_rare or is_mixed or (bare and self.title_says_percent):
            problem = f"{indicator} without a % sign was read as a proportion, but may be percent."
            self.reading.warn(indicator, record.error(column, f"{problem} {_FIX}"))


def _applies(unit: str, indicator: str) -> bool:
    """Whether a unit stated for a whole column is meant for one of the indicators in it."""
    if unit.startswith("per_") and indicator in INDICATORS:
        return indicator == "incidence"
    return suits(unit, indicator)
