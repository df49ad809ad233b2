"""The dates at which a model's equations jump or bend, and at which a solver must therefore stop.

They are the knots of its curves, its `breakpoints`, and any date with which its flows compare the
time. Under jit they are all traced, and each costs a step of its own even where it repeats another.
So a caller who has the concrete model tells the solver which knots are fixed and which can move.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from hivjax.core.backend.compile import QUICKLY, cached_traces, checks_as_nan
from hivjax.core.backend.jaxpr import pruned, switching_times, terms_in_time
from hivjax.core.curves import Curve
from hivjax.core.delay import delay_of
from hivjax.core.ensemble import Ensemble
from hivjax.core.model import Model, State
from hivjax.core.solvers import Solver
from hivjax.core.utils import Numbers, array_module, is_traced

S = TypeVar("S", bound=Solver)

# Years by which dates are moved apart for a gradient: above rounding, and below the solvers' error.
_SEPARATION = 1e-8


class Knots(NamedTuple):
    """Some dates, and the fields of the model from which they are computed."""

    times: Numbers
    fields: frozenset[str]


def knots(model: Model) -> Numbers:
    """Every knot, in one flat array. It is NumPy's unless some are traced."""
    return joined(knots_by_field(model))


def joined(parts: Iterable[Knots]) -> Any:
    """Their dates, in one flat array."""
    arrays = [np.zeros(0), *(part.times for part in parts)]
    xp = array_module(arrays)
    return xp.concatenate([xp.ravel(times) for times in arrays])


def knots_by_field(model: Model) -> list[Knots]:
    """Every knot, grouped by the curve or breakpoint that it comes from."""
    arrays, run, sources = _program(model)
    fields = [path[0].name for path, _ in jax.tree.leaves_with_path(arrays)]
    with jax.ensure_compile_time_eval():  # Concrete dates stay so, under any jit.
        dates = run(*jax.tree.leaves(arrays))
    return [
        Knots(times, frozenset(fields[leaf] for leaf in inputs))
        for times, inputs in zip(dates, sources, strict=True)
    ]


def stopping_at_knots(solver: S, subject: Model | Ensemble, free: Iterable[str] = ()) -> S:
    """`solver`, set up for this model with any values of the parameters that are named `free`."""
    fixed, moving = _fixed_and_moving(subject, free)
    return dataclasses.replace(
        solver, stops=tuple(np.unique(joined(fixed)).tolist()), moving=_fields(moving)
    )


def stopping_yearly(
    solver: S, subject: Model | Ensemble, end: float, free: Iterable[str] = ()
) -> S:
    """Like `stopping_at_knots`, but it holds no knot's date, so new dates compile nothing new.

    The state is then also checked every year, however few times are asked for.
    """
    fixed, moving = _fixed_and_moving(subject, free)
    model = subject if isinstance(subject, Model) else subject.model
    moving += [part for part in fixed if np.any((np.asarray(part.times) - model.start) % 1)]
    years = np.arange(model.start - np.ceil(delay_of(model)), end)
    return dataclasses.replace(solver, stops=tuple(years.tolist()), moving=_fields(moving))


def has_brief_events(model: Model, end: float) -> bool:
    """Whether, away from its knots, a term in the flows rises and falls within months.

    A smooth pulse has no knot, and steps of years could all pass over it and agree.
    """
    weeks = np.arange(model.start, end + 0.6, 1 / 52)
    if not (sums := _summed_terms_in_time(model, weeks)):
        return False
    values = np.nan_to_num(sums, posinf=0, neginf=0)
    before = slice(None, -26)
    now = slice(13, -13)
    after = slice(26, None)
    passed = np.searchsorted(np.sort(knots(model)), [weeks[before] - 1e-6, weeks[after] + 1e-6])
    bends = np.abs(values[:, before] - 2 * values[:, now] + values[:, after])
    bends = bends[:, passed[0] == passed[1]]
    return bool((bends > 0.2 * np.abs(values).max(axis=1, keepdims=True)).any())


