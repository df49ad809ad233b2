"""The best spending within a feasible set, and the evidence that it is."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from hivjax.errors import unknown_name
from hivjax.funding.need import Spending
from hivjax.funding.outcomes import OutcomeFunction, Outcomes
from hivjax.funding.program import PlanProgram
from hivjax.optim import auglag, slsqp

OPTIMISERS = {"optax": "optax L-BFGS, with an augmented Lagrangian", "slsqp": "slsqp"}
# A constraint holds within this much. For a budget, that is a share of a year's money.
FEASIBLE = 1e-4
# A plan has converged if its first-order gap is at most this share of its gain.
MAX_GAP = 5e-3
# The most that halving the solver's steps may change a plan's infections, deaths or cost.
MAX_SOLVER_ERROR = 1e-3
MAX_EVALUATIONS = 1500
_ROUGH = 10.0
MAX_ROUNDS = 6
# The following are in the units in which each control's curvature is expected to be 1.
# The gap allows each control to move so far.
_REACH = 0.1
# A smaller gain counts as this, since no search could be exact to a share of nothing.
_LEAST_GAIN = 0.05
_FIRST_PENALTY = 30.0
# The first round is rough, since treatment's need is corrected after it.
_ROUGH_GAP = 0.02
_ROUGH_FEASIBILITY = 1e-3
_MAX_CONSTRAINT_SCALE = 100.0
# An objective that has grown so many times flatter than it was is scaled anew.
_FLATTER = 4.0

PullBack = Callable[[np.ndarray], tuple[jax.Array]]


class PlanEvidence(NamedTuple):
    """Why a plan can be trusted.

    Attributes:
        converged: Whether the constraints hold, and the gap is at most 0.005.
        violation: The largest excess over a constraint when the search ended.
        optimiser: Its name.
        optimality_gap: To first order, what any small move could still gain, as a share of the
            plan's gain over `protected_pro_rata`.
        solver_error: The largest relative change in infections, deaths or cost with shorter steps.
    """

    converged: bool = True
    iterations: int = 0
    violation: float = 0.0
    optimiser: str = OPTIMISERS["optax"]
    optimality_gap: float = 0.0
    solver_error: float = 0.0


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes:
        rows: The program's values there.
        multipliers: By row, in the objective's own units.
        silent: The programmes that were held as usual, since a large move gained too little.
    """

    program: PlanProgram
    spending: np.ndarray
    rows: np.ndarray
    multipliers: np.ndarray
    evidence: PlanEvidence
    silent: tuple[str, ...] = ()


def check_optimiser(name: str) -> str:
    if not isinstance(name, str) or name not in OPTIMISERS:
        raise unknown_name("optimiser", name, OPTIMISERS)
    return name


def minimise(
    program: PlanProgram,
    spending: np.ndarray,
    usual: float,
    optimiser: str,
    report: Callable[[float], None],
    is_steady: bool,
    multipliers: np.ndarray | None = None,
    is_rough: bool = False,
) -> Optimum:
    """Search from some spending, in rounds, between which treatment's need is corrected.

    Args:
        usual: The objective without a plan, from which the gain is measured.
        is_steady: Whether to charge for `Steadiness`, at the worth of a dollar after a rough round.
        multipliers: Those of a like search, to begin with.
        is_rough: Converge within `_ROUGH` times the usual tolerances.
    """
    x = program.point(spending)
    program = program.corrected(x)
    start, values = _first_start(program, x, usual)
    if not (program.scaling.any() and np.isfinite(values).all()):
        violation = float(np.max(values[1 : program.budget_rows.start], initial=0.0))
        is_sound = bool(violation <= FEASIBLE and np.isfinite(values).all())
        evidence = PlanEvidence(is_sound, 0, violation, OPTIMISERS[optimiser])
        return Optimum(program, program.spending(x), values, start.weights, evidence)

    if multipliers is not None and len(multipliers) == len(values):
        start = start._replace(multipliers=multipliers * start.scale[0] / start.scale)
    if is_steady and not program.steadiness.worth:
        program = program.charging(1 / (start.scale[0] * program.feasible.baseline.money))
    max_gap = MAX_GAP * (_ROUGH if is_rough else 1)
    max_violation = FEASIBLE * (_ROUGH if is_rough else 1)
    steps = itertools.count(1)

    def on_step() -> None:
        report(1 - 0.97 ** next(steps))

    for _ in range(MAX_ROUNDS):
        start = _searched(program, start, optimiser, on_step)
        program = program.corrected(start.x)
        slope = None
        if is_steady and multipliers is None and start.optimality == _ROUGH_GAP:
            slope = _slope_at(program, start)
            program = program.charging(slope / program.feasible.baseline.money)
        values, gain, gap = _judged(program, start)
        violation = float(values[1:].max(initial=0.0))
        converged = bool(gap <= max_gap * gain and violation <= max_violation)
        # Only a gain at its floor makes the verdict rest on the objective's scale.
        if gain == _LEAST_GAIN:
            slope = _slope_at(program, start) if slope is None else slope
            if slope == 0 and np.array_equal(start.x, x):  # No search can follow a flat objective.
                converged = False
                break
            if 0 < slope * start.scale[0] < 1 / _FLATTER:
                start = _rescaled(start, 1 / (slope * start.scale[0]))
                converged = False
                continue
        is_polished = is_rough or gap <= max_gap * gain / 2 or start.optimality != _ROUGH_GAP
        if (converged and is_polished) or np.less_equal(start.evaluations, 0):
            break
        start = start._replace(optimality=max_gap * gain / 2, feasibility=max_violation / 2)
    evidence = PlanEvidence(
        converged, next(steps) - 1, violation, OPTIMISERS[optimiser], gap / gain
    )
    found = start.multipliers * start.scale / start.scale[0]
    return Optimum(program, program.spending(start.x), values, found, evidence)


