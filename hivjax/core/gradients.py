"""Checking a gradient against finite differences, before a fit or a search relies on it."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jax.typing import ArrayLike

from hivjax.errors import SolveError

ValueAndGradient = Callable[[np.ndarray], tuple[ArrayLike, ArrayLike]]
_Section = Callable[[float], tuple[float, float]]

# The second step is for a sharp bend close by, and the coarse one for an adaptive solver's noise.
STEPS = (1e-4, 1e-6)
COARSE_STEP = 1e-2
WIDE_STEPS = (0.3, -0.3, 1.0, -1.0)
TOLERANCE = 1e-3
# Relative errors in the value: from arithmetic, and from an adaptive solver's choice of steps.
ROUNDING = 1e-12
NOISE = 1e-6
MAX_CHECKED = 100

_NOT_FINITE = (
    "The likely cause is a log, root, power or division at 0 or below, perhaps in the unused "
    "branch of a jnp.where, which is still differentiated. Make its argument safe first, as in "
    "jnp.log(jnp.where(x > 0, x, 1))."
)
_ZERO = (
    "The likely cause is a switch such as jnp.where(t >= date, ...): return that date from the "
    "model's `breakpoints`. Rounding, a threshold and stop_gradient also hide a parameter, and "
    "need a smooth form."
)
_WRONG = (
    "The likely cause is a stop_gradient or a custom derivative in the model, or a switch whose "
    "date is missing from its `breakpoints`."
)


def check_gradient(
    function: ValueAndGradient,
    point: ArrayLike,
    names: Sequence[str],
    *,
    low: ArrayLike = -np.inf,
    high: ArrayLike = np.inf,
) -> None:
    """Refuse a gradient that is not finite, is wrong, or is zero where the value changes.

    Args:
        function: The value and gradient at a point. The value is not finite where a solve fails.
        point: A vector whose value is finite, in units in which 1 is a large change.
        names: The parameter that each coordinate stands for.
        low, high: `function` is called only within these bounds.
    """
    x = np.asarray(point, dtype=float)
    value, gradient = map(np.asarray, function(x))
    if not np.isfinite(value):
        return  # A failed solve is the caller's to report.
    if broken := [name for name, g in zip(names, gradient, strict=True) if not np.isfinite(g)]:
        listed = ", ".join(list(dict.fromkeys(broken))[:5])
        raise SolveError(f"The gradient with respect to {listed} is NaN or infinite. {_NOT_FINITE}")
    for i in np.unique(np.linspace(0, len(x) - 1, min(len(x), MAX_CHECKED)).astype(int)):
        along = _section(function, x, i, low, high)
        slope = float(gradient[i])
        difference = _disagreeing_difference(along, float(value), slope)
        if slope == 0 and (difference is not None or _is_staircase(along, float(value))):
            raise SolveError(
                f"The gradient with respect to {names[i]} is zero, yet the result changes with "
                f"it. {_ZERO}"
            )
        if difference is not None:
            raise SolveError(
                f"The gradient with respect to {names[i]} is {slope:.4g}, but finite differences "
                f"give {difference:.4g}. {_WRONG}"
            )


def _section(
    function: ValueAndGradient, x: np.ndarray, i: int, low: ArrayLike, high: ArrayLike
) -> _Section:
    """The value and slope at an offset along one coordinate; NaN beyond the bounds."""

    def along(offset: float) -> tuple[float, float]:
        moved = x + offset * (np.arange(len(x)) == i)
        if not np.broadcast_to(low, x.shape)[i] <= moved[i] <= np.broadcast_to(high, x.shape)[i]:
            return np.nan, np.nan
        value, gradient = map(np.asarray, function(moved))
        return float(value), float(gradient[i])

    return along


def _disagreeing_difference(along: _Section, value: float, slope: float) -> float | None:
    """A finite difference, unless at some step the one-sided differences bracket `slope`."""
    found = []
    for step in STEPS:
        if not (differences := list(_one_sided_differences(along, value, step))):
            continue
        slack = TOLERANCE * abs(slope) + ROUNDING * abs(value) / step
        if min(differences) - slack <= slope <= max(differences) + slack:
            return None
        found.append(float(np.mean(differences)))
    return found[0] if found and not _integrates(along, value, slope) else None


def _integrates(along: _Section, value: float, slope: float) -> bool:
    """Whether the trapezoid rule over the slopes gives the change in value, on each side."""
    ends = [(h, *along(h)) for h in (COARSE_STEP, -COARSE_STEP)]
    agreed = [
        abs(there - value - h * (slope + other) / 2)
        <= 10 * TOLERANCE * abs(h) * max(abs(slope), abs(other)) + NOISE * abs(value)
        for h, there, other in ends
        if np.isfinite(there)
    ]
    return bool(agreed) and all(agreed)


def _one_sided_differences(along: _Section, value: float, step: float) -> Iterator[float]:
    """Forward and backward. At a bound, extrapolation stands in for the side that is missing."""
    sides = {h: (along(h)[0] - value) / h for h in (step, -step)}
    sides = {h: difference for h, difference in sides.items() if np.isfinite(difference)}
    yield from sides.values()
    for h, difference in sides.items() if len(sides) == 1 else ():
        if np.isfinite(wider := (along(2 * h)[0] - value) / (2 * h)):
            yield 3 * difference - 2 * wider


def _is_staircase(along: _Section, value: float) -> bool:
    """Whether the value changes by jumps alone. Bisection tells that from a plateau's edge."""

    def differs(other: float) -> bool:
        return bool(np.isfinite(other)) and abs(other - value) > NOISE * abs(value)

    far = next((step for step in WIDE_STEPS if differs(along(step)[0])), None)
    if far is None:
        return False
    near = 0.0
    for _ in range(20):
        middle = (near + far) / 2
        near, far = (near, middle) if differs(along(middle)[0]) else (middle, far)
        if along(far)[1] != 0:
            return False
    return True
