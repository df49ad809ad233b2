"""Values that change over time. Any parameter of any model may be one.

Every solver stops at a curve's times, so nothing between two steps is missed.
"""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hivjax.core.utils import array_module, as_floats, is_traced
from hivjax.errors import InputError


class Curve(eqx.Module):
    """A row of `values` for each of the increasing `times`. The end rows hold beyond the ends."""

    times: Any
    values: Any

    def __init__(self, times: object, values: object) -> None:
        self.times = as_floats("A curve's times", times)
        self.values = as_floats("A curve's values", values)
        if self.times.ndim != 1 or not self.times.size or self.values.shape[:1] != self.times.shape:
            raise InputError(
                "A curve needs a list of times and one value, or one row of values, for each. "
                f"It got times of shape {self.times.shape} and values of shape {self.values.shape}."
            )
        if not is_traced(self.times) and (np.diff(self.times) <= 0).any():
            raise InputError(f"A curve's times must increase, but they are {self.times.tolist()}.")

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""


class Steps(Curve):
    """Each value holds from its time until the next.

    Examples:
        >>> float(Steps([0, 10], [0.1, 0.3])(12.0))
        0.3
    """

    def __call__(self, t: ArrayLike) -> Array:
        xp = array_module(self, t)
        return xp.asarray(self.values)[xp.sum(t >= self.times[1:])]


class Linear(Curve):
    """Straight lines between the values.

    Examples:
        >>> float(Linear([0, 10], [1.0, 3.0])(5.0))
        2.0
    """

    def __call__(self, t: ArrayLike) -> Array:
        xp = array_module(self, t)
        times = xp.asarray(self.times)
        values = xp.asarray(self.values)
        if len(times) == 1:
            return values[0]
        # Every knot is compared with t, which is how `core.knots` finds a curve inside `flows`.
        left = xp.clip(xp.sum(t >= times) - 1, 0, len(times) - 2)
        along = xp.clip((t - times[left]) / (times[left + 1] - times[left]), 0, 1)
        return values[left] + along * (values[left + 1] - values[left])
