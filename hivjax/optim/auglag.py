"""A local search: the augmented Lagrangian method around optax's L-BFGS, projected onto a box.

A program is a function from the unit box to a vector v, and a vector of `weights`. Where a weight
is 0, that row is a constraint v ≤ 0. The other rows form the objective, which is the largest w·v
over 0 ≤ w ≤ `weights` with Σw = 1. So one row of weight 1 is a plain objective, several are a
minimax problem, and n rows of weight 1/(αn) give the mean of their worst share α.

One evaluation gives the rows, and one reverse pass the gradient of the Lagrangian λ·v, however many
rows there are. Memory and work are linear in the numbers of variables and of rows.

References:
    Bertsekas (1982), Constrained Optimization and Lagrange Multiplier Methods, chapters 1 and 3.
    Nocedal and Wright (2006), Numerical Optimization, sections 7.2 and 17.4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

Program = Callable[[Array], Array]
"""From a point of the unit box, by variable, to the values by row."""

_LBFGS = optax.scale_by_lbfgs(memory_size=12)
_LONGEST_STEP = 0.3
# Armijo's rule: a step must gain this share of what the slope promises, or it is shortened.
_SUFFICIENT_GAIN = 1e-4
_BACKTRACK = 0.25
_SHORTEST_STEP = _BACKTRACK**15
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
        reach: How far each variable may move in the first-order gap.
    """

    x: Any
    multipliers: Any
    penalty: ArrayLike
    weights: Any
    scaling: Any
    scale: Any = 1.0
    shift: Any = 0.0
    optimality: ArrayLike = 1e-3
    feasibility: Any = 1e-4
    evaluations: ArrayLike = 1500
    reach: ArrayLike = 1.0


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
    step: Array  # The share of `direction` that is tried next.
    quasi_newton: _QuasiNewton
    multipliers: Array
    error: Array  # The multipliers' last change, over the penalty.
    done: Array


class _Trial(NamedTuple):
    """A point of a line search, whose gradient is still to be found."""

    iterate: Iterate
    lagrangian: Array
    ends_line_search: Array


def minimize(function: Program, start: Start) -> Result:
    """Search from one start, as one loop. Pure, and meant for use under jit or vmap."""

    def evaluation(state: _State) -> _State:
        x = _next_point(state)
        values, pull_back = jax.vjp(function, x)
        trial = _judged(start, state, x, values)
        (gradient,) = pull_back(start.scale * trial.iterate.multipliers)
        return _advanced(start, state, trial, gradient)

    first = _initial_state(start)
    return jax.lax.while_loop(lambda state: _is_unfinished(start, state), evaluation, first).result


def minimize_stepwise(function: Program, start: Start, on_step: Callable[[], None]) -> Result:
    """The same search as `minimize`, for a function that is compiled already and slow to compile.

    Python runs the loop, and reads only its conditions. A step that is refused needs no gradient.
    """
    state = _initial_state(start)
    while _is_unfinished(start, state):
        x = _next_point(state)
        values, pull_back = jax.vjp(function, x)
        trial = _judged(start, state, x, values)
        gradient = trial.iterate.gradient
        if trial.ends_line_search:
            (gradient,) = pull_back(start.scale * trial.iterate.multipliers)
            on_step()
        state = _advanced(start, state, trial, gradient)
    return state.result


def first_order_gap(
    x: Array | np.ndarray, gradient: Array | np.ndarray, top: ArrayLike = 1, reach: ArrayLike = 1
) -> Array | np.ndarray:
    """What moving each variable to 0 or to `top`, but by `reach` at most, gains to first order.

    This is the Frank-Wolfe gap, Σ |gᵢ| min(dᵢ, reach), where d is the distance downhill to a bound.
    It is zero exactly where the gradient meets the KKT conditions.
    """
    xp = jnp if isinstance(gradient, Array) or isinstance(x, Array) else np
    distance = xp.where(gradient > 0, x, top - x)
    return xp.sum(abs(gradient) * distance.clip(max=reach))


