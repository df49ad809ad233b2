"""Rows that count the same people twice, or other people than the model's."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from hivjax.data.ages import age_group, age_range, excess_years
from hivjax.data.observation import COUNTS, Observation

_YEARS_LISTED = 6


def overlap_warnings(rows: Iterable[Observation], ages: str = "15-49") -> list[str]:
    """Warnings on the rows to be fitted: one per indicator counted twice, and one on ages.

    Two rows count the same people if they share a date, indicator, kind and site, and their
    sexes, residences and ages all meet. Fitting both would make the posterior too narrow.
    """
    fitted = [row for row in rows if row.use == "fit"]
    repeated = defaultdict(list)
    for position in repeats(fitted, ages):
        repeated[fitted[position].indicator].append(fitted[position])
    warnings = [
        f"{how_many(twice)} of {indicator} ({_years(twice)}) would count the same people twice, "
        "as a total beside its cells or a repeat does. Keep one of them, or set `use` to check."
        for indicator, twice in repeated.items()
    ]
    if others := [row for row in fitted if excess_years(row.age_group, ages)]:
        groups = ", ".join(sorted({f"{row.indicator} ({row.age_group})" for row in others}))
        warnings.append(
            f"{how_many(others)} will be fitted as ages {age_group(ages)}, but cover other ages: "
            f"{groups}. If that is too far from the model's, set `use` to check."
        )
    return warnings


def nearest_ages(rows: Sequence[Observation], ages: str) -> list[Observation]:
    """Of each figure that is published for several age groups, the narrowest to span `ages`."""

    def figure(row: Observation) -> tuple[object, ...]:
        return row.year, row.indicator, row.sex, row.residence

    least: dict[object, float] = defaultdict(lambda: math.inf)
    for row in rows:
        least[figure(row)] = min(least[figure(row)], excess_years(row.age_group, ages))
    return [
        row for row in rows if excess_years(row.age_group, ages) == least[figure(row)] < math.inf
    ]


def counts_at_other_ages(rows: Sequence[Observation], ages: str) -> list[int]:
    """The positions of counts of other ages. A proportion may stand in for another; they cannot."""
    return [
        position
        for position, row in enumerate(rows)
        if row.indicator in COUNTS and excess_years(row.age_group, ages)
    ]


def repeats(rows: Sequence[Observation], ages: str) -> list[int]:
    """The positions of fitted rows whose people are in a finer or an earlier one."""

    def coarseness(position: int) -> tuple[float, int]:
        row = rows[position]
        return excess_years(row.age_group, ages), (row.sex == "all") + (row.residence == "all")

    counted: dict[object, list[Observation]] = defaultdict(list)
    found = []
    for position in sorted(range(len(rows)), key=coarseness):
        row = rows[position]
        if row.use == "fit":
            alike = counted[row.year, row.indicator, row.kind, row.site]
            if any(_meet(row, other, ages) for other in alike):
                found.append(position)
            else:
                alike.append(row)
    return found


def _meet(one: Observation, other: Observation, ages: str) -> bool:
    starts, ends = zip(*(age_range(row.age_group or ages) for row in (one, other)), strict=True)
    groups = ((one.sex, other.sex), (one.residence, other.residence))
    return max(starts) <= min(ends) and all(a == b or "all" in (a, b) for a, b in groups)


def how_many(rows: Sequence[Observation]) -> str:
    return "1 row" if len(rows) == 1 else f"{len(rows)} rows"


def _years(rows: Sequence[Observation]) -> str:
    years = [f"{year:.7g}" for year in sorted({row.year for row in rows})]
    return ", ".join(years) if len(years) <= _YEARS_LISTED else f"{years[0]} to {years[-1]}"
