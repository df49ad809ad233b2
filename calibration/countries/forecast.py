"""Predict each country's last survey by age, beside repeating an earlier one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from numpyro.distributions.transforms import biject_to

from calibration.countries.common import Part, fitted
from hivjax import InputError, Observation, Posterior, Study, countries
from hivjax.data import Country
from hivjax.data.demography import AGE_BANDS
from hivjax.inference.likelihood import ErrorModel, error_models
from hivjax.inference.log_posterior import LogPosterior
from hivjax.inference.observation import ObservationOperator, checked_rows

LEAST_GAP = 3
REPEATS = 10
DISPERSION = "dispersion.prevalence"
ADULT_BANDS = AGE_BANDS[3:10]
CELLS = [(sex, band) for sex in ("female", "male") for band in ADULT_BANDS]
TOTAL = ("all", "15-49")
# Each has a survey of 2020-22, and one about five years earlier.
RECENT = ("Zimbabwe", "Tanzania", "Lesotho", "Zambia", "Mozambique", "Botswana")


@cache
def dates(one: Country) -> tuple[float, float] | None:
    """Of the last survey by age, and before that of the latest whose year is 3 or more less."""
    rows = pd.read_csv(one.folder / "surveys.csv").query("indicator == 'prevalence'")
    cells = rows[rows.age_group.isin(ADULT_BANDS)].groupby("year").size()
    by_age = cells.index[cells == len(CELLS)]
    earlier = by_age[by_age // 1 <= by_age.max() // 1 - LEAST_GAP]
    return (earlier.max(), by_age.max()) if len(earlier) else None


def _eligible() -> list[Country]:
    return [one for one in countries() if dates(one)]


def _survey(study: Study, date: float) -> dict[tuple[str, str], Observation]:
    """Its total and cells. A total that was not published is weighted by the UN's population."""
    rows = {
        (row.sex, row.age_group): row
        for row in study.rows
        if (row.kind, row.indicator, row.year) == ("survey", "prevalence", date)
    }
    cells = [rows[cell] for cell in CELLS]
    people = study.demography.population[int(date - study.demography.years[0]), :, 3:10].ravel()
    weights = people / people.sum()
    value = weights @ [row.value for row in cells]
    se = np.linalg.norm(weights * [error.se for error in _errors(cells)])
    total = rows.get(TOTAL) or Observation(date, "prevalence", value, se=se)
    return {TOTAL: total} | dict(zip(CELLS, cells, strict=True))


def _errors(rows: list[Observation]) -> list[ErrorModel]:
    return error_models([replace(row, use="fit") for row in rows], [True] * len(rows), [DISPERSION])


def crps(sample: np.ndarray, observed: float) -> float:
    """E|X − y| − E|X − X′| / 2, with the second term from the sorted sample."""
    ranks = 2 * np.arange(len(sample)) + 1 - len(sample)
    return np.abs(sample - observed).mean() - ranks @ np.sort(sample) / len(sample) ** 2


def _draws_at(targets: list[Observation], study: Study, posterior: Posterior) -> np.ndarray:
    """An array of (target, draw), from the program that the fit has already compiled."""
    rows, _ = checked_rows(study.model, [*study.rows, *targets])
    operator = ObservationOperator.covering(study.model, rows)
    log_posterior = LogPosterior.of(study.model, rows, study.priors, operator=operator)
    priors = zip(log_posterior.priors.names, log_posterior.priors.distributions, strict=True)
    free = [biject_to(prior.support).inv(posterior.draws[name]) for name, prior in priors]
    x = np.hstack([np.reshape(part, (np.prod(part.shape[:2]), -1)) for part in free])
    return log_posterior.kept(operator)(x).shown[:, *operator.locate(targets)].T


def _forecast(one: Country, method: str) -> pd.DataFrame:
    if not (pair := dates(one)):
        raise InputError(f"It has no two surveys by age that are {LEAST_GAP} years apart.")
    earlier, last = pair
    study = Study.of_country(
        one.iso3,
        method=method,
        estimates="check",
        leave_out=lambda row: row.kind == "survey" and row.year > earlier,
    )
    later = [row for row in study.rows if row.use == "fit" and row.year > earlier]
    posterior = fitted(study)
    nuisance = {DISPERSION: np.tile(posterior.draws[DISPERSION].ravel(), REPEATS)}
    before = _survey(study, earlier)
    after = _survey(study, last)
    rng = np.random.default_rng(0)
    targets = [replace(row, use="check", age_group=ages) for (_, ages), row in after.items()]
    predicted = _draws_at(targets, study, posterior)
    results = []
    for (sex, ages), row, error, modelled in zip(
        after, targets, _errors(targets), predicted, strict=True
    ):
        repeats = error.replicate(np.tile(modelled, REPEATS), nuisance, rng)
        sampled = error.replicate(np.tile(modelled, REPEATS), {}, rng)
        lower, upper = np.quantile(repeats, [0.1, 0.9])
        results.append(
            {
                "earlier": earlier,
                "last": last,
                "sex": sex,
                "age_group": ages,
                "observed": row.value,
                "repeated": before[sex, ages].value,
                "predicted": np.median(modelled),
                "lower_80": lower,
                "upper_80": upper,
                "inside_sampling_alone": np.quantile(sampled, 0.1)
                <= row.value
                <= np.quantile(sampled, 0.9),
                "crps": crps(repeats, row.value),
                "later_data": " ".join(sorted({other.indicator for other in later})),
            }
        )
    return pd.DataFrame(results)


def _scores(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Errors are in percentage points."""
    table = table.assign(
        level=np.where(table.sex == "all", "15-49", "by age and sex"),
        error=100 * (table.predicted - table.observed).abs(),
        repeat_error=100 * (table.repeated - table.observed).abs(),
        bias=100 * (table.predicted - table.observed),
        crps=100 * table.crps,
        inside_80=table.observed.between(table.lower_80, table.upper_80),
    )
    shown = ["country", "earlier", "last", "observed", "repeated", "predicted", "lower_80"]
    totals = table.query("sex == 'all'")[[*shown, "upper_80", "inside_80", "later_data"]]
    recent = table[table.country.isin(RECENT)]
    cells = recent.assign(ratio=recent.predicted / recent.observed).query("sex != 'all'")
    by_cell = cells.pivot_table("ratio", "age_group", "sex", aggfunc="median")
    return {
        "forecast-by-country": totals,
        "forecast": _by_level(table),
        "forecast-recent": _by_level(recent),
        "forecast-recent-by-cell": by_cell.reset_index(),
    }


def _by_level(table: pd.DataFrame) -> pd.DataFrame:
    groups = table.groupby("level")
    columns = ["error", "repeat_error", "bias", "crps", "inside_80", "inside_sampling_alone"]
    scores = groups[columns].mean()
    scores["ratio"] = scores.error / scores.repeat_error
    return scores.assign(countries=groups.country.nunique()).reset_index()


FORECAST = Part("forecast", _eligible, "laplace", _forecast, _scores)
