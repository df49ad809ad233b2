"""What a model is: its parameters, as a pytree, and its flows."""

import abc
import dataclasses
import functools
import inspect
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hivjax import limits
from hivjax.core.curves import Curve, Steps
from hivjax.core.parameters import Parameter
from hivjax.core.strata import Strata, sex_and_area, split_labels
from hivjax.core.utils import is_traced, ratio
from hivjax.errors import InputError, unknown_name

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

    from hivjax.core.outputs import Output
    from hivjax.core.simulation import Simulation
    from hivjax.data import Demography, Observation

State = dict[str, Array]
"""People by compartment name."""

AnyModel = TypeVar("AnyModel", bound="Model")

INFECTIONS = "infections"
HIV_DEATHS = "hiv_deaths"


@dataclass(frozen=True, eq=False)
class Flow:
    """People per unit of time who leave `source` and enter `target`.

    Attributes:
        source: A compartment, or None for people who join the model.
        target: A compartment, or None for people who leave it.
        rate: How many move, in the shape of the source.
        counts: Adds the flow to the output `cumulative_<counts>`. Flows that count
            "infections" are also the new cases of R0 and of incidence.
        arrivals: The same people in the shape of the target, if they are redistributed.
    """

    source: str | None
    target: str | None
    rate: Array
    _: KW_ONLY
    counts: str | None = None
    arrivals: Array | None = None


def net_change(y: State, flows: Iterable[Flow]) -> State:
    """The derivative of the state: what flows in, less what flows out."""
    change = {name: jnp.zeros_like(people) for name, people in y.items()}
    for flow in flows:
        if flow.source is not None:
            change[flow.source] -= flow.rate
        if flow.target is not None:
            change[flow.target] += flow.rate if flow.arrivals is None else flow.arrivals
    return change


@dataclass(frozen=True)
class Programme:
    """Something that money buys in a model.

    Attributes:
        name: Such as "art".
        parameter: The parameter that a planner sets.
        person_years: The output that is paid for by the person-year, if any.
        starts: The output that is paid for once a person, if any.
        coverage: The output that gives the share of people reached, if any.
    """

    name: str
    parameter: str
    _: KW_ONLY
    person_years: str | None = None
    starts: str | None = None
    coverage: str | None = None


