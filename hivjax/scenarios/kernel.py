"""The compiled part of a sweep: one job for each chunk of scenarios, sharded over devices."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from hivjax.core import DelayModel, Ensemble, Flow, Model, State
from hivjax.core.backend.compile import QUICKLY, checks_as_nan, options_for
from hivjax.core.backend.jaxpr import SHORT_SUM
from hivjax.core.backend.rk_fixed import last_and_lowest
from hivjax.core.delay import delay_of
from hivjax.core.knots import knots
from hivjax.core.outputs import Quantity, amounts, counts_at, outputs_of
from hivjax.core.solve import ROUNDING, solve
from hivjax.core.solvers import Field, FixedSteps, Solver, step_inputs, subdivide

# Years: the longest step, and that for a model with brief events between its knots.
FIRST_STEP = 5.0
SHORT_FIRST_STEP = 1 / 16
# A state changes fastest as it settles from where it was put. So in a run without knots, the steps
# grow evenly from this share below their mean length to as much above it.
GRADING = 0.5


@dataclass(frozen=True)
class SweepSetup:
    """What is the same for all scenarios.

    Attributes:
        columns: The parameters that they set.
        outputs, quantities: The name of each thing to measure at `end`, and what it is.
        knots: The times before `end` at which the equations jump or bend.
        first_step: The longest step that is tried.
        adaptive: The solver for scenarios that fixed steps do not suit.
    """

    columns: tuple[str, ...]
    outputs: tuple[str, ...]
    quantities: tuple[Quantity, ...]
    end: float
    knots: tuple[float, ...]
    first_step: float
    adaptive: Solver


Job = Callable[[SweepSetup, Ensemble, Array], Array]
"""From a chunk's members, and a number of splits, to an array whose last axis is the members."""


@dataclass(frozen=True)
class GradedSteps(FixedSteps):
    """Fixed steps that stop at `cuts`, each cut into `splits` parts.

    `splits` may be traced, so one compilation serves every step size.
    """

    cuts: tuple[float, ...] = ()
    splits: Any = 1

    def integrate(
        self, field: Field, z0: PyTree, times: np.ndarray, jumps: Array
    ) -> tuple[PyTree, Array]:
        dates = np.union1d(times, [cut for cut in self.cuts if times[0] < cut < times[-1]])
        grid, at_dates = subdivide(dates, self.step)
        # The grid falls into stretches of equally many even steps. One run of the fixed solver
        # covers a part of a stretch, on a clock of its own.
        steps = int(np.gcd.reduce(at_dates))
        stretches = grid[::steps]
        edges = jnp.asarray(stretches)
        stops = np.searchsorted(stretches, times).astype("int32")
        grading = GRADING if len(stretches) == 2 else 0.0

        def advance(count: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            stretch, part = jnp.divmod(count, self.splits)
            length = edges[stretch + 1] - edges[stretch]

            def rescaled(s: Array, z: PyTree) -> PyTree:
                along = (part + s) / self.splits
                t = edges[stretch] + length * along * (1 + grading * (along - 1))
                pace = length / self.splits * (1 + grading * (2 * along - 1))
                return jax.tree.map(lambda leaf: pace * leaf, field(t, z))

            given, slope, unpack = step_inputs(rescaled, carry[0], np.linspace(0, 1, steps + 1))
            last, lowest = last_and_lowest(given, slope, lambda y: _fewest(unpack(y)[0]), carry[1])
            return unpack(last), lowest

        def to_next_time(z: PyTree, ends: PyTree) -> tuple[PyTree, PyTree]:
            first, last = ends * self.splits
            z = _unless_negative(*jax.lax.fori_loop(first, last, advance, (z, _fewest(z[0]))))
            return z, z

        _, path = jax.lax.scan(to_next_time, z0, np.stack([stops[:-1], stops[1:]], 1))
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), z0, path), jnp.array(True)


def _fewest(states: State) -> Array:
    """The fewest people in any compartment, for each member on the last axis."""
    tables = [y.reshape(-1, y.shape[-1]) for y in states.values()]
    # Written out, a few comparisons fuse into one kernel.
    rows = [row for y in tables for row in (y if len(y) <= SHORT_SUM else [y.min(axis=0)])]
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), rows)


def _unless_negative(z: tuple[State, PyTree], fewest: Array) -> tuple[State, PyTree]:
    """`z`, with NaN for the members who had an impossible state on the way to it."""
    states, totals = z
    everybody = sum(jnp.abs(y).reshape(-1, y.shape[-1]).sum(axis=0) for y in states.values())
    dipped = fewest < -ROUNDING * everybody
    return jax.tree.map(lambda y: jnp.where(dipped, jnp.nan, y), states), totals


