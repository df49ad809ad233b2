"""Sweeps whose columns are spending, by programme and year, and any of the model's parameters."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from hivjax import limits
from hivjax.core import Ensemble, Output, Progress
from hivjax.core.accuracy import refined_until
from hivjax.core.backend.devices import local_devices
from hivjax.errors import InputError, unknown_name, warn
from hivjax.funding.baseline import Baseline
from hivjax.funding.goals import WeightedSum, harms
from hivjax.funding.outcomes import USUAL
from hivjax.funding.simulator import MAX_REFINEMENT
from hivjax.scenarios import Sweep
from hivjax.scenarios.batch import FAILED, OK
from hivjax.scenarios.columns import parameters_among
from hivjax.scenarios.run import swept
from hivjax.scenarios.tables import as_scenarios

OF_MONEY = ("spending", "relative_spending")
EVERY_YEAR = "yearly"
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
# Their tallies, by year and group, take about 100 MB.
_ROWS_AT_ONCE = 2048


class Columns:
    """The `Vocabulary` of a table: the model's parameters, and money by programme and year."""

    def __init__(self, baseline: Baseline) -> None:
        self.model = baseline.epidemic.model
        self.programmes = tuple(baseline.settings.programmes)
        self.years = tuple(map(str, baseline.settings.calendar))

    def parameters(self) -> Sequence[str]:
        return *OF_MONEY, *self.model.parameters()

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return {**self.model.axes(), "programme": self.programmes}

    def locate(self, name: str) -> object:
        if name.partition(".")[0] in OF_MONEY:
            return self.cells(name)
        if name.partition(".")[0] not in self.model.parameters():
            raise unknown_name("column", name, self.parameters())
        return self.model.locate(name)

    def cells(self, name: str) -> np.ndarray:
        """By year and programme, what a column such as `spending.art.2029` sets."""
        kind, *labels = name.split(".")
        year = labels.pop() if labels and labels[-1].isdigit() else None
        programme = ".".join(labels)
        if year and year not in self.years:
            span = f"from {self.years[0]} to {self.years[-1]}"
            raise InputError(f"The column {name} needs one of the plan's years, {span}.")
        if programme and programme not in self.programmes:
            raise unknown_name("programme", programme, self.programmes)
        if kind == "spending" and not programme:
            raise InputError("Give each programme one column, such as spending.art.")
        return np.outer(
            np.isin(self.years, year or self.years),
            np.isin(self.programmes, programme or self.programmes),
        )


class _Result(NamedTuple):
    """A column of results, which may be today's `total` less a scenario's."""

    total: WeightedSum
    label: str
    is_averted: bool = False


