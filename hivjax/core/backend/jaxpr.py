"""Reading traced equations, and one rewrite of them.

`vmap_last_axis` keeps a batch on the last axis, along which SIMD instructions run. `jax.vmap` moves
it to the front at the first reshape or broadcast, which leaves them a handful of groups to work on.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jaxtyping import PyTree

ELEMENTWISE = {
    *("add", "sub", "mul", "div", "pow", "max", "min", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or"),
}
COMPARISONS = {"lt", "le", "gt", "ge", "sign"}
LINEAR = {
    *("add", "sub", "neg", "abs", "mul", "div"),
    *("convert_element_type", "broadcast_in_dim", "reshape"),
}
# A sum of up to this many terms is written out, so that it fuses with its neighbours.
SHORT_SUM = 4

Widths = Sequence[tuple[int, int, int]]
"""By axis, how many cells a pad puts before, after and between."""


def closure_converted(
    function: Callable[..., PyTree], *examples: PyTree
) -> tuple[Callable[..., PyTree], PyTree]:
    """`function` with the arrays that it closes over as a first argument, and those arrays.

    Unlike `jax.closure_convert`, this takes out integers and booleans too, as `custom_vjp` needs.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    whole = traced.jaxpr
    run = _subprogram(whole, [*whole.constvars, *whole.invars], whole.eqns, whole.outvars)

    def converted(constants: list[Array], *arguments: PyTree) -> PyTree:
        results = run(*constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return converted, [jnp.asarray(constant) for constant in traced.consts]


def terms_in_time(field: Callable[[Array, PyTree], PyTree], t: Array, z: PyTree) -> list[Array]:
    """The terms through which the time enters `field`, before any of them meets the state."""
    traced = jax.make_jaxpr(field)(t, z)
    whole = traced.jaxpr
    time, *state = whole.invars
    on_state = _descendants(whole.eqns, state)
    on_time = _descendants(whole.eqns, [time])
    used = [x for eqn in whole.eqns if on_state.intersection(eqn.outvars) for x in eqn.invars]
    terms = [x for x in _variables([*used, *whole.outvars]) if x in on_time and x not in on_state]
    run = _subprogram(whole, [*whole.constvars, time], _ancestry(whole.eqns, terms), terms)
    return run(*traced.consts, t)


def pruned(
    function: Callable[..., list[PyTree]], shapes: Sequence[jax.ShapeDtypeStruct]
) -> tuple[Callable[..., list[PyTree]], list[set[int]]]:
    """`function` without its dead code, and which of its arguments each result depends on."""
    traced = jax.make_jaxpr(function)(*shapes)
    whole = traced.jaxpr
    needed = _ancestry(whole.eqns, _variables(whole.outvars))
    reach = [_descendants(needed, [argument]) for argument in whole.invars]
    inputs = [
        {i for i, found in enumerate(reach) if found.intersection(_variables([result]))}
        for result in whole.outvars
    ]
    program = whole.replace(eqns=needed, effects=frozenset())
    return jaxpr_as_fun(ClosedJaxpr(program, traced.consts)), inputs


def switching_times(field: Callable[[Array, PyTree], PyTree], t: Array, z: PyTree) -> list[Array]:
    """The times at which a comparison in `field`, such as `t - lag >= date`, changes its answer.

    Only those that are free of the state, and linear in time or in `abs(t - date)`, are found.
    """
    with jax.disable_jit():  # So that none is hidden in a nested jit.
        traced = jax.make_jaxpr(field)(t, z)
    whole = traced.jaxpr
    time, *state = whole.invars
    linear = {time}
    others = set(state)
    tests = []
    for equation in whole.eqns:
        name = equation.primitive.name
        operands = _variables(equation.invars)
        if others.intersection(operands) or (linear.intersection(operands) and name not in LINEAR):
            others.update(equation.outvars)
            if name in COMPARISONS and not others.intersection(operands):
                tests.append(equation.invars)
        elif linear.intersection(operands):
            linear.update(equation.outvars)

    def roots(sides: Sequence[Array]) -> Iterator[Array]:
        """By secants: one from `t` on, or one on each side of the kink."""
        eqns = _ancestry(whole.eqns, _variables(sides))
        run = _subprogram(whole, [*whole.constvars, time], eqns, sides)
        has_kink = any(eqn.primitive.name == "abs" and eqn.outvars[0] in linear for eqn in eqns)
        for first in (t - 2048, t + 1024) if has_kink else (t,):
            now, later = (
                functools.reduce(operator.sub, run(*traced.consts, first + span))
                for span in (0, 1024)
            )
            yield first - now / jnp.where(later == now, jnp.inf, (later - now) / 1024)

    return [root for sides in tests for root in roots(sides)]


def constants_in(traced: jax.stages.Traced) -> list[Any]:
    """Every number and array that is written into a function, under any depth of jit or loops."""

    def within(part: Any) -> Iterator[Any]:
        if isinstance(part, tuple | list):
            yield from (constant for each in part for constant in within(each))
        elif isinstance(part, Literal):
            yield part.val
        elif isinstance(part, ClosedJaxpr | Jaxpr):
            yield from getattr(part, "consts", ())
            body = getattr(part, "jaxpr", part)
            yield from within([(each.invars, list(each.params.values())) for each in body.eqns])
            yield from within(body.outvars)

    return [value for value in within(traced.jaxpr) if not _is_key(value)]


def _is_key(value: object) -> bool:
    return isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _subprogram(
    whole: Jaxpr, invars: list[Var], eqns: list[JaxprEqn], outvars: Sequence[Any]
) -> Callable[..., list[PyTree]]:
    unnamed = whole.debug_info._replace(arg_names=None, result_paths=None)
    parts = {"invars": invars, "eqns": eqns, "outvars": outvars, "debug_info": unnamed}
    return jaxpr_as_fun(ClosedJaxpr(whole.replace(constvars=[], **parts), []))


def _descendants(equations: Sequence[JaxprEqn], roots: Sequence[Var]) -> set[Var]:
    found = set(roots)
    for equation in equations:
        if found.intersection(_variables(equation.invars)):
            found.update(equation.outvars)
    return found


def _ancestry(equations: Sequence[JaxprEqn], results: Sequence[Var]) -> list[JaxprEqn]:
    needed = set(results)
    found = []
    for equation in reversed(equations):
        if needed.intersection(equation.outvars):
            found.append(equation)
            needed.update(_variables(equation.invars))
    return found[::-1]


def _variables(atoms: Sequence[object]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


class _Batched(NamedTuple):
    """A value with the batch on its last axis."""

    array: Array


def vmap_last_axis(function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
    """`function` of each position on the last axis of the pytrees `columns`, stacked there."""
    leaves = jax.tree.leaves(columns)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), columns)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    count = leaves[0].shape[-1]
    results = _interpret(program, [_Batched(leaf) for leaf in leaves], count)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [_broadcast_batch(r, count) for r in results]
    )


