"""The log posterior as a model function, for numpyro's own MCMC, SVI and Predictive."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from hivjax.core import Model
from hivjax.core.solvers import Solver
from hivjax.data import Observation
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.observation import ObservationOperator


def as_numpyro(
    log_posterior: LogPosterior, operator: ObservationOperator, rows: Sequence[Observation]
) -> Callable[..., Model]:
    """The same density as a numpyro model function; see `numpyro_model`."""
    priors = log_posterior.priors
    errors = log_posterior.error_models(operator, rows)
    read = operator.readout.shown.selection(log_posterior.model, operator.quantities_of(rows))
    dates = operator.locate(rows)[1]

    @eqx.filter_jit
    def solved(values: dict[str, Array], solver: Solver) -> tuple[Model, Array, Array]:
        point = replace(log_posterior, solver=solver, shows=True).point_at(values)
        ok = point.ok
        log_likelihood = point.log_likelihood
        expected = jnp.where(ok, read.at(point.shown, dates), jnp.nan)
        return log_posterior.model_at(values), expected, jnp.where(ok, log_likelihood, -jnp.inf)

    def repeats(seed: Array, expected: Array, nuisance: Mapping[str, Array]) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(seed))
        pairs = zip(errors, np.asarray(expected), strict=True)
        if np.isnan(expected).any():
            return np.asarray(expected)
        drawn = {name: np.asarray(value)[None] for name, value in nuisance.items()}
        return np.concatenate([error.replicate(mean[None], drawn, rng) for error, mean in pairs])

    def hivjax_model(values: Mapping[str, Any] | None = None, *, predict: bool = False) -> Model:
        values = {name: jnp.asarray(value, float) for name, value in (values or {}).items()}
        others = sorted(values.keys() - priors.names)
        solver = log_posterior.solver
        if others:  # `locate` refuses an unknown name.
            free = [log_posterior.model.locate(name)[0] for name in others]
            solver = log_posterior.using(solver, free).solver
        for name, prior in zip(priors.names, priors.distributions, strict=True):
            if name not in values and name.partition(".")[0] not in others:
                values[name] = numpyro.sample(name, prior)
        model, expected, log_likelihood = solved(values, solver)
        numpyro.factor("likelihood", log_likelihood)
        numpyro.deterministic("expected", expected)
        if predict:  # By the NumPy code that makes `Posterior.fit`'s predictive intervals.
            nuisance = {name: values[name] for name in log_posterior.nuisance}
            given = jax.random.bits(numpyro.prng_key(), (4,)), expected, nuisance
            drawn = jax.pure_callback(repeats, expected, *given, vmap_method="sequential")
            numpyro.deterministic("predicted", drawn)
        return model

    return hivjax_model
