"""Yearly estimates by sex, age and area, over posterior draws of a model with ages."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from hivjax.core import Ensemble, Output, Simulation
from hivjax.core.model import strata_of
from hivjax.core.outputs import Quantity, outputs_of
from hivjax.core.strata import AGE, Strata
from hivjax.core.utils import ratio
from hivjax.data.observation import as_record
from hivjax.data.parsing.ages import age_range
from hivjax.errors import InputError
from hivjax.inference.diagnostics import QUANTILES
from hivjax.json_types import Json
from hivjax.report.estimates import AGE_GROUPS, INDICATORS, People
from hivjax.study.inputs import Study, timeline_of
from hivjax.study.yearly import YearlyCounts

FIRST_YEAR = 1990
LAST_YEAR = 2030
_ENDS = ("lower", "median", "upper")


class Estimator:
    """Make one before the calibration, so that XLA compiles its solve meanwhile."""

    def __init__(self, study: Study) -> None:
        model = study.model
        outputs = outputs_of(study.model)
        self._study = study
        self._strata = strata_of(model)
        self._years = _years(study)
        shown = dict.fromkeys((*INDICATORS, "population", *(own.name for own in model.outputs)))
        self._shown = [name for name in shown if name in outputs and not outputs[name].cumulative]
        needed = {*self._shown, *(outputs[name].per for name in self._shown)}
        self._outputs = {name: output for name, output in outputs.items() if name in needed}
        free = [*model.priors(), *study.priors]
        self._counts_of = YearlyCounts(model, free, self._years, list(self._outputs))

    def projection(self, members: Ensemble) -> Json:
        """What projection.json holds: every series, and the other model's estimates beside them."""
        study = self._study
        counts = self._counts_of(members)
        series = list(self._series(counts))
        everybody = People()._asdict().items()
        return {
            "time": self._years,
            "now": max(math.floor(timeline_of(study).now), self._years[0]),
            "draws": len(members),
            "groups": self._strata.groups,
            "outputs": {
                each["indicator"]: {end: each[end] for end in _ENDS}
                for each in series
                if everybody <= each.items()
            },
            "population_error": study.demography
            and study.model.population_error(self._as_run(counts), study.demography),
            "estimates": {"years": self._years, "series": series},
            "published": [as_record(row) for row in study.rows if row.kind == "estimate"],
        }

    def _series(self, counts: Mapping[str, np.ndarray]) -> Iterator[Json]:
        """Medians and 95% intervals. Outputs that estimates.csv lacks are for broad groups only."""
        selections = list(_selections(self._strata))
        examples = {tuple(choice): choice for _, choice, _ in selections}
        for name in self._shown:
            meaningful = [axes for axes, choice in examples.items() if self._allows(name, choice)]
            kept = {
                people: weights
                for people, choice, weights in selections
                if tuple(choice) in meaningful and (name in INDICATORS or people.is_broad)
            }
            chosen = np.array(list(kept.values()))
            draws = _value(self._outputs[name], counts, partial(np.tensordot, chosen, axes=(1, 2)))
            table = np.quantile(draws, QUANTILES, axis=1).swapaxes(0, 1)
            for people, ends in zip(kept, table.tolist(), strict=True):
                paths = ([float(f"{x:.6g}") for x in path] for path in ends)
                yield {
                    "indicator": name,
                    **people._asdict(),
                    **dict(zip(_ENDS, paths, strict=True)),
                }

    def _allows(self, name: str, choice: Mapping[str, str]) -> bool:
        try:
            Quantity.among(self._outputs, self._strata, name, choice)
        except InputError:
            return False
        return True

    def _as_run(self, counts: Json) -> Simulation:
        """All of a simulation but its states."""
        totals, by_group = (
            {name: _value(output, counts, add_up) for name, output in self._outputs.items()}
            for add_up in (lambda x: x.sum(axis=-1), self._strata.by_group)
        )
        solved: Any = np.ones(len(counts["population"]), bool)
        labels = self._years, self._strata, tuple(self._outputs.values())
        return Simulation(totals, by_group, {}, solved, counts, *labels)


def _years(study: Study) -> tuple[int, ...]:
    """From 1990 to the plan's end, or else to 2030. A model's own clock runs to the last row."""
    first = math.ceil(study.model.start + 0.5)
    last = math.floor(timeline_of(study).end)
    if last >= FIRST_YEAR:
        has_plan = study.settings.plan or study.settings.funding
        first = max(first, FIRST_YEAR)
        last = last if has_plan else max(last, LAST_YEAR)
    return tuple(range(first, max(first, last) + 1))


def _selections(strata: Strata) -> Iterator[tuple[People, dict[str, str], np.ndarray]]:
    """Each sex, age group and area that the model has, then its other groups, with their cells."""
    starts, ends = zip(*map(age_range, strata.axes[AGE]), strict=True)
    spans = {group: age_range(group) for group in (*AGE_GROUPS, *strata.axes[AGE])}
    ages = [k for k, (a, b) in spans.items() if k == "all" or min(starts) <= a <= b <= max(ends)]
    areas = ("all", *strata.axes.get("area", ()))
    for area, sex, group in itertools.product(areas, ("all", "female", "male"), ages):
        labels = {"sex": sex, AGE: group, "area": area}
        choice = {axis: label for axis, label in labels.items() if label != "all"}
        with suppress(InputError):  # The model has no such people.
            yield People(sex, group, area), choice, strata.select(choice)[0]
    for axis in [axis for axis, _ in strata.derived] or strata.group_axes:
        for label in () if axis in ("sex", AGE, "area") else strata.axes[axis]:
            yield People(group=label), {axis: label}, strata.select({axis: label})[0]


def _value(output: Output, counts: Mapping[str, Any], add_up: Callable[..., Any]) -> Any:
    part = add_up(counts[output.name])
    return ratio(part, add_up(counts[output.per])) if output.per else part
