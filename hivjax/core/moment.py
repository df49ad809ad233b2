"""A model at one time and state. This is the one way from its flows to its vector field."""

from typing import NamedTuple, Self

from jax import Array

from hivjax.core.delay import DelayModel
from hivjax.core.model import Flow, Model, State, net_change


class Moment(NamedTuple):
    """A model whose curves stand at time `t`, its state, and its flows."""

    model: Model
    t: Array
    y: State
    flows: list[Flow]

    @classmethod
    def of(cls, model: Model, t: Array, y: State, y_then: State | None = None) -> Self:
        """`y_then` is the state one delay earlier, for a `DelayModel`."""
        y = _in_order(model, y)
        if y_then is None or not isinstance(model, DelayModel):
            present = model.at(t)
            return cls(present, t, y, list(present.flows(t, y)))
        now = model.at(t)
        then = model.at(t - model.delay)
        return cls(now, t, y, list(now.delayed_flows(t, y, then, _in_order(model, y_then))))

    def change(self) -> State:
        """dy/dt, by compartment."""
        return net_change(self.y, self.flows)


def _in_order(model: Model, y: State) -> State:
    """JAX sorts a dict's keys, and `flows` may count on the order of `compartments`."""
    return {name: y[name] for name in model.compartments}
