"""What a plan can set and when, and how the optimiser's variables map to that."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from hivjax import limits
from hivjax.core import Curve, Ensemble, Model, Output, Programme
from hivjax.core.model import strata_of
from hivjax.core.outputs import Quantity, outputs_of
from hivjax.core.simulation import output_times
from hivjax.core.strata import Strata
from hivjax.core.utils import Numbers, as_floats
from hivjax.errors import InputError, unknown_name

# A trajectory's running totals, named unlike any output. COST is discounted, and SPENT is not.
OBJECTIVE = "total objective"
COST = "total cost"
SPENT = "total spent"

Trajectory = Mapping[str, np.ndarray]
"""By output or running total, an array whose last axis is the plan's years."""

_ALWAYS_MEASURED = ("prevalence", "incidence", "art_coverage", "new_infections", "hiv_deaths")
# With more groups or labels than this, a rule for each would be a search of its own.
_MAX_RULES_OF_A_KIND = 8
# Rates act most strongly while they are low, so a variable's scale is stretched there.
_WARP = 3.0
_TINY_LEVELS = 1e-7, 1e-5, 1e-3, 0.02
_RANDOM_PLANS = 96


@dataclass(frozen=True)
class DecisionSpace:
    """The shape of a problem, fixed at compile time. A plan is an array of periods by `controls`.

    Attributes:
        programmes: Those that are planned.
        axes: For each of them, the name and labels of each axis of its parameter.
        periods: The dates from which each row of a plan holds.
        years: The plan's start, each anniversary of it, and its end.
        declared: Every output of the model.
        outputs: The keys of those that are measured each year, such as `prevalence.women`.
        minimised: The keys of those that the objective can weigh.
    """

    programmes: tuple[Programme, ...]
    axes: tuple[tuple[tuple[str, tuple[str, ...]], ...], ...]
    periods: tuple[float, ...]
    years: tuple[float, ...]
    strata: Strata
    declared: tuple[Output, ...]
    outputs: tuple[str, ...] = ()
    minimised: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, model: Model, programmes: Sequence[Programme], years: object, periods: object
    ) -> "DecisionSpace":
        marks = output_times(model.start, limits.duration(years))
        dates = _period_starts(periods, marks[0], marks[-1])
        labels = model.axes()
        declared = outputs_of(model)
        for name in (name for p in programmes for name in (p.person_years, p.starts, p.coverage)):
            if name and name not in declared:
                raise unknown_name("output of a programme", name, declared)
        axes = tuple(
            tuple(
                (axis, tuple(labels[axis])) for axis in model.parameters()[whole].axes[len(part) :]
            )
            for whole, part in (model.locate(p.parameter) for p in programmes)
        )
        space = cls(tuple(programmes), axes, dates, marks, strata_of(model), (*declared.values(),))
        limits.at_most("rates to choose", math.prod(space.shape), limits.DECISION_VARIABLES)
        own = (output.name for output in model.outputs)
        return space.measuring([*_ALWAYS_MEASURED, *space.coverages, *own])

    def measuring(self, keys: Iterable[str]) -> "DecisionSpace":
        """A space that also measures these outputs."""
        return replace(self, outputs=tuple(dict.fromkeys((*self.outputs, *keys))))

    def quantity(self, key: str) -> Quantity:
        """The output, and the people, that a key such as `prevalence.women.15-24` names."""
        return Quantity.among({output.name: output for output in self.declared}, self.strata, key)

    @property
    def groups(self) -> tuple[str, ...]:
        return self.strata.groups

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.periods), len(self.controls)

    @cached_property
    def controls(self) -> tuple[str, ...]:
        """The name of each number that a plan sets, such as `tau.urban_men`."""
        return tuple(".".join((p.parameter, *labels.values())) for p, labels in self._elements)

    @cached_property
    def coverages(self) -> tuple[str, ...]:
        """Each programme's coverage, in all, in each group, and among those of each control."""
        names = [p.coverage for p in self.programmes if p.coverage]
        by_group = [key for name in names for key in self.in_groups(name)]
        by_control = [
            ".".join((programme.coverage, *labels.values()))
            for programme, labels in self._elements
            if programme.coverage and labels.keys() <= set(self.strata.group_axes)
        ]
        return tuple(dict.fromkeys((*names, *by_group, *by_control)))

    @cached_property
    def accounts(self) -> tuple[str, ...]:
        """Where money can go: each programme, in each group if there are any."""
        return tuple(name for p in self.programmes for name in self.in_groups(p.name))

    @cached_property
    def cells_served(self) -> np.ndarray:
        """Controls by the model's cells: whether those people bear the control's labels."""
        cells = self.strata.cells
        axes = self.strata.axes
        by_axis = {axis: np.array([cell.get(axis, "") for cell in cells]) for axis in axes}
        served = np.ones((len(self.controls), len(cells)), bool)
        for row, (_, labels) in zip(served, self._elements, strict=True):
            for axis in filter(labels.__contains__, axes):
                row &= by_axis[axis] == labels[axis]
        return served

    def in_groups(self, name: str) -> list[str]:
        return [f"{name}.{group}" for group in self.groups] or [name]

    def totals_by_group(self, outcome: str) -> dict[str, str]:
        """Each group's column for an outcome. A model without groups has one, "all"."""
        return {group: f"total {outcome}.{group}" for group in self.groups or ("all",)}

    def controls_of(self, name: str) -> np.ndarray:
        """Which controls a name stands for: a parameter, a part of one, or people, as `women`."""
        named = np.array([f".{name}." in f".{control}." for control in self.controls])
        if named.any():
            return named
        parameter, _, people = name.partition(".")
        own = np.array([p.parameter == parameter for p, _ in self._elements])
        try:
            chosen, _ = self.strata.select(self.strata.parse(people if own.any() else name))
        except InputError:
            return named
        return (own | ~own.any()) & ~(self.cells_served & (chosen < 1)).any(axis=1)

    @cached_property
    def rules(self) -> dict[str, np.ndarray]:
        """For each simple rule, the controls that it serves first."""
        strata = self.strata
        shared = [
            axis for axis in strata.axes if axis in (*strata.group_axes, *dict(strata.derived))
        ]
        names = {p.name: p.parameter for p in self.programmes}
        for kind in (self.groups, *(strata.axes[axis] for axis in shared)):
            names |= {label: label for label in kind if len(kind) <= _MAX_RULES_OF_A_KIND}
        rules = {"everyone_alike": np.ones(len(self.controls), bool)}
        for rule, name in names.items():
            served = self.controls_of(name)
            if served.any() and not any((served == other).all() for other in rules.values()):
                rules[rule] = served
        return rules

    def year(self, what: str, date: float | None) -> int:
        """Where a date stands in `years`. None is the plan's end."""
        if date is None:
            return len(self.years) - 1
        matches = np.flatnonzero(np.isclose(self.years, date, rtol=0, atol=1e-6))
        if not matches.size:
            raise InputError(
                f"{what} is {date:g}, which is not a year of the plan. "
                f"Use a whole number of years from {self.years[0]:g}, up to {self.years[-1]:g}."
            )
        return int(matches[0])

    def split(self, plan: Any) -> dict[str, Any]:
        """An array whose last axis is `controls`, as an array for each parameter."""
        parts = {}
        first = 0
        for programme, axes in zip(self.programmes, self.axes, strict=True):
            shape = tuple(len(labels) for _, labels in axes)
            last = first + math.prod(shape)
            parts[programme.parameter] = plan[..., first:last].reshape(plan.shape[:-1] + shape)
            first = last
        return parts

    def with_rates(self, model: Model, plan: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """`plan` with a user's values, by parameter or part, in place of its own."""
        if not isinstance(given, Mapping):
            raise InputError(f"A plan gives rates by name, as {{'tau': 0.1}}, not {given!r}.")
        plan = plan.copy()
        for name in sorted(given, key=lambda name: str(name).count(".")):
            elements = model.elements(name)
            shape = model.shape(name)
            if elements[0] not in self.controls:
                raise unknown_name("control", name, self.controls)
            rows = as_floats(name, given[name])
            rows = rows if rows.ndim > len(shape) else rows[None]
            if len(rows) not in (1, len(plan)):
                raise InputError(f"{name} needs one row or {len(plan)}, one for each period.")
            rows = model.parameters()[name.partition(".")[0]].accept_rows(name, rows, shape)
            plan[:, list(map(self.controls.index, elements))] = rows.reshape(len(rows), -1)
        return plan

    def describe_controls(self) -> list[tuple[str, str | None, str | None]]:
        """Each control, with the coverage and the account that are its alone, if it has any."""
        rows = []
        for control, (programme, _) in zip(self.controls, self._elements, strict=True):
            part = control.removeprefix(programme.parameter)
            coverage = f"{programme.coverage}{part}"
            account = f"{programme.name}{part}"
            known = coverage if coverage in self.coverages else None
            rows.append((control, known, account if account in self.accounts else None))
        return rows

    @cached_property
    def _elements(self) -> list[tuple[Programme, dict[int | str, str]]]:
        """For each control, its programme and its label on each axis."""
        elements = []
        for programme, axes in zip(self.programmes, self.axes, strict=True):
            names = [axis for axis, _ in axes]
            # An axis that comes twice, as in a mixing matrix, selects people only the first time.
            keys = [axis if names.index(axis) == i else i for i, axis in enumerate(names)]
            for labels in itertools.product(*(labels for _, labels in axes)):
                elements.append((programme, dict(zip(keys, labels, strict=True))))
        return elements


class Variables(NamedTuple):
    """The map from a point in the unit box to a plan for each draw. All of it is data to a search.

    Attributes:
        variable_index: For each draw, period and control, the variable that sets it. Controls
            that share a variable move together, and draws that do not get plans of their own.
        waiting: 1 for a control that rises only in the upper half of its variable's range.
        origin: The point at which every control is lowest.
    """

    low: Numbers
    high: Numbers
    variable_index: Numbers
    waiting: Numbers
    origin: Numbers

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, index: np.ndarray) -> "Variables":
        # Room for a plan in each draw costs little in a small problem, and saves compiling again.
        size = index.size if index.size <= 256 or index.max() >= index[0].size else index[0].size
        return cls(low, high, index, np.zeros_like(low), np.zeros(size))

    def plans(self, x: Any, xp: ModuleType = np) -> Any:
        """From points by (..., variable), the rates by (..., draw, period, control).

        A level l from 0 to 1 gives low + (high − low) × expm1(w l) / expm1(w), where w is `_WARP`.
        """
        level = x[..., self.variable_index] * (1 + self.waiting.max()) - self.waiting
        # Unlike a clip, this keeps the whole gradient on a bound.
        level = level * ((level >= 0) & (level <= 1)) + (level > 1)
        share = xp.expm1(_WARP * level) / np.expm1(_WARP)
        return self.low * (1 - share) + self.high * share

    def point(self, plan: np.ndarray) -> np.ndarray:
        """The variables that give `plan`, or come nearest to it."""
        width = self.high - self.low
        share = np.clip((plan - self.low) / np.where(width > 0, width, 1.0), 0, 1)
        levels = np.where(share < 1, np.log1p(share * np.expm1(_WARP)) / _WARP, 1.0)
        return self._at(np.atleast_2d(levels)[None])[0]

    def sample(self, rules: Iterable[np.ndarray], seed: int) -> np.ndarray:
        """Points to screen: along each rule's path, and at random with most rates on a bound."""
        if (self.variable_index == self.variable_index[..., :1]).all():  # There is only one path.
            levels = np.union1d(_TINY_LEVELS, np.linspace(0, 1, 17))
            return levels[:, None] * (np.arange(len(self.origin)) <= self.variable_index.max())
        steps = np.union1d(_TINY_LEVELS, np.linspace(0, 2, 13))
        paths = [steps[:, None] - ~served for served in rules]
        random = np.random.default_rng(seed).uniform(-0.7, 1.5, (_RANDOM_PLANS, len(self.low)))
        return self._at(np.unique(np.vstack([*paths, random]).clip(0, 1), axis=0)[:, None])

    def scaling(self, reach: np.ndarray) -> np.ndarray:
        """Curvature goes with the people that each control reaches, so few mean long steps."""
        reach = np.broadcast_to(reach, self.variable_index.shape).ravel()
        share = np.bincount(
            self.variable_index.ravel(), reach / (reach.sum() or 1), len(self.origin)
        )
        return np.where(share > 0, np.maximum(share, 1e-8), 1.0) ** -0.5

    def _at(self, levels: np.ndarray) -> np.ndarray:
        """A point for each array of periods by controls. A shared variable takes the highest."""
        levels = np.where(levels > 0, levels + self.waiting, 0.0) / (1 + self.waiting.max())
        points = np.tile(self.origin, (len(levels), 1))
        each = np.broadcast_to(levels[:, None], (len(levels), *self.variable_index.shape))
        np.maximum.at(
            points, (np.arange(len(levels))[:, None, None, None], self.variable_index), each
        )
        return points


