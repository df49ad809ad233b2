"""`calibrate`: from a model and observations to a posterior."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution

from hivjax import limits
from hivjax.core import Model, Progress, no_progress
from hivjax.core.solvers import FixedSteps
from hivjax.data import Observation
from hivjax.errors import InputError, SolveError, unknown_name, warn
from hivjax.inference import flow, nuts
from hivjax.inference.approximations import (
    Approximation,
    approximation_for,
    chains_in_a_flow,
    draws_near,
)
from hivjax.inference.likelihood import FITTED_DISPERSION, FITTED_ERROR
from hivjax.inference.log_posterior import LogPosterior, Point
from hivjax.inference.modes import accurate_modes, other_mode_warning
from hivjax.inference.numpyro_function import as_numpyro
from hivjax.inference.observation import ObservationOperator, checked_rows
from hivjax.inference.posterior import Posterior, record
from hivjax.inference.step_checks import (
    CHECKED_DRAWS,
    LIKELIHOOD_TOLERANCE,
    around,
    cuts_off_a_tail,
    finer_points,
    solver_error,
    with_shorter_steps,
)
from hivjax.json_types import Json

METHODS = ("nuts", "laplace", "prior")
INDEPENDENT_DRAWS = 1000


class _Sampling(NamedTuple):
    """The arguments of `calibrate` that say how to draw."""

    method: str
    chains: int
    draws: int | None
    warmup: int


def calibrate(
    model: Model,
    observations: Iterable[Observation],
    *,
    priors: Mapping[str, Distribution | None] | None = None,
    method: Literal["nuts", "laplace", "prior"] = "nuts",
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 150,
    seed: int = 0,
    progress: Progress = no_progress,
    solver: str = "fixed",
) -> Posterior:
    """Fit a model to observations. It needs no starting values, and warns of a doubtful fit.

    Args:
        model: The model, with the values that are not fitted.
        observations: From `read_data`, or a list. Rows whose `use` is "check" are only predicted.
        priors: A numpyro distribution by parameter name, on top of the model's own `priors()`.
            None holds a parameter at the model's value. A prior for `error_sd.<indicator>`, or for
            `error_sd` of all rows, fits the size of an error beyond any that the rows state.
            `bias.<indicator>` fits a bias in programme rows, and `dispersion.<indicator>` a factor
            on the variance of survey rows.
        method: "nuts"; "laplace" for a quick approximation; or "prior" to see what the model
            predicts before any data.
        draws: For each chain. By default NUTS goes on until R-hat is at most 1.01 and the bulk and
            tail ESS at least 400. The other methods take 1,000 in one chain, or 500 for a large
            model's quick fit.
        warmup: Draws of each chain that tune NUTS, and are thrown away.
        solver: "fixed" for the longest fixed steps that agree with shorter ones, or "diffrax" for
            its adaptive `diffeqsolve` and adjoint, which are much slower.
        chains: How many NUTS runs side by side.
        seed: The same seed gives the same draws.
        progress: Called with the current task and the share of it that is done.
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    chains = limits.count("chains", chains, 2, limits.CHAINS)
    warmup = limits.count("warmup", warmup, 1, limits.DRAWS)
    if draws is not None:
        draws = limits.count("draws", draws, 20)
        limits.at_most("draws in all chains", draws * chains, limits.DRAWS)
    rng = np.random.default_rng(limits.count("seed", seed, 0))
    rows, data_warnings = checked_rows(model, observations)
    operator = ObservationOperator.covering(model, rows)
    log_posterior = LogPosterior.of(model, rows, priors or {}, solver, operator)
    approximation = approximation_for(log_posterior)
    sampling = _Sampling(method, chains, draws, warmup)
    progress("Compiling the model", 0.0)
    if method != "prior":
        _compile_ahead(log_posterior, operator, sampling, progress)
    prior_draws, prior = _prior_draws(log_posterior, approximation.prior_draws, rng)
    if method == "prior":
        x, _ = log_posterior.priors.sample(rng, draws or INDEPENDENT_DRAWS)
        solved = approximation.for_prior_draws(log_posterior)
        points, found = _solvable(solved.kept(operator, reuse_gradient=False)(x))
    else:
        points, found = _fit(
            approximation, log_posterior, operator, prior_draws, sampling, rng, progress
        )
    progress("Checking the fit", 0.0)
    posterior = record(
        log_posterior, operator, rows, points, prior, rng, data_warnings, method=method, **found
    )
    # Whoever asks for an approximation or the priors need not be told that they got them.
    verdict = posterior.diagnostics
    known = verdict.warning if method != "nuts" and not verdict.other_mode else None
    warn(text for text in [*posterior.warnings, *operator.notes] if text != known)
    return posterior


