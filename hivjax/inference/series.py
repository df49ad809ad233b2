"""The model's outputs for the people whom the observations describe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax import limits
from hivjax.core import Model
from hivjax.core.outputs import (
    RATIOS,
    measure,
    membership,
    no_totals,
    running_totals,
    with_ratios,
)
from hivjax.core.solve import solve
from hivjax.core.solvers import Solver
from hivjax.data import Observation
from hivjax.errors import InputError, unknown_name
from hivjax.inference.precision import describe

Key = tuple[str, str, str]


def key_of(row: Observation) -> Key:
    """The indicator, sex and residence that a row measures. Clinics see women."""
    return row.indicator, "female" if row.kind == "antenatal" else row.sex, row.residence


@dataclass(frozen=True)
class Series:
    """Which outputs a calibration follows, at every whole year and every observation's date."""

    keys: tuple[Key, ...]
    times: tuple[float, ...]
    needs_totals: bool

    @classmethod
    def covering(cls, model: Model, rows: Sequence[Observation]) -> Self:
        instant, totals = jax.eval_shape(_output_names, model)
        known = [*RATIOS, *instant, *totals]
        for row in rows:
            if row.indicator not in known:
                raise unknown_name("indicator", row.indicator, known)
            if row.year < model.start:
                raise InputError(
                    f"The row for {describe(row)} is before the model starts, in "
                    f"{model.start:g}. Leave it out."
                )
            _check_people(model, row)
        end = max(row.year for row in rows)
        limits.at_most("years to the last observation", end - model.start, limits.YEARS)
        jumps = [t for t in np.hstack([[], *model.breakpoints()]) if model.start < t < end]
        times = np.unique([*np.arange(model.start, end), *jumps, *(row.year for row in rows)])
        keys = tuple(dict.fromkeys(map(key_of, rows)))
        return cls(keys, tuple(times.tolist()), any(key[0] in totals for key in keys))

    def locate(self, rows: Sequence[Observation]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place in the array that `evaluate` returns."""
        which = np.array([self.keys.index(key_of(row)) for row in rows])
        return which, np.searchsorted(self.times, [row.year for row in rows])

    def evaluate(self, model: Model, solver: Solver) -> tuple[Array, Array]:
        """An array of (key, time), and whether the solve succeeded."""
        times = np.array(self.times)
        path = solve(model, times, solver, running_totals if self.needs_totals else no_totals)
        counts = jax.vmap(lambda t, y: measure(model, t, y))(times, path.states) | path.totals

        def one(indicator: str, sex: str, residence: str) -> Array:
            if not model.groups:
                return with_ratios(counts)[indicator]
            members = membership(model.groups, sex, residence).astype(float)
            return with_ratios({k: (v * members).sum(-1) for k, v in counts.items()})[indicator]

        return jnp.stack([one(*key) for key in self.keys]), path.ok


def _output_names(model: Model) -> tuple[dict[str, Array], dict[str, Array]]:
    t, y, now = jnp.asarray(model.start), model.first_state(), model.at(model.start)
    return measure(model, t, y), running_totals(now, t, y, now.flows(t, y))


def _check_people(model: Model, row: Observation) -> None:
    _, sex, residence = key_of(row)
    if (sex, residence) != ("all", "all") and not membership(model.groups, sex, residence).any():
        raise InputError(
            f"The row for {describe(row)} describes a group that this model does not have. "
            "Use rows for the whole population, or a model by sex and residence."
        )
