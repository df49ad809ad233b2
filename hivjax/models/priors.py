"""Ways to state a prior, which models and study files share."""

import math

import numpyro.distributions as dist

from hivjax.core import Model


def between(low: float, high: float) -> dist.Distribution:
    """The log-normal distribution with 95% of its mass from `low` to `high`."""
    return dist.LogNormal(math.log(low * high) / 2, math.log(high / low) / (2 * 1.96))


def uniform_over_plausible(model: Model, *names: str) -> dict[str, dist.Distribution]:
    """For each named parameter, a uniform prior over its plausible range."""
    return {name: dist.Uniform(*model.parameters()[name].plausible or ()) for name in names}
