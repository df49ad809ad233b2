"""A `vmap` that keeps the members on the last axis from start to finish.

A processor's vector lanes run along the last axis. `jax.vmap` moves the members to the front at
the first reshape or broadcast, which leaves the lanes a handful of groups to work on.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

ELEMENTWISE = {
    *("add", "sub", "mul", "div", "pow", "max", "min", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or"),
}
# A sum of up to this many terms is written out, so that it fuses with its neighbours.
SHORT_SUM = 4


class Lanes(NamedTuple):
    """A value that differs between members."""

    array: Array


def over_lanes(function: Callable[..., Any], *columns: Any) -> Any:
    """`function` of each position on the last axis of the pytrees `columns`, stacked there."""
    leaves = jax.tree.leaves(columns)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), columns)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    count = leaves[0].shape[-1]
    results = _run(program, [Lanes(leaf) for leaf in leaves], count)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_widened(r, count) for r in results])


def _run(program: ClosedJaxpr, arguments: Sequence[Any], count: int) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        results: Sequence[Any]
        if not any(isinstance(operand, Lanes) for operand in operands):
            results = _bind(equation, *operands)
        elif equation.primitive.name == "jit":
            results = _run(equation.params["jaxpr"], operands, count)
        else:
            results = [Lanes(array) for array in _on_lanes(equation, operands, count)]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _on_lanes(equation: JaxprEqn, operands: list[Any], count: int) -> Sequence[Array]:
    """The operations for which `jax.vmap` would move the members; it does all the others."""
    name, given = equation.primitive.name, equation.params
    first = _widened(operands[0], count)
    result: Any = equation.outvars[0].aval
    shape, last = (*result.shape, count), first.ndim - 1
    if name in ELEMENTWISE:
        return _bind(equation, *(jnp.broadcast_to(_widened(x, count), shape) for x in operands))
    if name == "reshape" and given["dimensions"] is None:
        return [first.reshape(shape)]
    if name == "broadcast_in_dim":
        return [
            lax.broadcast_in_dim(first, shape, (*given["broadcast_dimensions"], len(shape) - 1))
        ]
    if name == "transpose":
        return [first.transpose(*given["permutation"], last)]
    if name == "concatenate":
        return [lax.concatenate([_widened(x, count) for x in operands], given["dimension"])]
    if name == "stack":
        return [jnp.stack([_widened(x, count) for x in operands], given["axis"])]
    if name == "reduce_sum" and all(0 < first.shape[axis] <= SHORT_SUM for axis in given["axes"]):
        for axis in sorted(given["axes"], reverse=True):
            terms = [lax.index_in_dim(first, i, axis, False) for i in range(first.shape[axis])]
            first = functools.reduce(operator.add, terms)
        return [first]
    axes = [-1 if isinstance(x, Lanes) else None for x in operands]
    arrays = [x.array if isinstance(x, Lanes) else x for x in operands]
    return jax.vmap(functools.partial(_bind, equation), axes, -1)(*arrays)


def _bind(equation: JaxprEqn, *operands: Any) -> Sequence[Array]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def _widened(value: Any, count: int) -> Array:
    if isinstance(value, Lanes):
        return value.array
    return lax.broadcast_in_dim(value, (*jnp.shape(value), count), range(jnp.ndim(value)))
