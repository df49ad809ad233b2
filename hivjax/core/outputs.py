"""What a state means: the outputs that every model has, and those that it declares."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core.model import HIV_DEATHS, INFECTIONS, Flow, Model, State, strata_of
from hivjax.core.moment import Moment
from hivjax.core.strata import Strata
from hivjax.core.utils import ratio
from hivjax.errors import InputError, unknown_name
from hivjax.text import words

Counts = dict[str, Array]
"""By output, an array whose last axis is the model's cells. For a ratio, it is the numerator."""
Integrands = Callable[[Model, Array, State, Sequence[Flow]], dict[str, Array]]
"""Rates to accumulate along a solve, from the model at a time, that time, its state and flows."""

_Term = tuple[str, str | None, Any]
"""What is added up, the compartment that it is shaped like (None for groups), and its array."""

# Marks what flows count, which a compartment of the same name must not hide.
_FLOWS = "flows."
# The other columns of a table of results.
_RESERVED = ("time", "draw", "status")


@dataclass(frozen=True)
class Output:
    """Something to read off a model, which can then be fitted, plotted, swept or optimised.

    Examples:
        >>> Output("prep_coverage", "PrEP coverage", "on_prep", per="uninfected").unit
        'share'

    Attributes:
        name: Such as "prep_coverage".
        label: What figures and reports call it.
        of: What it adds up: the names of compartments, of earlier outputs or of what flows count.
            Or a function of the model, the time and the state, which gives an array by group, or a
            dict of arrays that are each shaped like the compartment that is its key.
        unit: By default "people", or "share" for a ratio. Shares are shown as percentages.
        per: Another output to divide by. Over strata, both are summed before they are divided.
        cumulative: Integrate `of` over time, from the start.
    """

    name: str
    label: str
    of: Sequence[str] | Callable[[Any, Array, State], Any]
    _: KW_ONLY
    unit: str = ""
    per: str | None = None
    cumulative: bool = False
    # Once traced: each thing that it adds up, and the compartment that it is shaped like.
    _sources: tuple[tuple[str, str | None], ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.of):
            object.__setattr__(self, "of", (self.of,) if isinstance(self.of, str) else (*self.of,))
        object.__setattr__(self, "unit", self.unit or ("share" if self.per else "people"))

    @property
    def is_share(self) -> bool:
        """Whether it is shown as a percentage."""
        return self.unit.startswith("share")

    def _adding(self, terms: Iterable[_Term]) -> Self:
        traced = dataclasses.replace(self)
        object.__setattr__(traced, "_sources", tuple(dict.fromkeys(term[:2] for term in terms)))
        return traced


@dataclass(frozen=True)
class Quantity:
    """One output for some of the people. Called with `Counts`, it gives its value.

    Attributes:
        weights: The share of each cell that counts.
        notes: What a reader must know, such as that an age band was shared out.
    """

    output: Output
    weights: tuple[float, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, key: str, choice: Mapping[str, Any] | None = None) -> Self:
        """From a key such as `prevalence.women.15-24`, and any choice for `Strata.select`."""
        return cls.among(outputs_of(model), strata_of(model), key, choice)

    @classmethod
    def among(
        cls,
        outputs: Mapping[str, Output],
        strata: Strata,
        key: str,
        choice: Mapping[str, Any] | None = None,
    ) -> Self:
        """`of`, for a result that no longer has its model."""
        name, dot, labels = str(key).partition(".")
        if name not in outputs:
            raise unknown_name("output", key, outputs)
        if dot and not strata.axes:
            raise unknown_name("output", key, [name])
        weights, notes = strata.select((strata.parse(labels) if dot else {}) | dict(choice or {}))
        output = outputs[name]
        _check_selection(key, output, outputs.get(output.per or ""), strata.reached(weights))
        return cls(output, tuple(weights.tolist()), notes)

    def __call__(self, counts: Mapping[str, Any]) -> Any:
        return self.from_totals(*(self.total(counts[name]) for name in self.counts))

    @property
    def counts(self) -> tuple[str, ...]:
        """The counts that it needs: its numerator, then any denominator."""
        return (self.output.name, *filter(None, [self.output.per]))

    def from_totals(self, part: Any, whole: Any = None) -> Any:
        """Its value, from the `total` of each of its `counts`."""
        return part if whole is None else ratio(part, whole)

    def total(self, by_cell: Any) -> Any:
        """The sum over the chosen cells, which are the last axis."""
        everybody = min(self.weights) == 1
        return (by_cell if everybody else by_cell * np.array(self.weights)).sum(axis=-1)