def numpyro_model(
    model: Model,
    observations: Iterable[Observation],
    *,
    priors: Mapping[str, Distribution | None] | None = None,
    solver: str = "fixed",
) -> Callable[..., Model]:
    """What `calibrate` samples, as a function for numpyro's MCMC, SVI and Predictive.

    The function has a sample site for each fitted parameter, a factor "likelihood", and the
    model's value for each row as "expected", which is NaN where the solve fails. It returns the
    model at the drawn values, and takes two optional arguments. `values` sets parameters by name
    in place of their priors, as a larger model would. `predict=True` adds "predicted", a repeat of
    each row with its error.

    numpyro's default start ignores the priors, and may lie where nothing can be solved. The
    function's attribute `mode` has the best values found, for `init_to_value(values=...)`.

    Args:
        model, observations, priors: As for `calibrate`.
        solver: "fixed" takes steps that are accurate around the mode. Choose "diffrax" if
            `values` or other data will lead far from there.
    """
    rows, data_warnings = checked_rows(model, observations)
    operator = ObservationOperator.covering(model, rows)
    log_posterior = LogPosterior.of(model, rows, priors or {}, solver, operator)
    rng = np.random.default_rng(0)
    approximation = approximation_for(log_posterior)
    prior_draws, _ = _prior_draws(log_posterior, approximation.prior_draws, rng)
    log_posterior, modes = accurate_modes(approximation, log_posterior, prior_draws)
    while True:
        normals = rng.standard_normal((CHECKED_DRAWS, log_posterior.size))
        x = draws_near(log_posterior, modes[0], prior_draws, normals)
        x = x[np.isfinite(x).all(axis=1)]
        is_solved = log_posterior.points()(x).ok
        gap = approximation.gap(solver_error(log_posterior, x[is_solved] if is_solved.any() else x))
        exact = approximation.exact(log_posterior)
        cut_off = not is_solved.all() and cuts_off_a_tail(log_posterior, exact, around(x))
        if gap <= LIKELIHOOD_TOLERANCE and not cut_off:
            break
        log_posterior = with_shorter_steps(log_posterior, gap)
    centre = modes[0].laplace.centre
    other_mode = other_mode_warning(approximation, log_posterior, modes, centre[None, None])
    warn(filter(None, [other_mode, *data_warnings, *operator.notes]))
    function: Any = as_numpyro(log_posterior, operator, rows)
    function.mode = log_posterior.points()(centre).values
    return function


