"""What the model cannot tell apart, it does not advise: a large move must gain enough."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hivjax.funding.search import Optimum

# A programme's move is large if it is this share of all the money.
LARGE_MOVE = 0.004
# The share of a plan's gain that such a move must bring.
MIN_GAIN = 0.01
_MAX_ROUNDS = 3


def without_small_gains(rough: Optimum, usual: float, minimise: Callable[..., Optimum]) -> Optimum:
    """The optimum, with each programme held as usual whose large move gains little.

    Args:
        rough: The end of a rough search, which is enough to tell most of those.
        usual: The objective without a plan.
        minimise: `search.minimise`, lacking the program and the spending.
    """

    def holding(is_silent: np.ndarray, before: Optimum) -> Optimum:
        program = before.program
        feasible = program.feasible.holding(is_silent, program.steadiness.usual)
        start = feasible.trimmed(before.spending)
        found = minimise(replace(program, feasible=feasible), start, multipliers=before.multipliers)
        names = np.array(list(feasible.baseline.settings.programmes))[is_silent].tolist()
        steps = before.evidence.iterations + found.evidence.iterations
        evidence = found.evidence._replace(iterations=steps)
        return found._replace(evidence=evidence, silent=(*before.silent, *names))

    optimum = rough
    is_silent = _is_silent(rough, usual)
    for _ in range(_MAX_ROUNDS):
        held = holding(is_silent, optimum)
        if is_silent.any() and not held.evidence.converged:  # Other limits need those moves.
            return holding(np.zeros_like(is_silent), optimum) if optimum is rough else optimum
        optimum = held
        is_silent = _is_silent(optimum, usual)
        if not is_silent.any():
            break
    return optimum


def _is_silent(optimum: Optimum, usual: float) -> np.ndarray:
    """By programme. A move's gain is the rise in the Lagrangian when it alone is undone."""
    program = optimum.program.charging(0.0)
    spending = optimum.spending
    unmoved = program.steadiness.usual
    moves = np.abs((program.width > 0) * (spending - unmoved)).sum(axis=0)
    is_large = moves > LARGE_MOVE * spending.sum()
    is_silent = np.zeros(len(moves), bool)
    if not (optimum.evidence.converged and is_large.any()):
        return is_silent
    rows = np.asarray(program.rows(spending))
    for at in np.flatnonzero(is_large):
        undone = np.where(np.arange(len(moves)) == at, unmoved, spending)
        gain = optimum.multipliers @ (np.asarray(program.rows(undone)) - rows)
        is_silent[at] = gain < MIN_GAIN * (usual - rows[0]) and usual > rows[0]
    return is_silent