def outputs_of(model: Model) -> dict[str, Output]:
    """Every output by name: those of all models, each compartment, and the model's own."""
    return {output.name: output for output in _traced_outputs(model)}


def amounts(model: Model, t: Array, y: State, flows: Sequence[Flow]) -> Counts:
    """Every output, given the model at `t` and its flows. A cumulative one is its rate."""
    return over_cells(model, _by_layout(model, t, y, flows))


def cumulative_rates(model: Model, t: Array, y: State, flows: Sequence[Flow]) -> Counts:
    """The rate of each cumulative output."""
    return over_cells(model, cumulative_rates_by_layout(model, t, y, flows))


def cumulative_rates_by_layout(
    model: Model, t: Array, y: State, flows: Sequence[Flow]
) -> dict[str, Any]:
    """Those rates in the compartments' own shapes, in which XLA can vectorise a solver's steps."""
    found = _by_layout(model, t, y, flows)
    outputs = _outputs(model, flows)
    return {name: found[name] for name, output in outputs.items() if output.cumulative}


def no_totals(model: Model, t: Array, y: State, flows: Sequence[Flow]) -> Counts:
    """`Integrands` for a solve that needs the state alone."""
    return {}


def counts_at(model: Model, t: Array, y: State) -> Counts:
    """The outputs that are not cumulative, for a model whose curves are still curves."""
    moment = Moment.of(model, t, y)
    found = amounts(*moment)
    outputs = _outputs(model, moment.flows)
    return {name: found[name] for name, output in outputs.items() if not output.cumulative}


def _by_layout(model: Model, t: Array, y: State, flows: Sequence[Flow]) -> dict[str, list[Array]]:
    strata = strata_of(model)
    return {
        name: strata.by_layout((compartment, amount) for _, compartment, amount in terms)
        for name, terms in _terms(model, t, y, flows).items()
    }


def over_cells(model: Model, by_layout: Mapping[str, Any]) -> Counts:
    """Each output's parts, joined."""
    strata = strata_of(model)
    return {name: strata.over_cells(parts) for name, parts in by_layout.items()}


def _terms(model: Model, t: Array, y: State, flows: Sequence[Flow]) -> dict[str, list[_Term]]:
    outputs = _outputs(model, flows)

    def terms(name: str) -> list[_Term]:
        if name.startswith(_FLOWS):
            label = name.removeprefix(_FLOWS)
            return [(name, *_counted(flow)) for flow in flows if flow.counts == label]
        if name in model.compartments:
            return [(name, name, y[name])]
        if not callable(of := outputs[name].of):
            return [term for part in of for term in terms(part)]
        given = of(model, t, y)
        arrays = given.items() if isinstance(given, Mapping) else [(None, given)]
        return [(name, compartment, array) for compartment, array in arrays]

    return {name: terms(name) for name in outputs}


def _check_selection(
    key: str, part: Output, whole: Output | None, reached: Set[str | None]
) -> None:
    """Refuse a choice of people for whom an output could only be 0, or a ratio only 1."""

    def kept(output: Output) -> set[tuple[str, str | None]]:
        return {source for source in output._sources if source[1] in reached}

    always_one = whole and {*part._sources} != {*whole._sources} and kept(part) == kept(whole)
    if part._sources and (not kept(part) or always_one):
        raise InputError(
            f"{key} has no meaning here, since those that it counts or divides by do not all have "
            "the axis chosen. Choose other people, or declare an Output for what is meant."
        )


