"""A local search: the augmented Lagrangian method around a projected L-BFGS, as one compiled loop.

A program is a function from the unit box to a vector v, and a vector of `weights`. Where a weight
is 0, that row is a constraint v ≤ 0. The other rows form the objective, which is the largest w·v
over 0 ≤ w ≤ `weights` with Σw = 1. So one row of weight 1 is a plain objective, several are a
minimax problem, and n rows of weight 1/(αn) give the mean of their worst share α.

References:
    Bertsekas (1982), Constrained Optimization and Lagrange Multiplier Methods, chapters 1 and 3.
    Nocedal and Wright (2006), Numerical Optimization, sections 7.2 and 17.4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

_LBFGS = optax.scale_by_lbfgs(memory_size=12)
# With `store_grad` every evaluation goes through the line search, so the gradient compiles once.
_LINE_SEARCH = optax.scale_by_backtracking_linesearch(15, decrease_factor=0.25, store_grad=True)
_LONGEST_STEP = 0.3
_NEAR_BOUND = 1e-3
_PENALTY_GROWTH = 5.0
_HIGHEST_PENALTY = 1e9


class Start(NamedTuple):
    """Where a search sets out, and when it stops.

    Attributes:
        scaling: The relative length of each variable's steps, a diagonal preconditioner.
        scale, shift: The search works on `scale * (function(x) + shift)`.
        optimality: For the first-order gap, in the objective's units.
        feasibility: For the constraints and for complementarity.
        evaluations: The most that may be made. With 1, the function is only evaluated.
    """

    x: Any
    multipliers: Any
    penalty: Any
    weights: Any
    scaling: Any
    scale: Any = 1.0
    shift: Any = 0.0
    optimality: Any = 1e-3
    feasibility: Any = 1e-4
    evaluations: Any = 1500


class Iterate(NamedTuple):
    """A point, with the multipliers as they would be updated there and the Lagrangian's slope."""

    x: Any
    values: Any
    multipliers: Any
    gradient: Any
    objective: Any
    violation: Any


class Result(NamedTuple):
    """The last iterate, and the best one that met the constraints, or else came nearest to it."""

    last: Iterate
    best: Iterate
    penalty: Any
    evaluations: Any


class _QuasiNewton(NamedTuple):
    """optax's state, and what it was last given."""

    state: optax.OptState
    position: Array
    gradient: Array
    inverse_curvature: Array


class _State(NamedTuple):
    result: Result
    lagrangian: Array  # Infinite when a subproblem begins, so that its first point is accepted.
    direction: Array
    quasi_newton: _QuasiNewton
    multipliers: Array
    error: Array  # The multipliers' last change, over the penalty.
    done: Array


def minimize(function: Callable[[Array], Array], start: Start) -> Result:
    """Search from one start. Pure, and meant for use under jit or vmap."""

    def adjusted(x: Array) -> Array:
        return start.scale * (function(x) + start.shift)

    def iteration(state: _State) -> _State:
        old = state.result
        new, lagrangian, evaluations, stalled = _line_search(adjusted, state, start.weights)
        best = optax.tree.where(_is_better(new, old.best, start.feasibility), new, old.best)
        direction, memory = _direction(state.quasi_newton, new, new.x - old.last.x, start.scaling)
        result = Result(new, best, old.penalty, old.evaluations + evaluations)
        state = state._replace(
            result=result, lagrangian=lagrangian, direction=direction, quasi_newton=memory
        )
        return _multiplier_update(state, stalled, start)

    def unfinished(state: _State) -> Array:
        return ~state.done & (state.result.evaluations < start.evaluations)

    return jax.lax.while_loop(unfinished, iteration, _initial_state(start)).result


def first_order_gap(x: Any, gradient: Any, top: Any = 1.0) -> Any:
    """What moving each variable to 0 or to `top` would gain, to first order.

    This is the Frank-Wolfe gap. It is zero exactly where the gradient meets the KKT conditions.
    """
    return (abs(gradient) * ((gradient > 0) * x + (gradient < 0) * (top - x))).sum()


def _initial_state(start: Start) -> _State:
    zeros = jnp.zeros_like(start.x)
    infinite = jnp.full((), jnp.inf, float)
    values = jnp.full_like(start.multipliers, jnp.nan)
    first = Iterate(start.x, values, start.multipliers, zeros, infinite, infinite)
    memory = _QuasiNewton(_LBFGS.init(zeros), zeros, zeros, jnp.ones(()))
    result = Result(first, first, jnp.asarray(start.penalty, float), jnp.zeros((), int))
    return _State(result, infinite, zeros, memory, start.multipliers, infinite, jnp.array(False))


def _line_search(
    function: Callable[[Array], Array], state: _State, weights: Array
) -> tuple[Iterate, Array, Array, Array]:
    """Backtrack along the projection of the direction onto the box.

    Returns the iterate, the Lagrangian there, the evaluations made, and whether it failed to gain.
    """
    old = state.result.last
    penalty = state.result.penalty

    def lagrangian(variables: tuple[Array, Array, Array]) -> Array:
        x, *probes = variables
        values = function(x + jax.lax.stop_gradient(_in_box(x) - x))
        fixed = jax.lax.stop_gradient(values)
        updated = _updated_multipliers(state.multipliers, penalty, fixed, weights)
        proximal = jnp.sum((updated - state.multipliers) ** 2 / _dual_steps(penalty, weights)) / 2
        # optax returns nothing but a gradient, so by-products are the slopes of terms that are 0.
        return updated @ values - proximal + probes[0] @ fixed + probes[1] @ updated

    probes = (jnp.zeros_like(weights),) * 2
    here = old.x, *probes
    (step, *_), found = _LINE_SEARCH.update(
        (state.direction, *probes),
        _LINE_SEARCH.init(here),
        here,
        value=state.lagrangian,
        grad=(old.gradient, *probes),
        value_fn=lagrangian,
    )
    gradient, values, multipliers = found.grad
    objective = jnp.sum(jnp.where(weights > 0, multipliers * values, 0))
    violation = jnp.max(jnp.where(weights > 0, 0, values), initial=0.0)
    new = Iterate(_in_box(old.x + step), values, multipliers, gradient, objective, violation)
    first = jnp.isinf(state.lagrangian)
    gained = found.value < state.lagrangian
    value = jnp.where(first | gained, found.value, state.lagrangian)
    evaluations = found.info.num_linesearch_steps
    return optax.tree.where(first | gained, new, old), value, evaluations, ~gained