def present_rates(members: Ensemble, space: DecisionSpace) -> np.ndarray:
    """Each member's own rates as each period begins: members by periods by controls."""
    parts = []
    for programme in space.programmes:
        name = programme.parameter
        value = members.varying.get(name, getattr(members.model, name))
        size = len(members) if name in members.varying else 1
        if isinstance(value, Curve):
            dates = np.array(space.periods)
            value = members.map(partial(_values_at, name, dates))
            rates = np.reshape(value, (len(members), len(dates), -1))
        else:
            rates = np.reshape(value, (size, 1, -1))
        parts.append(np.broadcast_to(rates, (len(members), len(space.periods), rates.shape[-1])))
    return np.concatenate(parts, axis=-1)


def _values_at(name: str, dates: np.ndarray, member: Model) -> jax.Array:
    return jax.vmap(getattr(member, name))(dates)


def _period_starts(periods: object, start: float, end: float) -> tuple[float, ...]:
    if isinstance(periods, numbers.Real):
        count = limits.count("periods", periods, 1, limits.DECISION_VARIABLES)
        return tuple((start + (end - start) * np.arange(count) / count).tolist())
    dates = np.ravel(as_floats("periods", periods))
    if (np.diff(dates) <= 0).any() or (dates < start).any() or (dates >= end).any():
        raise InputError(
            f"periods must be a count, or increasing dates from {start:g} and before {end:g}."
        )
    return tuple(np.union1d([start], dates).tolist())
