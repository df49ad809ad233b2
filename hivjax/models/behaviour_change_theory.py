"""What Baryarama et al. (2005) derive: prevalence alone, its explicit solution and its peak."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hivjax.core import Curve
from hivjax.core.simulation import output_times
from hivjax.core.solvers import subdivide
from hivjax.models.behaviour_change import BehaviourChange

__all__ = ["Milestones", "coefficients", "explicit_prevalence", "milestones"]

SEARCH_STEP = 0.25
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class Milestones:
    """The dates in the paper's theorem. Each is None if it does not come in the years searched.

    Attributes:
        peak_time: t_c, when prevalence first turns from rising to falling.
        peak_prevalence: φ(t_c), which equals a/b at that time.
        t1: When a falls through 0: infection no longer outruns progression and recruitment.
        t2: When b falls through 0: infection no longer outruns progression.
    """

    peak_time: float | None
    peak_prevalence: float | None
    t1: float | None
    t2: float | None


@eqx.filter_jit
def coefficients(model: BehaviourChange, t: ArrayLike) -> tuple[Array, Array]:
    """a = ω − ν − q and b = ω − ν of equation 5, dφ/dt = φ(a − bφ), each in the shape of `t`."""

    def at(t: Array) -> tuple[Array, Array]:
        now = model.at(t)
        b = now.infection_rate(t) - now.progression_rate
        return b - now.recruitment_rate, b

    return jnp.vectorize(at)(t)


def explicit_prevalence(model: BehaviourChange, times: Sequence[float]) -> np.ndarray:
    """Equation 8, by Gauss's quadrature: φ = e^K / (1/φ₀ + ∫ b·e^K), where K = ∫ a.

    The paper misprints the integrand as b·e^−K. The formula is applied afresh to each smooth
    piece of at most a year, so that e^K cannot overflow.
    """
    wanted = np.array(output_times(model.start, None, times))
    knots = [value.times for value in model.values().values() if isinstance(value, Curve)]
    bends = np.clip(np.hstack([*model.breakpoints(), *knots]), model.start, wanted[-1])
    dates = np.unique([model.start, *bends, *wanted])
    grid, where = subdivide(dates, 1.0)
    S, I, _ = model.first_state().values()
    prevalence = [float(I / (S + I))]
    for left, right in itertools.pairwise(grid):
        growth, crowding = map(float, _integrals(model, left, right))
        prevalence.append(prevalence[-1] * growth / (1 + prevalence[-1] * crowding))
    return np.array(prevalence)[where[np.searchsorted(dates, wanted)]]


def milestones(model: BehaviourChange, years: float = 100) -> Milestones:
    """The peak, t1 and t2 within `years` of the start.

    >>> round(milestones(BehaviourChange()).peak_time, 5)
    13.91621
    """
    ends = output_times(model.start, years)[-1]
    grid = subdivide(np.array([model.start, ends]), SEARCH_STEP)[0]

    def growth(times: np.ndarray) -> Array:
        a, b = coefficients(model, times)
        return a - b * explicit_prevalence(model, times.tolist())

    peak = _first_fall(growth, grid)
    return Milestones(
        peak_time=peak,
        peak_prevalence=None if peak is None else float(explicit_prevalence(model, [peak])[0]),
        t1=_first_fall(lambda times: coefficients(model, times)[0], grid),
        t2=_first_fall(lambda times: coefficients(model, times)[1], grid),
    )


@jax.jit
def _integrals(model: BehaviourChange, left: Array, right: Array) -> tuple[Array, Array]:
    """e^K(right) and the integral of b·e^K over one piece, with K counted from `left`."""

    def integral(function: Callable[[Array], Array], end: Array) -> Array:
        half = (end - left) / 2
        return half * jnp.sum(_WEIGHTS * jax.vmap(function)(left + half * (1 + _ROOTS)))

    def growth(t: Array) -> Array:
        return jnp.exp(integral(lambda s: coefficients(model, s)[0], t))

    return growth(right), integral(lambda s: coefficients(model, s)[1] * growth(s), right)


def _first_fall(function: Callable[[np.ndarray], Array], grid: np.ndarray) -> float | None:
    from scipy.optimize import brentq

    positive = np.asarray(function(grid)) > 0
    falls = np.flatnonzero(positive[:-1] & ~positive[1:])
    if not falls.size:
        return None
    return brentq(lambda t: float(function(np.array([t]))[0]), *grid[falls[0] : falls[0] + 2])