def _interpret(program: ClosedJaxpr, arguments: Sequence[PyTree], count: int) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        results: Sequence[Any]
        if not any(isinstance(operand, _Batched) for operand in operands):
            results = _bind(equation, *operands)
        elif equation.primitive.name == "jit":
            results = _interpret(equation.params["jaxpr"], operands, count)
        else:
            results = [_Batched(array) for array in _batching_rule(equation, operands, count)]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _batching_rule(equation: JaxprEqn, operands: list[Array], count: int) -> Sequence[Array]:
    """The operations for which `jax.vmap` would move the batch; it does all the others."""
    name = equation.primitive.name
    given = equation.params
    first = _broadcast_batch(operands[0], count)
    result: Any = equation.outvars[0].aval
    shape = (*result.shape, count)
    last = first.ndim - 1
    if name in ELEMENTWISE:
        return _bind(
            equation, *(jnp.broadcast_to(_broadcast_batch(x, count), shape) for x in operands)
        )
    if name == "reshape" and given["dimensions"] is None:
        return [first.reshape(shape)]
    if name == "broadcast_in_dim":
        return [
            lax.broadcast_in_dim(first, shape, (*given["broadcast_dimensions"], len(shape) - 1))
        ]
    if name == "transpose":
        return [first.transpose(*given["permutation"], last)]
    if name == "concatenate":
        return [lax.concatenate([_broadcast_batch(x, count) for x in operands], given["dimension"])]
    if name == "stack":
        return [jnp.stack([_broadcast_batch(x, count) for x in operands], given["axis"])]
    if name == "pad" and not any(between for _, _, between in given["padding_config"]):
        widths = (*given["padding_config"], (0, 0, 0))
        if first.size and not isinstance(operands[1], _Batched):
            return [_padded(widths, first, operands[1])]
    if name == "reduce_sum" and all(0 < first.shape[axis] <= SHORT_SUM for axis in given["axes"]):
        for axis in sorted(given["axes"], reverse=True):
            terms = [lax.index_in_dim(first, i, axis, False) for i in range(first.shape[axis])]
            first = functools.reduce(operator.add, terms)
        return [first]
    if name == "reduce_sum" and jnp.issubdtype(first.dtype, jnp.floating):
        # XLA adds up a long sum for one member at a time, but vectorises a product with ones.
        ones = jnp.ones([first.shape[axis] for axis in given["axes"]], first.dtype)
        paired = tuple(range(ones.ndim)), given["axes"]
        return [jnp.tensordot(ones, first, paired, precision="highest")]
    axes = [-1 if isinstance(x, _Batched) else None for x in operands]
    arrays = [x.array if isinstance(x, _Batched) else x for x in operands]
    return jax.vmap(functools.partial(_bind, equation), axes, -1)(*arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _padded(widths: Widths, array: Array, filler: Array) -> Array:
    """`lax.pad`, by picking rows. XLA's own has a branch, so no loop around it is vectorised."""
    for axis, (before, after, _) in enumerate(widths):
        if before or after:
            length = array.shape[axis]
            rows = np.arange(-before, length + after)
            is_inside = (rows >= 0) & (rows < length)
            is_inside = is_inside.reshape(-1, *[1] * (array.ndim - axis - 1))
            array = jnp.where(is_inside, jnp.take(array, rows, axis, mode="clip"), filler)
    return array


@_padded.defjvp
def _padded_jvp(
    widths: Widths, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The transpose of picking rows is a scatter, which is slower than that of a pad."""
    return _padded(widths, *primals), lax.pad(*tangents, widths)


def _bind(equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def _broadcast_batch(value: Array, count: int) -> Array:
    if isinstance(value, _Batched):
        return value.array
    return lax.broadcast_in_dim(value, (*jnp.shape(value), count), range(jnp.ndim(value)))