class SpendingSolver:
    """A `RowSolver`. As in a what-if, treatment without a column serves all who seek it."""

    precision = "float64"

    def __init__(
        self, baseline: Baseline, columns: Sequence[str], outputs: Sequence[str] | None
    ) -> None:
        self.baseline = baseline
        self.columns = (*columns,)
        self.draws: Ensemble = jax.tree.map(
            np.asarray, baseline.epidemic.members.take(baseline.rows)
        )
        self.horizon = f"{baseline.settings!r}, seed {baseline.seed}"

        self._cells = _cells_by_column(Columns(baseline), columns)
        self._as_needed = baseline.as_needed & ~np.any([*self._cells.values()], axis=0)
        self._ranges = np.array([self._range(name) for name in columns])
        problems = (
            f"{name} must be a number of 0 or more"
            if name in self._cells
            else f"{name} must be {limits.describe_range(*ends)}"
            for name, ends in zip(columns, self._ranges, strict=True)
        )
        self.statuses = (OK, *(f"invalid: {problem}" for problem in problems), FAILED)

        asked = [outputs] if isinstance(outputs, str) else outputs or _LABELS
        self._results = dict(pair for name in asked for pair in _results(baseline, name))
        self.outputs = (*self._results,)
        self.declared = {name: Output(name, x.label, ()) for name, x in self._results.items()}
        keys = (key for result in self._results.values() for key in result.total.weights)
        self._further = tuple(key for key in dict.fromkeys(keys) if key not in USUAL)
        baseline.outcomes.check(self._further)
        self._today = baseline.outcomes.of_run(baseline.projection, baseline.today)

    def __call__(self, values: np.ndarray, draw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._ranges.T[..., None]
        is_valid = np.isfinite(values) & (values >= low) & (values <= high)
        status = np.where(is_valid.all(axis=0), 0, 1 + is_valid.argmin(axis=0)).astype(np.int32)
        results = np.full((len(self.outputs), len(draw)), np.nan)

        def unsolved(refinement: int) -> np.ndarray:
            """Solve the rows that have no results yet, and say which still have none."""
            rows = np.flatnonzero((status == 0) & ~np.isfinite(results).all(axis=0))
            for first in range(0, len(rows), _ROWS_AT_ONCE):
                some = rows[first : first + _ROWS_AT_ONCE]
                results[:, some] = self._solved(values[:, some], draw[some], refinement)
            return rows[~np.isfinite(results[:, rows]).all(axis=0)]

        failed = refined_until(unsolved, lambda rows: not rows.size, 1, MAX_REFINEMENT)
        status[failed] = len(self.statuses) - 1
        results[:, failed] = np.nan
        return results, status

    def _solved(self, values: np.ndarray, draw: np.ndarray, refinement: int) -> np.ndarray:
        """From values by (column, row), the results by (output, row)."""
        baseline = self.baseline
        by_column = dict(zip(self.columns, values, strict=True))
        today = baseline.today[:, None]
        spending = today.repeat(len(draw), axis=1)
        for name, cells in self._cells.items():
            unit = today if name.startswith("relative") else 1.0
            spending = np.where(cells[:, None], unit * by_column.pop(name)[:, None], spending)

        function = replace(baseline.outcomes.take(draw), refinement=refinement)
        function = function.with_parameters_by_draw(by_column)
        found = function(spending * baseline.is_open[:, None], self._as_needed, self._further)
        found, usual = jax.device_get((found, self._today))
        rows = []
        for total, _, is_averted in self._results.values():
            ours = total.by_draw(found)
            rows.append(total.by_draw(usual)[draw] - ours if is_averted else ours)
        return np.stack(rows)

    def _range(self, name: str) -> tuple[float, float]:
        if name in self._cells:
            return 0.0, np.inf
        model = self.baseline.epidemic.model
        self.baseline.epidemic.simulator.places_of(name)
        facts = model.parameters()[model.locate(name)[0]]
        return facts.low, facts.high


def sweep(
    baseline: Baseline,
    scenarios: object,
    out: str | os.PathLike[str] | None,
    outputs: Sequence[str] | None,
    overwrite: bool,
    device: str | None,
    progress: Progress,
) -> Sweep:
    chosen = local_devices(device)[0]
    columns = Columns(baseline)
    source = as_scenarios(scenarios, columns)
    solver = SpendingSolver(baseline, parameters_among(columns, source.names), outputs)
    caveats = solver.draws.warnings
    warn(caveats)
    with jax.default_device(chosen):
        return swept(scenarios, source, solver, True, caveats, out, overwrite, progress)


def _cells_by_column(columns: Columns, names: Sequence[str]) -> dict[str, np.ndarray]:
    """What each column of money sets, from the widest to the narrowest, which overrules it."""
    cells = {name: columns.cells(name) for name in names if name.partition(".")[0] in OF_MONEY}
    places = [name.partition(".")[2] for name in cells]
    if len(set(places)) < len(places):
        raise InputError("Give each programme one column, such as spending.art.")
    order = sorted(cells, key=lambda name: (-cells[name].any(axis=0).sum(), -cells[name].sum()))
    return {name: cells[name] for name in order}


def _results(baseline: Baseline, name: str) -> Iterator[tuple[str, _Result]]:
    """The columns that an output asks for: a total, `deaths@2030`, or `deaths@yearly`."""
    calendar = np.array(baseline.settings.calendar)
    key, at, when = name.partition("@")
    if at:
        years = [year for year in calendar if when in (EVERY_YEAR, str(year))]
        if not years:
            raise InputError(
                f"The output {name} needs a year from {calendar[0]} to {calendar[-1]}, as in "
                f"{key}@{calendar[-1]}, or else {key}@{EVERY_YEAR}."
            )
        for year in years:
            total = WeightedSum({key: 1.0 * (calendar == year)})
            yield f"{key}@{year}", _Result(total, f"{key} in {year}")
    elif name not in _LABELS:
        raise unknown_name("output", name, [*_LABELS, f"{name}@{EVERY_YEAR}"])
    elif name == "cost":
        yield name, _Result(WeightedSum({name: np.ones(len(calendar))}), _LABELS[name])
    elif name in USUAL:
        yield name, _Result(WeightedSum({name: 1.0 * (calendar == calendar[-1])}), _LABELS[name])
    else:
        harm = name.removesuffix("_averted").rpartition("_")[2]
        yield name, _Result(harms(baseline)[harm], _LABELS[name], name.endswith("_averted"))