def solver_error(outcomes: OutcomeFunction, spending: Spending, coarse: Outcomes) -> float:
    """The largest relative change in mean infections, deaths or cost when the steps are halved."""
    fine = replace(outcomes, refinement=2 * outcomes.refinement)(*spending)
    totals = np.array(
        [[np.sum(each[key]) for key in ("infections", "deaths", "cost")] for each in (coarse, fine)]
    )
    errors = np.abs(totals[0] - totals[1]) / totals[1].clip(1e-9)
    # Steps that are unstable give no answer at all.
    return float(np.nan_to_num(errors, nan=1.0).max())


def _first_start(
    program: PlanProgram, x: np.ndarray, usual: float
) -> tuple[auglag.Start, np.ndarray]:
    """Where the search sets out, and the program's rows there.

    The objective is scaled by what a year's money does at the margin, in a typical control.
    A goal's constraint is scaled up until its gradient is as long as a budget's, which is about 1.
    """
    values, pull_back = jax.vjp(program, x)
    rows = np.arange(len(values))
    weights = 1.0 * (rows == 0)
    scale = np.ones(len(rows))
    if program.scaling.any():
        scale[0] = 1 / (_typical_slope(program, pull_back, len(rows)) or 1.0)
        for row in rows[1 : program.budget_rows.start]:
            length = np.linalg.norm(program.scaling * pull_back(1.0 * (rows == row))[0])
            scale[row] = 1 / np.clip(length, 1 / _MAX_CONSTRAINT_SCALE, 1)
    start = auglag.Start(
        x=x,
        multipliers=weights,
        penalty=_FIRST_PENALTY,
        weights=weights,
        scaling=program.scaling,
        scale=scale,
        shift=-usual * weights,
        optimality=_ROUGH_GAP,
        feasibility=_ROUGH_FEASIBILITY,
        evaluations=MAX_EVALUATIONS,
        reach=_REACH * program.scaling,
    )
    return start, np.asarray(values)


def _slope_at(program: PlanProgram, at: auglag.Start) -> float:
    """`_typical_slope` of the objective alone, with no charge for steadiness."""
    plain = program.charging(0.0)
    return _typical_slope(plain, jax.vjp(plain, at.x)[1], len(at.weights))


def _typical_slope(program: PlanProgram, pull_back: PullBack, rows: int) -> float:
    """A year's money × the mean of |∂objective / ∂spending|, weighted by √extent."""
    is_free = program.scaling > 0
    (gradient,) = pull_back(1.0 * (np.arange(rows) == 0))
    slopes = np.abs(gradient)[is_free] / program.width.ravel()[is_free]
    typical = np.average(slopes, weights=np.sqrt(program.extent.ravel()[is_free]))
    return float(program.feasible.baseline.money * typical)


def _rescaled(start: auglag.Start, times: float) -> auglag.Start:
    """With the objective so many times larger, and the constraints' multipliers with it."""
    is_objective = start.weights > 0
    return start._replace(
        scale=np.where(is_objective, times, 1.0) * start.scale,
        multipliers=np.where(is_objective, 1.0, times) * start.multipliers,
    )


def _searched(
    program: PlanProgram, start: auglag.Start, optimiser: str, on_step: Callable[[], None]
) -> auglag.Start:
    """One round. The result is the start of the next."""
    if optimiser == "slsqp":
        x, multipliers = slsqp.minimize(program, start, program.linearised(start.x), on_step)
        return start._replace(x=x, multipliers=multipliers)
    found = jax.device_get(auglag.minimize_stepwise(program, start, on_step))
    return start._replace(
        x=found.last.x,
        multipliers=found.last.multipliers,
        penalty=float(found.penalty),
        evaluations=start.evaluations - int(found.evaluations),
    )


def _judged(program: PlanProgram, at: auglag.Start) -> tuple[np.ndarray, float, float]:
    """The rows, the gain and the first-order gap, whichever optimiser found the point.

    The gap is what the Lagrangian could still gain, plus the worth of each constraint's slack.
    """
    found, pull_back = jax.vjp(program, at.x)
    values = at.scale * (np.asarray(found) + at.shift)
    gradient = np.asarray(pull_back(at.scale * at.multipliers)[0])
    slack = (-values[1:]).clip(0)
    gap = auglag.first_order_gap(at.x, gradient, reach=at.reach) + at.multipliers[1:] @ slack
    return np.asarray(found), max(abs(float(values[0])), _LEAST_GAIN), float(gap)
