"""The coordinates in which a model's equilibria stand still: people, or proportions.

A population that grows in proportion to itself has no equilibrium in people, but the proportions
x within each of its groups can settle. With f a group's flows, N its size and g its growth rate,

    dx/dt = f / N − g x.

The groups' sizes are held in their starting ratio, as they are for R0. That is exact where they
all grow at one rate. Everything here is found by probing the equations, so no model declares it.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import DelayModel, Model, State
from hivjax.core.moment import Moment
from hivjax.core.utils import Numbers, ratio
from hivjax.errors import SolveError

NEGLIGIBLE = 1e-9
# The relative size given to an empty group, so that its proportions still have equations.
EMPTY = 1e-30


class People(eqx.Module):
    """A point is the compartments end to end, in units of the starting population."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    # Compartments that are not followed, such as the dead, keep these values.
    template: dict[str, np.ndarray]
    unit: np.ndarray

    @classmethod
    def of(cls, model: Model, names: tuple[str, ...]) -> Self:
        first = {name: np.asarray(people) for name, people in model.first_state().items()}
        everybody = np.asarray(sum(first[name].sum() for name in names))
        if not everybody > 0:
            raise SolveError("The model starts with nobody in it. Give it a population.")
        shapes = tuple((name, first[name].shape) for name in names)
        # People move along named axes such as age, so there the proportions are of everybody.
        separate = all(model.compartment_axes(name) == ("group",) for name in names)
        return cls(shapes, len(model.groups) if separate else 1, first, everybody)

    @property
    def size(self) -> int:
        return len(self.mask(()))

    def flatten(self, y: State) -> Array:
        return jnp.concatenate([jnp.ravel(y[name]) for name, _ in self.shapes])

    def unflatten(self, people: Any) -> dict[str, Any]:
        state = {}
        start = 0
        for name, shape in self.shapes:
            end = start + int(np.prod(shape))
            state[name] = people[start:end].reshape(shape)
            start = end
        return state

    def mask(self, names: tuple[str, ...]) -> np.ndarray:
        """Which entries of a point belong to these compartments."""
        return np.concatenate([np.full(s, name in names).ravel() for name, s in self.shapes])

    def by_group(self, people: Any) -> Any:
        """A point with a column for each group. A model without groups is one group."""
        return people.reshape(-1, self.groups)

    def complete(self, model: Model, people: Numbers) -> State:
        """A flattened state as the model takes it."""
        state: dict[str, Any] = self.template | self.unflatten(people)
        return {name: state[name] for name in model.compartments}

    def change(self, model: Model, t: Array, people: Array) -> Array:
        """The derivative of a flattened state."""
        return self.flatten(Moment.of(model, t, self.complete(model, people)).change())

    def point(self, y: State) -> Array:
        return self.flatten(y) / self.unit

    def people(self, model: Model, z: Array) -> Array:
        return z * self.unit

    def field(self, model: Model, t: Array, z: Array) -> Array:
        return self.change(model, t, self.people(model, z)) / self.unit

    def growth(self, model: Model, t: Array, z: Array) -> Array:
        """Each group's growth rate at an equilibrium."""
        return jnp.zeros(self.groups)

    def reported(self, z: np.ndarray) -> np.ndarray:
        """A point in the units that a user is shown."""
        return z * self.unit


class Proportions(People):
    """A point is the share of each group that is in each compartment."""

    def point(self, y: State) -> Array:
        people = self.by_group(self.flatten(y))
        sizes = people.sum(axis=0)
        return ratio(people, sizes).at[0].add(sizes == 0).ravel()

    def people(self, model: Model, z: Array) -> Array:
        sizes = self.by_group(self.flatten(model.first_state())).sum(axis=0)
        return (self.by_group(z) * (sizes + EMPTY * self.unit)).ravel()

    def field(self, model: Model, t: Array, z: Array) -> Array:
        x = self.by_group(z)
        per_head = self._per_head(model, t, z)
        return (per_head * x.sum(axis=0) - per_head.sum(axis=0) * x).ravel()

    def growth(self, model: Model, t: Array, z: Array) -> Array:
        return self._per_head(model, t, z).sum(axis=0)

    def reported(self, z: np.ndarray) -> np.ndarray:
        return z

    def _per_head(self, model: Model, t: Array, z: Array) -> Array:
        people = self.people(model, z)
        return self.by_group(self.change(model, t, people)) / self.by_group(people).sum(axis=0)


def choose_coordinates(model: Model, t: Array) -> People:
    """Proportions if scaling the population only scales its flows, unless it is closed."""
    whole = People.of(model, model.compartments)
    people = interior_point(whole)
    change, jacobian = linearised(whole, model, t, people)
    if not np.isfinite(jacobian).all():
        raise SolveError("The model's flows are not finite at these values. Check its parameters.")

    def matters(name: str) -> bool:
        own = whole.mask((name,))
        if name in model.removed:
            return bool(jacobian[np.ix_(~whole.mask(model.removed), own)].any())
        # An empty compartment that nothing can fill plays no part, unless it is a way to invade.
        starts_full = name in model.infected or bool(np.any(whole.template[name]))
        return starts_full or bool(linearised(whole, model, t, people * ~own)[0][own].any())

    names = tuple(name for name in model.compartments if matters(name))
    plain = People.of(model, names)
    kept = whole.mask(names)
    change, jacobian = linearised(whole, model, t, people * kept)
    tolerance = NEGLIGIBLE * np.abs(jacobian * people).max()
    closed = np.abs(plain.by_group(change[kept]).sum(axis=0)).max() <= tolerance
    # Euler's theorem: flows that scale with the population equal their Jacobian times the state.
    scales = np.abs(jacobian @ (people * kept) - change)[kept].max() <= tolerance
    if scales and not closed and not isinstance(model, DelayModel):
        return Proportions.of(model, names)
    return plain


def interior_point(layout: People) -> np.ndarray:
    """A flattened state with people in every compartment."""
    return np.random.default_rng(0).uniform(0.5, 1.5, layout.size) * layout.unit / layout.size


def linearised(layout: People, model: Model, t: Any, people: np.ndarray) -> list[np.ndarray]:
    """The derivative of a flattened state, and its Jacobian."""
    return [np.asarray(part) for part in _linearised(layout, model, t, people)]


@eqx.filter_jit
def _linearised(layout: People, model: Model, t: Array, people: Numbers) -> tuple[Array, Array]:
    jacobian, change = jax.jacfwd(lambda y: (layout.change(model, t, y),) * 2, has_aux=True)(people)
    return change, jacobian
