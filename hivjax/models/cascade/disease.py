"""The course of infection in `cascade`: CD4 counts and HIV deaths. `p` holds the parameters."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hivjax.core import Flow, State
from hivjax.models.cascade import tables
from hivjax.models.cascade.parameters import DRIFT_YEARS, Parameters
from hivjax.models.cascade.states import ADVANCED, OFF_ART, STAGE, STAGED, ramp, shifted


def progression(p: Parameters, y: State) -> list[Flow]:
    """CD4 counts fall a stage at a time, and rise again while the virus is suppressed.

    By (stage, group), those who fall are the compartment's pace × the stage's rate × its people.
    """
    groups = p.layout
    chronic = y["acute"] / tables.MODELLED_ACUTE_YEARS
    staged = chronic * groups.from_table(tables.CD4_AT_INFECTION)
    rate = p.progression_ratio * groups.from_table(tables.PROGRESSION)
    flows = [Flow("acute", "undiagnosed", chronic, arrivals=staged)]
    for name, pace in p.cd4_fall.items():
        falling = pace * rate * y[name]
        flows.append(Flow(name, name, falling, arrivals=shifted(falling, STAGE, 1)))
    rising = p.recovery[:, None] * y["suppressed"]
    flows.append(Flow("suppressed", "suppressed", rising, arrivals=shifted(rising, STAGE, -1)))
    return flows


def hazards(p: Parameters, t: Array) -> dict[str, Array]:
    """The rate of death from HIV in each compartment, by (stage, group).

    It is f + r (f + u), where f is a floor by sex and age and u is the untreated rate of the
    stage. r is 1 off ART, less on failing ART and least when suppressed. The era, the region,
    the fit and care for advanced disease multiply the odds of r, so none can change that order.
    """
    groups = p.layout
    quality = p.art_mortality_ratio * era_of_treatment(t)
    if p.factors is not None:
        quality = quality * (1 + ADVANCED * (p.factor("advanced_disease") - 1))
    recovered = groups.from_tables(tables.RECOVERED_MORTALITY) * p.regional_later_mortality
    floor = p.art_mortality_ratio * recovered / (1 + tables.MORTALITY_ON_ART["suppressed"])
    treatable = floor + groups.from_table(tables.UNTREATED_MORTALITY)
    rates = dict.fromkeys(OFF_ART, floor + treatable)
    rates["interrupted"] += tables.INTERRUPTION_MORTALITY
    for name, share in tables.MORTALITY_ON_ART.items():
        odds = quality * p.regional_early_mortality * share / (1 - share)
        rates[name] = floor + odds / (1 + odds) * treatable
    drift = drift_in_deaths(p, t)
    return {name: drift * rates[name] for name in STAGED}


def era_of_treatment(t: Array) -> Array:
    """Deaths on ART relative to those of about 2015, on straight lines between a few dates."""
    years, trend = np.array(list(tables.ART_MORTALITY_TREND.items())).T
    return trend[0] + jnp.sum(np.diff(trend) * ramp(t, years[:-1], years[1:]))


def drift_in_deaths(p: Parameters, t: Array) -> Array:
    """exp(Σ each period's drift × the share of it that has passed)."""
    return jnp.exp(jnp.sum(p.mortality_drift * ramp(t, DRIFT_YEARS[:-1], DRIFT_YEARS[1:])))
