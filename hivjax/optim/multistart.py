"""A global search: screen a sample, search from its best distinct points, and polish the winner.

The compiled local search may work on a cheap approximation of the program. Its values are shifted
to match the accurate ones where it starts, which is defect correction, and every answer is judged
by the accurate ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from hivjax.optim.auglag import Iterate, Result, Start, first_order_gap

# A constraint counts as met within this much, and a search aims `MARGIN` inside it.
TOLERANCE = 1e-8
MARGIN = 2e-6
# Starts agree, and an answer has converged, within this share of the objective.
AGREEMENT = 1e-3
_FIRST_PENALTY = 30.0
_DISTINCT = 0.3  # Starts differ by this much in some variable.
_POLISHING_ROUNDS = 6

LocalSearch = Callable[[PyTree, Sequence[Start]], list[Result]]
"""`auglag.minimize` from each start, on the function that the first argument parameterises."""


@dataclass(frozen=True)
class NLP:
    """A nonlinear program on the unit box, in the form that `auglag` describes.

    Attributes:
        parameters: What tells this program from the others that a `LocalSearch` can solve.
        estimate: The rows' values at each of many points, for screening.
        evaluate: Their accurate values at one point.
        sample: Points to screen. The answer is no worse than any of them that is feasible.
        starts: From how many of them a local search sets out.
    """

    parameters: PyTree
    weights: np.ndarray
    scaling: np.ndarray
    estimate: Callable[[np.ndarray], np.ndarray]
    evaluate: Callable[[np.ndarray], np.ndarray]
    sample: np.ndarray
    starts: int

    def objective(self, values: np.ndarray) -> Any:
        """For each point, the weighted mean of its largest rows; infinite if evaluation failed."""
        rows = values[..., self.weights > 0]
        weights = self.weights[self.weights > 0]
        order = np.argsort(-rows)
        shares = np.diff(np.minimum(np.cumsum(weights[order], axis=-1), 1), prepend=0)
        mean = (shares * np.take_along_axis(rows, order, -1)).sum(axis=-1)
        return np.where(np.isfinite(values).all(axis=-1), mean, np.inf)[()]

    def violation(self, values: np.ndarray) -> Any:
        largest = values[..., self.weights == 0].max(axis=-1, initial=0.0)
        return np.where(np.isfinite(values).all(axis=-1), largest, np.inf)[()]

    def rank(self, values: np.ndarray, tolerance: float = TOLERANCE) -> tuple[Any, Any]:
        """Feasible points sort first, by their objective, and then the others by violation."""
        return np.maximum(self.violation(values), tolerance), self.objective(values)

    def best_first(self, values: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        return np.lexsort(self.rank(values, tolerance)[::-1])

    def has_feasible_sample(self) -> bool:
        """Whether the answer is sure to be feasible."""
        promising = self.sample[self.violation(self.estimate(self.sample)) <= TOLERANCE]
        return any(self.violation(self.evaluate(x)) <= TOLERANCE for x in promising)


@dataclass(frozen=True)
class Evidence:
    """Why an answer can be trusted: the optimiser's diagnostics.

    Attributes:
        violation: The largest excess over a limit, as a share of it.
        kkt_residual: To first order, the share of the objective that any move could still gain.
        starts: How many plans the search set out from.
        starts_agreeing: How many of them ended within 0.1% of the best.
        solver_error: The relative difference between the search's solve and the finer one.
        evaluations: Those of the local searches, over all starts.
        converged: Whether the limits are met and the residual is at most 0.001.
    """

    violation: float
    kkt_residual: float
    starts: int
    starts_agreeing: int
    solver_error: float
    evaluations: int
    converged: bool

    def __str__(self) -> str:
        return (
            f"{'Converged' if self.converged else 'NOT converged'}: "
            f"violation {self.violation:.1g}, KKT residual {self.kkt_residual:.1g}, "
            f"{self.starts_agreeing} of {self.starts} starts agree, "
            f"solver error {self.solver_error:.1g}"
        )


class Solution(NamedTuple):
    """The best feasible point that was seen, or else the nearest miss."""

    x: np.ndarray
    multipliers: np.ndarray  # In units of the objective.
    evidence: Evidence

    @property
    def feasible(self) -> bool:
        return self.evidence.violation <= TOLERANCE


def solve(nlp: NLP, search: LocalSearch) -> Solution:
    """The least objective that can be found from `nlp.starts` starts."""
    screened = nlp.estimate(nlp.sample)
    chosen = distinct_best(nlp, screened)
    unit = _unit(nlp, screened[chosen[0]])
    penalty = _first_penalty(nlp, screened)
    first = Start(nlp.sample[chosen[0]], _no_multipliers(nlp), penalty, nlp.weights, nlp.scaling)
    first = first._replace(scale=np.where(nlp.weights > 0, 1 / unit, 1.0))
    first = _matching(first, _probe(nlp, search, first), screened[chosen[0]])
    ends = search(nlp.parameters, [first._replace(x=x) for x in nlp.sample[chosen]])

    points = np.array([end.best.x for end in ends])
    reached = nlp.estimate(points)
    nearly = 10 * first.feasibility
    winner = nlp.best_first(reached, nearly)[0]
    violations, objectives = nlp.rank(reached, nearly)
    agree = (violations <= violations[winner]) & (
        objectives <= objectives[winner] + AGREEMENT * unit
    )
    seen = np.vstack([points, nlp.sample]), np.vstack([reached, screened])
    x, values, start, end = _polished(nlp, search, first, ends[winner], *seen)

    violation = float(nlp.violation(values))
    residual = _residual(nlp, values, start, end)
    error = end.last.values - start.scale * (start.shift + nlp.estimate(end.last.x[None])[0])
    evidence = Evidence(
        violation=violation,
        kkt_residual=residual,
        starts=len(ends),
        starts_agreeing=int(agree.sum()),
        solver_error=float(np.max(np.abs(error))),
        evaluations=int(end.evaluations + sum(one.evaluations for one in ends)),
        converged=violation <= TOLERANCE and residual <= AGREEMENT,
    )
    return Solution(x, end.last.multipliers / start.scale[nlp.weights.argmax()], evidence)


def distinct_best(nlp: NLP, screened: np.ndarray) -> list[int]:
    """Starts that lie apart: in turn the best feasible point, and the best by a penalty function.

    The latter may be a little infeasible, and so lead to a region that the sample missed.
    """
    by_rank = nlp.best_first(screened)
    merit = nlp.objective(screened) / _unit(nlp, screened[by_rank[0]]) + 5 * nlp.violation(screened)
    chosen: list[int] = []
    distance = np.full(len(screened), np.inf)
    for turn in range(min(nlp.starts, len(screened))):
        order = np.argsort(merit, kind="stable") if turn % 2 else by_rank
        apart = order[distance[order] > _DISTINCT]
        chosen.append(int(apart[0] if apart.size else distance.argmax()))
        distance = np.minimum(distance, np.abs(nlp.sample - nlp.sample[chosen[-1]]).max(axis=1))
    return chosen


def _unit(nlp: NLP, values: np.ndarray) -> float:
    size = abs(nlp.objective(values))
    return size if 0 < size < np.inf else 1.0


def _no_multipliers(nlp: NLP) -> np.ndarray:
    return nlp.weights / nlp.weights.sum()


def _first_penalty(nlp: NLP, screened: np.ndarray) -> float:
    """In proportion to what is at stake, which is little where the constraints allow little."""
    near = np.unique(nlp.objective(screened)[nlp.violation(screened) <= 1])
    stake = np.ptp(near) / np.max(np.abs(near)) if len(near) > 1 else 1.0
    return _FIRST_PENALTY * float(np.clip(stake, 1e-6, 1))


def _probe(nlp: NLP, search: LocalSearch, start: Start) -> Iterate:
    return search(nlp.parameters, [start._replace(evaluations=1)])[0].last


def _matching(start: Start, found: Iterate, values: np.ndarray) -> Start:
    """A start at a point that `start` has found, shifted so that it has these values there."""
    return start._replace(
        x=found.x, shift=start.shift + np.nan_to_num(values - found.values / start.scale)
    )


def _polished(
    nlp: NLP,
    search: LocalSearch,
    start: Start,
    end: Result,
    points: np.ndarray,
    estimates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Start, Result]:
    """The best point and its accurate values, and the last search, which vouches for it."""
    # No margin can be had where nothing that was seen has room to spare.
    room = -np.nanmin(estimates, axis=0, initial=0.0) / 2 * (nlp.weights == 0)
    # The accurate values have a small part of the approximation's error too.
    margin = 2 * _precision(end) + np.abs(start.shift) / 256
    judged = [(end.best.x, nlp.evaluate(end.best.x))]
    spent = 0
    rough = (start, end)

    def polish(
        start: Start, end: Result, found: Iterate, values: np.ndarray
    ) -> tuple[Start, Result]:
        nonlocal spent
        start = _fine(nlp, _matching(start, found, values), end, _unit(nlp, values))
        (end,) = search(nlp.parameters, [start])
        spent += end.evaluations
        judged.append((end.last.x, nlp.evaluate(end.last.x)))
        return start, end._replace(evaluations=spent)

    for attempt in range(_POLISHING_ROUNDS):
        aim = judged[-1][1] + np.minimum(margin * 1.5**attempt, room)
        start, end = polish(start, end, end.last if attempt else end.best, aim)
        values = judged[-1][1]
        done = nlp.violation(values) <= TOLERANCE and _residual(nlp, values, start, end) < 3e-4
        if done or end.last.violation > start.feasibility:
            break
    x, values = _best_seen(nlp, judged, points, estimates)
    if nlp.violation(values) <= TOLERANCE and _residual(nlp, values, start, end) > AGREEMENT:
        # The feasible set may have no interior, or another point may have won.
        start, end = polish(*rough, _probe(nlp, search, rough[0]._replace(x=x)), values)
        x, values = min(judged, key=lambda point: nlp.rank(point[1]))
    return x, values, start, end


def _fine(nlp: NLP, start: Start, end: Result, unit: float) -> Start:
    """Tight tolerances, as shares of `unit`, and the multipliers of a search that has ended."""
    in_objective = nlp.weights > 0
    factor = np.where(in_objective, 1.0, 1 / (unit * start.scale[in_objective][0]))
    # The multipliers of a search that found no way in have only grown, and mean nothing.
    met = end.last.violation <= 10 * start.feasibility
    return start._replace(
        scale=np.where(in_objective, 1 / unit, 1.0),
        multipliers=end.last.multipliers * factor if met else _no_multipliers(nlp),
        penalty=min(end.penalty, 1e5),
        optimality=1e-4,
        feasibility=_precision(end),
        evaluations=3000,
    )


def _precision(end: Result) -> float:
    """How closely to meet the constraints: the more closely, the more a margin would cost."""
    price = max(np.nansum(end.last.multipliers), 1e-30)
    return float(np.clip(3e-6 / price, TOLERANCE / 2, MARGIN / 2))


def _best_seen(
    nlp: NLP, judged: list[tuple[np.ndarray, np.ndarray]], points: np.ndarray, estimates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best of `judged`, after adding to it each point whose estimate promises better."""
    for i in nlp.best_first(estimates):
        if nlp.rank(estimates[i]) >= min(nlp.rank(values) for _, values in judged):
            break
        judged.append((points[i], nlp.evaluate(points[i])))
    return min(judged, key=lambda point: nlp.rank(point[1]))


