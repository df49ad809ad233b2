"""Finding a posterior's modes, and telling whether draws have missed one."""

import math
from collections.abc import Sequence

import numpy as np

from hivjax.core import Progress, no_progress
from hivjax.inference import gauss_newton, laplace
from hivjax.inference.laplace import Mode
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.step_checks import (
    CHECKED_DRAWS,
    LIKELIHOOD_TOLERANCE,
    cuts_off_a_tail,
    fails_at_good_starts,
    solver_gaps,
    with_shorter_steps,
)

TRIED_STARTS = 64  # Of a large model's prior draws.


def accurate_modes(
    log_posterior: LogPosterior, prior_draws: np.ndarray, progress: Progress = no_progress
) -> tuple[LogPosterior, list[Mode]]:
    """The modes, under the longest steps that are accurate at each and hide no other."""
    search = _modes_by_gauss_newton if log_posterior.is_large else _modes_by_bfgs
    while True:
        modes = search(log_posterior, prior_draws, progress)
        if modes is None:
            gap = 1.0  # Leads to the steps that were just seen to work.
        elif modes and log_posterior.is_large:  # Its steps are judged on the draws alone.
            return log_posterior, modes
        elif modes:
            heaviest = modes[0].laplace
            gap, _ = solver_gaps(log_posterior, np.array([mode.laplace.centre for mode in modes]))
            if gap <= LIKELIHOOD_TOLERANCE / 10 and not cuts_off_a_tail(log_posterior, heaviest):
                return log_posterior, modes
        else:
            gap = math.inf
        log_posterior = with_shorter_steps(log_posterior, gap)


def _modes_by_bfgs(
    log_posterior: LogPosterior, prior_draws: np.ndarray, progress: Progress
) -> list[Mode] | None:
    """None if the steps fail at so many good starts that a mode could be hidden."""
    scale = np.diag(laplace.standardiser(prior_draws).factor)
    energies, gradients = log_posterior.energy()(prior_draws)
    progress("Looking for modes", 0.0)
    for x in prior_draws[_draws_to_check(energies, gradients)]:
        log_posterior.check_gradient(x, scale)
    if fails_at_good_starts(log_posterior, prior_draws, energies):
        return None
    if modes := laplace.find_modes(log_posterior.energy(), prior_draws):
        log_posterior.check_gradient(modes[0].laplace.centre, scale)
    return modes


def _modes_by_gauss_newton(
    log_posterior: LogPosterior, prior_draws: np.ndarray, progress: Progress
) -> list[Mode] | None:
    """Like `_modes_by_bfgs`, from the best few of the prior's centre and its first draws."""
    prior = gauss_newton.whitener(prior_draws)
    function = log_posterior.energy_and_residuals
    tried = np.vstack([prior.centre, prior_draws[: TRIED_STARTS - 1]])
    energies = function(tried)[0]
    if fails_at_good_starts(log_posterior, tried, energies, gauss_newton.MAX_STARTS):
        return None
    starts = tried[np.argsort(energies)[: np.isfinite(energies).sum()]]
    return gauss_newton.find_modes(function, prior, starts, progress)


def _draws_to_check(energies: np.ndarray, gradients: np.ndarray) -> list[int]:
    """Among the best prior draws, any with no gradient; and the worst, where slopes are steep."""
    best = [i for i in np.argsort(energies)[:CHECKED_DRAWS] if np.isfinite(energies[i])]
    return [i for i in best if not np.isfinite(gradients[i]).all()][:1] + best[-1:]


def other_mode_warning(
    log_posterior: LogPosterior, modes: Sequence[Mode], x: np.ndarray
) -> str | None:
    """A warning, if draws of (chain, draw, coordinate) miss a mode or may have missed one."""
    if log_posterior.is_large:
        missed = gauss_newton.unvisited(log_posterior.energy_and_residuals, modes[1:], x)
    else:
        missed = laplace.unvisited(log_posterior.energy(), modes[1:], x)
    if missed:
        pair = np.array([missed[0].laplace.centre, modes[0].laplace.centre])
        there, here = log_posterior.named_values(pair)
        distances = np.abs(pair[0] - pair[1]) / np.linalg.norm(modes[0].laplace.factor, axis=1)
        name = log_posterior.coordinates[np.argmax(distances)]
        share = sum(m.share for m in missed)
        return (
            f"The posterior has more than one mode, and about {share:.0%} of it lies where not "
            f"every chain went: {name} is {there[name]:.3g} there, against {here[name]:.3g}. "
            "Narrow the priors to the mode that makes sense, or add data that tell them apart."
        )
    if not modes[0].confirmed:
        return (
            "Few searches from dispersed starts reached the best mode found, so the posterior may "
            "have a better one. Narrow the priors, or fit fewer parameters."
        )
    return None
