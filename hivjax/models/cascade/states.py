"""The compartments of `cascade`, and the small functions that its equations share."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

UNINFECTED = ("susceptible", "circumcised")
OFF_ART = ("undiagnosed", "diagnosed", "interrupted")
ON_ART = ("suppressed", "unsuppressed")
STAGED = ("undiagnosed", "diagnosed", *ON_ART, "interrupted")
# The axes of a staged compartment.
STAGE = 0
GROUP = -1
# 1 for each stage of advanced disease, which is a CD4 count under 200.
ADVANCED = np.array([[0], [0], [1], [1]])


def ramp(t: Array, first: float | np.ndarray, last: float | np.ndarray) -> Array:
    """0 up to `first`, 1 from `last`, and a straight line between."""
    return jnp.clip((t - first) / (last - first), 0, 1)


def capped(value: Array, most: ArrayLike) -> Array:
    """x / √(1 + (x / most)²), which is `value` while it is small and levels off at `most`."""
    squared = 1 + (value / most) ** 2
    # XLA turns a division by a root into a function that it does not vectorise.
    return value * jnp.sqrt(squared) / squared


def shifted(people: Array, axis: int, by: int) -> Array:
    """Everybody so many places further along an axis."""
    widths = [(0, 0, 0)] * people.ndim
    widths[axis] = (by, -by, 0)
    return lax.pad(people, jnp.zeros((), people.dtype), widths)


def total(y: Mapping[str, Array], names: Iterable[str]) -> Array:
    """Some compartments, added up by group."""
    staged = [y[name] for name in names if name in STAGED]
    others = [y[name] for name in names if name not in STAGED]
    return sum(others, sum(staged[1:], staged[0]).sum(axis=STAGE) if staged else jnp.zeros(()))


def mix(weights: np.ndarray, values: Array) -> Array:
    """By group, Σ values × weights over the axes of `values`, with which `weights` begins.

    It is a tensor product, which XLA compiles into slower code at these sizes.
    """
    return jnp.sum(weights * values[..., None], axis=tuple(range(values.ndim)))
