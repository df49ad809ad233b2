"""The posterior's mode, and the normal distribution that matches its curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

EnergyAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

STARTS = 4
REJECTED = 1e15  # SciPy's line search backs away from a large number, but not from infinity.


class Gaussian(NamedTuple):
    """x = centre + factor @ z, where z is standard normal."""

    centre: np.ndarray
    factor: np.ndarray

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.centre + rng.standard_normal((count, len(self.centre))) @ self.factor.T


def approximate(function: EnergyAndGradient, prior_draws: np.ndarray) -> Gaussian | None:
    """Laplace's approximation at the best of several modes, or None if no point can be solved.

    The search starts from the prior's median and from the best prior draws, so it needs no guess.
    """
    from scipy.optimize import minimize

    lower, centre, upper = np.quantile(prior_draws, [0.16, 0.5, 0.84], axis=0)
    scale = (upper - lower) / 2

    def standardised(z: np.ndarray) -> tuple[float, np.ndarray]:
        energy, gradient = function(centre + scale * z)
        if np.isfinite(energy) and np.isfinite(gradient).all():
            return energy, scale * gradient
        return REJECTED, np.zeros_like(z)

    candidates = sorted((prior_draws[:100] - centre) / scale, key=lambda z: standardised(z)[0])
    starts = [np.zeros_like(centre), *candidates[: STARTS - 1]]
    searches = [minimize(standardised, z, jac=True, options={"gtol": 1e-3}) for z in starts]
    best = min(searches, key=lambda search: search.fun)
    if best.fun >= REJECTED:
        return None
    curvature, directions = np.linalg.eigh(_hessian(standardised, best.x))
    # A flat direction gets no more than twice the prior's spread.
    factor = scale[:, None] * directions / np.sqrt(np.maximum(curvature, 0.25))
    return Gaussian(centre + scale * best.x, factor)


def _hessian(function: EnergyAndGradient, z: np.ndarray, step: float = 1e-5) -> np.ndarray:
    """By differences of exact gradients, which spares compiling a second derivative."""
    rows = [function(z + shift)[1] - function(z - shift)[1] for shift in step * np.eye(len(z))]
    return (np.array(rows) + np.array(rows).T) / (4 * step)
