"""From a solve to the values that rows are compared with, as arrays that compiled code takes.

For a model with a `fit_horizon`, no shape here depends on the rows, short of hundreds more. So one
program serves every country. For any other model, the solver stops at each row's own date.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from hivjax.core import Model
from hivjax.core.model import State, strata_of
from hivjax.core.moment import Moment
from hivjax.core.outputs import Quantity, counts_at, cumulative_rates, no_totals, outputs_of
from hivjax.core.solve import Path, solve
from hivjax.core.solvers import FixedSteps, Solver
from hivjax.core.utils import Numbers, ratio

# An adaptive solve has no check against a finer one, so it is interpolated over shorter spans.
ADAPTIVE_POINTS_A_YEAR = 4


class Selection(NamedTuple):
    """Quantities to take from a table of counts, whose axes are (count, date, cell).

    Attributes:
        counts: Each quantity's numerator and denominator, as an array of (2, quantity).
        weights: The share of each cell that counts.
    """

    counts: np.ndarray
    weights: np.ndarray
    is_ratio: np.ndarray

    def at(self, table: Array, dates: np.ndarray) -> Array:
        """Each quantity at a date of its own, which is a position in the table."""
        parts, wholes = (table[self.counts, dates] * self.weights).sum(axis=-1)
        return ratio(parts, jnp.where(self.is_ratio, wholes, 1.0))

    def series(self, tables: np.ndarray) -> np.ndarray:
        """An array of (draw, quantity, date), from a table for each draw."""
        sums = np.ones((2, len(tables), len(self.weights), tables.shape[2]))
        needed = np.array([np.ones_like(self.is_ratio), self.is_ratio])
        for count in np.unique(self.counts):
            side, which = np.nonzero(needed & (self.counts == count))
            sums[side, :, which] = np.einsum("dtc,kc->kdt", tables[:, count], self.weights[which])
        return np.asarray(ratio(*sums))


class Table(eqx.Module):
    """Which counts are read from a solve, and when.

    Attributes:
        by_group: Whether the cells are summed into groups, as they can be if no row parts them.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    by_group: bool = eqx.field(static=True)
    dates: np.ndarray

    def selection(self, model: Model, quantities: Sequence[Quantity]) -> Selection:
        counts = [[self.names.index(q.counts[side]) for q in quantities] for side in (0, -1)]
        weights = np.array([quantity.weights for quantity in quantities])
        if self.by_group:  # The groups are the first cells.
            weights = weights[:, : strata_of(model).membership.shape[1]]
        return Selection(
            np.array(counts), weights, np.array([bool(q.output.per) for q in quantities])
        )

    def filled(self, model: Model, states: Any, totals: Mapping[str, Array]) -> Array:
        """An array of (count, date, cell), given the solve at these dates."""
        counts = jax.vmap(lambda t, y: counts_at(model, t, y))(self.dates, states) | dict(totals)
        by_group = strata_of(model).by_group
        return jnp.stack([by_group(counts[k]) if self.by_group else counts[k] for k in self.names])


class Readout(eqx.Module):
    """The solve, and the two tables that are read from it.

    Attributes:
        times: Where the solver stops.
        interpolated: Whether the tables' dates are their own, and not just `times`.
        fitted: What the likelihood reads.
        shown: What figures and check rows read, from the draws that are kept.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    interpolated: bool = eqx.field(static=True)
    fitted: Table
    shown: Table

    def tables(self, model: Model, solver: Solver) -> tuple[Array, Array, Array]:
        """Both tables, and whether the solve worked. XLA drops a table that goes unused."""
        times = np.array(self.times)
        outputs = outputs_of(model)
        cumulative = any(outputs[name].cumulative for name in self.shown.names)
        integrands = cumulative_rates if cumulative else no_totals
        if self.interpolated:  # Shorter steps then shorten the spans that are interpolated, too.
            parts = solver.splits if isinstance(solver, FixedSteps) else ADAPTIVE_POINTS_A_YEAR
            solver = replace(solver, splits=1) if isinstance(solver, FixedSteps) else solver
            times = np.linspace(times[0], times[-1], (len(times) - 1) * parts + 1)
        path = solve(model, times, solver, integrands)
        if not self.interpolated:
            fitted, shown = (t.filled(model, *path[:2]) for t in (self.fitted, self.shown))
            return fitted, shown, path.ok

        def slope(t: Numbers, y: State) -> tuple[State, dict[str, Array]]:
            moment = Moment.of(model, jnp.asarray(t), y)
            return moment.change(), integrands(*moment)

        slopes = jax.vmap(slope)(times, path.states)
        fitted, shown = (
            table.filled(model, *_hermite(times, path, slopes, table.dates))
            for table in (self.fitted, self.shown)
        )
        return fitted, shown, path.ok


def _hermite(times: np.ndarray, path: Path, slopes: PyTree, dates: np.ndarray) -> PyTree:
    """The states and totals by (date, ...), by cubic Hermite interpolation between even `times`.

    A time at an offset of o spans from a date, with n = (1 − |o|)₊, adds n² (3 − 2n) of its value
    and span × o n² of its slope.
    """
    span = times[1] - times[0]
    # As matrices of (date, time), since the gradient of a product is far cheaper than a gather's.
    offset = (dates[:, None] - times) / span
    nearness = jnp.clip(1 - jnp.abs(offset), 0)
    of_values = nearness**2 * (3 - 2 * nearness)
    of_slopes = span * offset * nearness**2

    def leaf(y: Array, slope: Array) -> Array:
        return jnp.tensordot(of_values, y, 1) + jnp.tensordot(of_slopes, slope, 1)

    states, totals = jax.tree.map(leaf, (path.states, path.totals), slopes)
    return jax.tree.map(lambda people: jnp.where(people < 0, 0.0, people), states), totals
