"""The log posterior: priors, the solve and the likelihood in one differentiable function."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import Curve, Model
from hivjax.core.solvers import Solver
from hivjax.inference.chart import Chart
from hivjax.inference.likelihood import Likelihood
from hivjax.inference.priors import Priors
from hivjax.inference.series import Series


class Point(NamedTuple):
    """All that is known at one point, or at a stack of them."""

    values: dict[str, Array]
    log_prior: Array
    log_likelihood: Array
    pointwise: Array
    series: Array
    ok: Array


class Target(eqx.Module):
    """A calibration. The data are arrays in it, so new values need no new compilation."""

    model: Model
    priors: Priors
    likelihood: Likelihood
    places: tuple[np.ndarray, np.ndarray]
    chart: Chart
    series: Series = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.priors.size

    def charted(self, **maps: Any) -> Self:
        """The same posterior, with some of its chart's maps replaced."""
        return replace(self, chart=self.chart._replace(**maps))

    def point(self, z: Array) -> Point:
        values, log_prior = self.priors.constrain(self.chart(z))
        own = {k: v for k, v in values.items() if k.partition(".")[0] in self.model.parameters()}
        model = self.model.replace(own)
        series, ok = self.series.evaluate(model, self.solver)
        log_likelihood, pointwise = self.likelihood.log_prob(series[self.places], values)
        ok &= _allowed(model) & jnp.isfinite(log_prior + log_likelihood)
        return Point(values, log_prior, log_likelihood, pointwise, series, ok)

    def energy(self, z: Array) -> tuple[Array, Point]:
        """Minus the log posterior. It is infinite where the solve fails, which rejects the draw."""
        point = self.point(z)
        return jnp.where(point.ok, -point.log_prior - point.log_likelihood, jnp.inf), point


def _allowed(model: Model) -> Array:
    """Whether the values are ones that the model accepts; a prior may reach beyond them."""
    holds = [jnp.all(met) for met in model.at(model.start).requirements().values()]
    for name, facts in model.parameters().items():
        if not isinstance(value := getattr(model, name), Curve):
            holds.append(jnp.all((value >= facts.low) & (value <= facts.high)))
    return jnp.all(jnp.array(holds))


class Compiled:
    """A target's functions for calls from Python, where flattening it each time would dominate."""

    def __init__(self, target: Target) -> None:
        arrays, static = eqx.partition(target, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        self._arguments = (_Frame(structure, static), jax.device_put(leaves))

    def energy_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        (energy, _), gradient = _with_gradient(*self._arguments, z)
        return float(energy), np.asarray(gradient)

    def points(self, zs: np.ndarray, *, reuse_gradient: bool = True) -> Point:
        """The `Point` at each row. The gradient's code is slower, but is compiled already."""
        if reuse_gradient:
            found = [_with_gradient(*self._arguments, z)[0][1] for z in zs]
        else:
            found = [_without_gradient(*self._arguments, z) for z in zs]
        return jax.tree.map(lambda *rows: np.stack(rows), *jax.device_get(found))


class _Frame:
    """What is left of a target without its arrays, hashed once."""

    def __init__(self, structure: jax.tree_util.PyTreeDef, static: Target) -> None:
        self.structure, self.static = structure, static
        leaves, shape = jax.tree.flatten(static)
        self.identity = (structure, shape, tuple(leaves))
        self.hash = hash(self.identity)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frame) and self.identity == other.identity

    def fill(self, leaves: list[Array]) -> Target:
        return eqx.combine(jax.tree.unflatten(self.structure, leaves), self.static)


_with_gradient = jax.jit(
    lambda frame, leaves, z: jax.value_and_grad(frame.fill(leaves).energy, has_aux=True)(z),
    static_argnums=0,
)
_without_gradient = jax.jit(lambda frame, leaves, z: frame.fill(leaves).point(z), static_argnums=0)
