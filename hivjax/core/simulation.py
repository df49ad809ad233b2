"""`simulate`, its result, and continuing a run from a later date."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax import limits
from hivjax.core.backend.compile import compiled
from hivjax.core.curves import Linear
from hivjax.core.delay import DelayModel, delay_of
from hivjax.core.ensemble import Ensemble
from hivjax.core.knots import stopping_yearly
from hivjax.core.model import Model, strata_of, with_fields
from hivjax.core.outputs import Counts, Output, Quantity, counts_at, no_totals, outputs_of
from hivjax.core.solve import ROUNDING, Path, solve
from hivjax.core.solvers import Adaptive, Solver
from hivjax.core.strata import Strata
from hivjax.core.utils import as_floats, is_traced, ratio
from hivjax.errors import InputError, SolveError, unknown_name, warn
from hivjax.text import words

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

# Straight lines between this many states a year follow a past to about one part in a million.
PAST_POINTS_PER_YEAR = 32

_Numbers = tuple[dict[str, Array], dict[str, Array], dict[str, Array], Array, Counts]
_FIRST_NAMES = ("prevalence", "incidence", "art_coverage")


class Simulation(eqx.Module):
    """A run. `run["prevalence"]` and `run["prevalence.urban_men"]` are arrays over `time`.

    Any labels may follow the output's name, as in `plhiv.women` or `prevalence.men.15-24`. For an
    ensemble, or under vmap, every array has a first axis of members.

    Attributes:
        outputs: Each output for the whole population.
        by_group: The same outputs with a last axis of groups, if the model has groups.
        states: People in each compartment.
        ok: Under jit, vmap or grad nothing can be raised, so a failed solve has `ok` false and
            NaN for every number. Anywhere else it raises `SolveError`.
    """

    outputs: dict[str, Array]
    by_group: dict[str, Array]
    states: dict[str, Array]
    ok: Array
    _counts: Counts
    _times: tuple[float, ...] = eqx.field(static=True)
    _strata: Strata = eqx.field(static=True)
    _declared: tuple[Output, ...] = eqx.field(static=True)

    @property
    def time(self) -> np.ndarray:
        return np.array(self._times)

    @property
    def groups(self) -> tuple[str, ...]:
        return self._strata.groups

    def names(self) -> list[str]:
        """Every output's name: first for the whole population, then for each group."""
        whole = [*_FIRST_NAMES, *sorted(self.outputs.keys() - set(_FIRST_NAMES))]
        return whole + [f"{name}.{group}" for name in whole for group in self.groups]

    def __getitem__(self, name: str) -> Array:
        output, dot, group = str(name).partition(".")
        if output in self.outputs and not dot:
            return self.outputs[output]
        if output in self.outputs and group in self.groups:
            return self.by_group[output][..., self.groups.index(group)]
        quantity = self._quantity(name)
        warn(quantity.notes)
        return quantity(self._counts)

    def __repr__(self) -> str:
        heading = f"Simulation from {self._times[0]:g} to {self._times[-1]:g}"
        if is_traced(self):
            return heading
        end = f"median of {self.ok.size} members at the end" if self.ok.ndim else "at the end"
        lines = [
            f"  {name:<23} {np.median(np.asarray(self[name])[..., -1]):,.10g}"
            for name in self.names()[: len(self.outputs)]
        ]
        return "\n".join([f"{heading}, {end}:", *lines])

    def to_xarray(self) -> xr.Dataset:
        """The outputs, each also as `<name>_by_group`, and compartments along their own axes."""
        import xarray as xr

        strata = self._strata
        dims = (*[f"member{i or ''}" for i in range(self.ok.ndim)], "time")
        data: dict[str, Any] = {k: (dims, np.asarray(v)) for k, v in self.outputs.items()}
        for name, values in self.by_group.items():
            shape = (*values.shape[:-1], *strata.shape(strata.group_axes))
            data[f"{name}_by_group"] = (dims + strata.group_axes, np.reshape(values, shape))
        for name, axes in strata.compartments:
            if axes:
                data[f"{name}_by_{'_'.join(axes)}"] = (dims + axes, np.asarray(self.states[name]))
        coords = {axis: list(labels) for axis, labels in strata.labels}
        return xr.Dataset(data, coords={"time": self.time, **coords})

    def to_pandas(self) -> pd.DataFrame:
        """A row for each time, and member if there are any, and a column for each of `names`."""
        import pandas as pd

        index = self.to_xarray()["prevalence"].to_series().index
        return pd.DataFrame({name: np.ravel(self[name]) for name in self.names()}, index=index)

    def plot(
        self, outputs: Sequence[str] = ("prevalence", "incidence", "plhiv"), by: str | None = None
    ) -> Figure:
        """A panel for each output, with lines for up to six groups, or along the axis `by`.

        Args:
            outputs: Their names.
            by: An axis of the model, for a line for each of its labels.
        """
        from hivjax import plotting

        outputs = [outputs] if isinstance(outputs, str) else outputs
        figure, panels = plotting.panels(len(outputs))
        parts = self._lines(by, len(plotting.COLOURS))
        for axes, name in zip(panels, outputs, strict=True):
            output = self._quantity(name).output
            chosen = name.partition(".")[2]
            lines = {"All": name} | {k: f"{name}.{v}" for k, v in parts.items() if by or not chosen}
            colours = ("black", *plotting.colours(len(lines) - 1))
            for (label, key), colour in zip(lines.items(), colours, strict=True):
                members = np.reshape(self[key], (-1, len(self._times)))
                plotting.band(axes, self.time, members, colour, plotting.plain(label))
            plotting.label_output(axes, output, chosen)
            axes.set(xlabel="Time", ylim=(min(0, axes.dataLim.ymin), None))
        if parts:
            panels[0].legend(frameon=False, fontsize="small")
        return figure

    def _quantity(self, key: str) -> Quantity:
        return Quantity.among({output.name: output for output in self._declared}, self._strata, key)

    def _lines(self, by: str | None, most: int) -> dict[str, str]:
        """The selection behind each line of a figure, by its label."""
        axes = self._strata.axes
        if by is None and len(self.groups) <= most:
            return {words(group.replace(".", " ")): group for group in self.groups}
        if by is not None and by not in axes:
            raise unknown_name("axis", by, axes)
        by = by or next((axis for axis in axes if len(axes[axis]) <= most), "")
        return {words(label): f"{by}={label}" for label in axes.get(by, ())}


