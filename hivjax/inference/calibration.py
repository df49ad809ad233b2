"""`calibrate`: from a model and observations to a posterior."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from hivjax import limits
from hivjax.core import Model, Progress, no_progress
from hivjax.core.solvers import Adaptive, FixedSteps
from hivjax.data import Observation
from hivjax.errors import HivjaxWarning, InputError, unknown_name
from hivjax.inference import sampling, steps
from hivjax.inference.chart import Chart
from hivjax.inference.likelihood import Likelihood, nuisance_priors
from hivjax.inference.posterior import Posterior
from hivjax.inference.precision import precision_of
from hivjax.inference.priors import Priors
from hivjax.inference.record import record
from hivjax.inference.series import Series
from hivjax.inference.target import Target

METHODS = ("nuts", "laplace", "prior")
INDEPENDENT_DRAWS = 1000


def calibrate(
    model: Model,
    observations: Iterable[Observation],
    *,
    priors: Mapping[str, Any] | None = None,
    method: Literal["nuts", "laplace", "prior"] = "nuts",
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 150,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Posterior:
    """Fit a model to observations. It needs no starting values, and warns if it has not converged.

    Args:
        observations: From `read_data`, or a list. Rows whose `use` is "check" are only predicted.
        priors: A numpyro distribution by parameter name, on top of the model's own `priors()`.
            None holds a parameter at the model's value.
        method: "nuts"; "laplace" for a quick approximation; or "prior" to see what the model
            predicts before any data.
        draws: For each chain. By default NUTS goes on until R-hat is at most 1.01 and the bulk ESS
            at least 400, and the other methods take 1,000 in one chain.
        warmup: Draws of each chain that tune NUTS, and are thrown away.
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    chains = limits.count("chains", chains, 2, limits.CHAINS)
    warmup = limits.count("warmup", warmup, 1, limits.DRAWS)
    if draws is not None:
        draws = limits.count("draws", draws, 20)
        limits.at_most("draws in all chains", draws * chains, limits.DRAWS)
    rng = np.random.default_rng(limits.count("seed", seed, 0))
    rows = _checked_rows(observations)
    target = target_of(model, rows, priors or {})
    progress("Compiling the model", 0.0)
    prepare = partial(steps.compile_ahead, chains if method == "nuts" else None)
    if method != "prior":
        prepare(target)
    prior_draws, prior = target.priors.sample(rng, INDEPENDENT_DRAWS)
    _check_ranges(model, prior)
    if method == "prior":
        target = replace(target, solver=Adaptive())
        x, _ = target.priors.sample(rng, draws or INDEPENDENT_DRAWS)
        sample = sampling.independent_draws(target, x)
    else:
        draw = (
            partial(sampling.nuts_draws, chains, draws, warmup, rng, progress)
            if method == "nuts"
            else partial(sampling.laplace_draws, draws or INDEPENDENT_DRAWS, rng, progress)
        )
        sample = steps.with_checked_steps(target, prior_draws, prepare, draw, progress)
    progress("Checking the fit", 0.0)
    posterior = Posterior(record(rows, sample, prior, method, rng), model)
    if method == "nuts" and posterior.diagnostics.warning:
        warnings.warn(posterior.diagnostics.warning, HivjaxWarning, stacklevel=2)
    return posterior


def target_of(model: Model, rows: list[Observation], priors: Mapping[str, Any]) -> Target:
    """The log posterior, with steps of one unit of time until they prove too long."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model, not {model!r}. Get one from hivjax.load_model.")
    if not isinstance(priors, Mapping):
        raise InputError("priors must be a dict of numpyro distributions, by parameter name.")
    fitted = [row for row in rows if row.use == "fit"]
    precisions = [precision_of(row) for row in fitted]
    series = Series.covering(model, rows)
    chosen = Priors.of(model, priors, nuisance_priors(precisions))
    for whole, _, part in (name.partition(".") for name in chosen.names + tuple(priors)):
        if part and whole in chosen.names:
            raise InputError(
                f"{whole} has a prior as a whole, so {whole}.{part} cannot be set apart. Hold "
                f"{whole} fixed first, then give priors to the parts that should be fitted."
            )
    likelihood = Likelihood.of(fitted, precisions)
    places, chart = series.locate(fitted), Chart.identity(chosen.size)
    return Target(
        model, chosen, likelihood, places, chart, series, FixedSteps(1.0, meets_jumps=True)
    )


def _checked_rows(observations: Any) -> list[Observation]:
    rows = list(observations) if isinstance(observations, Iterable) else [observations]
    if not all(isinstance(row, Observation) for row in rows):
        raise InputError(
            "observations must be a list of hivjax.Observation. For a file or a DataFrame, pass "
            "hivjax.read_data(source)."
        )
    limits.at_most("observations", len(rows), limits.OBSERVATIONS)
    if not any(row.use == "fit" for row in rows):
        raise InputError("There is no observation to fit. Give at least one whose use is 'fit'.")
    return rows


def _check_ranges(model: Model, prior_values: Mapping[str, np.ndarray]) -> None:
    """Refuse a prior that lies mostly where its parameter cannot be, as one in percent does."""
    for name, rows in prior_values.items():
        facts = model.parameters().get(name.partition(".")[0])
        if facts and np.mean((rows < facts.low) | (rows > facts.high)) > 0.5:
            raise InputError(
                f"The prior for {name} lies mostly outside that parameter's range, which is "
                f"{limits.describe_range(facts.low, facts.high)}. Check its units."
            )
