"""What a plan must respect, apart from its budget. Each requirement gives linear rows."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from hivjax import limits
from hivjax.allocation.controls import DecisionSpace, Trajectory
from hivjax.core import Model
from hivjax.errors import InputError, unknown_name

# Targets for these are checked to lie from 0 to 1 even before there is a model to ask.
_SHARES = ("prevalence", "art_coverage")


class LinearConstraint(NamedTuple):
    """Σ factor × expected[column][year] ≤ bound: the one form that a search knows.

    Attributes:
        terms: One or two of (factor, column, year).
        scale: The unit in which an excess is measured.
        held_out: The bound is the status quo's own value, and holds on the held-out draws too.
    """

    terms: tuple[tuple[float, str, int], ...]
    bound: float
    scale: float = 1.0
    held_out: bool = False

    def level(self, expected: Trajectory) -> float:
        return float(sum(factor * expected[column][year] for factor, column, year in self.terms))

    def excess(self, expected: Trajectory) -> float:
        return (self.level(expected) - self.bound) / self.scale


def as_arrays(
    rows: Sequence[LinearConstraint], columns: Sequence[str], size: int
) -> list[np.ndarray]:
    """Each term's year, column and factor, and each row's bound. Spare rows always hold."""
    position = {name: i for i, name in enumerate(columns)}
    terms = np.zeros((3, size, 2))
    bounds = np.ones(size)
    for i, row in enumerate(rows):
        bounds[i] = row.bound / row.scale
        for j, (factor, column, year) in enumerate(row.terms):
            terms[:, i, j] = year, position[column], factor / row.scale
    return [*terms[:2].astype(int), terms[2], bounds]


@dataclass(frozen=True)
class Bounds:
    """The range of a control, in every period. `high` takes the place of `max_rate`.

    `name` is a parameter ("tau"), a part of one ("tau.urban_men") or the people whose
    controls are meant: a group ("urban_men"), or strata such as "women" or "women.15-24".
    """

    name: str
    _: KW_ONLY
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        low = 0.0 if self.low is None else limits.number(f"{self.name}'s lower bound", self.low)
        if self.high is not None:
            limits.number(f"{self.name}'s upper bound", self.high, low)

    def __str__(self) -> str:
        ends = {"at least": self.low, "at most": self.high}
        words = " and ".join(f"{end} {value:g}" for end, value in ends.items() if value is not None)
        return f"{self.name} {words}"

    def covers(self, space: DecisionSpace) -> np.ndarray:
        """Which of the controls this is about."""
        if not (covered := space.controls_of(self.name)).any():
            parameters = [programme.parameter for programme in space.programmes]
            known = dict.fromkeys((*parameters, *space.controls, *space.rules))
            raise unknown_name(
                "control", self.name, [x for x in known if space.controls_of(x).any()]
            )
        return covered


@dataclass(frozen=True)
class CoverageFloor:
    """Expected coverage of at least `share` in each of `groups`, which are all by default.

    It holds every year from the date `since`, or by default at the plan's end. Strata such as
    "women" or "15-24" count as one group. `programme` is by default the first with a coverage.
    """

    share: float
    _: KW_ONLY
    groups: Sequence[str] | None = None
    since: float | None = None
    programme: str | None = None

    def __post_init__(self) -> None:
        limits.number("A coverage floor", self.share, 0, 1)
        if isinstance(self.groups, str):
            object.__setattr__(self, "groups", (self.groups,))

    def __str__(self) -> str:
        where = ", ".join(self.groups) if self.groups else "every group"
        what = _coverage_of(self.programme)
        return f"{what} of at least {100 * self.share:g}% in {where} {_when(self.since)}"

    def limits(self, space: DecisionSpace, status_quo: Trajectory) -> list[LinearConstraint]:
        return [
            LinearConstraint(((-1, column, year),), -self.share)
            for year in _years_since(space, self.since)
            for column in _coverages(space, self.programme, self.groups)
        ]

    def reached(self, space: DecisionSpace, expected: Trajectory, status_quo: Trajectory) -> str:
        lowest = min(-row.level(expected) for row in self.limits(space, status_quo))
        return f"coverage of {lowest:.2%}"


@dataclass(frozen=True)
class CoverageGap:
    """No two groups' expected coverage further apart than `width`, as 0.05 for five points.

    `since`, `groups` and `programme` are as for `CoverageFloor`.
    """

    width: float
    _: KW_ONLY
    since: float | None = None
    groups: Sequence[str] | None = None
    programme: str | None = None

    def __post_init__(self) -> None:
        limits.number("A coverage gap", self.width, 1e-4, 1)
        if isinstance(self.groups, str):
            object.__setattr__(self, "groups", (self.groups,))

    def __str__(self) -> str:
        among = f" among {', '.join(self.groups)}" if self.groups else ""
        what = f"a gap in {_coverage_of(self.programme)}" if self.programme else "a coverage gap"
        return f"{what} of at most {100 * self.width:g} points{among} {_when(self.since)}"

    def limits(self, space: DecisionSpace, status_quo: Trajectory) -> list[LinearConstraint]:
        if len(self.groups or space.groups) < 2:
            raise InputError("A coverage gap needs two groups or more. Leave it out.")
        pairs = list(itertools.permutations(_coverages(space, self.programme, self.groups), 2))
        return [
            LinearConstraint(((1, one, year), (-1, other, year)), self.width)
            for year in _years_since(space, self.since)
            for one, other in pairs
        ]

    def reached(self, space: DecisionSpace, expected: Trajectory, status_quo: Trajectory) -> str:
        widest = max(row.level(expected) for row in self.limits(space, status_quo))
        return f"a gap of {100 * widest:.2f} points"


@dataclass(frozen=True)
class NoGroupWorseOff:
    """No group's expected HIV deaths over the plan above the status quo's.

    It holds both on the optimiser's draws and on those held out. It is a promise about the mean:
    in some draws a group may still have more deaths, and its infections may rise.
    """

    def __str__(self) -> str:
        return "no rise in any group's expected deaths"

    def limits(self, space: DecisionSpace, status_quo: Trajectory) -> list[LinearConstraint]:
        usual = {k: float(status_quo[k][-1]) for k in space.totals_by_group("deaths").values()}
        return [
            LinearConstraint(((1, column, -1),), deaths, deaths or 1.0, held_out=True)
            for column, deaths in usual.items()
        ]

    def reached(self, space: DecisionSpace, expected: Trajectory, status_quo: Trajectory) -> str:
        rise = max(row.excess(expected) for row in self.limits(space, status_quo))
        return f"a change of {rise:+.2%} in the deaths of the group that fares worst"


@dataclass(frozen=True)
class Target:
    """A level for the expected value of an output, at the date `by` or else at the plan's end.

    Examples:
        >>> print(Target("incidence", at_most=0.5, relative=True, by=2035))
        incidence at most 0.5 times its starting level by 2035

    `output` is any of the model's, for everybody or for some strata: "art_coverage.rural_men",
    "incidence.women.15-24". A cumulative one counts from the plan's start.
    """

    output: str
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None
    by: float | None = None
    relative: bool = False

    def __post_init__(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            raise InputError(f"A target for {self.output} needs either at_most or at_least.")
        counts = self.relative or str(self.output).partition(".")[0] not in _SHARES
        limits.number(f"The target for {self.output}", self._level, 0, np.inf if counts else 1)

    def __str__(self) -> str:
        side = "at most" if self.at_least is None else "at least"
        unit = " times its starting level" if self.relative else ""
        date = "the end" if self.by is None else f"{self.by:g}"
        return f"{self.output} {side} {self._level:g}{unit} by {date}"

    @property
    def _level(self) -> float:
        return self.at_most if self.at_least is None else self.at_least  # type: ignore[return-value]

    def limits(self, space: DecisionSpace, status_quo: Trajectory) -> list[LinearConstraint]:
        output = space.quantity(self.output).output
        year = space.year("A target's date", self.by)
        if self.relative and output.cumulative:
            raise InputError(f"{self.output} starts from 0, so its target cannot be relative.")
        if output.unit == "share" and not self.relative:
            limits.number(f"The target for {self.output}", self._level, 0, 1)
        first, last = status_quo[self.output][[0, year]].tolist()
        level = self._level * (first if self.relative else 1.0)
        sign = 1.0 if self.at_least is None else -1.0
        scale = level or abs(first) or abs(last) or 1.0
        return [LinearConstraint(((sign, self.output, year),), sign * level, scale)]

    def reached(self, space: DecisionSpace, expected: Trajectory, status_quo: Trajectory) -> str:
        first, value = expected[self.output][[0, space.year("A target's date", self.by)]]
        change = f", {value / first:.4g} times its starting level" if first else ""
        return f"{self.output} of {value:.4g}{change}"


Requirement = CoverageFloor | CoverageGap | NoGroupWorseOff | Target
Constraint = Bounds | Requirement


def as_constraints(given: object) -> tuple[Constraint, ...]:
    """One constraint or several, as a checked tuple."""
    constraints = tuple(given) if isinstance(given, list | tuple) else (given,)
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise InputError(
                "Expected a Bounds, CoverageFloor, CoverageGap, NoGroupWorseOff or Target, "
                f"not {constraint!r}."
            )
    return constraints


def requiring(space: DecisionSpace, requirements: Sequence[object]) -> DecisionSpace:
    """A space that measures all that the requirements name, whose names and dates are checked."""
    rows = []
    for one in requirements:
        if not isinstance(one, Requirement):
            raise InputError(
                f"Expected a Target, CoverageFloor, CoverageGap or NoGroupWorseOff, not {one!r}."
            )
        rows += one.limits(space, stand_in(space))
    names = {name: None for row in rows if not row.held_out for _, name, _ in row.terms}
    return space.measuring(names)


def stand_in(space: DecisionSpace) -> Trajectory:
    """For the status quo's trajectory, where input is checked before anything is solved."""
    return defaultdict(lambda: np.ones(len(space.years)))


