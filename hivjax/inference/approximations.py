"""Approximating a posterior: the quick fit's draws, and the coordinates in which NUTS samples.

Small and large models differ in how their modes are found and their steps checked. A fit chooses
one `Approximation` for that as it begins.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hivjax.core import Progress, no_progress
from hivjax.core.solvers import Adaptive
from hivjax.inference import flow, gauss_newton, laplace
from hivjax.inference.laplace import Mode
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.nuts import Chains
from hivjax.inference.step_checks import (
    CHECKED_DRAWS,
    FINER,
    LIKELIHOOD_TOLERANCE,
    SolverError,
    around,
    cuts_off_a_tail,
    fails_at_good_starts,
    solver_error,
    with_shorter_steps,
)

# A large model's steps may move a posterior mean by this many of its standard deviations.
LARGEST_SHIFT = 0.1


class Approximation(Protocol):
    """Points are by (draw, coordinate), on the unbounded scale.

    Attributes:
        prior_draws: How many it needs, to start from and to measure the prior by.
        usual_draws: How many a quick fit takes.
        drops_draws: Whether some draws find no place, whatever the solver's steps.
    """

    prior_draws: int
    usual_draws: int
    drops_draws: bool

    def modes(
        self, density: LogPosterior, prior_draws: np.ndarray, progress: Progress
    ) -> list[Mode] | None:
        """The heaviest first. None if steps fail at so many starts that one could be hidden."""

    def unvisited(self, density: LogPosterior, modes: Sequence[Mode], x: np.ndarray) -> list[Mode]:
        """The modes that some chain never reached, given points by (chain, draw, coordinate)."""

    def for_tails(self, density: LogPosterior, draws: np.ndarray) -> LogPosterior | None:
        """Shorter steps, if chains should take them because the present fail near these draws."""

    def gap(self, error: SolverError) -> float:
        """What the solver's error does to the posterior, to set beside `LIKELIHOOD_TOLERANCE`."""

    def gap_at_modes(self, density: LogPosterior, modes: Sequence[Mode]) -> float | None:
        """That gap, if the modes alone show that the steps are too long."""

    def exact(self, density: LogPosterior) -> LogPosterior:
        """The same density, with a solver that shows whether its own fails needlessly."""

    def for_prior_draws(self, density: LogPosterior) -> LogPosterior:
        """The same density, with a solver that suits points far from the posterior."""


def approximation_for(density: LogPosterior) -> Approximation:
    return ByResiduals() if density.is_large else ByGradients()


class ByGradients:
    """For a small model: modes by BFGS from many starts, and steps checked by adaptive ones."""

    prior_draws = 1000
    usual_draws = 1000
    drops_draws = False

    def modes(
        self, density: LogPosterior, prior_draws: np.ndarray, progress: Progress
    ) -> list[Mode] | None:
        scale = np.diag(laplace.standardiser(prior_draws).factor)
        energies, gradients = density.energy()(prior_draws)
        progress("Looking for modes", 0.0)
        for x in prior_draws[_draws_to_check(energies, gradients)]:
            density.check_gradient(x, scale)
        if fails_at_good_starts(density, prior_draws, energies):
            return None
        if modes := laplace.find_modes(density.energy(), prior_draws):
            density.check_gradient(modes[0].laplace.centre, scale)
        return modes

    def unvisited(self, density: LogPosterior, modes: Sequence[Mode], x: np.ndarray) -> list[Mode]:
        return laplace.unvisited(density.energy(), modes, x)

    def for_tails(self, density: LogPosterior, draws: np.ndarray) -> LogPosterior | None:
        return None  # The tails were checked at the mode.

    def gap(self, error: SolverError) -> float:
        return error.largest_gap

    def gap_at_modes(self, density: LogPosterior, modes: Sequence[Mode]) -> float | None:
        gap = self.gap(solver_error(density, np.array([mode.laplace.centre for mode in modes])))
        if gap > LIKELIHOOD_TOLERANCE / 10:
            return gap
        return gap if cuts_off_a_tail(density, self.exact(density), modes[0].laplace) else None

    def exact(self, density: LogPosterior) -> LogPosterior:
        return density.using(Adaptive())

    def for_prior_draws(self, density: LogPosterior) -> LogPosterior:
        return self.exact(density)


class ByResiduals:
    """For a large model: modes by Gauss-Newton.

    It is sparing with solves, compiles no gradient for a quick fit, and never an adaptive solve.
    """

    prior_draws = 20_000
    usual_draws = 500
    drops_draws = True
    tried_starts = 64

    def modes(
        self, density: LogPosterior, prior_draws: np.ndarray, progress: Progress
    ) -> list[Mode] | None:
        prior = gauss_newton.whitener(prior_draws)
        function = density.energy_and_residuals
        tried = np.vstack([prior.centre, prior_draws[: self.tried_starts - 1]])
        energies = function(tried)[0]
        if fails_at_good_starts(density, tried, energies, gauss_newton.MAX_STARTS):
            return None
        starts = tried[np.argsort(energies)[: np.isfinite(energies).sum()]]
        return gauss_newton.find_modes(function, prior, starts, progress)

    def unvisited(self, density: LogPosterior, modes: Sequence[Mode], x: np.ndarray) -> list[Mode]:
        return gauss_newton.unvisited(density.energy_and_residuals, modes, x)

    def for_tails(self, density: LogPosterior, draws: np.ndarray) -> LogPosterior | None:
        is_cut = cuts_off_a_tail(density, self.exact(density), around(draws))
        return with_shorter_steps(density, 0.0) if is_cut else None

    def gap(self, error: SolverError) -> float:
        """Shorter steps are dear, so only a shift of the posterior counts."""
        return LIKELIHOOD_TOLERANCE * error.largest_shift / LARGEST_SHIFT

    def gap_at_modes(self, density: LogPosterior, modes: Sequence[Mode]) -> float | None:
        return None  # A shift can be judged only on draws.

    def exact(self, density: LogPosterior) -> LogPosterior:
        return density.using(density.solver.refined(FINER))

    def for_prior_draws(self, density: LogPosterior) -> LogPosterior:
        return density  # A prior's band is rough anyway.


def draws_near(
    density: LogPosterior,
    mode: Mode,
    prior_draws: np.ndarray,
    normals: np.ndarray,
    progress: Progress = no_progress,
) -> np.ndarray:
    """A point for each row of `normals`, from Laplace's approximation bent along the ridge."""
    prior = gauss_newton.whitener(prior_draws)
    function = gauss_newton.in_coordinates(density.energy_and_residuals, prior)
    about = gauss_newton.Linearisation.at(function, prior.inverse(mode.laplace.centre))
    return prior(gauss_newton.randomised_optima(function, about, normals, progress))


def chains_in_a_flow(
    approximation: Approximation,
    density: LogPosterior,
    mode: Mode,
    prior_draws: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> Chains[LogPosterior]:
    """Chains in coordinates in which the posterior is nearly a standard normal."""
    x = draws_near(density, mode, prior_draws, flow.wide_normals(density.size, rng))
    fitter = flow.FlowFitter(density.energy(), mode.laplace, x, rng)
    return Chains(density, fitter.first(), count, rng, fitter.refitted, approximation.for_tails)


def _draws_to_check(energies: np.ndarray, gradients: np.ndarray) -> list[int]:
    """Among the best prior draws, any with no gradient; and the worst, where slopes are steep."""
    best = [i for i in np.argsort(energies)[:CHECKED_DRAWS] if np.isfinite(energies[i])]
    return [i for i in best if not np.isfinite(gradients[i]).all()][:1] + best[-1:]