def simulate(
    model: Model | Ensemble, years: float | None = None, *, times: Sequence[float] | None = None
) -> Simulation:
    """Run a model for `years` from its start with yearly output, or to the given `times`.

    jit, vmap and grad work through it, as long as `years` and `times` are plain numbers.

    Args:
        model: A model, or an ensemble of them.
        years: How long to run.
        times: The dates to report, in place of `years`.

    Examples:
        >>> import hivjax
        >>> model = hivjax.load_model("two-sex-art").replace(tau=[0.3, 0, 0, 0])
        >>> round(float(simulate(model, 100)["prevalence"][-1]), 6)
        0.022755
    """
    warn(model.warnings if isinstance(model, Ensemble) else ())
    dates = output_times(base_model(model).start, years, times)
    return _solved(model, run_with(model, dates, stopping_yearly(Adaptive(), model, dates[-1])))


def simulate_concrete(members: Ensemble, times: Sequence[float]) -> Simulation:
    """`simulate` outside any transformation, where it compiles sooner and may be kept on disk."""
    solver = stopping_yearly(Adaptive(), members, times[-1])
    numbers = compiled(_numbers, (members, tuple(times), solver))()
    return _solved(members, _labelled(members.model, tuple(times), jax.device_get(numbers)))


def _solved(subject: Model | Ensemble, run: Simulation) -> Simulation:
    if not is_traced(run) and not np.all(run.ok):
        check_first_state(
            subject if isinstance(subject, Model) else subject[int(np.argmin(run.ok))]
        )
        raise SolveError(
            "The equations could not be solved: a rate is too high, or a compartment went "
            "negative or grew without limit. Check the parameters' values and units."
        )
    return run


def check_first_state(model: Model) -> None:
    """Refuse a model that starts with an impossible number of people in a compartment."""
    state = eqx.filter_jit(Model.first_state)(model)
    if is_traced(state):
        return
    state = jax.device_get(state)
    least = -ROUNDING * sum(np.nansum(np.abs(people)) for people in state.values())
    for name, people in state.items():
        if (wrong := ~(np.isfinite(people) & (people >= least))).any():
            raise SolveError(
                f"The equations could not be solved: the model starts with {people[wrong][0]:g} "
                f"people in '{name}'. Check the parameters that set its first state."
            )


def base_model(subject: object) -> Model:
    """The model itself, or the one that an ensemble varies; an error for anything else."""
    if isinstance(subject, Ensemble):
        return subject.model
    if not isinstance(subject, Model):
        raise InputError(f"Expected a model, not {subject!r}. Get one from hivjax.load_model.")
    return subject


