"""`calibrate`: from a model and observations to a posterior."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from numpyro.distributions import Distribution

from hivjax import limits
from hivjax.core import Model, Progress, no_progress
from hivjax.core.solvers import Adaptive, FixedSteps
from hivjax.data import Observation
from hivjax.errors import InputError, SolveError, unknown_name, warn
from hivjax.inference import flow, gauss_newton, nuts
from hivjax.inference.laplace import Mode
from hivjax.inference.likelihood import FITTED_DISPERSION, FITTED_ERROR
from hivjax.inference.log_posterior import LogPosterior, Point, as_numpyro, energy_and_gradient
from hivjax.inference.modes import accurate_modes, other_mode_warning
from hivjax.inference.observation import ObservationOperator, checked_rows
from hivjax.inference.posterior import Posterior, record
from hivjax.inference.step_checks import (
    CHECKED_DRAWS,
    LIKELIHOOD_TOLERANCE,
    around,
    cuts_off_a_tail,
    finer_points,
    refined_if_a_tail_fails,
    solver_gaps,
    with_shorter_steps,
)
from hivjax.inference.transport import fit_transport

METHODS = ("nuts", "laplace", "prior")
INDEPENDENT_DRAWS = 1000
# For a large model: the quick fit's draws, and the prior's that give its covariance unsolved.
OPTIMISED_DRAWS = 500
UNSOLVED_DRAWS = 20_000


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
    progress("Compiling the model", 0.0)
    if method != "prior":
        _compile_ahead(log_posterior, operator, chains if method == "nuts" else None, progress)
    prior_draws, prior = _prior_draws(log_posterior, rng)
    if method == "prior":
        x, _ = log_posterior.priors.sample(rng, draws or INDEPENDENT_DRAWS)
        # A large model's adaptive solves would take a minute, and a prior's band is rough anyway.
        solved = log_posterior if log_posterior.is_large else log_posterior.using(Adaptive())
        points, found = _solvable(solved.kept(operator, reuse_gradient=False)(x))
    else:
        settings = method, chains, draws, warmup
        points, found = _fit(log_posterior, operator, prior_draws, *settings, rng, progress)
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
    prior_draws, _ = _prior_draws(log_posterior, rng)
    log_posterior, modes = accurate_modes(log_posterior, prior_draws)
    if log_posterior.is_large:
        log_posterior = _accurate_near(log_posterior, modes[0], prior_draws, rng)
    other_mode = other_mode_warning(log_posterior, modes, modes[0].laplace.centre[None, None])
    warn(filter(None, [other_mode, *data_warnings, *operator.notes]))
    function: Any = as_numpyro(log_posterior, operator, rows)
    function.mode = log_posterior.points()(modes[0].laplace.centre).values
    return function


def _accurate_near(
    log_posterior: LogPosterior, mode: Mode, prior_draws: np.ndarray, rng: np.random.Generator
) -> LogPosterior:
    """A large model's log posterior, with steps that are accurate at rough draws about a mode."""
    while True:
        normals = rng.standard_normal((CHECKED_DRAWS, log_posterior.size))
        x = _optimised_draws(log_posterior, mode, prior_draws, normals)
        gap, _ = solver_gaps(log_posterior, x[np.isfinite(x).all(axis=1)])
        if gap <= LIKELIHOOD_TOLERANCE:
            return log_posterior
        log_posterior = with_shorter_steps(log_posterior, gap)


