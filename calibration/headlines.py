"""The few figures by which one calibration is set beside another."""

import numpy as np

from hivjax import Posterior, simulate
from hivjax.report.wording import interval, percent

SHOWN = (
    ("prevalence", 1990),
    ("prevalence", 2022),
    ("prevalence.urban_women", 2022),
    ("prevalence.rural_men", 2022),
    ("incidence", 2017),
)


def headlines(posterior: Posterior) -> dict[str, object]:
    years = sorted({year for _, year in SHOWN})
    run = simulate(posterior.ensemble(600), times=years)
    found = posterior.diagnostics
    fit = posterior.fit
    row: dict[str, object] = {
        "rhat": round(found.max_rhat or 0, 3),
        "ess": round(found.min_ess_bulk or 0),
        "divergences": found.divergences,
        "max_z": round(fit[fit["kind"] == "survey"]["z"].abs().max(), 1),
    }
    for output, year in SHOWN:
        ends = np.quantile(run[output][:, years.index(year)], [0.025, 0.5, 0.975])
        named = dict(zip(("lower", "median", "upper"), ends, strict=True))
        row[f"{output} {year}"] = interval(named, percent)
    return row
