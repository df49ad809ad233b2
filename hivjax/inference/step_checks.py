"""Whether a fit's fixed steps are short enough, and the shorter ones to take if they are not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hivjax.core.solvers import Adaptive, FixedSteps
from hivjax.errors import SolveError
from hivjax.inference.laplace import Affine
from hivjax.inference.log_posterior import LogPosterior, Point

# Fixed steps may move the log likelihood by this much, which no posterior shows.
LIKELIHOOD_TOLERANCE = 0.05
CHECKED_DRAWS = 50
FINER = 4  # They are checked against steps this many times shorter, which err 1,000 times less.
# They must also not fail within this many standard deviations, or they would cut off a tail.
TAILS = 4.0
MAX_FIXED_STEPS = 2000


class SolverError(NamedTuple):
    """How a solve differs from a finer one, at some points. It is infinite if either fails.

    Attributes:
        largest_gap: In the log likelihood.
        largest_shift: In the mean of any coordinate or fitted value, in its standard deviations.
        relative: The largest in a fitted value.
    """

    largest_gap: float
    largest_shift: float
    relative: float


def with_shorter_steps(log_posterior: LogPosterior, gap: float) -> LogPosterior:
    """Steps that should close this gap in the log likelihood, or in the end adaptive ones."""
    solver = log_posterior.solver
    if not isinstance(solver, FixedSteps):
        raise SolveError(
            "The model cannot be solved anywhere that the priors suggest. Check that they keep "
            "within each parameter's range, and are in its units."
        )
    # Halving a step of the fifth order divides the gap by 32. Each try is compiled, so it aims far.
    solver = solver.refined(2 if gap < 0.1 else 4 if gap < 3 else 16)
    count = len(log_posterior.readout.times) * solver.splits
    return log_posterior.using(solver if count < MAX_FIXED_STEPS else Adaptive())


def finer_points(log_posterior: LogPosterior) -> Callable[[np.ndarray], Point]:
    return log_posterior.using(log_posterior.solver.refined(FINER)).points(reuse_gradient=False)


def solver_error(log_posterior: LogPosterior, x: np.ndarray) -> SolverError:
    """At points by (draw, coordinate). An adaptive solver controls its own."""
    if not isinstance(log_posterior.solver, FixedSteps):
        return SolverError(0.0, 0.0, 0.0)
    fast = log_posterior.points()(x)
    exact = finer_points(log_posterior)(x)
    if not (fast.ok & exact.ok).all():
        return SolverError(math.inf, math.inf, math.inf)
    true = exact.expected
    gaps = np.asarray(fast.log_likelihood - exact.log_likelihood)
    return SolverError(
        largest_gap=float(np.abs(gaps).max()),
        largest_shift=largest_shift(gaps, np.hstack([x, true])),
        relative=float(np.max(np.abs(fast.expected - true) / np.maximum(np.abs(true), 1e-12))),
    )


def largest_shift(gaps: np.ndarray, draws: np.ndarray) -> float:
    """How far adding `gaps` to the log density moves any column's mean, in its own SDs.

    To first order, that is the covariance of the two.
    """
    scaled = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-300)
    return float(np.abs((gaps - gaps.mean()) @ scaled).max() / len(gaps))


def fails_at_good_starts(
    log_posterior: LogPosterior,
    prior_draws: np.ndarray,
    energies: np.ndarray,
    good: int = CHECKED_DRAWS,
) -> bool:
    """Whether fixed steps fail at a tenth of the best draws, where a mode could then be hidden."""
    failed = np.isinf(energies)
    energies = energies.copy()
    if not isinstance(log_posterior.solver, FixedSteps) or failed.mean() < 0.05:
        return False
    finer = finer_points(log_posterior)(prior_draws[failed])
    energies[failed] = finer.energy
    best = np.argsort(energies)[:good]
    return bool(np.mean(failed[best] & np.isfinite(energies[best])) > 0.1)


def around(draws: np.ndarray) -> Affine:
    """A normal with twice the variance of some draws, since chains go further than they stay."""
    x = draws.reshape(-1, draws.shape[-1])
    return Affine(x.mean(axis=0), (x - x.mean(axis=0)).T * math.sqrt(2 / len(x)))


def cuts_off_a_tail(log_posterior: LogPosterior, exact: LogPosterior, normal: Affine) -> bool:
    """Whether fixed steps fail where `exact` does not, in a tail of any of a normal's margins."""
    if not isinstance(log_posterior.solver, FixedSteps):
        return False
    covariance = normal.factor @ normal.factor.T
    reach = TAILS * covariance / np.sqrt(np.diag(covariance) + 1e-300)[:, None]
    tails = normal.centre + np.concatenate([reach, -reach])
    failed = tails[~log_posterior.points()(tails).ok]
    return bool(len(failed) and exact.points(reuse_gradient=False)(failed).ok.any())