class Model(eqx.Module):
    """A compartment model together with its parameter values.

    A subclass names its compartments, declares fields with `parameter`, and writes
    `initial_state` and `flows`. It is immutable and a JAX pytree, so jit, vmap and grad pass
    through it. The first compartment holds the susceptible.
    """

    compartments: ClassVar[tuple[str, ...]]
    infected: ClassVar[tuple[str, ...]]
    treated: ClassVar[tuple[str, ...]] = ()
    # Compartments that count towards neither the population nor prevalence.
    removed: ClassVar[tuple[str, ...]] = ()
    # The names of the axes along which every compartment runs. By default "group", if there is one.
    stratified_by: ClassVar[tuple[str, ...]] = ()
    # What can be read off the model, beyond the outputs that all models have.
    outputs: ClassVar[tuple["Output", ...]] = ()
    programmes: ClassVar[tuple[Programme, ...]] = ()
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}
    # Sentences that a report shows its reader.
    assumptions: ClassVar[tuple[str, ...]] = ()
    # Whose advice a simple rule is, by the rule's name. A report sets each beside the plan.
    published_rules: ClassVar[Mapping[str, str]] = {}
    # Whom the model counts, as a report says it: "prevalence among ...".
    population_label: ClassVar[str] = "people"
    # Whether a study must give a demography, which goes to `with_demography`.
    needs_demography: ClassVar[bool] = False
    # If R0 and equilibria make no sense for the model, the reason that their refusal gives.
    why_no_equilibrium: ClassVar[str] = ""
    # For a model that changes slowly. A calibration then solves it in whole years to this date at
    # least, and interpolates to the rows' dates, so that other rows compile nothing new.
    fit_horizon: ClassVar[float | None] = None
    # Stored with each fit, which holds only under the equations that it was made with.
    equations_version: ClassVar[int] = 1
    # If later equations have replaced these, the warning that their fits carry.
    why_outdated: ClassVar[str] = ""

    start: float = eqx.field(static=True, default=0.0, kw_only=True)
    # The state at `start` of a model that continues an earlier run.
    origin: State | None = eqx.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def initial_state(self) -> Mapping[str, Any]:
        """People in each compartment at `start`."""

    @abc.abstractmethod
    def flows(self, t: Array, y: State) -> Sequence[Flow]:
        """The equations. `y` is in the order of `compartments`, and curves stand at time `t`."""

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        """Labels by axis. Those of an axis named "age" are written as 15-24, 15 or 50+."""
        return {}

    def compartment_axis(self, compartment: str) -> str | None:
        """A short way to write `compartment_axes`, where no compartment has more than one.

        Args:
            compartment: Its name.
        """
        return "group" if self.axes().get("group") else None

    def compartment_axes(self, compartment: str) -> tuple[str, ...]:
        """The axes along which a compartment runs, in the order of its array's.

        Args:
            compartment: Its name.
        """
        return tuple(self.stratified_by or filter(None, [self.compartment_axis(compartment)]))

    def group_labels(self) -> Mapping[str, tuple[str, ...]]:
        """For a model with one "group" axis, each group's label on others, such as sex and area.

        By default they are read from names such as `urban_women`.
        """
        return {} if self.stratified_by else sex_and_area(self.groups)

    def requirements(self) -> Mapping[str, ArrayLike]:
        """Conditions that join several parameters: whether each holds, by its wording."""
        return {}

    def priors(self) -> Mapping[str, "Distribution"]:
        """A numpyro distribution for each parameter that a calibration fits by default."""
        return {}

    def for_observations(self, observations: Iterable["Observation"]) -> Self:
        """The model with any optional strata that these rows need. A study calls it.

        Args:
            observations: The rows that will be fitted or shown.
        """
        return self

    def with_demography(self, demography: "Demography") -> Self:
        """The model with a country's population. One that `needs_demography` writes this.

        Args:
            demography: As `read_demography` gives it.
        """
        raise InputError(f"{type(self).__name__} takes no demography. Give it `with_demography`.")

    def with_equations(self, version: int, axes: Mapping[str, Sequence[str]] | None = None) -> Self:
        """The model under an earlier version of its equations, for a fit that was made with it.

        Args:
            version: As a stored fit gives it.
            axes: The labels that the fit's parameters have, by axis.
        """
        if version != self.equations_version:
            raise InputError(
                f"{type(self).__name__} has no version {version} of its equations, but version "
                f"{self.equations_version}. Upgrade hivjax, or fit the model again."
            )
        return self

    def population_error(self, run: "Simulation", demography: "Demography") -> float | None:
        """The largest relative gap between a run's population and the demography, if comparable.

        Args:
            run: A simulation of this model.
            demography: The figures to compare it with.
        """
        return None

    def breakpoints(self) -> Sequence[ArrayLike]:
        """Times, or arrays of times, at which the equations jump or bend sharply.

        The solver stops at these. Whether or not they are listed, it also stops at the knots of
        every curve, and at any date with which `flows` compares `t`.
        """
        return [value.times for value in self.values().values() if isinstance(value, Steps)]

    def disease_free_state(self) -> State:
        """Where R0 is measured. By default everybody of the first state, made susceptible."""
        first = self.first_state()
        state = {name: people * (name not in self.infected) for name, people in first.items()}
        cases = {name: first[name] for name in self.infected}
        return state | {self.compartments[0]: with_people(self, first, self.compartments[0], cases)}

    def __init_subclass__(cls, **settings: object) -> None:
        """Let a plain `start = 1990` set the default, which a dataclass would quietly ignore."""
        super().__init_subclass__(**settings)
        for field in dataclasses.fields(cls):
            value = vars(cls).get(field.name)
            if field.metadata.get("static") and isinstance(value, int | float | tuple):
                cls.__annotations__ = inspect.get_annotations(cls) | {field.name: field.type}
                setattr(cls, field.name, eqx.field(static=True, default=value, kw_only=True))

    def __post_init__(self) -> None:
        _check_names(self)
        limits.number("start", self.start, -np.inf)
        for name, facts in self.parameters().items():
            setattr(self, name, facts.accept(name, getattr(self, name), self.shape(name)))
        self._check_requirements()

    @classmethod
    def preset(cls, name: str) -> Self:
        """The model with one of its named sets of values.

        Args:
            name: One of `presets`.
        """
        presets = {"default": {}, **cls.presets}
        if name not in presets:
            raise unknown_name("preset", name, presets)
        return cls(**presets[name])

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        """What the model says of each parameter, by name."""
        fields = dataclasses.fields(cls)
        return {f.name: f.metadata["parameter"] for f in fields if "parameter" in f.metadata}

    def values(self) -> dict[str, Any]:
        """Each parameter's value, by name."""
        return {name: getattr(self, name) for name in self.parameters()}

    @property
    def groups(self) -> tuple[str, ...]:
        """Each combination of labels on the axes that all compartments share: `women.15-24`."""
        if not self.stratified_by:
            return self.axes().get("group", ())
        return strata_of(self).groups

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a parameter, or of a part of one such as `tau.urban_women`.

        Args:
            name: A parameter, or a part of one.
        """
        whole, index = self.locate(name)
        return tuple(len(self.axes()[a]) for a in self.parameters()[whole].axes[len(index) :])

    def locate(self, name: str) -> tuple[str, tuple[int, ...]]:
        """A name such as `tau.urban_men` as the parameter and an index into it."""
        whole, *labels = str(name).split(".", 1)
        if whole not in self.parameters():
            raise unknown_name("parameter", whole, self.parameters())
        axes = [self.axes()[axis] for axis in self.parameters()[whole].axes]
        labels = split_labels(labels[0], itertools.chain(*axes)) if labels else []
        pairs = list(zip(labels, axes, strict=False))
        if len(labels) > len(axes) or any(label not in axis for label, axis in pairs):
            raise unknown_name("parameter", name, self.elements(whole))
        return whole, tuple(axis.index(label) for label, axis in pairs)

    def elements(self, name: str) -> list[str]:
        """The name of each number in a parameter, such as `tau.urban_women`, in order.

        Args:
            name: A parameter.
        """
        whole, index = self.locate(name)
        axes = [self.axes()[axis] for axis in self.parameters()[whole].axes[len(index) :]]
        return [".".join((name, *labels)) for labels in itertools.product(*axes)]

    def replace(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with other values: `replace(tau=0.1)` or `replace({"tau.urban_men": 0.1})`.

        Args:
            values: By name, for names with a dot.
            more: By keyword.
        """
        changed: dict[str, Any] = {}
        given = {**(values or {}), **more}
        for name in sorted(given, key=lambda name: str(name).count(".")):
            whole, index = self.locate(name)
            value = self.parameters()[whole].accept(name, given[name], self.shape(name))
            if index:
                value = _with_part(name, changed.get(whole, getattr(self, whole)), index, value)
            changed[whole] = value
        copy = with_fields(self, changed)
        copy._check_requirements()
        return copy

    def at(self, t: Array | float) -> Self:
        """The model with each curve replaced by its value at time `t`."""
        return with_fields(
            self, {k: v(t) for k, v in self.values().items() if isinstance(v, Curve)}
        )

    def first_state(self) -> State:
        """The state from which a solve sets out, in the order of `compartments`."""
        state = self.origin or self.at(self.start).initial_state()
        return {name: jnp.asarray(state[name], dtype=float) for name in self.compartments}

    def _check_requirements(self) -> None:
        if type(self).requirements is Model.requirements or is_traced(self):
            return
        for wording, holds in self.at(self.start).requirements().items():
            if not is_traced(holds) and not np.all(holds):
                raise InputError(f"These values cannot go together: {wording}.")


