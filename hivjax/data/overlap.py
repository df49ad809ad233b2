"""Rows that count the same people twice, or other people than the model's."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from functools import lru_cache
from itertools import combinations, product

from hivjax.data.formats.text import fold
from hivjax.data.observation import COUNTS, Observation
from hivjax.data.parsing.ages import age_group, age_range, excess_years
from hivjax.data.parsing.dates import dates_in
from hivjax.data.parsing.vocabulary import KEY_POPULATIONS
from hivjax.data.steps import implied_steps

Cells = frozenset[tuple[str, str, int]]

_YEARS_LISTED = 6
_MOST = 0.8
_OLD = 65
_COMPARED = 50  # More surveys than this in two years are a time series.


def overlap_warnings(rows: Iterable[Observation], ages: str | None = "15-49") -> list[str]:
    """Warnings on the rows to be fitted: a survey given twice, people counted twice, other ages.

    Two rows count the same people if they share a date, indicator, kind and site, and their
    sexes, residences, ages and strata all meet. Fitting both would make the posterior too narrow.

    Args:
        rows: The observations.
        ages: The ages of a model that does not tell ages apart. None says nothing of ages.
    """
    fitted = [row for row in rows if row.use == "fit"]
    repeated = defaultdict(list)
    for position in repeats(fitted, ages):
        repeated[fitted[position].indicator].append(fitted[position])
    warnings = repeated_surveys(fitted) + [
        f"{how_many(twice)} of {indicator} ({_years(twice)}) would count the same people twice, "
        "as a total beside its cells or a repeat does. Keep one of them, or set `use` to check."
        for indicator, twice in repeated.items()
    ]
    if implied := [fitted[position] for position in implied_steps(fitted)]:
        names = ", ".join(sorted({row.indicator for row in implied}))
        warnings.append(
            f"{how_many(implied)} of {names} ({_years(implied)}) would count the same people "
            "twice, as other steps of the cascade imply them. Set `use` to check."
        )
    if ages and (others := [row for row in fitted if excess_years(row.age_group, ages)]):
        groups = ", ".join(sorted({f"{row.indicator} ({row.age_group})" for row in others}))
        warnings.append(
            f"{how_many(others)} will be fitted as ages {age_group(ages)}, but cover other ages: "
            f"{groups}. If that is too far from the model's, set `use` to check. A model with "
            "ages, such as cascade, fits each as it is: read the file with `--ages each`."
        )
    return warnings


def repeated_surveys(rows: Iterable[Observation]) -> list[str]:
    """A warning for each survey that seems to be given twice, under any name or date."""
    surveys: dict[str, dict[object, list[Observation]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.use == "fit" and row.kind in ("survey", "estimate") and not (row.site or row.bound):
            surveys[row.indicator][row.year, row.kind, row.source].append(row)
    pairs = (
        (_name(one[0]), _name(other[0]))
        for alike in surveys.values()
        for one, other in _candidates(list(alike.values()))
        if _is_same_survey(one, other)
    )
    return [
        f"One survey seems to be given twice, as {one} and as {other}, and would be fitted twice. "
        "Keep one of them, or set `use` to check."
        for one, other in dict.fromkeys(pairs)
    ]


def _candidates(surveys: Sequence[list[Observation]]) -> Iterable[tuple[list[Observation], ...]]:
    """Pairs that are at most a year apart or share a row's numbers, without trying every pair."""
    buckets = defaultdict(list)
    for position, rows in enumerate(surveys):
        years = {math.floor(rows[0].year) + step for step in (0, 1)}
        for key in years | {_figures(row) for row in rows if row.n or row.se}:
            buckets[key].append(position)
    near = (pair for alike in buckets.values() for pair in combinations(alike[:_COMPARED], 2))
    return ((surveys[one], surveys[other]) for one, other in sorted(set(near)))


def _is_same_survey(one: Sequence[Observation], other: Sequence[Observation]) -> bool:
    first = one[0]
    second = other[0]
    if "survey" not in (first.kind, second.kind):
        return False
    gap = abs(first.year - second.year)
    cells = {_people(row): row for row in one}
    shared = [(cells[_people(row)], row) for row in other if _people(row) in cells]
    if not shared:
        # The total of one may stand beside the parts of the other.
        sizes = [sum(row.n or math.nan for row in rows) for rows in (one, other)]
        meet = any(_meet(a, b, "all") for a in one for b in other)
        return meet and 0 < gap <= 1 and (sizes[0] == sizes[1] or _is_named_alike(first, second))
    if all(a.value and _figures(a) == _figures(b) for a, b in shared):
        # A round or shared size may be a placeholder, so one such row proves nothing.
        has_errors = all(a.n or a.se for a, _ in shared)
        if has_errors and (len(shared) > 1 or (shared[0][0].n or 0) % 50):
            return True
    if first.source == second.source and first.kind == second.kind and gap != 0.5:
        return False  # A series.
    if first.kind != second.kind and len(shared) < 2 and not _is_named_alike(first, second):
        # One year's estimate may round to a survey's figure by chance.
        return gap <= 0.5 and shared[0][0].value == shared[0][1].value
    return gap <= 1 and (_is_named_alike(first, second) or all(_agree(a, b) for a, b in shared))


