"""Choosing the solver of a calibration: the longest fixed steps that change nothing."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hivjax.core import Progress
from hivjax.core.solvers import Adaptive
from hivjax.errors import SolveError
from hivjax.inference import compiled
from hivjax.inference.laplace import approximate
from hivjax.inference.nuts import compiled_block
from hivjax.inference.sampling import Sample
from hivjax.inference.target import Point, Target

# Fixed steps may move the log likelihood by this much, which no posterior shows.
LIKELIHOOD_TOLERANCE = 0.05
CHECKED_DRAWS = 50
FINER = 4  # They are checked against steps this many times shorter, which err 1,000 times less.
# They must also not fail within this many standard deviations, or they would cut off a tail.
TAILS = 4.0
MOST_FIXED_STEPS = 2000


def compile_ahead(chains: int | None, target: Target) -> None:
    """Set XLA to work on all that a fit will need, while Python gets on with its first steps."""
    compiled.energy_and_gradient(target)
    if chains:
        compiled_block(target, chains)
    _finer_points(target)


def with_checked_steps(
    target: Target,
    prior_draws: np.ndarray,
    prepare: Callable[[Target], None],
    draw: Callable[[Target], Sample],
    progress: Progress,
) -> Sample:
    """Sample with the longest fixed steps that agree with shorter ones, or adaptively."""
    while True:
        progress("Finding the best fit", 0.0)
        mode = approximate(compiled.energy_and_gradient(target), prior_draws)
        gap = math.inf if mode is None else _gaps(target, mode.centre[None])[0]
        accurate = gap <= LIKELIHOOD_TOLERANCE / 10
        if mode and accurate and not _cuts_off(target, mode.centre, mode.factor @ mode.factor.T):
            sample = draw(target.charted(from_mode=mode))
            z = sample.z.reshape(-1, target.size)
            gap, error = _gaps(sample.target, z[:: max(1, len(z) // CHECKED_DRAWS)])
            if gap <= LIKELIHOOD_TOLERANCE and not _met_a_wall(target, sample):
                return sample._replace(solver_error=error)
        if isinstance(target.solver, Adaptive):
            raise SolveError(
                "The model cannot be solved anywhere that the priors suggest. Check that they "
                "keep within each parameter's range, and are in its units."
            )
        # Halving a step of the fifth order divides the gap by 32.
        step = target.solver.step / (2 if gap < 0.1 else 4 if gap < 3 else 16)
        count = (target.series.times[-1] - target.model.start) / step
        solver = replace(target.solver, step=step) if count < MOST_FIXED_STEPS else Adaptive()
        prepare(target := replace(target, solver=solver))


def _finer_points(target: Target) -> Callable[[np.ndarray], Point]:
    solver = target.solver
    solver = solver if isinstance(solver, Adaptive) else replace(solver, step=solver.step / FINER)
    return compiled.points(replace(target, solver=solver), reuse_gradient=False)


def _gaps(target: Target, z: np.ndarray) -> tuple[float, float]:
    """The largest gaps from a finer solve: in log likelihood, and relative in fitted values."""
    if isinstance(target.solver, Adaptive):
        return 0.0, 0.0
    fast, exact = compiled.points(target)(z), _finer_points(target)(z)
    if not (fast.ok & exact.ok).all():
        return math.inf, math.inf
    ours, true = (points.series[:, *target.places] for points in (fast, exact))
    relative = np.abs(ours - true) / np.maximum(np.abs(true), 1e-12)
    return float(np.abs(fast.log_likelihood - exact.log_likelihood).max()), float(relative.max())


def _cuts_off(target: Target, centre: np.ndarray, covariance: np.ndarray) -> bool:
    """Whether fixed steps fail, and need not, in a tail of any parameter of this normal."""
    if isinstance(target.solver, Adaptive):
        return False
    reach = TAILS * covariance / np.sqrt(np.diag(covariance) + 1e-300)[:, None]
    tails = centre + np.concatenate([reach, -reach])
    failed = tails[~compiled.points(target)(tails).ok]
    if not len(failed):
        return False
    adaptive = compiled.points(replace(target, solver=Adaptive()), reuse_gradient=False)
    return bool(adaptive(failed).ok.any())


def _met_a_wall(target: Target, sample: Sample) -> bool:
    """Whether the steps may be why draws diverged or were dropped."""
    if not (sample.dropped or (sample.statistics and sample.statistics.diverging.any())):
        return False
    x = sample.target.chart(sample.z.reshape(-1, target.size))
    return _cuts_off(target, x.mean(axis=0), 2 * np.atleast_2d(np.cov(x.T)))