def with_fields(model: AnyModel, fields: Mapping[str, object]) -> AnyModel:
    """A copy with other fields, unchecked: for values that have been checked already."""
    copy = object.__new__(type(model))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(model, field.name)))
    return copy


def strata_of(model: Model) -> Strata:
    """The model's cells and groups."""
    axes = model.axes()
    shared = tuple(model.stratified_by)
    if not shared and axes.get("group"):
        shared = ("group",)
    layouts = {name: tuple(model.compartment_axes(name)) for name in model.compartments}
    used = dict.fromkeys(itertools.chain(shared, *layouts.values()))
    for axis in used.keys() - axes.keys():
        raise unknown_name("axis", axis, axes)
    labels = tuple((axis, tuple(map(str, axes[axis]))) for axis in used)
    derived = tuple((k, tuple(v)) for k, v in model.group_labels().items() if k not in used)
    return _strata(labels, tuple(layouts.items()), shared, derived)


_strata = functools.lru_cache(64)(Strata)


def with_people(model: Model, y: State, compartment: str, more: Mapping[str, Array]) -> Array:
    """A compartment after `more` people, shaped like those named, join it within their groups."""
    if all(jnp.shape(people) == jnp.shape(y[compartment]) for people in more.values()) and (
        len({model.compartment_axes(name) for name in (compartment, *more)}) == 1
    ):
        return sum(more.values(), y[compartment])
    strata = strata_of(model)
    joining, there = (
        strata.per_compartment(strata.by_group(strata.total(people.items())), compartment)
        for people in (more, {compartment: y[compartment]})
    )
    return y[compartment] * (1 + ratio(joining, there))


def _check_names(model: Model) -> None:
    """Refuse names that would be taken for one another."""
    for name in model.parameters().keys() & {*dir(Model), "compartments", "infected"}:
        raise InputError(f"A parameter cannot be named '{name}', which Model uses. Rename it.")
    for name, own in vars(Model).items():
        if inspect.isfunction(own) and not callable(getattr(model, name)):
            raise InputError(f"{name} must be a method: write `def {name}(self, ...):`.")
    lists = {f"labels of {axis}": labels for axis, labels in model.axes().items()}
    lists |= {"compartments": model.compartments}
    lists |= {"programmes": tuple(programme.name for programme in model.programmes)}
    for what, names in lists.items():
        if isinstance(names, str) or len(set(names)) < len(names):
            raise InputError(f"The {what} must be a tuple of different names, not {names!r}.")
    for axis in {axis for facts in model.parameters().values() for axis in facts.axes}:
        if axis not in model.axes():
            raise unknown_name("axis", axis, model.axes())


def _with_part(name: str, whole: Any, index: tuple[int, ...], part: Any) -> Any:
    if isinstance(whole, Curve) or isinstance(part, Curve):
        raise InputError(f"{name} is a part of a parameter that changes over time. Set it whole.")
    if is_traced((whole, part)):
        return jnp.asarray(whole).at[index].set(part)
    copy = np.array(whole)
    copy[index] = part
    return copy
