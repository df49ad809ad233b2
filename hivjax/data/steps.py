"""How the rows of one care cascade bear on each other."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from hivjax.data.observation import CASCADE, CONDITIONAL, Observation

_OF_ALL = ("aware", *CONDITIONAL)
# Some people are suppressed without treatment, and some on treatment deny knowing their status.
_SLACK = 0.05


def _cascades(rows: Sequence[Observation]) -> Iterable[dict[str, int]]:
    """For each date, source and group of people, the position of each step."""
    found: dict[object, dict[str, int]] = defaultdict(dict)
    for position, row in enumerate(rows):
        if row.indicator in CASCADE:
            people = row.sex, row.residence, row.age_group, row.site, *row.stratum.items()
            found[row.year, row.kind, row.source, people][row.indicator] = position
    return found.values()


def implied_steps(rows: Sequence[Observation]) -> list[int]:
    """The positions of fitted conditional shares that the other fitted steps determine."""
    found = []
    for steps in _cascades(rows):
        fitted = {name for name, position in steps.items() if rows[position].use == "fit"}
        if {"aware", "art_among_aware"} <= fitted:
            found += [steps["art_among_aware"]] if "art_coverage" in fitted else []
            fitted.add("art_coverage")
        if {"art_coverage", "viral_suppression", "suppression_on_art"} <= fitted:
            found.append(steps["suppression_on_art"])
    return found


def shares_of_all(rows: Sequence[Observation]) -> list[Observation]:
    """The shares of all people with HIV that are missing, as products of UNAIDS's three steps.

    Its intervals reflect only the doubt in the number of people with HIV, so each product takes
    the first step's, scaled. A bound such as ">95" gives no product.
    """
    found = []
    for steps in _cascades(rows):
        given = {name: rows[at] for name, at in steps.items() if not rows[at].bound}
        for before, name in zip(_OF_ALL, CONDITIONAL, strict=False):
            if name not in steps and {before, CONDITIONAL[name]} <= given.keys():
                row = given[before]
                factor = given[CONDITIONAL[name]].value
                lower, upper = (end and end * factor for end in (row.lower, row.upper))
                value = row.value * factor
                given[name] = replace(row, indicator=name, value=value, lower=lower, upper=upper)
                found.append(given[name])
    return found


def disorder(rows: Sequence[Observation]) -> list[str]:
    """A warning where a step holds more people than an earlier one: a wrong denominator's sign."""
    warnings: dict[str, str] = {}
    for steps in _cascades(rows):
        given = [rows[steps[name]] for name in _OF_ALL if name in steps]
        for earlier, later in combinations(given, 2):
            noise = 2 * max(_error(earlier), _error(later))
            if later.value - earlier.value > max(_SLACK, noise) and earlier.bound != "above":
                warnings.setdefault(
                    later.indicator,
                    f"In {later.year:g}, {later.indicator} ({later.value:.0%}) is above "
                    f"{earlier.indicator} ({earlier.value:.0%}), yet both are shares of all people "
                    f"with HIV. Is it {CONDITIONAL[later.indicator]}?",
                )
    return list(warnings.values())


def _error(row: Observation) -> float:
    return row.se or (0.5 / row.n**0.5 if row.n else 0.0)