def _residual(nlp: NLP, values: np.ndarray, start: Start, end: Result) -> float:
    """How far the objective at these values lies from the search's first-order lower bound."""
    last = end.last
    constraints = nlp.weights == 0
    slack = last.multipliers[constraints] @ np.maximum(-last.values[constraints], 0)
    margins = last.multipliers[constraints] @ np.maximum(last.values - values, 0)[constraints]
    above = abs(nlp.objective(values * start.scale) - last.objective)
    # Where constraints hold a variable near 0, its gradient is mostly rounding in the multipliers.
    top = np.where(last.x > 0, np.minimum(10 * last.x, 1), 1)
    residual = first_order_gap(last.x, last.gradient, top) + slack + margins + above
    return float(np.nan_to_num(residual, nan=np.inf, posinf=np.inf))


def batched(
    program: Callable[[PyTree, Start], Result], size: int, each: Callable[..., Any]
) -> LocalSearch:
    """A `LocalSearch` from a program that takes `size` starts at once. `each` maps over batches."""

    def search(parameters: PyTree, starts: Sequence[Start]) -> list[Result]:
        batches = [stacked(starts[i : i + size], size) for i in range(0, len(starts), size)]
        ends = each(lambda batch: jax.tree.map(np.asarray, program(parameters, batch)), batches)
        return [jax.tree.map(itemgetter(i % size), ends[i // size]) for i in range(len(starts))]

    return search


def stacked(starts: Sequence[Start], size: int) -> Start:
    """`size` starts as arrays of fixed shapes. The places left over make no evaluations."""
    x = starts[0].x
    rows = starts[0].weights
    like = Start(x, rows, 0.0, rows, x, rows, rows)
    fields = [np.zeros((size, *np.shape(one)), np.result_type(one)) for one in like]
    for i in range(size):
        start = starts[i] if i < len(starts) else starts[0]._replace(evaluations=0)
        for array, value in zip(fields, start, strict=True):
            array[i] = value
    return Start(*fields)
