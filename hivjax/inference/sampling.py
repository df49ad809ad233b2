"""The three ways to get draws: NUTS, Laplace's approximation, and the prior alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from hivjax.core import Progress
from hivjax.core.solvers import Adaptive, FixedSteps
from hivjax.errors import SolveError
from hivjax.inference.diagnostics import mixing
from hivjax.inference.laplace import Gaussian, approximate
from hivjax.inference.nuts import BLOCK, Chains, Draws
from hivjax.inference.target import Compiled, Point, Target

# Where the number of draws is left open, a chain takes these many, a batch at a time.
BATCH, FEWEST_DRAWS, MOST_DRAWS = 250, 500, 4000
# Acceptance rates to aim for. A divergence moves on to the next, with shorter steps.
ACCEPTANCE = (0.9, 0.97, 0.995)
# Fixed steps may move the log likelihood by this much, which no posterior shows.
LIKELIHOOD_TOLERANCE = 0.05
CHECKED_DRAWS = 50
MOST_FIXED_STEPS = 2000


class Sample(NamedTuple):
    """`x` and `points` are arrays of (chain, draw, ...)."""

    x: np.ndarray
    points: Point
    statistics: Draws | None = None
    restarts: int = 0
    dropped: int = 0
    solver_error: float = 0.0


def independent_draws(target: Target, x: np.ndarray) -> Sample:
    """The rows of `x` at which the model can be solved, as one chain."""
    points = Compiled(target).points(x, reuse_gradient=isinstance(target.solver, FixedSteps))
    if points.ok.mean() < 0.5:
        raise SolveError(
            f"The model cannot be solved at {1 - points.ok.mean():.0%} of the draws. Check that "
            "the priors keep within each parameter's range, and are in its units."
        )
    kept = jax.tree.map(lambda rows: rows[points.ok][None], (x, points))
    return Sample(*kept, dropped=int(np.sum(~points.ok)))


def with_checked_steps(
    target: Target,
    prior_draws: np.ndarray,
    draw: Callable[[Target, Gaussian], Sample],
    progress: Progress,
) -> tuple[Target, Sample]:
    """Sample with the longest fixed steps that agree with an adaptive solve, or adaptively."""
    while True:
        progress("Finding the best fit", 0.0)
        shape = approximate(Compiled(target).energy_and_gradient, prior_draws)
        gap = math.inf if shape is None else _solver_gaps(target, shape.centre[None])[0]
        if shape is not None and gap <= LIKELIHOOD_TOLERANCE / 10:
            sample = draw(target, shape)
            x = sample.x.reshape(-1, sample.x.shape[-1])
            gap, error = _solver_gaps(target, x[:: max(1, len(x) // CHECKED_DRAWS)])
            if gap <= LIKELIHOOD_TOLERANCE:
                return target, sample._replace(solver_error=error)
        if isinstance(target.solver, Adaptive):
            raise SolveError(
                "The model cannot be solved anywhere that the priors suggest. Check that they "
                "keep within each parameter's range, and are in its units."
            )
        step = target.solver.step / (4 if gap < 1 else 16)
        steps = (target.series.times[-1] - target.model.start) / step
        target = replace(
            target, solver=FixedSteps(step) if steps < MOST_FIXED_STEPS else Adaptive()
        )


def _solver_gaps(target: Target, x: np.ndarray) -> tuple[float, float]:
    """The largest gaps from an adaptive solve: in log likelihood, and relative in fitted values."""
    if isinstance(target.solver, Adaptive):
        return 0.0, 0.0
    fast = Compiled(target).points(x)
    exact = Compiled(replace(target, solver=Adaptive())).points(x, reuse_gradient=False)
    if not (fast.ok & exact.ok).all():
        return math.inf, math.inf
    ours, true = (points.series[:, *target.places] for points in (fast, exact))
    relative = np.abs(ours - true) / np.maximum(np.abs(true), 1e-12)
    return float(np.abs(fast.log_likelihood - exact.log_likelihood).max()), float(relative.max())


def nuts_draws(
    target: Target,
    shape: Gaussian,
    *,
    count: int,
    draws: int | None,
    warmup: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Sample:
    """`draws` from each of `count` chains, or if that is None, as many as convergence needs."""
    progress("Warming up the chains", 0.0)
    chains = Chains(target, shape, count, rng)
    _warm_up(chains, -(-warmup // BLOCK), progress)
    for restarts, acceptance in enumerate(ACCEPTANCE):
        if restarts:
            chains.adapt(acceptance)
            chains.adapt(acceptance)
        task = "Sampling again with shorter steps" if restarts else "Sampling"
        impatient = acceptance != ACCEPTANCE[-1]
        taken = _sample(chains, draws, impatient, lambda done, task=task: progress(task, done))  # type: ignore[misc]
        if not taken.diverging.any():
            break
    points = Compiled(target).points(taken.x.reshape(-1, taken.x.shape[-1]))
    by_chain = jax.tree.map(lambda rows: rows.reshape(count, -1, *rows.shape[1:]), points)
    return Sample(taken.x, by_chain, taken, restarts)


def _warm_up(chains: Chains, blocks: int, progress: Progress) -> None:
    """Tune the step in every block, and the coordinates after all but the first and the last."""
    seen: list[Draws] = []
    for block in range(blocks):
        seen.append(chains.adapt(ACCEPTANCE[0] if block == blocks - 1 else 0.8))
        if 0 < block < blocks - 1:
            chains.reshape(Draws.join(seen[1:]).x)
        progress("Warming up the chains", (block + 1) / blocks)


def _sample(
    chains: Chains, draws: int | None, stop_at_divergence: bool, report: Callable[[float], Any]
) -> Draws:
    blocks: list[Draws] = []
    goal = draws or FEWEST_DRAWS
    while (taken := len(blocks) * BLOCK) < goal:
        report(taken / goal)
        blocks.append(chains.sample())
        if stop_at_divergence and blocks[-1].diverging.any():
            return Draws.join(blocks)
        at_open_goal = draws is None and taken + BLOCK == goal < MOST_DRAWS
        if at_open_goal and not mixing(Draws.join(blocks).x).sufficient:
            goal += BATCH
    return Draws(*(rows[:, :goal] for rows in Draws.join(blocks)))
