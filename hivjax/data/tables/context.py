"""One file being read: the user's choices, the rows so far, and an account of every figure."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hivjax.data.formats.sheets import Row, Sheet
from hivjax.data.formats.text import fold
from hivjax.data.observation import CONDITIONAL, Kind, Observation, Skipped, impossible_field
from hivjax.data.parsing.country_names import country_key
from hivjax.data.parsing.dates import dates_in
from hivjax.data.parsing.labels import Label, named_indicator, read_label
from hivjax.data.parsing.numbers import has_figure
from hivjax.data.parsing.vocabulary import split_unit, suits
from hivjax.data.tables.table import Cell, Record, Table
from hivjax.data.tables.values import Warn, read_values
from hivjax.errors import InputError, unknown_name

NOTE = "row: a note or a heading"


@dataclass
class ReadContext:
    """What every reader adds to. The first seven fields are from the arguments of `read_data`.

    A reader takes a cell by `add`, `skip` or `account`. Whatever figure it does not take is
    found by `report_leftovers`, so none can vanish.
    """

    country: str | None = None
    indicator: str | None = None
    sex: str | None = None
    unit: str | None = None
    axes: tuple[str, ...] = ()
    outputs: Mapping[str, str] = field(default_factory=dict)
    by_age: bool = False
    rows: list[Observation] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    # For each row of each sheet, a bit for each cell that is accounted for.
    accounted: dict[tuple[Sheet, int], int] = field(default_factory=lambda: defaultdict(int))

    def warn(self, topic: str, message: object) -> None:
        """Keep the first warning on each topic."""
        self.warnings.setdefault(topic, str(message))

    def account(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            self.accounted[cell.record.table.sheet, cell.record.row.number] |= 1 << cell.position

    def account_rows(self, sheet: Sheet, rows: Iterable[Row]) -> None:
        """Take whole rows. A table's rows are blank where another table stands to its left."""
        for row in rows:
            first = next(position for position, cell in enumerate(row.cells) if cell)
            self.accounted[sheet, row.number] |= (1 << len(row.cells)) - (1 << first)

    def skip(self, reason: str, what: Record | Iterable[Cell] = (), count: int = 1) -> None:
        """Leave out a row or some cells, for a reason that is written as "what: why"."""
        self.counts[reason] += count
        if isinstance(what, Record):
            self.account_rows(what.table.sheet, [what.row])
        else:
            self.account(what)

    @property
    def skipped(self) -> tuple[Skipped, ...]:
        reasons = ((key.split(": ", 1), count) for key, count in (+self.counts).items())
        return tuple(Skipped(what, why, count) for (what, why), count in reasons)

    def own_output(self, text: str) -> Label | None:
        """The model's own output that a cell names, by its name or label, with any unit."""
        if text in self.outputs:
            return Label(text)
        words, unit = split_unit(text)
        for name, label in self.outputs.items():
            if words in (fold(name), split_unit(label)[0]):
                return Label(name, unit)
        return None

    def label(self, text: str) -> Label:
        return self.own_output(text) or read_label(text)

    def indicator_named(self, text: str) -> Label:
        if not text:
            raise InputError("the indicator is missing. Repeat it in every row.")
        return self.own_output(text) or named_indicator(text)

    def wants(self, label: Label, cells: Iterable[Cell]) -> bool:
        """Whether the user's choices let a figure through. If not, it is counted as skipped."""
        for name in ("indicator", "sex"):
            chosen = getattr(self, name)
            stated = getattr(label, name)
            if chosen and stated and chosen != stated:
                self.skip(f"value: another {name}", cells)
                return False
        return True

    def add(
        self, label: Label, cells: Mapping[str, Cell], warn: Warn | None = None, **fields: Any
    ) -> None:
        """Add the observation in some cells, unless it is missing or unwanted.

        Args:
            cells: By statistic, or by the name of any other field that a cell gave.
            warn: Given for a typed table, whose commas and errors are open to doubt.
        """
        if not self.wants(label, cells.values()):
            return None
        values = read_values(label, cells, warn)
        if values is None:
            return self.skip("value: missing", cells.values())
        indicator = label.indicator or ""
        label = self._with_hints(label, cells["value"])
        if self.unit and label.unit not in (None, self.unit) and suits(self.unit, indicator):
            self.warn("unit", f"The file's own unit, {label.unit}, was used, not {self.unit}.")
        people: dict[str, Any] = {
            "year": label.year,
            "sex": label.sex or self.sex or "all",
            "residence": label.residence or "all",
            "age_group": label.age_group,
            "stratum": dict(label.stratum),
        }
        given: dict[str, Any] = people | values | fields | {"indicator": indicator}
        try:
            self.rows.append(Observation(**given))
        except InputError as problem:
            cell = cells.get(impossible_field(given) or "value")
            raise (cell if cell and cell.text else cells["value"]).error(problem) from None
        return self.account(cells.values())

    def unsampled_kind(self, label: Label) -> Kind:
        """The kind of a figure that comes from no sample.

        A model without ages does not hold all who are on ART, so for it their number is no count.
        """
        counted = ("circumcisions", "on_art") if self.by_age else ("circumcisions",)
        return "programme" if label.indicator in counted else "estimate"

    def _with_hints(self, label: Label, cell: Cell) -> Label:
        """A figure's label, once nothing more can be said of it."""
        indicator = label.indicator or ""
        if "no_denominator" in label.hints and indicator in CONDITIONAL:
            problem = (
                f"the wording leaves the denominator in doubt. It was read as {indicator}, a share "
                f"of all people with HIV. Settle it with {indicator} or {CONDITIONAL[indicator]}."
            )
            self.warn(f"denominator {indicator}", cell.error(problem))
        if "adults" in label.hints and self.by_age and not label.age_group:
            ages = "15-49" if indicator in ("prevalence", "incidence") else "15+"
            problem = f"adults were read as ages {ages}. Give an age group to settle that."
            self.warn(f"adults {ages}", cell.error(problem))
            label = replace(label, age_group=ages)
        if (
            "year_end" in label.hints
            and indicator == "on_art"
            and label.year
            and not label.year % 1
        ):
            label = replace(label, year=label.year + 0.5)
        return label

    def leftovers(self, sheet: Sheet, row: Row) -> list[int]:
        """The positions of a row's figures that no reader has taken."""
        taken = self.accounted.get((sheet, row.number), 0)
        if taken == (1 << len(row.cells)) - 1:
            return []
        return [at for at, cell in enumerate(row.cells) if not taken >> at & 1 and has_figure(cell)]

    def report_leftovers(self, sheets: Sequence[Sheet], tables: Sequence[Table]) -> list[str]:
        """Count each figure that no reader took as skipped, and say where those of a sheet are."""
        places = []
        for sheet in sheets:
            cells = [
                (row.number, at, row.cells[at])
                for row in sheet.rows
                for at in self.leftovers(sheet, row)
            ]
            if not any(table.sheet is sheet for table in tables):
                self.skip("sheet: hidden" if sheet.hidden else "sheet: no table of observations")
            elif cells:
                where = ", ".join(_address(*cell[:2]) for cell in cells[:3])
                self.skip(f"cell: not part of any observation, such as {where}", count=len(cells))
            cells = [cell for cell in cells if dates_in(cell[2]) != [cell[2]]]
            if cells and not sheet.hidden:
                number, position, text = cells[0]
                others = f" and {len(cells) - 1:,} more" if len(cells) > 1 else ""
                places.append(
                    f"{sheet.name}, cell {_address(number, position)} ('{text[:30]}'){others}"
                )
        return places

    def of_country(
        self, records: Sequence[Record], place: Callable[[Record], Sequence[str | None]]
    ) -> list[Record]:
        """The records of the chosen country. `place` gives a record's name and code, or neither."""
        places = [tuple(filter(None, place(record))) for record in records]
        wanted = self.places_wanted(set(places), records[0].table.sheet.name if records else "")
        for record, names in zip(records, places, strict=True):
            if names not in wanted:
                self.skip("row: another country or area", record)
        return [record for record, names in zip(records, places, strict=True) if names in wanted]

    def places_wanted(self, places: set[tuple[str, ...]], file: str) -> set[tuple[str, ...]]:
        keys = {names: {country_key(name) for name in names} for names in places if names}
        known = sorted({names[0] for names in keys})
        if self.country is None and len(known) > 1 and not set.intersection(*keys.values()):
            raise InputError(
                f"{file} holds {len(known)} places ({known[0]}; {known[1]}; ...). "
                "Choose a country by name or ISO code, with --country or a `country` setting."
            )
        if self.country is None or not keys:
            return places
        wanted = {names for names in keys if country_key(self.country) in keys[names]}
        if not wanted:
            raise InputError(f"{file}: {unknown_name('country', self.country, known)}")
        # A table of one country may name it in its first row alone.
        return places if len(wanted) == len(keys) else wanted


def _address(number: int, position: int) -> str:
    """A cell's name in a spreadsheet, such as D5."""
    letters = ""
    while position >= 0:
        letters = chr(ord("A") + position % 26) + letters
        position = position // 26 - 1
    return f"{letters}{number}"
