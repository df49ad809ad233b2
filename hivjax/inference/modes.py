"""Finding a posterior's modes, and telling whether draws have missed one."""

import math
from collections.abc import Sequence

import numpy as np

from hivjax.core import Progress, no_progress
from hivjax.inference.approximations import Approximation
from hivjax.inference.laplace import Mode
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.step_checks import with_shorter_steps


def accurate_modes(
    approximation: Approximation,
    log_posterior: LogPosterior,
    prior_draws: np.ndarray,
    progress: Progress = no_progress,
) -> tuple[LogPosterior, list[Mode]]:
    """The modes, under the longest steps that are accurate at each and hide no other."""
    while True:
        modes = approximation.modes(log_posterior, prior_draws, progress)
        if modes is None:
            gap = 1.0  # Leads to the steps that were just seen to work.
        elif not modes:
            gap = math.inf
        elif (found := approximation.gap_at_modes(log_posterior, modes)) is not None:
            gap = found
        else:
            return log_posterior, modes
        log_posterior = with_shorter_steps(log_posterior, gap)


def other_mode_warning(
    approximation: Approximation, log_posterior: LogPosterior, modes: Sequence[Mode], x: np.ndarray
) -> str | None:
    """A warning, if draws of (chain, draw, coordinate) miss a mode or may have missed one."""
    if missed := approximation.unvisited(log_posterior, modes[1:], x):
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