def _counted(flow: Flow) -> tuple[str | None, Array]:
    """People are counted in the cells that they leave or, if they are new, in those they join."""
    if flow.source is not None:
        return flow.source, flow.rate
    return flow.target, flow.rate if flow.arrivals is None else flow.arrivals


@eqx.filter_jit  # For its cache: the result holds no arrays.
def _traced_outputs(model: Model) -> tuple[Output, ...]:
    now = model.at(model.start)
    t = jnp.asarray(model.start)
    y = model.first_state()
    flows = now.flows(t, y)
    terms = _terms(now, t, y, flows)
    return tuple(output._adding(terms[name]) for name, output in _outputs(model, flows).items())


def _outputs(model: Model, flows: Sequence[Flow]) -> dict[str, Output]:
    labels = [*dict.fromkeys((INFECTIONS, HIV_DEATHS, *(f.counts for f in flows if f.counts)))]
    outputs = {output.name: output for output in _built_in(model, labels)}
    for name in model.compartments:
        outputs.setdefault(name, _distinct("compartment", Output(name, words(name), name), outputs))
    for output in model.outputs:
        if not isinstance(output, Output):
            raise InputError(f"A model's outputs must each be a hivjax.Output, not {output!r}.")
        outputs[output.name] = _distinct("output", _resolved(output, outputs, labels), outputs)
    counts = [name for name, output in outputs.items() if not output.per]
    for output in outputs.values():
        if output.per and output.per not in counts:
            raise unknown_name(f"count for {output.name} to divide by,", output.per, counts)
    return outputs


def _built_in(model: Model, labels: Sequence[str]) -> list[Output]:
    present = [name for name in model.compartments if name not in model.removed]
    infected = [name for name in present if name in model.infected]
    cases = _FLOWS + INFECTIONS
    deaths = _FLOWS + HIV_DEATHS
    return [
        Output("prevalence", "Prevalence", infected, per="population"),
        Output("incidence", "Incidence", cases, per="uninfected", unit="share a year"),
        Output("art_coverage", "ART coverage", model.treated, per="plhiv"),
        Output("population", "Population", present),
        Output("plhiv", "People with HIV", infected),
        Output("uninfected", "Uninfected", [name for name in present if name not in infected]),
        Output("on_art", "On ART", model.treated),
        Output("new_infections", "New infections", cases, unit="people a year"),
        Output("hiv_deaths", "HIV deaths", deaths, unit="people a year"),
        *(
            Output(f"cumulative_{x}", words(f"cumulative_{x}"), _FLOWS + x, cumulative=True)
            for x in labels
        ),
        Output(
            "art_person_years",
            "ART person-years",
            model.treated,
            unit="person-years",
            cumulative=True,
        ),
    ]


def _resolved(output: Output, earlier: Mapping[str, Output], labels: Sequence[str]) -> Output:
    """`output`, with what it adds up checked, and the labels of flows among that marked."""
    if callable(output.of):
        return output
    counts = [name for name, other in earlier.items() if not (other.per or other.cumulative)]
    for part in output.of:
        if part not in counts and part not in labels:
            raise unknown_name(f"count for {output.name} to add up,", part, [*counts, *labels])
    parts = [part if part in counts else _FLOWS + part for part in output.of]
    return dataclasses.replace(output, of=parts)


def _distinct(kind: str, output: Output, earlier: Mapping[str, Output]) -> Output:
    """`output`, unless its name could be taken for something else."""
    name = output.name
    other = earlier.get(output.name, output)
    if "." in name or name in _RESERVED:
        raise InputError(
            f"The {kind} '{name}' needs another name: one with no full stop, and none of "
            f"{', '.join(_RESERVED)}."
        )
    if (other.of, other.per, other.cumulative) != (output.of, output.per, output.cumulative):
        hint = " If it holds all who are treated, list it in `treated`." if name == "on_art" else ""
        raise InputError(
            f"The {kind} '{name}' has the name of another output, which counts something else. "
            f"Rename it.{hint}"
        )
    return output
