"""The priors that the papers' models use unless told otherwise."""

from typing import Any

import numpyro.distributions as dist

from hivjax.core import Model


def uniform_over_plausible(model: Model, *names: str) -> dict[str, Any]:
    """For each named parameter, a uniform prior over its plausible range."""
    return {name: dist.Uniform(*model.parameters()[name].plausible or ()) for name in names}
