"""Delay equations, solved exactly by the method of steps."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from hivjax.core.curves import Linear
from hivjax.core.model import Flow, Model, State
from hivjax.core.solvers import Solver


class DelayModel(Model):
    """A model whose flows also depend on how things stood `delay` years earlier."""

    delay: float = eqx.field(static=True, default=1.0, kw_only=True)
    # The states before `start` of a model that continues an earlier run.
    past: dict[str, Linear] | None = eqx.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def delayed_flows(self, t: Array, y: State, then: Self, y_then: State) -> Sequence[Flow]:
        """The equations. `then` and `y_then` are the model and its state at `t - delay`.

        Args:
            t: The date, on the model's clock.
            y: The state now.
            then: The model at `t - delay`.
            y_then: The state then.
        """

    def history(self, t: Array) -> State:
        """The state at a time before `start`. By default it is the first state throughout.

        Args:
            t: The date, on the model's clock.
        """
        return self.first_state()

    def flows(self, t: Array, y: State) -> Sequence[Flow]:
        """The flows if the past were like the present, which is exact at an equilibrium.

        Args:
            t: The date, on the model's clock.
            y: The state, now and in the past.
        """
        return self.delayed_flows(t, y, self, y)

    def state_before_start(self, t: Array) -> State:
        if self.past is None:
            return self.history(t)
        return {name: curve(t) for name, curve in self.past.items()}


def delay_of(model: Model) -> float:
    """How far back a model's equations look."""
    return model.delay if isinstance(model, DelayModel) else 0.0


def method_of_steps(
    solver: Solver,
    field: Callable[[Array, PyTree, PyTree], PyTree],
    history: Callable[[Array], PyTree],
    z0: PyTree,
    times: np.ndarray,
    jumps: Array,
    delay: float,
) -> tuple[Any, Array]:
    """Integrate dz/dt = field(t, z(t), z(t - delay)), where z is `history` before `times[0]`.

    Time is cut into spans one delay long, which are stacked into one ordinary equation: each span
    reads its lagged state from the span above it, so nothing is interpolated. Every pass settles
    the first state of one more span.
    """
    elapsed = times - times[0]
    spans = max(1, math.ceil(elapsed[-1] / delay - 1e-12))
    span_of = np.clip(np.ceil(elapsed / delay - 1e-12).astype(int) - 1, 0, spans - 1)
    phase_of = np.round(elapsed - span_of * delay, 11)
    phases = np.unique([0.0, *phase_of, np.round(min(delay, elapsed[-1]), 11)])
    starts = times[0] + delay * np.arange(spans)

    def shifted(first: PyTree, stack: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), first, stack)

    def stacked(phase: Array, stack: PyTree) -> PyTree:
        lagged = shifted(history(times[0] + phase - delay), stack)
        return jax.vmap(field)(starts + phase, stack, lagged)

    def repeated(tree: PyTree, count: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)

    def one_pass(_: int, earlier: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        firsts = shifted(z0, jax.tree.map(lambda leaf: leaf[-1], earlier[0]))
        return solver.integrate(stacked, firsts, phases, (jumps - times[0]) % delay)

    guess = repeated(repeated(z0, spans), len(phases))
    path, ok = jax.lax.fori_loop(0, spans, one_pass, (guess, jnp.array(True)))
    return jax.tree.map(lambda leaf: leaf[np.searchsorted(phases, phase_of), span_of], path), ok