@jax.jit
def _initial_state(start: Start) -> _State:
    zeros = jnp.zeros_like(start.x)
    infinite = jnp.full((), jnp.inf, float)
    values = jnp.full_like(start.multipliers, jnp.nan)
    first = Iterate(start.x, values, start.multipliers, zeros, infinite, infinite)
    return _State(
        result=Result(first, first, jnp.asarray(start.penalty, float), jnp.zeros((), int)),
        lagrangian=infinite,
        direction=zeros,
        step=jnp.ones(()),
        quasi_newton=_QuasiNewton(_LBFGS.init(zeros), zeros, zeros, jnp.ones(())),
        multipliers=start.multipliers,
        error=infinite,
        done=jnp.array(False),
    )


def _is_unfinished(start: Start, state: _State) -> Array:
    return ~state.done & (state.result.evaluations < start.evaluations)


@jax.jit
def _next_point(state: _State) -> Array:
    return _in_box(state.result.last.x + state.step * state.direction)


@jax.jit
def _judged(start: Start, state: _State, x: Array, values: Array) -> _Trial:
    """The augmented Lagrangian at a point, and whether it is low enough.

    With multipliers λ and dual steps ρ it is the largest μ·v − Σ (μ − λ)² / 2ρ over allowed μ.
    """
    values = start.scale * (values + start.shift)
    penalty = state.result.penalty
    multipliers = _updated_multipliers(state.multipliers, penalty, values, start.weights)
    change = multipliers - state.multipliers
    lagrangian = multipliers @ values - jnp.sum(change**2 / _dual_steps(penalty, start.weights)) / 2
    in_objective = start.weights > 0
    objective = jnp.sum(jnp.where(in_objective, multipliers * values, 0))
    violation = jnp.max(jnp.where(in_objective, 0, values), initial=0.0)
    iterate = Iterate(x, values, multipliers, jnp.zeros_like(x), objective, violation)

    promised = state.step * state.direction @ state.result.last.gradient
    is_enough = lagrangian <= state.lagrangian + _SUFFICIENT_GAIN * promised
    is_last_try = jnp.isinf(state.lagrangian) | (state.step <= _SHORTEST_STEP)
    return _Trial(iterate, lagrangian, is_enough | is_last_try)


@jax.jit
def _advanced(start: Start, state: _State, trial: _Trial, gradient: Array) -> _State:
    """The state after a trial: with a shorter step, or at a new iterate with a new direction."""
    old = state.result._replace(evaluations=state.result.evaluations + 1)
    shortened = state._replace(result=old, step=_BACKTRACK * state.step)

    has_gained = trial.lagrangian < state.lagrangian
    is_taken = has_gained | jnp.isinf(state.lagrangian)
    new = optax.tree.where(is_taken, trial.iterate._replace(gradient=gradient), old.last)
    best = optax.tree.where(_is_better(new, old.best, start.feasibility), new, old.best)
    direction, memory = _direction(state.quasi_newton, new, new.x - old.last.x, start.scaling)
    moved = state._replace(
        result=old._replace(last=new, best=best),
        lagrangian=jnp.where(is_taken, trial.lagrangian, state.lagrangian),
        direction=direction,
        step=jnp.ones(()),
        quasi_newton=memory,
    )
    moved = _multiplier_update(moved, ~has_gained, start)
    return optax.tree.where(trial.ends_line_search, moved, shortened)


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
    """Two-metric projection: L-BFGS in the free variables, steepest descent in those at a bound.

    All is by variable. A free one moves by −S H S g, where S is `scaling` and H is optax's inverse
    Hessian in the scaled variables.
    """
    descent = -memory.inverse_curvature * scaling**2 * at.gradient
    near = jnp.minimum(_NEAR_BOUND, jnp.abs(descent))
    free = ~jnp.where(at.gradient > 0, at.x <= near, 1 - at.x <= near)
    gradient = at.gradient * scaling * free

    # Backtracking does not ensure positive curvature, so where it is lacking the step is damped.
    s = moved / jnp.where(scaling > 0, scaling, 1) * free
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
    """Stop if the KKT conditions hold, or else begin the next subproblem if this one is solved.

    The error is max |Δλ| / ρ. The penalty grows where a subproblem leaves more than a quarter of
    it.
    """
    last, best, penalty, _ = state.result
    change = (last.multipliers - state.multipliers) / _dual_steps(penalty, start.weights)
    error = jnp.max(jnp.abs(change))
    gap = first_order_gap(last.x, last.gradient, reach=start.reach)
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
