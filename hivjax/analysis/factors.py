"""Which numbers a sensitivity analysis varies, and over what ranges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hivjax import limits
from hivjax.core import Curve, Model
from hivjax.errors import InputError

Range = tuple[float, float]
Choice = Sequence[str] | Mapping[str, Range | None] | None
"""Names of parameters or of their parts, with or without a range for each."""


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


def zero_of(model: Model, name: str) -> float:
    """From where a parameter is measured. A date has no natural zero, so it takes the start."""
    return model.start if model.parameters()[name].unit == "year" else 0.0


def _factors(model: Model, name: str, given: Range | None) -> list[Factor]:
    whole, index = model.locate(name)
    facts, value = model.parameters()[whole], getattr(model, whole)
    if not isinstance(value, Curve):
        allowed = (facts.low, facts.high)
        explored = facts.plausible if given is None else _checked(name, given, allowed)
        pairs = zip(model.elements(name), np.ravel(np.asarray(value)[index]), strict=True)
        zero = zero_of(model, whole)
        return [Factor(part, float(x), float(x) - zero, allowed, explored) for part, x in pairs]
    if index:
        raise InputError(f"{name} is a part of a parameter that changes over time. Vary it whole.")
    smallest, largest = float(np.min(value.values)), float(np.max(value.values))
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
