"""One future beside another, draw by draw. Plans of rates and plans of money share this."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from hivjax.json_types import Json
from hivjax.text import figure

Harms = Mapping[str, np.ndarray]
"""By harm, its total in each draw."""


class Interval(NamedTuple):
    """The mean, median and central 95% of some draws: numbers, or lists for a path.

    It prints as the median and that interval, since a long tail makes the mean unsteady.
    """

    mean: Any
    lower: Any
    median: Any
    upper: Any

    @classmethod
    def of(cls, draws: np.ndarray) -> Self:
        quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        return cls(draws.mean(axis=0).tolist(), *quantiles.tolist())

    def __str__(self) -> str:
        spread = f" ({figure(self.lower)} to {figure(self.upper)})"
        return figure(self.median) + (spread if self.lower != self.upper else "")


def averted(usual: Harms, ours: Harms) -> dict[str, Interval]:
    """By harm, usual − ours in each draw, so that a loss is negative."""
    return {harm: Interval.of(usual[harm] - draws) for harm, draws in ours.items()}


def averted_by_group(
    usual: Mapping[str, Harms], ours: Mapping[str, Harms]
) -> dict[str, dict[str, Interval]]:
    return {group: averted(usual[group], harms) for group, harms in ours.items()}


def worse_off(
    usual: Mapping[str, Harms], ours: Mapping[str, Harms], tolerance: float
) -> dict[str, list[str]]:
    """The groups in which some harms' means rise by more than this share, and those harms."""
    found: dict[str, list[str]] = {}
    for group, harms in ours.items():
        for harm, draws in harms.items():
            if draws.mean() > usual[group][harm].mean() * (1 + tolerance):
                found.setdefault(group, []).append(harm)
    return found


def as_json(intervals: Mapping[str, Interval | Mapping[str, Interval]]) -> Json:
    return {
        name: part._asdict() if isinstance(part, Interval) else as_json(part)
        for name, part in intervals.items()
    }
