"""Small helpers: arrays that may be concrete or traced, and reports of progress."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from hivjax.errors import InputError

Numbers = Array | np.ndarray
"""An array on a device, or on the host."""

Progress = Callable[[str, float], None]
"""Called with the name of the current task and the share of it that is done."""


def no_progress(task: str, done: float) -> None:
    """The default `Progress`, which tells nobody."""


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a placeholder of jit, vmap or grad, with no value to check."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*values: object) -> ModuleType:
    """NumPy, where nothing has to be compiled, unless a value is traced and needs `jax.numpy`."""
    return jnp if is_traced(values) else np


def as_floats(name: str, value: Any) -> Any:
    """A finite float array, in NumPy unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {array[~np.isfinite(array)][0]}.")
    return array


def ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, but 0 with a finite gradient where `whole` is 0."""
    xp = array_module(part, whole)
    empty = whole == 0
    return xp.where(empty, 0.0, part / xp.where(empty, 1.0, whole))


def with_row(table: PyTree, index: Array, row: PyTree) -> PyTree:
    """A pytree of arrays with one row of each replaced."""

    def leaf(rows: Array, new: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            rows, new, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(leaf, table, row)
