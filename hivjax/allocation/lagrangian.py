"""A question as arrays, and the smooth function whose minimum answers it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hivjax.allocation.course import Prices, course, objective_by_draw
from hivjax.allocation.layout import Layout
from hivjax.core import Ensemble


class Limits(NamedTuple):
    """The fields of many `Limit`s as arrays, each row divided by its scale."""

    cell: Any
    sign: Any
    other: Any
    factor: Any
    bound: Any
    elastic: Any


class Task(NamedTuple):
    """Everything that tells one question from another. All of it is data to the compiled search.

    Attributes:
        ratios: For each draw and control, the factor on a plan's rate.
        source: For each draw, period and control, the variable that sets it. Controls that share
            a variable move together, and draws that do not each get a plan of their own.
        waiting: 1 for a control that takes the upper half of its variable's range, else 0.
        stretch: For each variable, the relative length of its steps.
        unit: A typical value of the objective.
    """

    prices: Prices
    low: Any
    high: Any
    ratios: Any
    source: Any
    waiting: Any
    stretch: Any
    limits: Limits
    tail: Any
    unit: Any


class Duals(NamedTuple):
    """A multiplier for each limit, a weight for each draw, and the strength of the penalty."""

    multipliers: Any
    weights: Any
    penalty: Any


class Reading(NamedTuple):
    """What is learned at a point besides the Lagrangian's value."""

    duals: Duals  # As the method of multipliers would update them here.
    excess: Any
    objective: Any
    course: Any


def plans_at(task: Task, shares: Any) -> Any:
    """A plan for each draw, from each variable's share of the way from `low` to `high`."""
    share = shares[task.source] * (1 + task.waiting.max()) - task.waiting
    # Unlike a clip, this keeps the whole gradient on a bound.
    share = share * ((share >= 0) & (share <= 1)) + (share > 1)
    return task.low * (1 - share) + task.high * share


def augmented_lagrangian(
    point: Array, duals: Duals, task: Task, members: Ensemble, layout: Layout, step: float
) -> tuple[Array, Reading]:
    """log f + Σ (max(0, λ + ρ g)² − λ²) / 2ρ, for the objective f and the limits g ≤ 0.

    `point` holds the variables' shares and then a slack, which is subtracted from the elastic
    limits and takes the place of log f if there are any. The logarithm, and limits relative to
    their own size, leave no trace of the currency or the population's scale.
    """
    shares, slack, limits = point[:-1], point[-1], task.limits
    rates = plans_at(task, shares) * task.ratios[:, None]
    courses = course(members, layout, step, task.prices, rates)
    expected = courses.mean(axis=0)
    levels = limits.sign * expected[*limits.cell.T] - limits.factor * expected[*limits.other.T]
    excess = levels - limits.bound - limits.elastic * slack

    values = objective_by_draw(layout, task.prices, courses) / task.unit
    risk, weights = _smoothed_tail_mean(values, duals, task.tail)
    aim = jnp.where(limits.elastic.any(), slack, jnp.log(risk + 1e-12))

    multipliers, _, penalty = duals
    pressed = jnp.maximum(excess, -multipliers / penalty)
    value = aim + jnp.sum(pressed * (multipliers + penalty / 2 * pressed))
    updated = Duals(jnp.maximum(multipliers + penalty * excess, 0), weights, penalty)
    return value, Reading(updated, excess, values.mean() * task.unit, expected)


def _smoothed_tail_mean(values: Array, duals: Duals, tail: Array) -> tuple[Array, Array]:
    """The mean of the worst `tail` of `values`, and the weights that give it.

    That mean is the largest w·values over weights that add up to 1 and are at most 1 / (tail n).
    A penalty on leaving the last weights rounds its corners, and vanishes as they settle.
    """
    cap, pull = 1 / (tail * len(values)), duals.penalty / len(values)
    wanted = duals.weights + pull * jax.lax.stop_gradient(values)

    # The weights' sum is linear between these levels. Sorting also stops XLA from compiling the
    # whole search as one function, which would take it minutes.
    corners = jnp.concatenate([wanted, wanted - cap])
    order = jnp.argsort(-corners)
    corners, rising = corners[order], jnp.cumsum(jnp.where(order < len(values), 1, -1))
    sums = jnp.cumsum(jnp.append(0.0, -jnp.diff(corners) * rising[:-1]))
    weights = jnp.where(tail < 1, jnp.clip(wanted - jnp.interp(1.0, sums, corners), 0, cap), 1.0)
    weights /= weights.sum()
    moved = jnp.where(tail < 1, jnp.sum((weights - duals.weights) ** 2) / (2 * pull), 0.0)
    return weights @ values - moved, weights
