"""What a model must say of itself before `hivjax.funding` can spend money on it."""

import abc
from collections.abc import Mapping
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from hivjax.core.model import Flow, Model, State
from hivjax.core.utils import Numbers, array_module


class Service(NamedTuple):
    """One way in which programmes act on a model.

    Attributes:
        acts: "treats": it pays for places on treatment. "supplies": a flow is in proportion to
            its coverage. "lowers" or "raises": a rate changes by its effect, for those it reaches.
            "adds": it drives a flow that the model does not otherwise have. "saves": it lowers
            the price of its patients' treatment by its effect. "nothing": it only costs money.
        unit: What one unit of it is, in the plural.
        measured: The model knows today's coverage, so a programme need not give it.
        counts_as: The outcome, "tests" or "prep_users", to which those it serves are added.
    """

    acts: Literal["treats", "supplies", "lowers", "raises", "adds", "saves", "nothing"]
    unit: str
    measured: bool = False
    counts_as: Literal["tests", "prep_users"] | None = None


class ServiceModel(Model):
    """A model whose services can be scaled up and down. All its arrays end in an axis of groups.

    Attributes:
        services: By the name that a programme's `service` gives.
        lapsed: The compartment of those who have stopped treatment.
        reported_groups: By name, the strata of the people whose gains and losses a plan reports.
        counted_groups: By name, the strata whose patients a performance framework counts.
    """

    services: ClassVar[Mapping[str, Service]]
    lapsed: ClassVar[str]
    reported_groups: ClassVar[Mapping[str, str]]
    counted_groups: ClassVar[Mapping[str, str]] = {}

    # For each service, how many times today's its rate is in each group.
    factors: Mapping[str, Array] | None = eqx.field(default=None, kw_only=True, repr=False)

    def factor(self, service: str) -> Array | float:
        """By group, how many times today's the rate of a `service` is under a plan.

        For one that "adds" a flow, it is the coverage beyond today's, times the effect.
        """
        if self.factors is not None:
            return self.factors[service]
        return 0.0 if self.services[service].acts == "adds" else 1.0

    @abc.abstractmethod
    def eligible_for(self, t: Array, y: State) -> dict[str, Array]:
        """By service, how many people in each group could use it in a year, at `t` and `y`."""

    @abc.abstractmethod
    def served(self, t: Array, y: State) -> dict[str, Array]:
        """For each measured service, how many people in each group use it, at `t` and `y`."""

    @abc.abstractmethod
    def seeking(self, t: Array, y: State) -> Array:
        """Those a year who would start or resume treatment at `t` and `y`, by (priority, group).

        When places are short, those of an earlier priority are admitted first.
        """

    @abc.abstractmethod
    def starts(self, t: Array, y: State, admitted: Array | None = None) -> list[Flow]:
        """The flows onto treatment at `t` and `y`, in proportion to the share `admitted`."""

    def cut_off(self, y: State, share: Array) -> list[Flow]:
        """The moves by which a `share` of each group's patients in `y` lose their treatment."""
        return [Flow(name, self.lapsed, share * y[name]) for name in self.treated]

    def resumed(self, people: Array) -> list[Flow]:
        """The reverse of each move of `cut_off`, for lapsed `people` by (move, ..., group)."""
        pairs = zip(self.treated, people, strict=True)
        return [Flow(self.lapsed, name, returning) for name, returning in pairs]

    @abc.abstractmethod
    def diagnoses(self, t: Array, y: State) -> tuple[Array, Array]:
        """Adults a year who are diagnosed at `t` and `y`, and those with advanced disease."""

    @abc.abstractmethod
    def head_counts(self, y: State) -> dict[str, Array]:
        """By group in `y`: `uninfected`, `plhiv`, `know_status`, `suppressed` and `disability`.

        The last is the number of people, each weighted by the disability of their state.
        """

    @abc.abstractmethod
    def years_left(self) -> ArrayLike:
        """The years of life that a death in each group takes away."""


def saturating(x: Numbers, knee: Numbers, top: Numbers | float) -> Array:
    """Optima's curve: x up to `knee`, and then knee + h tanh((x − knee) / h), for h of `headroom`.

    >>> [round(float(saturating(x, 0.5, 0.9)), 2) for x in (0.3, 0.6, 5.0)]
    [0.3, 0.6, 0.9]
    """
    room = headroom(knee, top)
    return jnp.where(x < knee, x, knee + room * jnp.tanh((x - knee) / room))


def headroom(knee: Numbers, top: Numbers | float) -> Numbers:
    """top − knee, but never quite 0. A fit may put today's coverage above the saturation."""
    return array_module(knee, top).maximum(top - knee, 1e-4)