def _fit(
    log_posterior: LogPosterior,
    operator: ObservationOperator,
    prior_draws: np.ndarray,
    method: str,
    chains: int,
    draws: int | None,
    warmup: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Point, dict[str, Any]]:
    """Find the modes, map the posterior and draw from it; again, if the steps prove too long."""
    while True:
        log_posterior, modes = accurate_modes(log_posterior, prior_draws, progress)
        progress("Mapping the posterior", 0.0)
        if method == "nuts":
            sampler = _chains(log_posterior, modes[0], prior_draws, chains, rng)
            sampler.warm_up(warmup, progress)
            statistics = sampler.sample(draws, progress, log_posterior.numbers)._asdict()
            log_posterior = sampler.log_density
            points = log_posterior.kept(operator)(sampler.transport(statistics.pop("z")))
            found = {"statistics": statistics, "restarts": sampler.restarts}
            stopped = statistics["diverging"].any()
        else:
            x = _approximate_draws(log_posterior, modes[0], prior_draws, draws, rng, progress)
            points, found = _solvable(log_posterior.kept(operator)(x))
            # In a large model a few draws find no place on the ridge, whatever the steps.
            stopped = found["dropped"] and not log_posterior.is_large
        x = np.reshape(points.x, (-1, log_posterior.size))
        gap, error = solver_gaps(log_posterior, x[:: max(1, len(x) // CHECKED_DRAWS)])
        # Failed steps may be why draws diverged or were dropped.
        cut_off = stopped and cuts_off_a_tail(log_posterior, around(x))
        if gap <= LIKELIHOOD_TOLERANCE and not cut_off:
            other_mode = other_mode_warning(log_posterior, modes, np.asarray(points.x))
            return points, found | {"solver_error": error, "other_mode": other_mode}
        log_posterior = with_shorter_steps(log_posterior, gap)


def _approximate_draws(
    log_posterior: LogPosterior,
    mode: Mode,
    prior_draws: np.ndarray,
    count: int | None,
    rng: np.random.Generator,
    progress: Progress,
) -> np.ndarray:
    """Draws from Laplace's approximation, bent to follow the posterior's ridge."""
    if not log_posterior.is_large:
        transport = fit_transport(partial(energy_and_gradient, log_posterior), mode.laplace, rng)
        return transport(rng.standard_normal((count or INDEPENDENT_DRAWS, transport.size)))
    normals = rng.standard_normal((count or OPTIMISED_DRAWS, log_posterior.size))
    return _optimised_draws(log_posterior, mode, prior_draws, normals, progress)


def _chains(
    log_posterior: LogPosterior,
    mode: Mode,
    prior_draws: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> nuts.Chains[LogPosterior]:
    """Chains in coordinates that straighten the posterior: by polynomials, or else by a flow."""
    if not log_posterior.is_large:
        transport = fit_transport(partial(energy_and_gradient, log_posterior), mode.laplace, rng)
        return nuts.Chains(log_posterior, transport, count, rng)
    x = _optimised_draws(
        log_posterior, mode, prior_draws, flow.wide_normals(log_posterior.size, rng)
    )
    fitter = flow.FlowFitter(log_posterior.energy(), mode.laplace, x, rng)
    return nuts.Chains(
        log_posterior, fitter.first(), count, rng, fitter.refitted, refined_if_a_tail_fails
    )


def _optimised_draws(
    log_posterior: LogPosterior,
    mode: Mode,
    prior_draws: np.ndarray,
    normals: np.ndarray,
    progress: Progress = no_progress,
) -> np.ndarray:
    prior = gauss_newton.whitener(prior_draws)
    function = gauss_newton.in_coordinates(log_posterior.energy_and_residuals, prior)
    about = gauss_newton.Linearisation.at(function, prior.inverse(mode.laplace.centre))
    return prior(gauss_newton.randomised_optima(function, about, normals, progress))


def _compile_ahead(
    log_posterior: LogPosterior,
    operator: ObservationOperator,
    chains: int | None,
    progress: Progress,
) -> None:
    """Set XLA to work on all that a fit will need, while Python gets on with its first steps."""
    programs: list[Callable[[], object]] = [log_posterior.points]
    if chains:
        programs += [
            log_posterior.energy,
            partial(nuts.compiled_block, log_posterior, log_posterior.no_transport, chains),
        ]
        if log_posterior.is_large:
            programs.append(partial(flow.compiled_training, log_posterior.size))
    if isinstance(log_posterior.solver, FixedSteps):
        programs.append(partial(finer_points, log_posterior))
    programs.append(partial(log_posterior.kept, operator))
    for done, trace in enumerate(programs, start=1):
        trace()
        progress("Compiling the model", done / (len(programs) + 1))


def _prior_draws(log_posterior: LogPosterior, rng: np.random.Generator) -> tuple[Any, Any]:
    """Refuses a prior that lies mostly where its parameter cannot be, as one in percent does."""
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
    more = range(UNSOLVED_DRAWS // INDEPENDENT_DRAWS - 1 if log_posterior.is_large else 0)
    return np.vstack([x, *(log_posterior.priors.sample(rng, len(x))[0] for _ in more)]), values


def _solvable(points: Point) -> tuple[Point, dict[str, Any]]:
    """Those of some independent draws at which the model can be solved, as one chain."""
    if points.ok.mean() < 0.5:
        raise SolveError(
            f"The model cannot be solved at {1 - points.ok.mean():.0%} of the draws. Check that "
            "the priors keep within each parameter's range, and are in its units."
        )
    kept = jax.tree.map(lambda rows: rows[points.ok][None], points)
    return kept, {"dropped": int(np.sum(~points.ok))}
