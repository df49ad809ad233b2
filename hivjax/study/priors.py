"""The `[priors]` section, in which each prior is stated by its range."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import numpyro.distributions as dist
from pydantic import BeforeValidator, model_validator

from hivjax.data.parsing.units import read_number
from hivjax.errors import InputError
from hivjax.inference.likelihood import Z95
from hivjax.models.priors import between
from hivjax.section import Section


def _numbers(ends: object) -> float | list[float]:
    """One number for a list of one."""
    if not isinstance(ends, list):
        return read_number(ends)
    return read_number(ends[0]) if len(ends) == 1 else [read_number(end) for end in ends]


End = Annotated[float | list[float], BeforeValidator(_numbers)]


class Prior(Section):
    """95% of the mass lies from `lower` to `upper`; all of it, for a uniform distribution.

    For a parameter with several values, each end may be a list with one for each.
    """

    distribution: Literal["lognormal", "normal", "logitnormal", "uniform"] = "lognormal"
    lower: End
    upper: End

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        lower = np.array(self.lower)
        upper = np.array(self.upper)
        if lower.shape != upper.shape or not lower.size:
            raise InputError("lower and upper must be two numbers, or two lists of one length.")
        if (lower >= upper).any():
            raise InputError("lower must be below upper. To hold a value, put it under [fixed].")
        if self.distribution in ("lognormal", "logitnormal") and (lower <= 0).any():
            raise InputError(f"A {self.distribution} prior needs lower above 0. Try uniform.")
        if self.distribution == "logitnormal" and (upper >= 1).any():
            raise InputError("A logitnormal prior needs upper below 1. Try uniform.")
        return self

    def to_numpyro(self) -> dist.Distribution:
        ends: list[Any] = [np.array(x) if np.ndim(x) else x for x in (self.lower, self.upper)]
        if self.distribution == "uniform":
            return dist.Uniform(*ends)
        if self.distribution == "lognormal":
            return between(*ends)
        if self.distribution == "normal":
            return _normal(*ends)
        logits = _normal(*(np.log(end / (1 - end)) for end in ends))
        return dist.TransformedDistribution(logits, dist.transforms.SigmoidTransform())


def _normal(lower: float, upper: float) -> dist.Normal:
    return dist.Normal((lower + upper) / 2, (upper - lower) / (2 * Z95))
