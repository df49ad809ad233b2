"""The six countries of the ICM paper, each fitted on 1990-2005 as the paper describes.

data/six_countries.csv has birth rates and populations from the UN's World Population Prospects
2024 (CC BY 3.0 IGO), and people living with HIV from UNAIDS's estimates of 2022.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import hivjax
from hivjax.models import DrugResistance

FIRST_YEAR = 1990
LAST_FITTED_YEAR = 2005
# Assumed: the sources give no errors.
RELATIVE_ERRORS = {"population": 0.005, "plhiv": 0.15}


class Country(NamedTuple):
    """A country's figures, the model at the fit's medians, and its worst miss in errors."""

    figures: pd.DataFrame
    model: hivjax.Model
    worst_z: float


def read_countries() -> dict[str, pd.DataFrame]:
    """Each country's figures, by year."""
    table = pd.read_csv(Path(__file__).with_name("data") / "six_countries.csv", index_col="year")
    return {str(name): figures for name, figures in table.groupby("country")}


def unchecked(figures: pd.DataFrame) -> hivjax.Model:
    """Equations 6 to 8 with a country's births and its people of 1990."""
    births = figures["birth_rate"].dropna()
    first = figures.loc[FIRST_YEAR]
    susceptible = first["population"] - first["plhiv"]
    model = DrugResistance(start=FIRST_YEAR).replace(DrugResistance.presets["diagnosis-only"])
    earlier = figures["population"][FIRST_YEAR - int(model.delay)]
    return model.replace(
        birth_rate=hivjax.Linear(births.index.to_numpy(), births.to_numpy()),
        initial_susceptible=susceptible,
        infected_ratio=[first["plhiv"] / susceptible, 0],
        past_growth_rate=np.log(first["population"] / earlier) / model.delay,
    )


def fit(figures: pd.DataFrame) -> Country:
    """Transmission, the death rate and the first cases, from the figures up to 2005 alone."""
    observations = [
        hivjax.Observation(year, name, value, se=error * value, kind="estimate")
        for name, error in RELATIVE_ERRORS.items()
        for year, value in figures[name].loc[FIRST_YEAR:LAST_FITTED_YEAR].dropna().items()
    ]
    model = unchecked(figures)
    priors = {"infected_ratio.sensitive": dist.LogNormal(np.log(0.001), 2.5)}  # Assumed.
    posterior = hivjax.calibrate(model, observations, priors=priors, method="laplace")
    medians = posterior.to_pandas()["median"].to_dict()
    return Country(figures, model.replace(medians), posterior.fit["z"].abs().max())
