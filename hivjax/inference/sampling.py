"""The three ways to get draws: NUTS, Laplace's approximation, and the prior alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from hivjax.core import Progress
from hivjax.core.solvers import FixedSteps
from hivjax.errors import SolveError
from hivjax.inference import compiled
from hivjax.inference.bending import bent
from hivjax.inference.diagnostics import mixing
from hivjax.inference.nuts import BLOCK, Chains, Draws
from hivjax.inference.target import Point, Target

# Where the number of draws is left open, a chain takes these many, a batch at a time.
BATCH, FEWEST_DRAWS, MOST_DRAWS = 100, 300, 4000
# Acceptance rates to aim for. A divergence moves on to the next, with shorter steps.
ACCEPTANCE = (0.98, 0.995, 0.999)


class Sample(NamedTuple):
    """`z`, in the target's chart, and `points` are arrays of (chain, draw, ...)."""

    target: Target
    z: np.ndarray
    points: Point
    statistics: Draws | None = None
    restarts: int = 0
    dropped: int = 0
    solver_error: float = 0.0


def independent_draws(target: Target, z: np.ndarray) -> Sample:
    """The rows of `z` at which the model can be solved, as one chain."""
    points = compiled.points(target, reuse_gradient=isinstance(target.solver, FixedSteps))(z)
    if points.ok.mean() < 0.5:
        raise SolveError(
            f"The model cannot be solved at {1 - points.ok.mean():.0%} of the draws. Check that "
            "the priors keep within each parameter's range, and are in its units."
        )
    z, kept = jax.tree.map(lambda rows: rows[points.ok][None], (z, points))
    return Sample(target, z, kept, dropped=int(np.sum(~points.ok)))


def laplace_draws(
    count: int, rng: np.random.Generator, progress: Progress, target: Target
) -> Sample:
    """Draws of a standard normal in the bent chart, which is close to the posterior."""
    target = bent(target, rng, partial(progress, "Mapping the posterior"))
    return independent_draws(target, rng.standard_normal((count, target.size)))


def nuts_draws(
    count: int,
    draws: int | None,
    warmup: int,
    rng: np.random.Generator,
    progress: Progress,
    target: Target,
) -> Sample:
    """`draws` from each of `count` chains, or if that is None, as many as convergence needs."""
    chains = Chains(bent(target, rng, partial(progress, "Mapping the posterior")), count, rng)
    _warm_up(chains, -(-warmup // BLOCK), partial(progress, "Warming up the chains"))
    for restarts, acceptance in enumerate(ACCEPTANCE):
        if restarts:
            chains.adapt(acceptance)
        task = "Sampling again with shorter steps" if restarts else "Sampling"
        taken = _sample(chains, draws, acceptance != ACCEPTANCE[-1], partial(progress, task))
        if not taken.diverging.any():
            break
    points = compiled.points(chains.target)(taken.z.reshape(-1, target.size))
    by_chain = jax.tree.map(lambda rows: rows.reshape(count, -1, *rows.shape[1:]), points)
    return Sample(chains.target, taken.z, by_chain, taken, restarts)


def _warm_up(chains: Chains, blocks: int, report: Callable[[float], None]) -> None:
    """Tune the step in every block, and the chart after all but the last."""
    seen: list[np.ndarray] = []
    for block in range(blocks):
        report(block / blocks)
        last = block == blocks - 1
        z = chains.adapt(ACCEPTANCE[0] if last else 0.8).z
        seen.append(chains.target.chart.from_draws(z).reshape(-1, z.shape[-1]))
        if not last:
            chains.reshape(np.concatenate(seen))


def _sample(
    chains: Chains, draws: int | None, stop_at_divergence: bool, report: Callable[[float], None]
) -> Draws:
    blocks: list[Draws] = []
    goal = draws or FEWEST_DRAWS
    while (taken := len(blocks) * BLOCK) < goal:
        report(taken / goal)
        blocks.append(chains.sample())
        if stop_at_divergence and blocks[-1].diverging.any():
            return Draws.join(blocks)
        at_open_goal = draws is None and taken + BLOCK == goal < MOST_DRAWS
        if at_open_goal and not mixing(chains.target.chart(Draws.join(blocks).z)).sufficient:
            goal += BATCH
    return Draws(*(rows[:, :goal] for rows in Draws.join(blocks)))
