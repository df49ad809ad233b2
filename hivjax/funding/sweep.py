"""Sweeps whose columns are programmes' spending."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from hivjax.core import Ensemble, Flow, Model, Output, Progress, parameter
from hivjax.core.model import State
from hivjax.errors import InputError, unknown_name, warn
from hivjax.funding.dynamics import MEAN, TALLIES
from hivjax.funding.response import Response
from hivjax.scenarios import Sweep
from hivjax.scenarios.batch import OK
from hivjax.scenarios.columns import parameters_among
from hivjax.scenarios.run import swept
from hivjax.scenarios.tables import as_scenarios

_LABELS = {
    "cost": "Spending",
    "cumulative_infections": "Infections",
    "cumulative_hiv_deaths": "HIV deaths",
    "dalys_averted": "DALYs averted, discounted",
    "infections_averted": "Infections averted",
    "deaths_averted": "Deaths averted",
    "plhiv": "People with HIV",
    "on_art": "On ART",
}


def _columns(names: Sequence[str]) -> Model:
    """A model without equations, whose parameters are what a table's columns may be."""

    class Columns(Model):
        compartments = infected = ()
        spending: Array = parameter(0, "Money a year", axes="programme")
        relative_spending: Array = parameter(1, "A multiple of today's", axes="programme")

        def axes(self) -> Mapping[str, tuple[str, ...]]:
            return {"programme": tuple(names)}

        def initial_state(self) -> Mapping[str, Any]:
            return {}

        def flows(self, t: Array, y: State) -> Sequence[Flow]:
            return ()

    return Columns()


class SpendingSolver:
    """A `RowSolver`. As in a what-if, treatment without a column serves all who seek it."""

    precision = "float64"

    def __init__(
        self, response: Response, columns: Sequence[str], outputs: Sequence[str] | None
    ) -> None:
        outputs = [outputs] if isinstance(outputs, str) else outputs
        self.response = response
        self.columns = (*columns,)
        self.outputs = (*(outputs or _LABELS),)
        for name in set(self.outputs) - set(_LABELS):
            raise unknown_name("output", name, _LABELS)
        self.declared = {name: Output(name, _LABELS[name], ()) for name in self.outputs}
        self.draws: Ensemble = jax.tree.map(
            np.asarray, response.history.members.take(response.rows)
        )
        self.horizon = f"{response.settings!r}, seed {response.seed}"
        self.statuses = (
            OK,
            *(f"invalid: {name} must be a number of 0 or more" for name in columns),
        )
        names = list(response.settings.programmes)
        self.places = [
            np.isin(names, name.partition(".")[2] or names).nonzero()[0] for name in columns
        ]
        single = [int(at[0]) for at in self.places if len(at) == 1]
        if len(set(single)) < len(single) or "spending" in columns:
            raise InputError("Give each programme one column, such as spending.art.")

    def __call__(self, values: np.ndarray, draw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        valid = np.isfinite(values) & (values >= 0)
        status = np.where(valid.all(axis=0), 0, 1 + valid.argmin(axis=0)).astype(np.int32)
        results = np.full((len(self.outputs), len(draw)), np.nan)
        rows = np.flatnonzero(status == 0)
        scenarios, which = np.unique(values[:, rows], axis=1, return_inverse=True)
        for number, scenario in enumerate(scenarios.T):
            own = rows[which == number]
            results[:, own] = self._outcomes(scenario)[:, draw[own]]
        return results, status

    def _outcomes(self, scenario: np.ndarray) -> np.ndarray:
        response = self.response
        spending = response.today.copy()
        funded = ~response.treats
        # The column for all programmes comes first, so that a programme's own overrules it.
        for name, at, value in sorted(
            zip(self.columns, self.places, scenario, strict=True), key=lambda x: -len(x[1])
        ):
            spending[:, at] = value * (response.today[:, at] if name.startswith("relative") else 1)
            funded[at] = True
        opening = [each.first_year or 0 for each in response.settings.programmes.values()]
        spending *= np.array(response.settings.calendar)[:, None] >= opening
        run = response.run_at(response.levels(spending)[0], funded)
        needed = response.unit_costs * run.people[:, :, MEAN, : response.count]
        harms = {name: harm.of(run) for name, harm in response.harms.items()}
        found = {
            "cost": np.where(funded, spending[:, None], needed).sum(axis=(0, 2)),
            "cumulative_infections": harms["infections"],
            "cumulative_hiv_deaths": harms["deaths"],
            **{
                f"{name}_averted": response.harms[name].of(response.status_quo) - harms[name]
                for name in ("dalys", "infections", "deaths")
            },
            **{k: run.tallies[-1, :, TALLIES.index(k)].sum(axis=1) for k in ("plhiv", "on_art")},
        }
        return np.stack([found[name] for name in self.outputs])


def sweep(
    response: Response,
    scenarios: Any,
    out: str | os.PathLike[str] | None,
    outputs: Sequence[str] | None,
    overwrite: bool,
    progress: Progress,
) -> Sweep:
    columns = _columns(list(response.settings.programmes))
    source = as_scenarios(scenarios, columns)
    solver = SpendingSolver(response, parameters_among(columns, source.names), outputs)
    warn(caveats := solver.draws.warnings)
    return swept(scenarios, source, solver, True, caveats, out, overwrite, progress)
