"""Targets such as 95-95-95, and how far some outcomes are from them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core.utils import Numbers
from hivjax.data.parsing.targets import read_target
from hivjax.errors import InputError, unknown_name
from hivjax.funding.goals import Goal
from hivjax.funding.outcomes import SERVED
from hivjax.funding.settings import Settings

# Each measure's tally, and any that it is divided by.
MEASURES = {
    "aware": ("know_status", "plhiv"),
    "art_among_aware": ("on_art", "know_status"),
    "suppression_on_art": ("suppressed", "on_art"),
    "art_coverage": ("on_art", "plhiv"),
    "viral_suppression": ("suppressed", "plhiv"),
    "incidence": ("infections", "uninfected"),
    "new_infections": ("infections", None),
    "hiv_deaths": ("deaths", None),
    "on_art": ("patients", None),
    "tests": ("tests", None),
    "prep_users": ("prep_users", None),
}
_ALIASES = {"infections": "new_infections", "deaths": "hiv_deaths"}
_CASCADE = re.compile(r"\s*(\d\d)-(\d\d)-(\d\d)\s*(?:@\s*(\d+)\s*)?")
# A search for the targets aims so far beyond each, as a share of today's level.
_MARGIN = 1e-3


class YearlyTarget(NamedTuple):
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

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outcomes that are its numerator, and any denominator."""
        names = filter(None, MEASURES[self.measure])
        return tuple(f"{name}.{self.groups}" if self.groups else name for name in names)


class Measure(eqx.Module):
    """The `Goal` that is an outcome's mean over draws in one year, or the ratio of two such means.

    Attributes:
        year: Its place among the plan's.
    """

    outputs: tuple[str, ...] = eqx.field(static=True)
    year: int = eqx.field(static=True)

    def __call__(self, outcomes: Mapping[str, Numbers]) -> Array:
        part, *whole = (jnp.mean(outcomes[key][:, self.year]) for key in self.outputs)
        return part / whole[0] if whole else part


class Excess(eqx.Module):
    """The `Goal` sign × (measure − level) / size, which is above 0 where a target is missed."""

    measure: Goal
    sign: float
    level: float
    size: float

    def __call__(self, outcomes: Mapping[str, Numbers]) -> Array:
        return self.sign * (self.measure(outcomes) - self.level) / self.size

    def chance_met(self, outcomes: Mapping[str, np.ndarray]) -> float:
        """The share of draws that meet the target, each taken alone."""
        alone = {name: values[:, None] for name, values in outcomes.items()}
        return float(np.mean(eqx.filter_vmap(lambda draw: self(draw))(alone) <= 0))


class Shortfall(eqx.Module):
    """The `Goal` Σ (excess + margin)₊², over some targets."""

    excesses: tuple[Excess, ...]

    def __call__(self, outcomes: Mapping[str, Numbers]) -> Array:
        misses = jnp.stack([excess(outcomes) + _MARGIN for excess in self.excesses])
        return jnp.sum(misses.clip(0) ** 2)


def parsed(text: str, settings: Settings) -> list[YearlyTarget]:
    """From `95-95-95@2030`, `aware.men>=0.9` or `hiv_deaths<=0.5x@2035`."""
    if three := _CASCADE.fullmatch(text):
        date = f"@{three[4]}" if three[4] else ""
        parts = (
            f"{name}>=0.{n}{date}" for name, n in zip(MEASURES, three.groups()[:3], strict=False)
        )
        return [target for part in parts for target in parsed(part, settings)]
    one = read_target(text)
    if not one or not 0 <= one.level < np.inf or (one.date or 0) % 1:
        raise InputError(
            f"Cannot read the target '{text}'. Write it like 95-95-95@2030, aware>=0.95, or "
            "new_infections<=0.5x@2035 for half of the first year's."
        )
    name, _, groups = one.name.partition(".")
    measure = _ALIASES.get(name, name)
    year = settings.calendar[-1] if one.date is None else int(one.date)
    if measure not in MEASURES:
        raise unknown_name("target", name, MEASURES)
    if not settings.start <= year < settings.start + 50:
        raise InputError(f"The target '{text}' needs a year within 50 from {settings.start} on.")
    if groups and measure in SERVED:
        raise InputError(f"{measure} are not counted by group. Leave '.{groups}' out.")
    level = one.level
    is_share = bool(MEASURES[measure][1])
    # A count has no percent of its own, so that is of the first year's.
    is_relative = one.is_multiple or (one.is_percent and not is_share)
    if is_share and not is_relative and level > 1:
        raise InputError(f"{measure} is a share, so its target is at most 1. Write 95% as 0.95.")
    return [YearlyTarget(measure, groups, 1 if one.is_ceiling else -1, level, is_relative, year)]
