"""Targets such as 95-95-95, and the least money that reaches them."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax.data.parsing.units import read_number
from hivjax.errors import InputError, unknown_name
from hivjax.funding.portfolio import group_weights
from hivjax.funding.region import Region
from hivjax.funding.response import Response, Smooth
from hivjax.funding.search import FEASIBLE, Diagnostics, minimise, minimise_with_need
from hivjax.funding.settings import Settings
from hivjax.funding.simulator import Functional, Trajectory

# Each measure's tally, and any that it is divided by.
MEASURES = {
    "aware": ("aware", "plhiv"),
    "art_among_aware": ("on_art", "aware"),
    "suppression_on_art": ("suppressed", "on_art"),
    "art_coverage": ("on_art", "plhiv"),
    "viral_suppression": ("suppressed", "plhiv"),
    "incidence": ("infections", "uninfected"),
    "new_infections": ("infections", None),
    "hiv_deaths": ("deaths", None),
}
_ALIASES = {"infections": "new_infections", "deaths": "hiv_deaths"}
_NUMBER = r"\s*([1-9]\d{0,2}(?:,\d{3})+|\d+\.?\d*(?:e[-+]?\d+)?(?: ?%)?)\s*"
_ONE = re.compile(rf"\s*([^<>]+?)\s*([<>])={_NUMBER}(x?)\s*(?:@\s*(\d+)\s*)?")
_CASCADE = re.compile(r"\s*(\d\d)-(\d\d)-(\d\d)\s*(?:@\s*(\d+)\s*)?")
# What is asked in place of a target beyond reach: this share of the most that money could gain.
NEARLY = 0.95


class Target(NamedTuple):
    """A level in a year: of a flow over that year, or of a share at its end.

    Attributes:
        sign: 1 if the level is a ceiling, and -1 if it is a floor.
        relative: The level is a multiple of that in the plan's first year at today's spending.
    """

    measure: str
    groups: str
    sign: int
    level: float
    relative: bool
    year: int


def parsed(text: str, settings: Settings) -> list[Target]:
    """From `95-95-95@2030`, `aware.men>=0.9` or `hiv_deaths<=0.5x@2035`."""
    if three := _CASCADE.fullmatch(text):
        date = f"@{three[4]}" if three[4] else ""
        parts = (
            f"{name}>=0.{n}{date}" for name, n in zip(MEASURES, three.groups()[:3], strict=False)
        )
        return [target for part in parts for target in parsed(part, settings)]
    if not (one := _ONE.fullmatch(text)):
        raise InputError(
            f"Cannot read the target '{text}'. Write it like 95-95-95@2030, aware>=0.95, or "
            "new_infections<=0.5x@2035 for half of the first year's."
        )
    name, _, groups = one[1].partition(".")
    measure = _ALIASES.get(name, name)
    year = int(one[5] or settings.calendar[-1])
    if measure not in MEASURES:
        raise unknown_name("target", name, MEASURES)
    if not settings.start <= year < settings.start + 50:
        raise InputError(f"The target '{text}' needs a year within 50 from {settings.start} on.")
    level = read_number(one[3].replace(",", ""))
    is_share = bool(MEASURES[measure][1])
    # A count has no percent of its own, so that is of the first year's.
    is_relative = bool(one[4]) or (one[3].endswith("%") and not is_share)
    if is_share and not is_relative and level > 1:
        raise InputError(f"{measure} is a share, so its target is at most 1. Write 95% as 0.95.")
    return [Target(measure, groups, 1 if one[2] == "<" else -1, level, is_relative, year)]


def parts_of(response: Response, target: Target, year: int) -> list[Functional]:
    """The target's numerator in a year, and any denominator."""
    history = response.history
    calendar = np.array(response.settings.calendar)
    weights = group_weights(history.model, [target.groups] if target.groups else [])
    names = filter(None, MEASURES[target.measure])
    return [history.tally(name, 1.0 * (calendar == year), weights) for name in names]


