"""Whether every country runs, NUTS converges, and the priors allow the data."""

import time

import pandas as pd

from calibration.countries.common import Part, fitted, kept
from hivjax import Study, countries, run_study
from hivjax.data import Country, country

SAMPLED = ("UGA", "MWI", "ZMB", "ZWE", "KEN", "TZA", "ZAF", "NGA", "CIV")
KEY_POPULATIONS = ("sex_workers", "msm", "pwid")
UGANDA_SEEDS = (0, 1, 2)


def _fitted_rows(fit: pd.DataFrame) -> pd.DataFrame:
    """Those that are measurements and not bounds, with whether their predicted band holds them."""
    rows = fit.query("use == 'fit' and bound == ''")
    return rows.assign(inside=rows.observed.between(rows.predicted_lower, rows.predicted_upper))


def _whole_run(one: Country, method: str) -> pd.DataFrame:
    started = time.monotonic()
    study = Study.of_country(one.iso3, method=method)
    run = run_study(study, kept("quick", method) / one.iso3, allocate=False, overwrite=True)
    rows = _fitted_rows(run.posterior.fit)
    worst = rows.loc[rows.residual.abs().idxmax()]
    result = {
        "seconds": round(time.monotonic() - started),
        "rows": len(rows),
        "inside_95": rows.inside.mean(),
        "rms_residual": (rows.residual**2).mean() ** 0.5,
        "largest_residual": worst.residual,
        "at": f"{worst.indicator} {worst.year:g} {worst.sex} {worst.age_group}",
        "dropped_draws": run.posterior.diagnostics.dropped,
    }
    prevalence = rows[rows.indicator == "prevalence"]
    for name in KEY_POPULATIONS:
        own = prevalence[prevalence.stratum == f"subpopulation={name}"]
        result[f"{name}_prevalence_ratio"] = (own["median"] / own.observed).median()
    return pd.DataFrame([result])


def _convergence(one: Country, method: str) -> pd.DataFrame:
    results = []
    for seed in UGANDA_SEEDS if one.iso3 == "UGA" else (0,):
        started = time.monotonic()
        found = fitted(Study.of_country(one.iso3, method=method, seed=seed)).diagnostics
        results.append(
            {
                "seed": seed,
                "draws": found.chains * found.draws,
                "rhat": found.max_rhat,
                "bulk_ess": found.min_ess_bulk,
                "tail_ess": found.min_ess_tail,
                "divergences": found.divergences,
                "converged": found.converged,
                "seconds": round(time.monotonic() - started),
            }
        )
    return pd.DataFrame(results)


def _prior_band(one: Country, method: str) -> pd.DataFrame:
    rows = _fitted_rows(fitted(Study.of_country(one.iso3, method=method)).fit)
    return rows.assign(
        below=rows.observed < rows.predicted_lower, above=rows.observed > rows.predicted_upper
    )[["year", "indicator", "sex", "age_group", "observed", "inside", "below", "above"]]


def _held(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    def shares(rows: pd.DataFrame, key: str) -> pd.DataFrame:
        groups = rows.groupby(key)
        return groups[["inside", "below", "above"]].mean().assign(rows=groups.size()).reset_index()

    with_total = pd.concat([table, table.assign(indicator="every row")])
    return {"prior-by-country": shares(table, "country"), "prior": shares(with_total, "indicator")}


QUICK = Part("quick", countries, "laplace", _whole_run, lambda table: {"quick": table})
CONVERGENCE = Part(
    "convergence",
    lambda: list(map(country, SAMPLED)),
    "nuts",
    _convergence,
    lambda table: {"convergence": table},
)
PRIOR = Part("prior", countries, "prior", _prior_band, _held)
