"""Fixed-step Runge-Kutta (Tsitouras 2011), differentiated by its discrete adjoint.

The discrete adjoint (Sanz-Serna 2016) is the exact gradient of the very steps that were taken. It
is again a Runge-Kutta method, run backwards, and is far less code for XLA than JAX derives from the
loops. It gives reverse-mode derivatives only.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from hivjax.core.utils import Numbers, with_row

STAGES = 6  # The seventh serves only the error estimate.

_TABLEAU = diffrax.Tsit5.tableau
# The Butcher tableau: the nodes c, the strictly lower triangular matrix A, and the weights b.
NODES = np.array([0, *_TABLEAU.c[: STAGES - 1]])
_A_THEN_B = np.array([np.pad(row, (0, STAGES - len(row))) for row in _TABLEAU.a_lower])
_A = np.vstack([np.zeros(STAGES), _A_THEN_B[:-1]])
_B = _A_THEN_B[-1]

Slope = Callable[[PyTree, Array, PyTree], PyTree]
"""The derivative, from the constants, a stage's time and the state."""


class StepInputs(NamedTuple):
    """All that the steps depend on. `lengths` is by step, and `times` by step and stage."""

    y0: PyTree
    constants: PyTree
    lengths: Array
    times: Array


@eqx.filter_custom_vjp
def rk_fixed(given: StepInputs, slope: Slope) -> tuple[PyTree, PyTree]:
    """The last state, and the state after each step, which is stored only if it is used."""
    last, (path, _) = _forward(given, slope)
    return last, path


def last_and_lowest(
    given: StepInputs, slope: Slope, watched: Callable[[PyTree], Array], lowest: Array
) -> tuple[Any, Array]:
    """The last state, and `lowest` or any lower value of `watched` on the way. No adjoint."""

    def step(carry: tuple[PyTree, PyTree], row: PyTree) -> tuple[PyTree, None]:
        y, slopes = _step(given.constants, slope, *carry[0], *row)
        return ((y, slopes), jnp.minimum(carry[1], watched(y))), None

    first = (given.y0, _stage_buffer(given.y0)), lowest
    ((last, _), lowest), _ = lax.scan(step, first, (given.lengths, given.times))
    return last, lowest


def _forward(given: StepInputs, slope: Slope) -> tuple[PyTree, tuple[PyTree, PyTree]]:
    def step(carry: tuple[PyTree, PyTree], row: PyTree) -> tuple[PyTree, PyTree]:
        return (_step(given.constants, slope, *carry, *row),) * 2

    first = given.y0, _stage_buffer(given.y0)
    (last, _), path = lax.scan(step, first, (given.lengths, given.times))
    return last, path


def _step(
    constants: PyTree, slope: Slope, y0: PyTree, stage_buffer: PyTree, length: Array, times: Numbers
) -> tuple[Any, Any]:
    """The state after one step, and the slope at each stage.

    The slopes are kᵢ = f(tᵢ, y + h Σ aᵢⱼ kⱼ), by (stage, ...), and the state is y + h Σ bᵢ kᵢ.
    """

    # A loop compiles the equations once, and carrying the state stops XLA from recomputing it.
    def stage(carry: tuple[PyTree, PyTree], row: PyTree) -> tuple[PyTree, None]:
        y, slopes = carry
        index, weights, t = row
        slopes = with_row(slopes, index, slope(constants, t, y))
        return (_plus_weighted(y0, weights[:-1], slopes), slopes), None

    weights = length * _A_THEN_B
    (_, slopes), _ = lax.scan(stage, (y0, stage_buffer), (np.arange(STAGES), weights, times))
    # Outside the loop, so that running totals, which no stage reads, are added up only here.
    return _plus_weighted(y0, weights[-1], slopes), slopes


def _stage_buffer(y: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((STAGES, *leaf.shape), leaf.dtype), y)


@rk_fixed.def_fwd
def _with_residuals(_: Any, given: StepInputs, slope: Slope) -> tuple[PyTree, PyTree]:
    last, (path, slopes) = _forward(given, slope)
    starts = jax.tree.map(lambda y, ys: jnp.concatenate([y[None], ys[:-1]]), given.y0, path)
    return (last, path), (starts, slopes)


@rk_fixed.def_bwd
def _adjoint(
    residuals: PyTree, cotangents: PyTree, perturbed: StepInputs, given: StepInputs, slope: Slope
) -> StepInputs:
    """A name that ends in `_bar` is the cotangent of what it begins with."""
    constants, frozen_constants = eqx.partition(given.constants, perturbed.constants)

    def step(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        y1_bar, stage_buffer, constants_bar = carry
        y0, slopes, length, times, path_bar = row
        y1_bar = eqx.apply_updates(y1_bar, path_bar)
        states = jax.vmap(lambda weights: _plus_weighted(y0, length * weights, slopes))(_A[:, :-1])

        def stage(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
            increment_bar, states_bar, constants_bar = carry
            index, y, t, b, a = row
            local, frozen = eqx.partition((length, t), (perturbed.lengths, perturbed.times))

            def increment(y: PyTree, constants: PyTree, local: PyTree) -> PyTree:
                length, t = eqx.combine(local, frozen)
                return _scaled(length, slope(eqx.combine(constants, frozen_constants), t, y))

            y_bar, more, local_bar = jax.vjp(increment, y, constants, local)[1](increment_bar)
            states_bar = with_row(states_bar, index, y_bar)
            increment_bar = _plus_weighted(_scaled(b, y1_bar), a, states_bar)
            return (increment_bar, states_bar, eqx.apply_updates(constants_bar, more)), local_bar

        # Last to first, each stage computes the cotangent of the previous stage's increment.
        previous = np.roll(np.arange(STAGES), 1)
        rows = np.arange(STAGES)[::-1], states, times, _B[previous], _A.T[previous, :0:-1]
        first = _scaled(_B[-1], y1_bar), stage_buffer, constants_bar
        (_, states_bar, constants_bar), local_bar = lax.scan(stage, first, rows, reverse=True)
        y0_bar = _plus_weighted(y1_bar, np.ones(STAGES), states_bar)
        return (y0_bar, states_bar, constants_bar), local_bar

    starts, slopes = residuals
    last_bar, path_bar = cotangents
    first = (
        eqx.apply_updates(jax.tree.map(jnp.zeros_like, given.y0), last_bar),
        _stage_buffer(given.y0),
        jax.tree.map(jnp.zeros_like, constants),
    )
    rows = starts, slopes, given.lengths, given.times, path_bar
    (y0_bar, _, constants_bar), by_step = lax.scan(step, first, rows, reverse=True)
    lengths_bar = jax.tree.map(lambda by_stage: by_stage.sum(axis=1), by_step[0])
    return StepInputs(y0_bar, constants_bar, lengths_bar, by_step[1])


def _plus_weighted(y0: PyTree, weights: Array | np.ndarray, slopes: PyTree) -> PyTree:
    """`y0` plus a weighted sum of the first rows of `slopes`."""

    def leaf(start: Array, rows: Array) -> Array:
        return start + (weights.reshape(-1, *[1] * start.ndim) * rows[: len(weights)]).sum(axis=0)

    return jax.tree.map(leaf, y0, slopes)


def _scaled(factor: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)
