"""The `[[data]]` sections: which files to read, and what to assume about their rows."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from hivjax.data import Observation, overlap_warnings, read_data
from hivjax.data.formats.text import File
from hivjax.data.observation import PROPORTIONS, Kind
from hivjax.errors import InputError
from hivjax.json_types import Json
from hivjax.section import Positive, Section, as_list

# More estimates than this of one series are likely to be a model's yearly output.
MANY_ESTIMATES = 12
# What a model without an axis of ages is taken to cover.
ADULTS = "15-49"


class Where(Section):
    """Which rows a rule applies to. A key that is left out matches every row."""

    year: Annotated[list[float] | None, BeforeValidator(as_list)] = None
    from_year: float | None = None
    to_year: float | None = None
    indicator: str | None = None
    sex: Literal["female", "male", "all"] | None = None
    residence: Literal["urban", "rural", "all"] | None = None
    kind: Kind | None = None
    age_group: str | None = None
    site: str | None = None
    stratum: dict[str, str] | None = None

    def matches(self, row: Observation) -> bool:
        labels = self.model_dump(
            exclude={"year", "from_year", "to_year", "stratum"}, exclude_none=True
        )
        return (
            all(getattr(row, name) == label for name, label in labels.items())
            and all(
                row.stratum.get(axis, "all") == label
                for axis, label in (self.stratum or {}).items()
            )
            and (self.year is None or any(abs(row.year - year) < 0.01 for year in self.year))
            and (self.from_year is None or row.year >= self.from_year)
            and (self.to_year is None or row.year <= self.to_year)
        )


class Rule(Section):
    """A change to some rows of a file. The report lists `why` among the assumptions."""

    where: Where = Where()
    use: Literal["fit", "check", "skip"] | None = None
    kind: Kind | None = None
    n: Positive | None = None
    design_effect: Positive | None = None
    relative_error: Positive | None = None
    why: str = ""

    def applied_to(self, rows: Sequence[Observation]) -> list[Observation]:
        if self.use == "skip":
            return [row for row in rows if not self.where.matches(row)]
        return [self.applied(row) if self.where.matches(row) else row for row in rows]

    def applied(self, row: Observation) -> Observation:
        changes = self.model_dump(include={"use", "kind", "n", "design_effect"}, exclude_none=True)
        is_share = row.indicator in (*PROPORTIONS, "incidence")
        odds_slope = row.value * (1 - row.value if is_share else 1)
        if self.relative_error and odds_slope > 0:
            changes |= {"se": self.relative_error * odds_slope, "lower": None, "upper": None}
        return replace(row, **changes)


class Source(Section):
    """A data file, with the arguments of `read_data` and rules that apply in order."""

    file: str
    indicator: str | None = None
    sex: str | None = None
    unit: str | None = None
    encoding: str | None = None
    rules: list[Rule] = []

    def read(
        self, table: File, country: str | None, **known: Any
    ) -> tuple[list[Observation], list[str]]:
        """The rows, and the reader's warnings that rules cannot have settled."""
        options: Json = self.model_dump(exclude={"file", "rules"})
        found = read_data(table, country=country, **options, **known)
        rows = [replace(row, source=row.source or Path(self.file).name) for row in found]
        for number, rule in enumerate(self.rules, start=1):
            if not any(map(rule.where.matches, rows)):
                raise InputError(
                    f"Rule {number} for {self.file} matches no row. Mend its `where`, or remove "
                    f"it; `hivjax data {self.file}` lists the rows."
                )
            rows = rule.applied_to(rows)
        about_rows = overlap_warnings(found.rows) + overlap_warnings(found.rows, None)
        return rows, [f"{self.file}: {text}" for text in found.warnings if text not in about_rows]


def fitting_warnings(
    rows: Sequence[Observation], axes: Collection[str], follows: bool = False
) -> list[str]:
    """What needs care when rows are fitted together, by a model with these axes."""
    estimates = Counter(
        (row.indicator, row.sex, row.residence, row.age_group, *row.stratum.items())
        for row in rows
        if (row.kind, row.use) == ("estimate", "fit")
    )
    crowded = dict.fromkeys(key[0] for key, count in estimates.items() if count > MANY_ESTIMATES)
    too_sure = [
        f"Many estimates of {indicator} are fitted as if each were a survey of its own, which "
        "makes the intervals too narrow. Fit every few years, and set the rest to check."
        for indicator in crowded
        if not follows  # That study says so itself.
    ]
    overlaps = overlap_warnings(rows, None if "age" in axes else ADULTS)
    return [*overlaps, *too_sure]
