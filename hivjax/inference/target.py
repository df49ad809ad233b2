"""The log posterior: priors, the solve and the likelihood in one differentiable function."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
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
    priors: Priors = eqx.field(static=True)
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
        fitted, others, ok = self.series.evaluate(model, self.solver)
        series = jnp.concatenate([fitted, others])
        log_likelihood, pointwise = self.likelihood.log_prob(fitted[self.places], values)
        ok &= _allowed(model) & jnp.isfinite(log_prior + log_likelihood)
        return Point(values, log_prior, log_likelihood, pointwise, series, ok)


def with_gradient(target: Target, z: Array) -> tuple[Array, Array, Point]:
    """The energy, or minus the log posterior, with its gradient and the point.

    The energy is infinite where the solve fails, which rejects the draw.
    """
    (energy, point), gradient = _differentiated(z, target)
    return jnp.where(point.ok, energy, jnp.inf), gradient, point


# Traced once, for all the programs that hold it.
@eqx.filter_jit(inline=True)  # type: ignore[call-overload]
@eqx.filter_value_and_grad(has_aux=True)
def _differentiated(z: Array, target: Target) -> tuple[Array, Point]:
    point = target.point(z)
    return -point.log_prior - point.log_likelihood, point


def _allowed(model: Model) -> Array:
    """Whether the values are ones that the model accepts; a prior may reach beyond them."""
    holds = [jnp.all(met) for met in model.at(model.start).requirements().values()]
    for name, facts in model.parameters().items():
        if not isinstance(value := getattr(model, name), Curve):
            holds.append(jnp.all((value >= facts.low) & (value <= facts.high)))
    return jnp.all(jnp.array(holds))