def output_times(start: float, years: object, times: object = None) -> tuple[float, ...]:
    """The checked times of a run, from either its length or a list."""
    if (years is None) == (times is None):
        raise InputError("Give either years or times, to say how far to run.")
    if times is None:
        length = limits.duration(years)
        return tuple((start + np.append(np.arange(0, length - 1e-9), length)).tolist())
    dates = np.atleast_1d(as_floats("times", times))
    limits.at_most("times", dates.size, limits.TIME_POINTS)
    if dates.ndim != 1 or not dates.size or (np.diff(dates) <= 0).any():
        raise InputError("times must be a list of increasing dates.")
    if dates[0] < start:
        raise InputError(
            f"The date {dates[0]:g} is before the model starts. Use {start:g} or later."
        )
    limits.at_most("years", dates[-1] - start, limits.YEARS)
    return tuple(dates.tolist())


@eqx.filter_jit
def run_with(subject: Model | Ensemble, times: tuple[float, ...], solver: Solver) -> Simulation:
    """`simulate` with a chosen solver, and without checks or exceptions."""
    return _labelled(base_model(subject), times, _numbers(subject, times, solver))


def _numbers(subject: Model | Ensemble, times: tuple[float, ...], solver: Solver) -> _Numbers:
    path = solve(subject, np.array(times), solver)
    if isinstance(subject, Model):
        return _measured(subject, times, path)
    return jax.vmap(lambda row, one: _measured(subject.member(row), times, one))(
        subject.varying, path
    )


def _measured(model: Model, times: tuple[float, ...], path: Path) -> _Numbers:
    strata = strata_of(model)
    declared = outputs_of(model)
    counts = jax.vmap(partial(counts_at, model))(jnp.array(times), path.states) | path.totals
    counts = jax.tree.map(lambda x: jnp.where(path.ok, x, jnp.nan), counts)

    def values(add_up: Callable[[Array], Array]) -> dict[str, Array]:
        sums = {name: add_up(by_cell) for name, by_cell in counts.items()}
        return {k: ratio(sums[k], sums[v.per]) if v.per else sums[k] for k, v in declared.items()}

    states = jax.tree.map(lambda x: jnp.where(path.ok, x, jnp.nan), path.states)
    by_group = values(strata.by_group) if strata.groups else {}
    return values(lambda by_cell: by_cell.sum(axis=-1)), by_group, states, path.ok, counts


def _labelled(model: Model, times: tuple[float, ...], numbers: _Numbers) -> Simulation:
    return Simulation(*numbers, times, strata_of(model), tuple(outputs_of(model).values()))


def restart(subject: Model | Ensemble, time: float, among: Sequence[float] = ()) -> Ensemble:
    """The members as they stand at `time`, which becomes their `start`.

    If they have been simulated to the dates `among`, that compiled code may serve again.
    """
    members = Ensemble.around(subject)
    model = members.model
    time = limits.number("The starting date", time, model.start, model.start + limits.YEARS)
    if time == model.start:
        return members
    if time in among and not isinstance(model, DelayModel):
        states = simulate_concrete(members, among).states
        at = among.index(time)
        return continued(members, time, {"origin": {k: y[:, at] for k, y in states.items()}})
    fields, ok = _fields_at(members, time, stopping_yearly(Adaptive(), members, time))
    if not np.all(ok):
        check_first_state(members[int(np.argmin(ok))])
        raise SolveError(f"The model could not be solved up to {time:g}. Check its parameters.")
    return continued(members, time, jax.tree.map(np.asarray, fields))


def continued(members: Ensemble, time: float, fields: dict[str, Any]) -> Ensemble:
    """`members` set to start at `time`, given each one's `origin` and, with a delay, `past`."""
    first = jax.tree.map(lambda rows: rows[0], fields)
    model = with_fields(members.model, first | {"start": time})
    return Ensemble(model, members.varying | fields, warnings=members.warnings)


@eqx.filter_jit
def _fields_at(members: Ensemble, time: float, solver: Solver) -> tuple[dict[str, Any], Any]:
    def one(member: Model) -> tuple[dict[str, Any], Any]:
        delay = delay_of(member)
        times = np.linspace(time - delay, time, round(delay * PAST_POINTS_PER_YEAR) + 1)
        path = solve(member, times[times >= member.start], solver, no_totals)
        fields: dict[str, Any] = {"origin": {name: y[-1] for name, y in path.states.items()}}
        if isinstance(member, DelayModel):
            earlier = jax.vmap(member.state_before_start)(jnp.asarray(times[times < member.start]))
            fields["past"] = {
                name: Linear(times, jnp.concatenate([earlier[name], y]))
                for name, y in path.states.items()
            }
        return fields, path.ok

    return members.map(one)
