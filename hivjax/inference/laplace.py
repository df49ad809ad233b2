"""The posterior's mode, and the normal distribution that matches its curvature there."""

from collections.abc import Callable

import numpy as np

from hivjax.inference.chart import Affine

EnergyAndGradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""At one point, or at each row of an array."""

STARTS = 4
REJECTED = 1e15  # SciPy's line search backs away from a large number, but not from infinity.


def finite(function: EnergyAndGradient) -> EnergyAndGradient:
    """`function` in the form that minimisers can bear."""

    def guarded(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = function(x)
        usable = np.isfinite(energy) & np.isfinite(gradient).all(axis=-1)
        return np.where(usable, energy, REJECTED), np.where(usable[..., None], gradient, 0.0)

    return guarded


def approximate(function: EnergyAndGradient, prior_draws: np.ndarray) -> Affine | None:
    """Laplace's approximation at the best of several modes, or None if no point can be solved.

    The search starts from the prior's median and from the best prior draws, so it needs no guess.
    The result maps a standard normal to the approximation, the narrowest direction first.
    """
    from scipy.optimize import minimize

    lower, centre, upper = np.quantile(prior_draws, [0.16, 0.5, 0.84], axis=0)
    scale = (upper - lower) / 2

    @finite
    def standardised(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = function(centre + scale * z)
        return energy, scale * gradient

    candidates = (prior_draws[:100] - centre) / scale
    order = np.argsort(standardised(candidates)[0], kind="stable")
    starts = [np.zeros_like(centre), *candidates[order[: STARTS - 1]]]
    searches = [minimize(standardised, z, jac=True, options={"gtol": 1e-3}) for z in starts]
    best = min(searches, key=lambda search: search.fun)
    if best.fun >= REJECTED:
        return None
    curvature, directions = np.linalg.eigh(_hessian(standardised, best.x))
    # A flat direction gets no more than twice the prior's spread.
    factor = scale[:, None] * directions / np.sqrt(np.maximum(curvature, 0.25))
    return Affine(centre + scale * best.x, factor[:, ::-1])


def _hessian(function: EnergyAndGradient, z: np.ndarray, step: float = 1e-5) -> np.ndarray:
    """By differences of exact gradients, which spares compiling a second derivative."""
    shifts = step * np.eye(len(z))
    rows = function(z + shifts)[1] - function(z - shifts)[1]
    return (rows + rows.T) / (4 * step)