def allowed_range(
    model: Model,
    space: DecisionSpace,
    max_rate: object,
    bounds: Sequence[Bounds],
    ratios: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each control's lowest and highest value."""
    facts = [model.parameters()[name.partition(".")[0]] for name in space.controls]
    least = np.array([max(0.0, fact.low) for fact in facts])
    most = np.array([fact.high for fact in facts]) / ratios.max(axis=0)
    low = least
    high = np.full(len(facts), limits.number("max_rate", max_rate, 0, 100))
    for bound in sorted(bounds, key=lambda bound: -bound.covers(space).sum()):
        covered = bound.covers(space)
        low = low if bound.low is None else np.where(covered, bound.low, low)
        high = high if bound.high is None else np.where(covered, bound.high, high)
    low = np.maximum(low, least)
    high = np.minimum(high, most)
    for name, bottom, top in zip(space.controls, low, high, strict=True):
        if bottom > top:
            raise InputError(
                f"{name} must be at least {bottom:g} but can be at most {top:g}. "
                "Lower its bound, or raise max_rate."
            )
    return low, high


def _when(since: float | None) -> str:
    return "at the end" if since is None else f"from {since:g}"


def _years_since(space: DecisionSpace, since: float | None) -> range:
    return range(space.year("A constraint's first date", since), len(space.years))


def _coverage_of(programme: str | None) -> str:
    return f"{programme} coverage" if programme else "coverage"


def _coverages(
    space: DecisionSpace, programme: str | None, groups: Sequence[str] | None
) -> list[str]:
    """The keys of a programme's coverage in these groups or strata."""
    known = {p.name: p.coverage for p in space.programmes if p.coverage}
    if not known:
        raise InputError("None of these programmes has a coverage to constrain. Use Bounds.")
    if programme is not None and programme not in known:
        raise unknown_name("programme with a coverage", programme, known)
    output = known[programme or next(iter(known))]
    keys = [f"{output}.{group}" for group in groups or ()]
    for key in keys:
        space.quantity(key)
    return keys or space.in_groups(output)