def screen(setup: SweepSetup, members: Ensemble, _: Array) -> Array:
    """Whether each member's knots are among the setup's, then if it meets each requirement."""

    def verdicts(member: Model) -> Array:
        own = jnp.asarray(knots(member))
        outside = (own <= member.start - delay_of(member)) | (own >= setup.end)
        planned = jnp.isin(own, jnp.array(setup.knots)) | outside
        met = member.at(member.start).requirements().values()
        return jnp.stack([planned.all(), *map(jnp.all, met)])

    return members.map(verdicts).T


def fixed(setup: SweepSetup, members: Ensemble, splits: Array) -> Array:
    """The outputs by fixed steps, which nothing has checked yet."""
    model = members.model
    cuts = setup.knots
    if isinstance(model, DelayModel):  # Its solver's clock starts again with every delay.
        cuts = tuple((knot - model.start) % model.delay for knot in cuts)
    return _outputs(
        setup, members, GradedSteps(setup.first_step, cuts=cuts, splits=splits, moving=())
    )


def adaptive(setup: SweepSetup, members: Ensemble, _: Array) -> Array:
    """The outputs by the solver of `simulate`."""
    return _outputs(setup, members, setup.adaptive)


def _outputs(setup: SweepSetup, members: Ensemble, solver: Solver) -> Array:
    """Only the totals that are wanted are integrated, each as one number."""
    declared = outputs_of(members.model)
    totals = [(name, quantity) for quantity in setup.quantities for name in quantity.counts]
    totals = [(name, quantity) for name, quantity in totals if declared[name].cumulative]

    def rates(model: Model, t: Array, y: State, flows: Sequence[Flow]) -> Any:
        found = amounts(model, t, y, flows)
        return {str(i): quantity.total(found[name]) for i, (name, quantity) in enumerate(totals)}

    def of_one(row: Any, path: Any) -> Array:
        states, ends = jax.tree.map(lambda leaf: leaf[-1], (path.states, path.totals))
        counts = counts_at(members.member(row), jnp.asarray(setup.end), states)

        def total(name: str, quantity: Quantity) -> Array:
            if name in counts:
                return quantity.total(counts[name])
            return ends[str(totals.index((name, quantity)))]

        outputs = [q.from_totals(*(total(name, q) for name in q.counts)) for q in setup.quantities]
        return jnp.where(path.ok, jnp.stack(outputs), jnp.nan)

    paths = solve(members, np.array([setup.end]), solver, rates)
    return jax.vmap(of_one, out_axes=-1)(members.varying, paths)


@functools.cache
def compiled(platform: str) -> Any:
    # A sweep compiles little and runs long, so it is left at XLA's own level of optimising.
    options = {name: value for name, value in options_for(platform).items() if name not in QUICKLY}
    return jax.jit(over_chunks, static_argnums=(0, 1, 2), compiler_options=options)


def over_chunks(
    job: Job,
    setup: SweepSetup,
    mesh: Mesh,
    draws: Ensemble,
    values: Array,
    draw: Array,
    used: Array,
    splits: Array,
) -> Array:
    """`job` for the first `used` chunks, so that any number of scenarios shares one compilation.

    Args:
        values: Shape (column, chunk, row). Each device takes an equal share of a chunk's rows.
        draw: Shape (chunk, row): the member of `draws` that each row changes.
    """

    def on_one_device(
        draws: Ensemble, values: Array, draw: Array, used: Array, splits: Array
    ) -> Array:
        @jax.jit  # So that it is traced once, for its shape and for the loop.
        def one_chunk(at: Array) -> Array:
            with checks_as_nan():
                return job(setup, _members(setup, draws, values[:, at], draw[at]), splits)

        shape = one_chunk.eval_shape(used)
        empty = jnp.zeros((shape.shape[0], *draw.shape), shape.dtype)
        return jax.lax.fori_loop(
            jnp.zeros_like(used), used, lambda at, out: out.at[:, at].set(one_chunk(at)), empty
        )

    whole = PartitionSpec()
    by_row = PartitionSpec(None, None, "rows")
    return jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(whole, by_row, PartitionSpec(None, "rows"), whole, whole),
        out_specs=by_row,
        check_vma=False,
    )(draws, values, draw, used, splits)


def _members(setup: SweepSetup, draws: Ensemble, values: Array, draw: Array) -> Ensemble:
    changed = {draws.model.locate(name)[0] for name in setup.columns}
    # A lone model's fields stay shared, which spares the solver a copy of them for each row.
    varying = changed | set(draws.varying) if len(draws) > 1 else changed
    first = draws[0]

    def fields(numbers: Array, draw: Array) -> dict[str, Any]:
        base = draws[draw] if len(draws) > 1 else first  # type: ignore[index]
        member = base.replace(dict(zip(setup.columns, numbers, strict=True)))
        return {name: getattr(member, name) for name in sorted(varying)}

    return Ensemble(first, jax.vmap(fields, in_axes=(1, 0))(values, draw))