def _figures(row: Observation) -> tuple[str, ...]:
    """A row's numbers, without the last digits that differ when a table is computed again."""
    return tuple(f"{number or 0:.6g}" for number in (row.value, row.n, row.se))


def _people(row: Observation) -> tuple[object, ...]:
    ages = age_group(row.age_group or "15-49")
    return row.sex, row.residence, ages, *row.stratum.items()


def _agree(one: Observation, other: Observation) -> bool:
    """Whether two rows differ by no more than rounding and a few dropped samples."""
    same_size = not (one.n and other.n) or math.isclose(one.n, other.n, rel_tol=0.05)
    # Naomi's sizes are effective ones.
    comparable = same_size or 1 in (one.design_effect, other.design_effect)
    return comparable and one.value > 0 and math.isclose(one.value, other.value, rel_tol=0.01)


def _is_named_alike(one: Observation, other: Observation) -> bool:
    """As "UPHIA 2016" and "uphia 2016-17" are, when they are dated half a year apart or less."""
    names = [row.source.partition(":")[0].lower() for row in (one, other)]
    letters = {"".join(filter(str.isalpha, name)) for name in names}
    are_dated = all(dates_in(name) for name in names) and names[0] != names[1]
    return are_dated and len(letters) == 1 and abs(one.year - other.year) <= 0.5


def _name(row: Observation) -> str:
    return f"'{row.source}' ({row.year:.7g})" if row.source else f"the {row.kind} of {row.year:.7g}"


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


def repeats(rows: Sequence[Observation], ages: str | None) -> list[int]:
    """The positions of fitted rows whose people are in another that is better kept.

    Parts are kept before their total. With no `ages`, that holds only if they make up most of it,
    so that a figure for 15-24 does not displace the one for 15-49.
    """
    figures = defaultdict(list)
    for position, row in enumerate(rows):
        if row.use == "fit":
            figures[row.year, row.indicator, row.kind, row.site].append(position)
    found = []
    for positions in figures.values():
        present = {_cells(rows[position]) for position in positions}
        kept: list[Observation] = []
        for _, position in sorted((_rank(rows[at], present, ages), at) for at in positions):
            if any(_meet(rows[position], other, ages or "all") for other in kept):
                found.append(position)
            else:
                kept.append(rows[position])
    return found


def _rank(row: Observation, present: Set[Cells], ages: str | None) -> tuple[float, ...]:
    """Lower for a row that is better kept, among rows of the people who are `present`."""
    if ages:
        totals = (row.sex == "all") + (row.residence == "all")
        return excess_years(row.age_group, ages), totals - len(row.stratum)
    whole = _cells(row)
    in_parts = frozenset().union(*(part for part in present if part < whole))
    # Over all ages, prevalence and incidence say less than among adults.
    is_diluted = row.indicator in ("prevalence", "incidence") and row.age_group == "all"
    is_split = is_diluted or len(in_parts) >= _MOST * len(whole)
    return is_split, len(whole) if is_split else -len(whole), -len(row.stratum)


def _cells(row: Observation) -> Cells:
    return _cells_of(row.sex, row.residence, row.age_group or "all")


@lru_cache(maxsize=1024)
def _cells_of(sex: str, residence: str, ages: str) -> Cells:
    """Each sex, residence and year of age in a group. All from `_OLD` up count as one year."""
    youngest, oldest = (int(min(age, _OLD)) for age in age_range(ages))
    sexes = ("female", "male") if sex == "all" else (sex,)
    places = ("urban", "rural") if residence == "all" else (residence,)
    return frozenset(product(sexes, places, range(youngest, oldest + 1)))


def _meet(one: Observation, other: Observation, ages: str) -> bool:
    if one.source != other.source and _is_key_population(one) != _is_key_population(other):
        return False  # A survey of sex workers has a sample of its own.
    if _are_of_two_surveys(one, other):
        return False
    starts, ends = zip(*(age_range(row.age_group or ages) for row in (one, other)), strict=True)
    groups: list[tuple[str, str]] = [(one.sex, other.sex), (one.residence, other.residence)]
    groups += [(label, other.stratum.get(axis, "all")) for axis, label in one.stratum.items()]
    return max(starts) <= min(ends) and all(a == b or "all" in (a, b) for a, b in groups)


def _are_of_two_surveys(one: Observation, other: Observation) -> bool:
    """Whether two rows of one date have their own names, samples and results."""
    names = {row.source.partition(":")[0].casefold() for row in (one, other)}
    if one.kind != "survey" or len(names) < 2 or "" in names or _is_named_alike(one, other):
        return False
    if any(name.endswith((".csv", ".tsv", ".xlsx")) for name in names):  # A file's, by default.
        return False
    return _people(one) != _people(other) or not _agree(one, other)


def _is_key_population(row: Observation) -> bool:
    return "subpopulation" in row.stratum or any(
        fold(label) in KEY_POPULATIONS for label in row.stratum.values()
    )


def how_many(rows: Sequence[Observation]) -> str:
    return "1 row" if len(rows) == 1 else f"{len(rows)} rows"


def _years(rows: Sequence[Observation]) -> str:
    years = [f"{year:.7g}" for year in sorted({row.year for row in rows})]
    return ", ".join(years) if len(years) <= _YEARS_LISTED else f"{years[0]} to {years[-1]}"
