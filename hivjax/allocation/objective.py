"""What a plan should make small, and how fast that accrues."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax import limits
from hivjax.allocation.controls import DecisionSpace
from hivjax.allocation.costs import Cost
from hivjax.core.outputs import Counts
from hivjax.core.utils import Numbers
from hivjax.errors import InputError, unknown_name

OUTCOMES = ("infections", "deaths", "life_years_lost")
TERMS = ("infections", "deaths", "prevalence", "life_years_lost")


@dataclass(frozen=True, kw_only=True)
class Objective:
    """A weighted sum of outcomes, and how to average it over draws.

    Examples:
        >>> print(Objective(infections=1, deaths=2, tail=0.1))
        infections + 2 × deaths, in the worst 10% of draws

    Attributes:
        infections: The weight of a new infection during the plan.
        deaths: The weight of an HIV death during the plan.
        prevalence: The weight of prevalence, as a share, at the plan's end.
        life_years_lost: The weight of a year of life lost to an HIV death.
        discount: What happens t years into the plan counts exp(-discount t).
        tail: The mean is over this worst share of draws: the `cvar_fraction` of Rockafellar and
            Uryasev's (2000) conditional value at risk. At 1 it is the expected value.
        years_per_death: The years that a death takes. By default, those left of the plan.
        outputs: A weight for any other output of the model, by a key such as `plhiv.women`. A
            cumulative output counts over the whole plan, and any other at its end.
    """

    infections: float = 0.0
    deaths: float = 0.0
    prevalence: float = 0.0
    life_years_lost: float = 0.0
    discount: float = 0.0
    tail: float = 1.0
    years_per_death: float | None = None
    outputs: Mapping[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.outputs, Mapping):
            raise InputError(
                f"outputs gives weights by name, as {{'plhiv': 1}}, not {self.outputs!r}."
            )
        if not sum(limits.number(f"The weight of {term}", weight) for term, weight in self._terms):
            raise InputError(
                f"An objective needs a weight above 0 for one of {', '.join(TERMS)}, or an output."
            )
        limits.number("The objective's discount", self.discount, 0, 1)
        limits.number("tail", self.tail, 1e-6, 1)
        if self.years_per_death is not None:
            limits.number("years_per_death", self.years_per_death, 1e-6, 150)

    def __str__(self) -> str:
        weights = [(term.replace("_", " "), weight) for term, weight in self._terms if weight]
        words = " + ".join(term if w == 1 else f"{w:g} × {term}" for term, w in weights)
        words += f", discounted at {100 * self.discount:g}% a year" if self.discount else ""
        return words + (f", in the worst {100 * self.tail:g}% of draws" if self.tail < 1 else "")

    @property
    def _terms(self) -> list[tuple[str, float]]:
        return [*((term, getattr(self, term)) for term in TERMS), *self.outputs.items()]


class Coefficients(NamedTuple):
    """Unit costs and the objective's weights as arrays, so that changing them compiles nothing."""

    costs: Numbers  # A `Cost.table` for each programme.
    cost_discount: Any
    outcomes: Numbers  # A weight for each of OUTCOMES.
    outputs: Numbers  # A weight for each of the space's `minimised`.
    discount: Any
    years_per_death: Any  # Zero for the years left of the plan.

    @classmethod
    def of(
        cls, space: DecisionSpace, costs: Sequence[Cost], discount: float, objective: Objective
    ) -> "Coefficients":
        numbers = (
            [cost.table(space.groups) for cost in costs],
            discount,
            [getattr(objective, outcome) for outcome in OUTCOMES],
            [_output_weights(objective).get(key, 0.0) for key in space.minimised],
            objective.discount,
            objective.years_per_death or 0.0,
        )
        return cls(*(np.array(number, dtype=float) for number in numbers))

    @property
    def key(self) -> bytes:
        return b"".join(array.tobytes() for array in self)


def _output_weights(objective: Objective) -> dict[str, float]:
    """The objective's terms that are outputs of the model, by key."""
    prevalence = objective.prevalence + objective.outputs.get("prevalence", 0.0)
    return {**objective.outputs, "prevalence": prevalence}


def tail_mean(values: np.ndarray, tail: float) -> float:
    """The mean of the largest `tail` share of `values`.

    >>> tail_mean(np.array([1.0, 2.0, 3.0, 4.0]), 0.5)
    3.5
    """
    weights = np.clip(tail * len(values) - np.arange(len(values)), 0, 1)
    return float(np.sort(values)[::-1] @ weights / weights.sum())


def as_objective(given: object, **settings: float) -> Objective:
    """An objective as it is, or from one name, or from weights by the name of a term or output."""
    if isinstance(given, Objective):
        return given
    terms: dict[str, Any] = {}
    outputs = {}
    for name, weight in (given if isinstance(given, Mapping) else {str(given): 1.0}).items():
        if (term := name.replace("-", "_")) in TERMS:
            terms[term] = weight
        else:
            outputs[name] = weight
    return Objective(**terms, outputs=outputs, **settings)


def minimising(space: DecisionSpace, objective: Objective) -> DecisionSpace:
    """A space that measures all that the objective names, which is checked."""
    known = [*TERMS, *(output.name for output in space.declared if output.name not in TERMS)]
    for key in objective.outputs:
        if str(key).partition(".")[0] not in known:
            raise unknown_name("objective", key, known)
        space.quantity(key)
    keys = tuple(_output_weights(objective))
    return replace(space.measuring(keys), minimised=keys)


def accrual(
    space: DecisionSpace, weights: Coefficients, t: Array, rates: Counts
) -> tuple[Array, Array]:
    """How fast the objective grows at time `t`, and how fast each of `OUTCOMES` does.

    The first is e^(−rt) × Σ weight × rate. A death that takes L years is worth (1 − e^(−rL)) / r of
    them.
    """
    discount = weights.discount
    lost = jnp.where(weights.years_per_death > 0, weights.years_per_death, space.years[-1] - t)
    worth = jnp.where(discount > 0, -jnp.expm1(-discount * lost) / (discount + 1e-300), lost)
    infections = rates["new_infections"].sum()
    deaths = rates["hiv_deaths"].sum()
    per_infection, per_death, per_life_year = weights.outcomes
    burden = per_infection * infections + (per_death + per_life_year * worth) * deaths
    burden += weighted_outputs(space, weights, rates, cumulative=True)
    outcomes = jnp.stack([infections, deaths, deaths * lost])
    return burden * jnp.exp(-discount * (t - space.years[0])), outcomes


def weighted_outputs(
    space: DecisionSpace, weights: Coefficients, counts: Counts, cumulative: bool
) -> Any:
    """The objective's terms that add up along the way, or those that are read at the end."""
    quantities = map(space.quantity, space.minimised)
    return sum(
        weight * quantity(counts)
        for weight, quantity in zip(weights.outputs, quantities, strict=True)
        if (quantity.output.cumulative and not quantity.output.per) == cumulative
    )
