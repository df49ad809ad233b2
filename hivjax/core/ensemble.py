"""Many variants of one model: posterior draws, or scenarios."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from hivjax.core.curves import Curve
from hivjax.core.model import Model, State, with_fields
from hivjax.core.utils import as_floats, is_traced
from hivjax.errors import InputError


class Ensemble(eqx.Module):
    """A model, and the fields that differ between its members, stacked along a first axis.

    Examples:
        >>> import hivjax
        >>> model = hivjax.load_model("two-sex-art")
        >>> len(Ensemble.of(model, {"tau.urban_men": [0.0, 0.1, 0.2]}))
        3
    """

    model: Model
    varying: dict[str, Any]
    # What stands against trusting the members, such as a fit that has not converged. Every tool
    # repeats these with its result.
    warnings: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @classmethod
    def of(cls, model: Model, values: Mapping[str, Any]) -> Self:
        """Members from a list of values, one for each, by parameter name.

        Args:
            model: What the members share.
            values: By parameter name, a list with one value for each member.
        """
        varying: dict[str, Any] = {}
        columns = {name: as_floats(name, rows) for name, rows in values.items()}
        sizes = {len(rows) if rows.ndim else 0 for rows in columns.values()}
        if len(sizes) != 1 or 0 in sizes:
            raise InputError("An ensemble needs, by name, lists of values that are equally long.")
        for name in sorted(columns, key=lambda name: name.count(".")):
            whole, index = model.locate(name)
            rows = model.parameters()[whole].accept_rows(name, columns[name], model.shape(name))
            if index:
                rows = _with_parts(name, varying.get(whole), getattr(model, whole), index, rows)
            varying[whole] = rows
        return cls(model, varying)

    @classmethod
    def around(cls, subject: "Model | Ensemble") -> "Ensemble":
        """An ensemble as it is, or a model as an ensemble of one."""
        if isinstance(subject, Ensemble):
            return subject
        origin = eqx.filter_jit(Model.first_state)(subject)
        origin = origin if is_traced(origin) else jax.device_get(origin)
        return Ensemble(subject, {"origin": jax.tree.map(lambda y: y[None], origin)})

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.varying)[0])

    def __getitem__(self, index: int) -> Model:
        return self.member(jax.tree.map(lambda rows: rows[index], self.varying))

    def take(self, index: Any) -> Self:
        """The members that a slice or an array of positions picks.

        Args:
            index: A slice, or an array of positions.
        """
        return replace(self, varying=jax.tree.map(lambda rows: rows[index], self.varying))

    def member(self, row: Mapping[str, Any]) -> Model:
        """The model for one row of `varying`."""
        return with_fields(self.model, row)

    def replace(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy in which every member has these values; see `Model.replace`.

        Args:
            values: By name, for names with a dot.
            more: By keyword.
        """
        given = {**(values or {}), **more}
        varying = dict(self.varying)
        model = self.model.replace(given)
        for name in given:
            whole, index = model.locate(name)
            if not index:
                varying.pop(whole, None)
            elif whole in varying:
                part = getattr(model, whole)[index]
                varying[whole] = _with_parts(name, varying[whole], None, index, part)
        if not jax.tree.leaves(varying):  # Nothing differs any more, but the size must stay.
            rows = {whole: getattr(model, whole)}
            varying = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(self)), rows)
        return replace(self, model=model, varying=varying)

    def as_subclass(self, kind: type[Model], **values: ArrayLike) -> Self:
        """The same members under a subclass of their model, such as one with more compartments.

        If they continue an earlier run, any compartment that it adds starts empty.

        Args:
            kind: The subclass.
            values: By name, any parameters that are not to have their defaults or their own.
        """
        old = self.model
        if not (isinstance(kind, type) and issubclass(kind, type(old))):
            raise InputError(f"Give a class that inherits from {type(old).__name__}, not {kind!r}.")
        shared = {field.name: getattr(old, field.name) for field in fields(old)}
        shared["origin"] = None
        model = kind(**shared)
        shapes = eqx.filter_eval_shape(Model.first_state, model)

        def completed(origin: State, *front: int) -> State:
            empty = {name: np.zeros((*front, *like.shape)) for name, like in shapes.items()}
            return jax.tree.map(np.asarray, empty | origin)

        varying = dict(self.varying)
        if old.origin:
            model = with_fields(model, {"origin": completed(old.origin)})
        if "origin" in varying:
            varying["origin"] = completed(varying["origin"], len(self))
        return replace(self, model=model, varying=varying).replace(values)

    def map(self, function: Callable[[Model], PyTree]) -> PyTree:
        """`function` of every member, stacked. Meant for use under jit."""
        return jax.vmap(lambda row: function(self.member(row)))(self.varying)


def _with_parts(name: str, rows: Any, shared: Any, index: tuple[int, ...], parts: Any) -> Any:
    if isinstance(shared, Curve) or isinstance(rows, Curve):
        raise InputError(f"{name} is a part of a parameter that changes over time. Set it whole.")
    traced = is_traced((rows, shared, parts))
    if rows is None:
        rows = (jnp if traced else np).broadcast_to(shared, (len(parts), *shared.shape))
    if traced:
        return jnp.asarray(rows).at[:, *index].set(parts)
    rows = np.array(rows)
    rows[:, *index] = parts
    return rows