def _fit(
    approximation: Approximation,
    log_posterior: LogPosterior,
    operator: ObservationOperator,
    prior_draws: np.ndarray,
    sampling: _Sampling,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Point, Json]:
    """Find the modes, map the posterior and draw from it; again, if the steps prove too long."""
    while True:
        log_posterior, modes = accurate_modes(approximation, log_posterior, prior_draws, progress)
        progress("Mapping the posterior", 0.0)
        if sampling.method == "nuts":
            chains = chains_in_a_flow(
                approximation, log_posterior, modes[0], prior_draws, sampling.chains, rng
            )
            chains.warm_up(sampling.warmup, progress)
            statistics = chains.sample(sampling.draws, progress, log_posterior.numbers)._asdict()
            log_posterior = chains.log_density
            points = log_posterior.kept(operator)(chains.transport(statistics.pop("z")))
            found = {"statistics": statistics, "restarts": chains.restarts}
            stopped = statistics["diverging"].any()
        else:
            count = sampling.draws or approximation.usual_draws
            normals = rng.standard_normal((count, log_posterior.size))
            x = draws_near(log_posterior, modes[0], prior_draws, normals, progress)
            points, found = _solvable(log_posterior.kept(operator)(x))
            stopped = found["dropped"] and not approximation.drops_draws
        x = np.reshape(points.x, (-1, log_posterior.size))
        error = solver_error(log_posterior, x[:: max(1, len(x) // CHECKED_DRAWS)])
        gap = approximation.gap(error)
        # Failed steps may be why draws diverged or were dropped.
        exact = approximation.exact(log_posterior)
        cut_off = stopped and cuts_off_a_tail(log_posterior, exact, around(x))
        if gap <= LIKELIHOOD_TOLERANCE and not cut_off:
            by_chain = np.asarray(points.x)
            other_mode = other_mode_warning(approximation, log_posterior, modes, by_chain)
            return points, found | {"solver_error": error.relative, "other_mode": other_mode}
        log_posterior = with_shorter_steps(log_posterior, gap)


def _compile_ahead(
    log_posterior: LogPosterior,
    operator: ObservationOperator,
    sampling: _Sampling,
    progress: Progress,
) -> None:
    """Set XLA to work on all that a fit will need, while Python gets on with its first steps."""
    programs: list[Callable[[], object]] = [log_posterior.points]
    if sampling.method == "nuts":
        identity = log_posterior.no_transport
        programs += [
            log_posterior.energy,
            partial(nuts.compiled_block, log_posterior, identity, sampling.chains),
            partial(flow.compiled_training, log_posterior.size),
        ]
    if isinstance(log_posterior.solver, FixedSteps):
        programs.append(partial(finer_points, log_posterior))
    programs.append(partial(log_posterior.kept, operator))
    for done, trace in enumerate(programs, start=1):
        trace()
        progress("Compiling the model", done / (len(programs) + 1))


def _prior_draws(
    log_posterior: LogPosterior, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Points by (draw, coordinate), and each parameter's values at the first thousand.

    It refuses a prior that lies mostly where its parameter cannot be, as one in percent does.
    """
    x, values = log_posterior.priors.sample(rng, INDEPENDENT_DRAWS)
    for name, rows in values.items():
        whole = name.partition(".")[0]
        facts = log_posterior.model.parameters().get(whole)
        if facts and np.mean((rows < facts.low) | (rows > facts.high)) > 0.5:
            raise InputError(
                f"The prior for {name} lies mostly outside that parameter's range, which is "
                f"{limits.describe_range(facts.low, facts.high)}. Check its units."
            )
        if not facts and whole in (FITTED_ERROR, FITTED_DISPERSION) and (rows < 0).any():
            raise InputError(f"{name} cannot be negative. Give it a prior such as a lognormal.")
    more = range(count // INDEPENDENT_DRAWS - 1)
    return np.vstack([x, *(log_posterior.priors.sample(rng, len(x))[0] for _ in more)]), values


def _solvable(points: Point) -> tuple[Point, Json]:
    """Those of some independent draws at which the model can be solved, as one chain."""
    if points.ok.mean() < 0.5:
        raise SolveError(
            f"The model cannot be solved at {1 - points.ok.mean():.0%} of the draws. Check that "
            "the priors keep within each parameter's range, and are in its units."
        )
    kept = jax.tree.map(lambda rows: rows[points.ok][None], points)
    return kept, {"dropped": int(np.sum(~points.ok))}
