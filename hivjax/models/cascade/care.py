"""The course of infection in `cascade`, and the services that change it."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import sigmoid

from hivjax.core import Flow, State
from hivjax.models.cascade import tables
from hivjax.models.cascade.parameters import DRIFT_YEARS, SERVICE_YEARS, Parameters
from hivjax.models.cascade.states import OFF_ART, ON_ART, STAGE, STAGED, ramp, shifted

ART_BEGINS = 1999
# 1 for each stage of advanced disease, which is a CD4 count under 200.
ADVANCED = np.array([[0], [0], [1], [1]])
PRIORITIES = 3
COUNTED_AS = {"diagnosed": "art_starts", "interrupted": "art_returns"}


def era_of_treatment(t: Array) -> Array:
    """Deaths on ART relative to those of about 2015."""
    years, trend = np.array(list(tables.ART_MORTALITY_TREND.items())).T
    return trend[0] + jnp.sum(np.diff(trend) * ramp(t, years[:-1], years[1:]))


def eligible(t: Array) -> Array:
    """The share of each stage that may start ART."""
    widened = ramp(t, tables.ELIGIBLE_FROM, tables.ELIGIBLE_BY)
    return (tables.ELIGIBLE_BEFORE + (1 - tables.ELIGIBLE_BEFORE) * widened)[:, None]


class Care(Parameters):
    """CD4 counts, HIV deaths, testing and treatment."""

    cd4_fall: ClassVar[Mapping[str, float]] = tables.CD4_FALL
    recovery: ClassVar[np.ndarray] = tables.RECOVERY
    child_linkage: ClassVar[float] = tables.CHILD_LINKAGE

    def progression(self, y: State) -> list[Flow]:
        """CD4 counts fall a stage at a time, and rise again while the virus is suppressed."""
        groups = self.layout
        chronic = y["acute"] / tables.MODELLED_ACUTE_YEARS
        staged = chronic * groups.from_table(tables.CD4_AT_INFECTION)
        rate = self.progression_ratio * groups.from_table(tables.PROGRESSION)
        flows = [Flow("acute", "undiagnosed", chronic, arrivals=staged)]
        for name, pace in self.cd4_fall.items():
            falling = pace * rate * y[name]
            flows.append(Flow(name, name, falling, arrivals=shifted(falling, STAGE, 1)))
        rising = self.recovery[:, None] * y["suppressed"]
        flows.append(Flow("suppressed", "suppressed", rising, arrivals=shifted(rising, STAGE, -1)))
        return flows

    def hazards(self, t: Array) -> dict[str, Array]:
        """The rate of death from HIV in each compartment, by (stage, group).

        It is f + r (f + u), where f is a floor by sex and age and u is the untreated rate of the
        stage. r is 1 off ART, less on failing ART and least when suppressed. The era, the region
        and the fit multiply the odds of r, so no value of theirs can change that order.
        """
        groups = self.layout
        quality = self.art_mortality_ratio * era_of_treatment(t)
        recovered = groups.from_tables(tables.RECOVERED_MORTALITY) * self.regional_later_mortality
        floor = self.art_mortality_ratio * recovered / (1 + tables.MORTALITY_ON_ART["suppressed"])
        treatable = floor + groups.from_table(tables.UNTREATED_MORTALITY)
        rates = dict.fromkeys(OFF_ART, floor + treatable)
        rates["interrupted"] += tables.INTERRUPTION_MORTALITY
        for name, share in tables.MORTALITY_ON_ART.items():
            odds = quality * self.regional_early_mortality * share / (1 - share)
            rates[name] = floor + odds / (1 + odds) * treatable
        drift = self.drift_in_deaths(t)
        return {name: drift * rates[name] for name in STAGED}

    def hiv_deaths(self, t: Array, y: State) -> list[Flow]:
        rates = self.hazards(t)
        return [Flow(name, None, rates[name] * y[name], counts="hiv_deaths") for name in STAGED]

    def care(self, t: Array, y: State) -> list[Flow]:
        """Diagnosis, stopping ART, suppression, and circumcision."""
        groups = self.layout
        failure, resuppression = self.suppression_rates(t)
        lapses = groups.from_sex(tables.INTERRUPTION_BY_SEX) * groups.from_table(
            tables.LAPSES_BY_AGE
        )
        stopping = self.interruption_rate * self.factor("retention") * lapses
        return [
            Flow("undiagnosed", "diagnosed", sum(self.diagnosis(t)) * y["undiagnosed"]),
            *(self.stopping(name, stopping * y[name]) for name in ON_ART),
            Flow("suppressed", "unsuppressed", failure * y["suppressed"]),
            Flow("unsuppressed", "suppressed", resuppression * y["unsuppressed"]),
            Flow("susceptible", "circumcised", self.circumcisions(t, y), counts="circumcisions"),
        ]

    def stopping(self, source: str, leaving: Array) -> Flow:
        return Flow(source, "interrupted", leaving)

    def entering(
        self, t: Array, y: State, admitted: Array | np.ndarray | None = None
    ) -> dict[str, Array]:
        """People a year who start ART or return to it, by source and (stage, group).

        Args:
            admitted: By priority, the share that gets a place, or None if all do. First come those
                under CD4 200 and pregnant women, then others who return, and then the rest.
        """
        after_a_test, in_pregnancy = self.prompt_start_rates(t)
        antenatal = in_pregnancy * y["undiagnosed"]
        others = after_a_test * y["undiagnosed"] + self.start_rate(t) * y["diagnosed"]
        lapsed = self.return_rate(t) * y["interrupted"]
        if admitted is None:
            return {"diagnosed": antenatal + others, "interrupted": lapsed}
        urgent, returning, rest = admitted
        pregnant = tables.PREGNANCY_YEARS * self.fertility()["diagnosed"]
        urgency = ADVANCED + (1 - ADVANCED) * pregnant
        return {
            "diagnosed": urgent * antenatal + (rest + urgency * (urgent - rest)) * others,
            "interrupted": (returning + urgency * (urgent - returning)) * lapsed,
        }

    def seeking(self, t: Array, y: State) -> Array:
        by_priority = [self.entering(t, y, only) for only in np.eye(PRIORITIES)]
        people = jnp.stack([each["diagnosed"] + each["interrupted"] for each in by_priority])
        return people.sum(axis=1)

    def starts(self, t: Array, y: State, admitted: Array | None = None) -> list[Flow]:
        failure, resuppression = self.suppression_rates(t)
        failing = failure / (failure + resuppression)
        flows = []
        for source, people in self.entering(t, y, admitted).items():
            counts = COUNTED_AS[source]
            flows.append(Flow(source, "suppressed", (1 - failing) * people, counts=counts))
            flows.append(Flow(source, "unsuppressed", failing * people, counts=counts))
        return flows

    def suppression_rates(self, t: Array) -> tuple[Array, Array]:
        """Those of losing viral suppression and of regaining it."""
        groups = self.layout
        switched = ramp(t, tables.DOLUTEGRAVIR_FROM, tables.DOLUTEGRAVIR_BY)
        regimen = 1 + (self.dolutegravir_failure - 1) * switched
        failure = groups.from_sex(self.failure_rate) * groups.from_table(tables.LAPSES_BY_AGE)
        return regimen * failure, self.resuppression_rate * self.factor("viral_load")

    def circumcisions(self, t: Array, y: State) -> Array:
        pace = self.circumcision_rate * sigmoid(t - tables.CIRCUMCISION_MIDPOINT)
        return pace * self.factor("circumcision") * self.circumcision_by_age() * y["susceptible"]

    def circumcision_by_age(self) -> np.ndarray:
        groups = self.layout
        return groups.having("sex", "men") * groups.from_table(tables.CIRCUMCISION_BY_AGE)

    def completeness(self, t: Array, lead: Array | float = 0.0) -> Array:
        """How complete testing and treatment are, from 0 to 1: a random walk in the log odds."""
        first = SERVICE_YEARS[:-1]
        last = SERVICE_YEARS[1:]
        since_2013 = jnp.sum(self.scale_up * (ramp(t, first, last) - (last <= 2013)))
        return ramp(t, ART_BEGINS, first[0]) * sigmoid(self.services_in_2013 + since_2013 + lead)

    def antenatal_reach(self, t: Array) -> Array:
        """The share of pregnant women off ART who are tested and given antiretrovirals."""
        return self.completeness(t, self.antenatal_lead) * self.factor("antenatal")

    def diagnosis(self, t: Array) -> tuple[Array, Array]:
        """The rate of diagnosis by routine tests or through illness, and that in pregnancy."""
        groups = self.layout
        by_age = (
            self.child_diagnosis * groups.aged(0, 14)
            + self.youth_diagnosis * groups.aged(15, 24)
            + groups.aged(25, 99)
        )
        routine = groups.from_sex(self.diagnosis_rate) * by_age
        routine = routine * self.in_areas(self.urban_diagnosis, 1.0) * self.factor("testing")
        routine = routine * self.completeness(t, groups.from_sex(self.testing_lead))
        tested = routine + self.completeness(t) * tables.TESTS_FOR_ILLNESS[:, None]
        return tested, self.antenatal_reach(t) * self.fertility()["undiagnosed"]

    def linkage(self) -> Array:
        """τ by group: the rate at which the diagnosed start ART where services are complete."""
        groups = self.layout
        by_age = self.child_linkage * groups.aged(0, 14) + groups.aged(15, 99)
        return by_age * groups.from_sex(self.tau)

    def prompt_start_rates(self, t: Array) -> tuple[Array, Array]:
        """The part of each rate of `diagnosis` that leads straight to ART."""
        tested, in_pregnancy = self.diagnosis(t)
        pregnant = jnp.maximum(eligible(t), ramp(t, *tables.PREGNANT_ELIGIBLE))
        odds = self.prompt_start * self.linkage()
        share = self.completeness(t) * odds / (1 + odds)
        return share * eligible(t) * tested, share * pregnant * in_pregnancy

    def start_rate(self, t: Array) -> Array:
        """τ, less what services and the rules of eligibility hold back."""
        return eligible(t) * (self.completeness(t) * self.linkage())

    def return_rate(self, t: Array) -> Array:
        """The rate of returning to ART, as a share of τ and through illness."""
        ratio = self.return_ratio * self.factor("return_to_care")
        ill = self.return_when_ill * tables.TESTS_FOR_ILLNESS[:, None]
        return self.completeness(t) * (ratio * self.linkage() + ill)

    def drift_in_deaths(self, t: Array) -> Array:
        return jnp.exp(jnp.sum(self.mortality_drift * ramp(t, DRIFT_YEARS[:-1], DRIFT_YEARS[1:])))

    def fertility(self) -> dict[str, Array]:
        """Births a year to each person of each compartment."""
        groups = self.layout
        rate = groups.from_bands(self.fertility_rate)
        return (
            dict.fromkeys(self.compartments, rate)
            | dict.fromkeys(OFF_ART, rate * groups.from_table(tables.FERTILITY_UNTREATED))
            | dict.fromkeys(ON_ART, rate * groups.from_table(tables.FERTILITY_ON_ART))
        )
