"""Each draw's counts by year and cell, from one small program that serves any draws of a model.

Stocks are at mid-year, which is a whole year on the model's clock. Flows are over the calendar
year. `simulate` would keep every state, and its adaptive solver takes far longer to compile.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import Ensemble, Model
from hivjax.core.accuracy import refined_until
from hivjax.core.backend.compile import compiled
from hivjax.core.backend.devices import in_threads
from hivjax.core.knots import stopping_yearly
from hivjax.core.outputs import Counts, counts_at, cumulative_rates
from hivjax.core.solve import solve
from hivjax.core.solvers import SplitSteps

# The flows that are added up over each calendar year, and their running totals.
_TOTALS = {
    "new_infections": "cumulative_infections",
    "incidence": "cumulative_infections",
    "hiv_deaths": "cumulative_hiv_deaths",
}
# Halving the steps may move no output by more than this share of its largest value.
TOLERANCE = 1e-3
CHECKED_DRAWS = 10
MAX_SPLITS = 2048  # Of half a year.


class YearlyCounts:
    """Compiles in the background from the moment it is made.

    Args:
        free: The parameters that may differ between draws.
    """

    def __init__(
        self, model: Model, free: Iterable[str], years: Sequence[int], names: Sequence[str]
    ) -> None:
        self._years = tuple(years)
        self._names = tuple(names)
        self._solver = stopping_yearly(SplitSteps(), model, years[-1] + 1, free)
        self._program(model)

    def __call__(self, members: Ensemble) -> dict[str, np.ndarray]:
        """An array of (draw, year, cell) for each output."""
        program = self._program(members[0])

        failure = (
            f"Some draws of the fit cannot be solved up to {self._years[-1]}. Check the "
            "study's priors and fixed values, and that its demography reaches that year."
        )

        def solver_of(index: int) -> Callable[[int], np.ndarray]:
            arrays = eqx.filter(members[index], eqx.is_array)
            return cache(lambda splits: np.asarray(program(arrays, np.int32(splits))))

        def splits_needed(index: int) -> int:
            solved = solver_of(index)

            def is_enough(splits: int) -> bool:
                return _agree(solved(splits), solved(2 * splits))

            return refined_until(int, is_enough, 1, MAX_SPLITS, failure)

        def counts(index: int) -> np.ndarray:
            return refined_until(solver_of(index), _is_finite, splits, MAX_SPLITS, failure)

        splits = max(in_threads(splits_needed, range(min(CHECKED_DRAWS, len(members)))))
        draws = in_threads(counts, range(len(members)))
        return dict(zip(self._names, np.stack(draws, axis=1), strict=True))

    def _program(self, model: Model) -> Callable[..., Any]:
        arrays, static = eqx.partition(model, eqx.is_array)
        held = static, self._years, self._names, self._solver
        return compiled(_yearly_counts, held, arrays, np.int32(1))


def _is_finite(counts: np.ndarray) -> bool:
    return bool(np.isfinite(counts).all())


def _agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Whether two arrays of (output, year, cell) are within the tolerance, in every output."""
    gaps, sizes = (np.abs(x).sum(axis=2).max(axis=1) for x in (fine - coarse, fine))
    return bool((gaps <= TOLERANCE * sizes).all())


def _yearly_counts(
    static: Model,
    years: tuple[int, ...],
    names: tuple[str, ...],
    solver: SplitSteps,
    arrays: Model,
    splits: Array,
) -> Array:
    """An array of (output, year, cell), which is NaN if the solve failed."""
    model = eqx.combine(arrays, static)
    times = np.arange(years[0] - 0.5, years[-1] + 1, 0.5)

    def running_totals(*now: Any) -> Counts:
        rates = cumulative_rates(*now)
        return {total: rates[total] for total in _TOTALS.values()}

    path = solve(model, times, dataclasses.replace(solver, splits=splits), running_totals)
    middles = jax.tree.map(lambda rows: rows[1::2], path.states)
    counts = jax.vmap(partial(counts_at, model))(jnp.asarray(times[1::2]), middles)
    for name, total in _TOTALS.items():
        counts[name] = (path.totals[total][2::2] - path.totals[total][:-2:2]).clip(0)
    return jnp.where(path.ok, jnp.stack([counts[name] for name in names]), jnp.nan)
