"""A function of a model at many parameter values at once."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from hivjax import Ensemble, Model


def at_each(model: Model, function: Callable[[Any], Any], values: Mapping[str, Any]) -> Any:
    """`function` of the model at each row of `values`, which are equally long."""
    return jax.device_get(eqx.filter_jit(Ensemble.map)(Ensemble.of(model, values), function))


def on_grid(model: Model, function: Callable[[Any], Any], axes: Mapping[str, Any]) -> np.ndarray:
    """`function` at every combination of values, with an axis for each parameter in turn."""
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    rows = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    found = at_each(model, function, rows)
    return found.reshape(mesh[0].shape + found.shape[1:])
