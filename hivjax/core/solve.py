"""From a model's flows to its states over time. Pure, and meant for use under jit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from hivjax.core.backend.devices import device_map
from hivjax.core.backend.jaxpr import vmap_last_axis
from hivjax.core.delay import DelayModel, delay_of, method_of_steps
from hivjax.core.ensemble import Ensemble
from hivjax.core.knots import Knots, joined, knots_by_field, with_distinct_knots
from hivjax.core.model import Model, State
from hivjax.core.moment import Moment
from hivjax.core.outputs import Integrands, cumulative_rates_by_layout, over_cells
from hivjax.core.solvers import Solver, take_rows
from hivjax.core.utils import is_traced

# Below this share of the population, a negative compartment is the solver's rounding.
ROUNDING = 1e-9


class Path(NamedTuple):
    """Arrays over time, after an axis of members for an ensemble. Trust them only where `ok`."""

    states: State
    totals: dict[str, Array]
    ok: Array


def solve(
    subject: Model | Ensemble,
    times: np.ndarray,
    solver: Solver,
    integrands: Integrands | None = None,
) -> Path:
    """Integrate from the model's start to each of `times`, which are concrete and increasing.

    The totals are those of `integrands`, or else of every cumulative output.
    """
    model = subject if isinstance(subject, Model) else subject[0]
    if integrands is None:
        path = solve(subject, times, solver, cumulative_rates_by_layout)
        return path._replace(totals=over_cells(model, path.totals))
    if isinstance(subject, Model):
        model = with_distinct_knots(model) if solver.moving != () else model
        return _checked(*_integrate(model, lambda f: partial(f, model), times, solver, integrands))
    if not solver.shares_steps or any(part.fields for part in _met_as_they_come(model, solver)):
        return device_map(
            lambda row: solve(subject.member(row), times, solver, integrands), subject.varying
        )

    columns = jax.tree.map(lambda rows: jnp.moveaxis(rows, 0, -1), subject.varying)

    def for_each_member(f: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda t, *zs: vmap_last_axis(
            lambda row, *zs: f(subject.member(row), t, *zs), columns, *zs
        )

    (states, totals, ok), rows = _integrate(model, for_each_member, times, solver, integrands)
    return jax.vmap(lambda y, z: _checked(Path(y, z, ok), rows), in_axes=-1)(states, totals)


def _met_as_they_come(model: Model, solver: Solver) -> list[Knots]:
    """The knots that may be missing from the solver's `stops`."""
    return [
        part
        for part in knots_by_field(model)
        if solver.moving is None or not part.fields or part.fields.intersection(solver.moving)
    ]


def _integrate(
    model: Model,
    apply: Callable[[Callable[..., PyTree]], Callable[..., PyTree]],
    times: np.ndarray,
    solver: Solver,
    integrands: Integrands,
) -> tuple[Path, np.ndarray]:
    """An unchecked path through the start and every stop, and where `times` stand in it.

    `apply` turns a function of (model, t, ...) into one of (t, ...), for one model or many.
    """

    def derivative(member: Model, t: Array, z: PyTree, lagged: PyTree = None) -> PyTree:
        moment = Moment.of(member, t, z[0], None if lagged is None else lagged[0])
        return moment.change(), integrands(*moment)

    def with_zero_totals(member: Model, t: Array, y: State) -> PyTree:
        return y, jax.tree.map(jnp.zeros_like, derivative(member, t, (y, None))[1])

    unplanned = _met_as_they_come(model, solver)
    jumps = joined(part for part in unplanned if is_traced(part.times))
    stops = np.append(solver.stops, joined(p for p in unplanned if not is_traced(p.times)))
    grid = _grid(model, times, stops)
    z0 = apply(lambda m, t: with_zero_totals(m, t, m.first_state()))(jnp.asarray(grid[0]))
    if isinstance(model, DelayModel):
        history = apply(lambda m, t: with_zero_totals(m, t, m.state_before_start(t)))
        z, ok = method_of_steps(solver, apply(derivative), history, z0, grid, jumps, model.delay)
    else:
        z, ok = solver.integrate(apply(derivative), z0, grid, jumps)
    return Path(z[0], z[1], ok), np.searchsorted(grid, times)


def _grid(model: Model, times: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The start, `times` and the stops among them, which are at least two dates."""
    stops = np.where(stops < model.start, stops + delay_of(model), stops)  # Felt a delay later.
    grid = np.unique([model.start, *times, *stops[(stops > model.start) & (stops < times[-1])]])
    return grid if len(grid) > 1 else np.append(grid, grid[0] + 1e-6)


def _checked(path: Path, rows: np.ndarray) -> Path:
    """These rows of a path, which fails if it is anywhere negative or not finite."""
    people = jnp.concatenate([y.reshape(len(y), -1) for y in path.states.values()], axis=1)
    ok = path.ok & jnp.all(people >= -ROUNDING * jnp.abs(people).sum(axis=1, keepdims=True))
    for leaf in (people, *jax.tree.leaves(path.totals)):
        ok &= jnp.isfinite(leaf).all()
    states, totals = take_rows((path.states, path.totals), rows)
    return Path(jax.tree.map(lambda y: jnp.where(y < 0, 0.0, y), states), totals, ok)