@eqx.filter_jit(compiler_options=QUICKLY)  # type: ignore[call-overload]
def _summed_terms_in_time(model: Model, times: Numbers) -> list[Numbers]:
    with checks_as_nan():
        rates, _, y = _rates_in_time(model)
        terms = jax.vmap(lambda t: terms_in_time(rates, t, y))(times)
    return [term.reshape(len(times), -1).sum(axis=1).astype(float) for term in terms]


def with_distinct_knots(model: Model) -> Model:
    """The model itself, except that dates which are being differentiated move slightly apart.

    A date's gradient comes from the equations on its two sides. Where it coincides with a grid
    point or another date, one of those sides has no length.
    """
    arrays, _, sources = _program(model)
    leaves, structure = jax.tree.flatten(arrays)
    for leaf in set().union(*sources):
        if is_traced(leaves[leaf]) and jnp.issubdtype(leaves[leaf].dtype, jnp.floating):
            leaves[leaf] = _shifted_under_grad(leaves[leaf], seed=leaf)
    return eqx.combine(jax.tree.unflatten(structure, leaves), model)


@eqx.filter_custom_jvp
def _shifted_under_grad(dates: Array, *, seed: int) -> Array:
    return dates


@_shifted_under_grad.def_jvp
def _shifted(primals: tuple[Array], tangents: tuple[Array], *, seed: int) -> tuple[Array, Array]:
    (dates,) = primals
    (tangent,) = tangents
    shifts = _SEPARATION * np.random.default_rng(seed).uniform(1, 2, dates.shape)
    return dates + shifts.astype(dates.dtype), tangent


def _fixed_and_moving(
    subject: Model | Ensemble, free: Iterable[str]
) -> tuple[list[Knots], list[Knots]]:
    changing = {name.partition(".")[0] for name in free}
    if isinstance(subject, Ensemble):
        changing = changing | set(subject.varying)
        subject = subject[0]
    fixed: list[Knots] = []
    moving: list[Knots] = []
    for part in knots_by_field(subject):
        (moving if part.fields & changing or is_traced(part.times) else fixed).append(part)
    return fixed, moving


def _fields(parts: Iterable[Knots]) -> tuple[str, ...]:
    return tuple(sorted({field for part in parts for field in part.fields}))


def _program(model: Model) -> tuple[Model, Callable[..., list[Any]], list[set[int]]]:
    """The model's arrays, the function from their leaves to its knots, and the leaves of each."""
    arrays, static = eqx.partition(model, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    rest, layout = jax.tree.flatten(static)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(leaf)) for leaf in leaves)
    return arrays, *_traced(structure, layout, tuple(rest), shapes)


@cached_traces
def _traced(
    structure: jax.tree_util.PyTreeDef,
    layout: Any,
    rest: tuple[object, ...],
    shapes: tuple[jax.ShapeDtypeStruct, ...],
) -> Any:
    def gather(*leaves: Array) -> list[Array]:
        model = eqx.combine(structure.unflatten(leaves), layout.unflatten(rest))
        # A delay's `past` is a smooth solution, sampled finely: its knots are no events.
        held = [getattr(model, f.name) for f in dataclasses.fields(model) if f.name != "past"]
        switches = switching_times(*_rates_in_time(model))
        dates = [*_curve_times(held), *model.breakpoints(), *switches]
        return jax.tree.leaves(list({id(times): times for times in dates}.values()))

    return pruned(gather, shapes)


def _rates_in_time(model: Model) -> tuple[Callable[[Any, State], list[Any]], Any, State]:
    """The flows as a function of time and state, with curves held still, and first arguments."""
    now = model.at(model.start)

    def rates(t: Array, y: State) -> list[Array]:
        return [flow.rate for flow in now.flows(t, {name: y[name] for name in model.compartments})]

    return rates, jnp.full((), model.start, float), model.first_state()


def _curve_times(tree: PyTree) -> Iterator[Numbers]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Curve)):
        if isinstance(node, Curve):
            yield node.times
            yield from _curve_times(vars(node))
