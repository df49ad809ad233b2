"""Whether a fit of `cascade` finds parameters that are known.

Every parameter is drawn from its prior, and a country's surveys are simulated from them, with their
real dates, groups and sizes. That takes the adaptive solver and NumPy, and none of the likelihood.
"""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from calibration.countries.common import Part
from hivjax import Model, Observation, Study, calibrate, simulate
from hivjax.data import Country, country
from hivjax.inference.observation import SURVEYED_OUTPUTS

TRIALS = 10
# Prevalence at 15-49 in 2015. A truth outside this range is drawn again, since it is no country's.
PLAUSIBLE = (0.01, 0.3)
# A parameter is learnt if the data remove this share of its prior's spread.
LEARNT = 0.3
TOTALS = ("plhiv", "new_infections", "hiv_deaths")
YEAR = 2020.0


def effective_size(row: Observation) -> int:
    return round(row.value * (1 - row.value) / row.se**2 if row.se else row.n / row.design_effect)


def key(row: Observation) -> str:
    labels = row.sex, row.age_group, row.residence, *row.stratum.values()
    indicator = SURVEYED_OUTPUTS.get(row.indicator, row.indicator)
    return ".".join([indicator, *(label for label in labels if label and label != "all")])


def drawn(model: Model, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each fitted parameter, from its prior."""
    values = {}
    for name, prior in model.priors().items():
        if name in model.parameters():
            shape = model.shape(name)
            each = prior.expand(shape[: len(shape) - len(prior.event_shape)])
            values[name] = np.asarray(each.sample(jax.random.key(rng.integers(2**31))))
    return values


def one_trial(study: Study, method: str, seed: int) -> pd.DataFrame:
    """For each fitted number and total, the truth's rank among the draws, from 0 to 1."""
    model = study.model
    design = [
        row
        for row in study.rows
        if (row.kind, row.use) == ("survey", "fit") and 0 < row.value < 1 and (row.se or row.n)
    ]
    years = sorted({2015.0, YEAR, *(row.year for row in design)})
    rng = np.random.default_rng(seed)
    while True:
        truth = drawn(model, rng)
        run = simulate(model.replace(truth), times=years)
        if PLAUSIBLE[0] < run["prevalence.15-49"][years.index(2015.0)] < PLAUSIBLE[1]:
            break

    def repeated(row: Observation) -> Observation:
        size = effective_size(row)
        share = rng.binomial(size, float(run[key(row)][years.index(row.year)])) / size
        return replace(row, value=share, n=size, design_effect=1, se=None, lower=None, upper=None)

    posterior = calibrate(model, list(map(repeated, design)), method=method, seed=seed)
    narrowing = posterior.to_pandas()["narrowing"]
    rows = []
    for name, value in truth.items():
        ranks = (posterior.draws[name] < value).mean(axis=(0, 1))
        for element, rank in zip(model.elements(name), np.ravel(ranks), strict=True):
            kind = "learnt parameters" if narrowing[element] >= LEARNT else "other parameters"
            rows.append({"seed": seed, "kind": kind, "name": element, "rank": rank})
    fitted = simulate(posterior.ensemble(100), times=[YEAR])
    for name in TOTALS:
        rank = np.mean(np.asarray(fitted[name])[:, 0] < float(run[name][years.index(YEAR)]))
        rows.append({"seed": seed, "kind": f"totals in {YEAR:g}", "name": name, "rank": rank})
    return pd.DataFrame(rows)


def measure(place: Country, method: str) -> pd.DataFrame:
    study = Study.of_country(place.name)
    return pd.concat(one_trial(study, method, seed) for seed in range(TRIALS))


def summarise(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    distance = (table["rank"] - 0.5).abs()
    inside = {f"inside_{width}": distance < width / 200 for width in (50, 80, 95)}
    by_kind = table.assign(**inside).groupby("kind")
    return {"recovery": by_kind[[*inside]].mean().assign(count=by_kind.size()).reset_index()}


RECOVERY = Part("recovery", lambda: [country("Uganda")], "laplace", measure, summarise)