def expected(response: Response, target: Target, run: Trajectory, year: int = 0) -> float:
    """The mean over draws. For a share, it is the ratio of two means."""
    part, *whole = (f.of(run).mean() for f in parts_of(response, target, year or target.year))
    return float(part / whole[0] if whole else part)


def absolute(response: Response, target: Target) -> Target:
    first = expected(response, target, response.status_quo, response.settings.start)
    return (
        target._replace(level=target.level * first, relative=False) if target.relative else target
    )


def described(
    response: Response, target: Target, run: Trajectory, is_reachable: bool
) -> dict[str, Any]:
    """A target beside what today's spending and a plan reach, as JSON."""
    level = absolute(response, target).level
    reached = expected(response, target, run)
    part, *whole = (each.of(run) for each in parts_of(response, target, target.year))
    by_draw = part / whole[0] if whole else part
    return {
        "measure": target.measure,
        "groups": target.groups,
        "year": target.year,
        "side": "at most" if target.sign > 0 else "at least",
        "level": level,
        "reachable": is_reachable or target.sign * (reached - level) <= 0,
        "status_quo": expected(response, target, response.status_quo),
        "reached": reached,
        "probability": float(np.mean(target.sign * (by_draw - level) <= 0)),
    }


def cheapest(
    region: Region,
    response: Response,
    targets: Sequence[Target],
    report: Callable[[float], None],
) -> tuple[np.ndarray, Region, Diagnostics, list[Target]]:
    """The least discounted spending that meets the targets, and those that it was held to.

    One that no money can meet gives way to nearly the best that money can do.
    """
    excesses = [_excess(response, target, region.as_needed) for target in targets]
    start = region.low
    nearest = Diagnostics()
    if max(each.value(start) for each in excesses) > 0 or not region.holds(start):
        start, nearest = minimise(_shortfall(excesses), region, region.high, report=report)
    is_out_of_reach = max(each.value(start) for each in excesses) > FEASIBLE
    if is_out_of_reach:
        best = response.run(start, region.as_needed)
        today = response.status_quo
        for at in (i for i, each in enumerate(excesses) if each.value(start) > -FEASIBLE):
            most, now = (expected(response, targets[at], run) for run in (best, today))
            level = most + targets[at].sign * (1 - NEARLY) * abs(most - now)
            targets = [*targets[:at], targets[at]._replace(level=level), *targets[at + 1 :]]
    held_to = [_excess(response, target, region.as_needed) for target in targets]
    spending, region, found = minimise_with_need(_cost, region, response, start, held_to, report)
    if is_out_of_reach and not nearest.converged:  # Then it may be within reach after all.
        found = found._replace(converged=False)
    return spending, region, found, list(targets)


def _cost(region: Region) -> Smooth:
    """Discounted spending, with the treatment that it makes needed."""
    weights = region.response.weights
    gradient = weights[:, None] + np.tensordot(weights, region.induced, 1)
    return Smooth(lambda spending: float(weights @ region.yearly(spending)), lambda _: gradient)


def _excess(response: Response, target: Target, as_needed: np.ndarray) -> Smooth:
    """Above 0 where the target is missed, as a share of its denominator or of today's level."""
    part, *whole = parts_of(response, target, target.year)
    size = float(part.of(response.status_quo).mean()) or 1.0
    terms = [(target.sign / size, part)]
    terms += [(-target.sign * target.level / size, each) for each in whole]
    less = 0.0 if whole else target.sign * target.level / size
    return response.mean_of(Functional.sum(terms), as_needed, less)


def _shortfall(excesses: Sequence[Smooth]) -> Smooth:
    """The sum of squared misses, aiming a little beyond each target."""

    def misses(spending: np.ndarray) -> np.ndarray:
        return np.array([each.value(spending) + 1e-3 for each in excesses]).clip(0)

    def gradient(spending: np.ndarray) -> Any:
        pairs = zip(misses(spending), excesses, strict=True)
        return sum((2 * m * each.gradient(spending) for m, each in pairs if m), 0 * spending)

    return Smooth(lambda spending: float(np.sum(misses(spending) ** 2)), gradient)
