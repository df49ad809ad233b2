"""The factors that a sensitivity analysis varies, and the model's response to them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax import limits
from hivjax.analysis.reproduction import basic_number, zero_of
from hivjax.core import Curve, Model, Progress
from hivjax.core.backend.devices import batches, rows_a_call
from hivjax.core.gradients import check_gradient
from hivjax.core.simulation import run_with
from hivjax.core.solvers import Solver
from hivjax.core.utils import Numbers
from hivjax.errors import InputError, SolveError

Range = tuple[float, float]
Choice = Sequence[str] | Mapping[str, Range | None] | None
"""Names of parameters or of their parts, with or without a range for each."""
Readout = str | Callable[[Model], Any]
"""An output of `simulate`, "r0", or a JAX function from a model to one number."""

# Small batches stay in the processor's cache, and one size means one compilation.
BATCH = 64


@dataclass(frozen=True)
class Factor:
    """One number to vary. For a parameter that is a curve, it multiplies the whole curve.

    Attributes:
        size: What a change by a percentage is a share of.
        allowed: The values that the model accepts.
        explored: The range to sample, if there is one.
    """

    name: str
    value: float
    size: float
    allowed: Range
    explored: Range | None


def choose_factors(model: Model, chosen: Choice, sampled: bool) -> list[Factor]:
    """Each number in the chosen parameters. `sampled` says that every one needs a range."""
    chosen = [chosen] if isinstance(chosen, str) else chosen
    names = model.parameters() if chosen is None else chosen
    ranges = chosen if isinstance(chosen, Mapping) else {}
    if not sampled and any(ends is not None for ends in ranges.values()):
        raise InputError("Only the methods prcc and sobol take ranges. Give the names alone.")
    factors = {
        factor.name: factor
        for name in sorted(names, key=lambda name: str(name).count("."))
        for factor in _factors(model, name, ranges.get(name))
    }
    unranged = [name for name, factor in factors.items() if sampled and factor.explored is None]
    if unranged and chosen is not None:
        raise InputError(f"{unranged[0]} has no plausible range of its own. Give it one.")
    if len(unranged) == len(factors):
        raise InputError("There is nothing to vary. Name some parameters, with their ranges.")
    limits.at_most("numbers to vary", len(factors) - len(unranged), limits.DECISION_VARIABLES)
    return [factor for name, factor in factors.items() if name not in unranged]


def _factors(model: Model, name: str, given: Range | None) -> list[Factor]:
    whole, index = model.locate(name)
    facts = model.parameters()[whole]
    value = getattr(model, whole)
    if not isinstance(value, Curve):
        allowed = (facts.low, facts.high)
        explored = facts.plausible if given is None else _checked(name, given, allowed)
        pairs = zip(model.elements(name), np.ravel(np.asarray(value)[index]), strict=True)
        zero = zero_of(model, whole)
        return [Factor(part, float(x), float(x) - zero, allowed, explored) for part, x in pairs]
    if index:
        raise InputError(f"{name} is a part of a parameter that changes over time. Vary it whole.")
    smallest = float(np.min(value.values))
    largest = float(np.max(value.values))
    allowed = (
        max(facts.low / smallest, 0) if smallest > 0 else 0.0,
        facts.high / largest if largest > 0 else np.inf,
    )
    explored = None if given is None else _checked(name, given, allowed)
    return [Factor(name, 1.0, 1.0, allowed, explored)]


def _checked(name: str, ends: Range, allowed: Range) -> Range:
    if np.shape(ends) != (2,):
        raise InputError(f"The range of {name} must be two numbers, low and high, not {ends!r}.")
    low, high = (limits.number(name, end, *allowed) for end in ends)
    if low >= high:
        raise InputError(f"The range of {name} must rise, but it goes from {low:g} to {high:g}.")
    return low, high


class Response(eqx.Module):
    """The output at each of `times`, given a value for each of `names`."""

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)
    output: Readout = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    solver: Solver = eqx.field(static=True)

    def member(self, x: Array) -> Model:
        values: dict[str, Any] = {}
        for name, value in zip(self.names, x, strict=True):
            old = getattr(self.model, name.partition(".")[0])
            is_curve = isinstance(old, Curve)
            values[name] = type(old)(old.times, value * old.values) if is_curve else value
        return self.model.replace(values)

    def __call__(self, x: Array) -> Array:
        model = self.member(x)
        if self.output == "r0":
            return jax.vmap(lambda t: basic_number(model, t))(np.array(self.times))
        if isinstance(self.output, str):
            return run_with(model, self.times, self.solver)[self.output]
        number = jnp.asarray(self.output(model), dtype=float)
        if number.size != 1:
            raise InputError(f"The output function must give one number, not {number.size}.")
        return number.reshape(1)

    def of_rows(self, rows: np.ndarray, progress: Progress) -> np.ndarray:
        """The output for each row of factors, with a column for each time."""
        limits.at_most("runs", len(rows), limits.SENSITIVITY_RUNS)
        results = []
        for places in batches(len(rows), rows_a_call(len(rows), BATCH)):
            progress(f"Running {len(rows):,} variants", places[0] / len(rows))
            batch = rows[places]
            outputs, conditions = jax.tree.map(np.asarray, _batch(self, batch))
            for wording, holds in conditions.items():
                if not holds.all():
                    raise InputError(
                        f"Some variants break a rule of the model: {wording}. Vary those "
                        "parameters less, or leave them out."
                    )
            self._require_finite(outputs, batch)
            results.append(outputs)
        return np.concatenate(results)[: len(rows)]

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The output at each time, and its gradient with a row for each time."""
        gradient, outputs = map(np.asarray, _slopes(self, x))
        self._require_finite(np.append(outputs, gradient)[None], x[None])
        return outputs, gradient

    def check_slopes(self, factors: Sequence[Factor]) -> None:
        """Refuse a gradient, of the output at the last time, that finite differences contradict."""
        x, sizes = np.array([(factor.value, abs(factor.size) or 0.1) for factor in factors]).T
        low, high = (np.array([factor.allowed for factor in factors]).T - x) / sizes

        def scaled(change: np.ndarray) -> tuple[Any, Any]:
            gradient, outputs = map(np.asarray, _slopes(self, x + change * sizes))
            return outputs[-1], gradient[-1] * sizes

        check_gradient(scaled, 0 * x, self.names, low=low, high=high)

    def _require_finite(self, outputs: np.ndarray, rows: np.ndarray) -> None:
        failed = rows[~np.isfinite(outputs).all(axis=1)]
        if len(failed):
            values = ", ".join(f"{n}={x:.4g}" for n, x in zip(self.names, failed[0], strict=True))
            raise SolveError(f"There is no finite result at {values}. Avoid such values.")


@eqx.filter_jit
def _batch(response: Response, rows: Any) -> tuple[Array, dict[str, Array]]:
    def one(x: Array) -> tuple[Array, dict[str, Array]]:
        model = response.member(x)
        return response(x), {k: jnp.all(v) for k, v in model.at(model.start).requirements().items()}

    return jax.vmap(one)(rows)


@eqx.filter_jit
def _slopes(response: Response, x: Numbers) -> tuple[Array, Array]:
    return jax.jacrev(lambda x: (response(x),) * 2, has_aux=True)(x)
