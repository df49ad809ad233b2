"""How a model declares a parameter, and how a value for it is checked."""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import numpy as np

from hivjax.core.curves import Curve
from hivjax.core.utils import array_module, as_floats
from hivjax.errors import InputError
from hivjax.limits import describe_range


@dataclass(frozen=True)
class Parameter:
    """What a model says of one of its parameters; see `parameter`."""

    description: str
    unit: str
    low: float
    high: float
    plausible: tuple[float, float] | None
    axes: tuple[str, ...]

    def accept(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        """`value` in the given shape, or an error if this parameter cannot take it."""
        if isinstance(value, Curve):
            return type(value)(value.times, self.accept_rows(name, value.values, shape))
        return self.accept_rows(name, as_floats(name, value)[None], shape)[0, ...]

    def accept_rows(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        """Like `accept`, for a stack of values. A row of one number fills the whole shape."""
        rows = as_floats(name, value)
        size = math.prod(shape)
        given = math.prod(rows.shape[1:])
        if given not in (1, size) or (rows.ndim > 2 and rows.shape[1:] != shape):
            wanted = f" or {size}, one for each {' and '.join(self.axes)}" if shape else ""
            raise InputError(f"{name} takes one number{wanted}, but it got {given}.")
        xp = array_module(rows)
        if xp is np and (outside := (rows < self.low) | (rows > self.high)).any():
            allowed = describe_range(self.low, self.high)
            raise InputError(f"{name} must be {allowed}, not {rows[outside][0]:g}.")
        flat = xp.broadcast_to(rows.reshape(len(rows), given), (len(rows), size))
        return xp.array(flat).reshape(len(rows), *shape)


def parameter(
    default: Any,
    description: str,
    *,
    unit: str = "",
    low: float = 0.0,
    high: float = math.inf,
    plausible: tuple[float, float] | None = None,
    axes: str | tuple[str, ...] = (),
) -> Any:
    """Declare a field of a `Model` as a parameter.

    Args:
        default: A number, an array or a curve.
        description: What it means, with the paper's symbol.
        unit: Such as "per year".
        low, high: Values outside are refused. Give a probability `high=1`.
        plausible: The range that sensitivity analyses explore.
        axes: Names from `Model.axes`, for a parameter that is an array.
    """
    axes = (axes,) if isinstance(axes, str) else axes
    facts = Parameter(description, unit, low, high, plausible, axes)
    return eqx.field(default_factory=lambda: default, kw_only=True, metadata={"parameter": facts})
