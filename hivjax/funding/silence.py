"""What the model cannot tell apart, it does not advise: a move must gain enough to be made."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hivjax.funding.search import Optimum

# A programme's move is large if it is this share of all the money.
LARGE_MOVE = 0.004
# The share of a plan's gain that such a move must bring.
MIN_GAIN = 0.01
# And that which a programme must bring if it is open in only some years.
MIN_GAIN_OF_PART_TIME = 0.002
# Spending within this share of a year's money from its least is at its least.
_AT_LEAST = 1e-6
_MAX_ROUNDS = 3


class _Held(NamedTuple):
    """By programme: those to hold as usual, and those to hold at their least in every year."""

    as_usual: np.ndarray
    at_least: np.ndarray


def without_small_gains(rough: Optimum, usual: float, minimise: Callable[..., Optimum]) -> Optimum:
    """The optimum, with no large move that gains little, and no stop and start for a trifle.

    Args:
        rough: The end of a rough search, which is enough to tell most of those.
        usual: The objective without a plan.
        minimise: `search.minimise`, lacking the program and the spending.
    """

    def holding(held: _Held, before: Optimum) -> Optimum:
        program = before.program
        feasible = program.feasible.holding(held.at_least, program.feasible.low)
        feasible = feasible.holding(held.as_usual, program.steadiness.usual)
        start = feasible.trimmed(before.spending)
        found = minimise(replace(program, feasible=feasible), start, multipliers=before.multipliers)
        names = np.array(list(feasible.baseline.settings.programmes))[held.as_usual].tolist()
        steps = before.evidence.iterations + found.evidence.iterations
        evidence = found.evidence._replace(iterations=steps)
        return found._replace(evidence=evidence, silent=(*before.silent, *names))

    optimum = rough
    held = _to_hold(rough, usual)
    for _ in range(_MAX_ROUNDS):
        found = holding(held, optimum)
        if np.any(held) and not found.evidence.converged:  # Other limits need those moves.
            nothing = _Held(*np.zeros_like(held))
            return holding(nothing, rough) if optimum is rough else optimum
        optimum = found
        held = _to_hold(optimum, usual)
        if not np.any(held):
            break
    return optimum


def _to_hold(optimum: Optimum, usual: float) -> _Held:
    """A move's gain is the rise in the Lagrangian when it alone is undone."""
    program = optimum.program.charging(0.0)
    spending = optimum.spending
    rows = np.asarray(program.rows(spending))
    whole = usual - rows[0]

    def gaining_under(share: float, is_candidate: np.ndarray, undone: np.ndarray) -> np.ndarray:
        found = np.zeros(len(is_candidate), bool)
        for at in np.flatnonzero(is_candidate) if optimum.evidence.converged and whole > 0 else ():
            other = np.where(np.arange(len(found)) == at, undone, spending)
            gain = optimum.multipliers @ (np.asarray(program.rows(other)) - rows)
            found[at] = gain < share * whole
        return found

    is_free = program.width > 0
    moves = np.abs(is_free * (spending - program.steadiness.usual)).sum(axis=0)
    as_usual = gaining_under(
        MIN_GAIN, moves > LARGE_MOVE * spending.sum(), program.steadiness.usual
    )
    low = program.feasible.low
    is_open = spending > low + _AT_LEAST * program.feasible.baseline.money
    is_part_time = is_open.any(axis=0) & (is_free & ~is_open).any(axis=0)
    return _Held(as_usual, gaining_under(MIN_GAIN_OF_PART_TIME, is_part_time & ~as_usual, low))
