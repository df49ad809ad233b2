"""People moving between compartments: the one statement from which all else is derived."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array

State = dict[str, Array]
"""People by compartment name."""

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