def _in_box(x: Array) -> Array:
    return optax.projections.projection_box(x, 0.0, 1.0)


def _dual_steps(penalty: Array, weights: Array) -> Array:
    return penalty * jnp.where(weights > 0, weights, 1.0)


def _updated_multipliers(old: Array, penalty: Array, values: Array, weights: Array) -> Array:
    """A step of dual ascent: projected onto λ ≥ 0, or in the objective onto a capped simplex."""
    wanted = old + _dual_steps(penalty, weights) * values
    shifted = jnp.where(weights > 0, wanted - jnp.max(jnp.where(weights > 0, wanted, -jnp.inf)), 0)
    # The capped sum is linear in the threshold between these corners. Sorting also keeps XLA from
    # compiling the whole search as one function, which would take it minutes.
    corners = jnp.concatenate([shifted, shifted - weights])
    order = jnp.argsort(-corners)
    entering = jnp.concatenate([jnp.sign(weights), -jnp.sign(weights)])
    corners = corners[order]
    inside = jnp.cumsum(entering[order])
    sums = jnp.cumsum(jnp.append(0.0, -jnp.diff(corners) * inside[:-1]))
    shares = jnp.clip(shifted - jnp.interp(1.0, sums, corners), 0, weights)
    return jnp.where(weights > 0, shares / shares.sum(), jnp.maximum(wanted, 0))


def _direction(
    memory: _QuasiNewton, at: Iterate, moved: Array, scaling: Array
) -> tuple[Array, _QuasiNewton]:
    """Two-metric projection: L-BFGS in the free variables, steepest descent in those at a bound."""
    descent = -memory.inverse_curvature * scaling**2 * at.gradient
    near = jnp.minimum(_NEAR_BOUND, jnp.abs(descent))
    free = ~jnp.where(at.gradient > 0, at.x <= near, 1 - at.x <= near)
    gradient = at.gradient * scaling * free

    # Backtracking does not ensure positive curvature, so where it is lacking the step is damped.
    s = moved / scaling * free
    y = gradient - memory.gradient
    yy = y @ y + 1e-300
    ratio = s @ y / yy
    inverse_curvature = jnp.where(ratio > 0, ratio, jnp.maximum(-ratio, memory.inverse_curvature))
    position = memory.position + s + (inverse_curvature - ratio) * y
    ascent, state = _LBFGS.update(gradient, memory.state, position)

    newton = -ascent * scaling * free
    direction = jnp.where(newton @ at.gradient < 0, newton, descent * free)
    direction *= _LONGEST_STEP / jnp.max(jnp.abs(direction), initial=_LONGEST_STEP)
    # Projected already, or the line search would expect a gain from moves that cannot be made.
    direction += _in_box(at.x + descent * ~free) - at.x
    return direction, _QuasiNewton(state, position, gradient, inverse_curvature)


def _multiplier_update(state: _State, stalled: Array, start: Start) -> _State:
    """Stop if the KKT conditions hold, or else begin the next subproblem if this one is solved."""
    last, best, penalty, _ = state.result
    change = (last.multipliers - state.multipliers) / _dual_steps(penalty, start.weights)
    error = jnp.max(jnp.abs(change))
    gap = first_order_gap(last.x, last.gradient)
    solved = stalled | (gap <= jnp.maximum(start.optimality, jnp.minimum(3 * error, 0.05)))
    settled = error <= start.feasibility
    slow = solved & ~settled & (error > 0.25 * state.error)
    hopeless = slow & (penalty >= _HIGHEST_PENALTY)
    done = (settled & (stalled | (gap <= start.optimality))) | hopeless

    # A step can cross a ridge to a local minimum of the violation, which no penalty would undo.
    # The search then goes back to its best feasible point, with that place now penalised.
    trapped = slow & (last.violation > 0.9 * state.error) & (best.violation <= start.feasibility)
    result = state.result._replace(
        last=optax.tree.where(trapped & ~done, best, last),
        penalty=penalty * jnp.where(slow, _PENALTY_GROWTH, 1.0),
    )
    return state._replace(
        result=result,
        lagrangian=jnp.where(solved, jnp.inf, state.lagrangian),
        direction=jnp.where(solved, 0.0, state.direction),
        multipliers=jnp.where(solved, last.multipliers, state.multipliers),
        error=jnp.where(solved, error, state.error),
        done=done | ~jnp.isfinite(state.lagrangian + last.gradient.sum()),
    )


def _is_better(new: Iterate, old: Iterate, tolerance: Array) -> Array:
    mine, theirs = (jnp.maximum(one.violation, tolerance) for one in (new, old))
    return (mine < theirs) | ((mine == theirs) & (new.objective < old.objective))
