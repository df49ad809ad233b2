"""Fixed steps of Tsit5, with the exact gradient of those very steps.

The gradient is the method's discrete adjoint (Sanz-Serna 2016), which is again a Runge-Kutta
method, run backwards. Written out, it is far less code for XLA than JAX derives from the loops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hivjax.core.arrays import with_row
from hivjax.core.tsit5 import STAGES, WEIGHTS, GridTsit5, combined

Slope = Callable[[Any, Any, Any], Any]
"""The derivative, from the constants, one stage's inputs and the state."""

# The weight of each slope in each stage's state, which is strictly lower triangular.
_COUPLING = np.vstack([np.zeros(STAGES), WEIGHTS[:-1]])


class Course(NamedTuple):
    """All that a march depends on. `lengths` is by step, and `inputs` by step and stage."""

    y0: Any
    constants: Any
    lengths: Array
    inputs: Any


@eqx.filter_custom_vjp
def march(course: Course, slope: Slope) -> tuple[Any, Any]:
    """The last state, and the state after each step, which is stored only if it is used."""
    last, (path, _) = _forward(course, slope)
    return last, path


def _forward(course: Course, slope: Slope) -> tuple[Any, tuple[Any, Any]]:
    term = diffrax.ODETerm(lambda t, y, inputs: slope(course.constants, inputs, y))
    method = GridTsit5()

    def step(carry: tuple[Any, Any], row: Any) -> tuple[Any, Any]:
        (y, room), (length, inputs) = carry, row
        y, _, _, slopes, _ = method.step(term, 0.0, length, y, inputs, room, False)
        return (y, slopes), (y, slopes)

    first = course.y0, method.init(term, 0.0, course.lengths[0], course.y0, None)
    (last, _), path = lax.scan(step, first, (course.lengths, course.inputs))
    return last, path


@march.def_fwd
def _remember(_: Any, course: Course, slope: Slope) -> tuple[Any, Any]:
    last, (path, slopes) = _forward(course, slope)
    starts = jax.tree.map(lambda y, ys: jnp.concatenate([y[None], ys[:-1]]), course.y0, path)
    return (last, path), (starts, slopes)


@march.def_bwd
def _backward(remembered: Any, pulls: Any, wanted: Course, course: Course, slope: Slope) -> Course:
    """`pulls` are the gradients of the results, or None, and `wanted` marks those to be found."""
    constants, idle_constants = eqx.partition(course.constants, wanted.constants)

    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (pull, room, on_constants), (y0, slopes, length, inputs, direct) = carry, row
        pull = eqx.apply_updates(pull, direct)
        states = jax.vmap(lambda weights: combined(y0, length * weights, slopes))(_COUPLING[:, :-1])

        def stage(carry: Any, row: Any) -> tuple[Any, Any]:
            (on_move, on_states, on_constants), (index, y, inputs, own, onward) = carry, row
            given, idle = eqx.partition((length, inputs), (wanted.lengths, wanted.inputs))

            def move(y: Any, constants: Any, given: Any) -> Any:
                length, inputs = eqx.combine(given, idle)
                change = slope(eqx.combine(constants, idle_constants), inputs, y)
                return jax.tree.map(lambda leaf: length * leaf, change)

            on_y, more, on_given = jax.vjp(move, y, constants, given)[1](on_move)
            on_states = with_row(on_states, index, on_y)
            on_move = combined(_scaled(own, pull), onward, on_states)
            return (on_move, on_states, eqx.apply_updates(on_constants, more)), on_given

        # Stages run last to first, and each works out the pull on the move of the one before it.
        earlier = np.roll(np.arange(STAGES), 1)
        rows = (
            np.arange(STAGES)[::-1],
            states,
            inputs,
            WEIGHTS[-1, earlier],
            _COUPLING.T[earlier, :0:-1],
        )
        first = _scaled(WEIGHTS[-1, -1], pull), room, on_constants
        (_, room, on_constants), on_given = lax.scan(stage, first, rows, reverse=True)
        return (combined(pull, np.ones(STAGES), room), room, on_constants), on_given

    starts, slopes = remembered
    room = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), slopes)
    last = eqx.apply_updates(jax.tree.map(jnp.zeros_like, course.y0), pulls[0])
    first = last, room, jax.tree.map(jnp.zeros_like, constants)
    rows = starts, slopes, course.lengths, course.inputs, pulls[1]
    (on_y0, _, on_constants), (on_lengths, on_inputs) = lax.scan(step, first, rows, reverse=True)
    return Course(on_y0, on_constants, jax.tree.map(lambda x: x.sum(axis=1), on_lengths), on_inputs)


def _scaled(factor: Any, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: factor * leaf, tree)
