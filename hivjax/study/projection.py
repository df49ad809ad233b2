"""The fitted epidemic from its start to the end of the plan, if nothing changes."""

from typing import Any

import numpy as np

from hivjax.core import Simulation
from hivjax.core.outputs import RATIOS
from hivjax.data import Demography
from hivjax.inference.identifiability import QUANTILES

COUNTS = ("population", "plhiv", "on_art", "new_infections", "hiv_deaths")


def summarised(run: Simulation, now: float, demography: Demography | None) -> dict[str, Any]:
    """Medians and 95% intervals over the members, as JSON."""
    names = [name for name in run.names() if name.partition(".")[0] in RATIOS or name in COUNTS]
    quantiles = {name: np.quantile(np.asarray(run[name]), QUANTILES, axis=0) for name in names}
    return {
        "time": run.time,
        "now": now,
        "draws": run.ok.size,
        "groups": run.groups,
        "outputs": {
            name: dict(zip(("lower", "median", "upper"), rows, strict=True))
            for name, rows in quantiles.items()
        },
        "population_error": demography and _population_error(run, demography),
    }


def _population_error(run: Simulation, demography: Demography) -> float:
    """The largest relative gap in the number of women or men, in any year and draw."""
    _, ours, theirs = np.intersect1d(run.time, demography.years, return_indices=True)
    by_group = np.asarray(run.by_group["population"])[:, ours]
    by_sex = by_group[..., :2] + by_group[..., 2:]
    return float(np.abs(by_sex / demography.adults[theirs] - 1).max())
