"""The best spending within a region: sequential quadratic programming on adjoint gradients."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize

from hivjax.funding.region import Region
from hivjax.funding.response import Response, Smooth

# The search stops when a step gains less than this share of what a year's money does at the margin.
TOLERANCE = 1e-5
MOST_ITERATIONS = 400
MOST_RESTARTS = 5
# Treatment's money goes from scarce to spare within about this share of it.
TREATMENT_ROOM = 0.05
FEASIBLE = 1e-5
# The share of a year's money within which the search must foresee what treatment will need.
NEED_TOLERANCE = 1e-4
MAX_ROUNDS = 6
# The lengths of the steps, in scaled variables, by which an answer is tried for a better one.
TRIAL_STEPS = (0.1, 0.01)
# An answer has not converged if such a step gains this much, in the units of `TOLERANCE`.
MAX_TRIAL_GAIN = 1e-3


class Diagnostics(NamedTuple):
    """How a search ended. `violation` is the largest excess over a limit that is not linear."""

    converged: bool = True
    iterations: int = 0
    violation: float = 0.0


def minimise_with_need(
    objective: Callable[[Region], Smooth],
    region: Region,
    tuning: Response,
    start: np.ndarray,
    constraints: Sequence[Smooth] = (),
    report: Callable[[float], None] = lambda done: None,
) -> tuple[np.ndarray, Region, Diagnostics]:
    """`minimise`, again from each answer until treatment needs what its linear cost foretold.

    The region that is returned is anchored at the answer.
    """
    money = tuning.today[0].sum()
    spending = region.trimmed(start)
    iterations = 0
    steps = itertools.count(1)

    def on_step(_: float) -> None:  # So that progress does not begin again in each round.
        report(1 - 0.97 ** next(steps))

    for _ in range(MAX_ROUNDS):
        region = region.linearised(spending, tuning)
        spending, found = minimise(objective(region), region, spending, constraints, on_step)
        iterations += found.iterations
        foretold = region.yearly(spending)
        region = region.anchored(spending)
        spending = spending.clip(region.low, region.high)
        is_settled = np.abs(spending.sum(axis=1) - foretold).max() < NEED_TOLERANCE * money
        if is_settled:
            break
    converged = bool(found.converged and is_settled)
    return spending, region, Diagnostics(converged, iterations, found.violation)


def minimise(
    objective: Smooth,
    region: Region,
    start: np.ndarray,
    constraints: Sequence[Smooth] = (),
    report: Callable[[float], None] = lambda done: None,
) -> tuple[np.ndarray, Diagnostics]:
    """SLSQP (Kraft 1988) from `start`, keeping each of `constraints` at or below 0.

    Where the objective is not convex, its Hessian can degenerate. It then starts afresh.
    """
    iterations = 0
    done = itertools.count(1)
    for _ in range(MOST_RESTARTS + 1):
        start, found = _slsqp(
            objective, region, start, constraints, lambda: report(1 - 0.97 ** next(done))
        )
        iterations += found.iterations
        if found.converged or iterations >= MOST_ITERATIONS:
            break
    return start, found._replace(iterations=iterations)


def _slsqp(
    objective: Smooth,
    region: Region,
    start: np.ndarray,
    constraints: Sequence[Smooth],
    on_step: Callable[[], None],
) -> tuple[np.ndarray, Diagnostics]:
    """Its first Hessian is the identity, so each variable is scaled by its expected curvature."""
    start = region.trimmed(start)
    response = region.response
    money = response.today[0].sum()
    spare = (region.caps - region.low.sum(axis=1))[:, None]
    free = (np.minimum(region.high - region.low, spare) > 1e-9 * money).ravel()
    if not free.any() or region.total - response.weights @ region.low.sum(axis=1) < 1e-9 * money:
        violation = max((each.value(start) for each in constraints), default=0.0)
        return start, Diagnostics(violation=max(violation, 0.0))
    room = np.where(response.treats, TREATMENT_ROOM, 1) * np.maximum(region.room, response.today)
    scale = np.sqrt(room * money).ravel()[free]
    offset = objective.value(start)
    worth = money * _typical_slope(objective.gradient(start).ravel()[free], room.ravel()[free])

    def spending(x: np.ndarray) -> np.ndarray:
        flat = start.ravel().copy()
        flat[free] += scale * x
        return flat.reshape(start.shape).clip(region.low, region.high)

    def slope(each: Smooth, x: np.ndarray) -> np.ndarray:
        return scale * each.gradient(spending(x)).ravel()[free]

    rows, bounds = region.rows
    slack = (bounds - rows @ start.ravel()) / money
    rows = rows[:, free] * scale / money
    can_move = rows.any(axis=1)
    rows = rows[can_move]
    slack = slack[can_move]
    limits = []
    if can_move.any():
        limits.append({"fun": lambda x: slack - rows @ x, "jac": lambda x: -rows})
    if constraints:
        # SLSQP holds constraints to the same tolerance as the objective.
        stress = TOLERANCE / FEASIBLE
        limits.append(
            {
                "fun": lambda x: [-stress * each.value(spending(x)) for each in constraints],
                "jac": lambda x: [-stress * slope(each, x) for each in constraints],
            }
        )
    ends = [(end - start).ravel()[free] / scale for end in (region.low, region.high)]
    seen = [(offset, start)]

    def value(x: np.ndarray) -> float:
        point = spending(x)
        found = objective.value(point)
        if region.holds(point):
            seen.append((found, point))
        return (found - offset) / worth

    found = minimize(
        value,
        np.zeros(free.sum()),
        jac=lambda x: slope(objective, x) / worth,
        method="SLSQP",
        bounds=np.transpose(ends),
        constraints=[{"type": "ineq", **each} for each in limits],
        callback=lambda _: on_step(),
        options={"ftol": TOLERANCE, "maxiter": MOST_ITERATIONS},
    )
    lowest = min(seen, key=lambda each: each[0])[1]
    best = region.trimmed(spending(found.x) if found.success or constraints else lowest)
    # SLSQP also reports success when its line search has failed, so that claim is tried.
    converged = bool(found.success)
    if converged:
        steps = free.reshape(start.shape) * np.sqrt(room * money)
        better = _improved(objective, region, best, constraints, steps, worth)
        if better is not None:
            best = better
            converged = False
    violation = max(0.0, *(each.value(best) for each in constraints), 0.0)
    return best, Diagnostics(converged, int(found.nit), violation)


def _improved(
    objective: Smooth,
    region: Region,
    spending: np.ndarray,
    constraints: Sequence[Smooth],
    scale: np.ndarray,
    worth: float,
) -> np.ndarray | None:
    """A clearly better spending nearby, if a step of linear programming finds one.

    Args:
        scale: By year and programme, the money that a step of 1 may move.
        worth: The change in the objective that counts as 1.
    """
    value = objective.value(spending)
    gradient = (scale * objective.gradient(spending)).ravel() / worth
    money = region.response.today[0].sum()
    rows, bounds = region.rows
    slack = [*((bounds - rows @ spending.ravel()) / money)]
    slopes = [*(rows * scale.ravel() / money)]
    for each in constraints:
        slack.append(-each.value(spending))
        slopes.append((scale * each.gradient(spending)).ravel())
    ends = [((end - spending) / scale.clip(1e-9)).ravel() for end in (region.low, region.high)]
    limits = {"A_ub": slopes, "b_ub": np.maximum(slack, 0)} if slopes else {}
    for length in TRIAL_STEPS:
        step = linprog(gradient, **limits, bounds=np.transpose(ends).clip(-length, length))
        if not step.success or -step.fun < MAX_TRIAL_GAIN:
            return None
        trial = region.trimmed(spending + scale * step.x.reshape(spending.shape))
        is_allowed = all(each.value(trial) <= FEASIBLE for each in constraints)
        if is_allowed and value - objective.value(trial) > MAX_TRIAL_GAIN * worth:
            return trial
    return None


def _typical_slope(gradient: np.ndarray, room: np.ndarray) -> float:
    """The mean size of the gradient, weighted by the money that each variable can take."""
    return float(np.average(np.abs(gradient), weights=np.sqrt(room))) or 1.0
