"""The parameters and options of `cascade`."""

import functools
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from hivjax.core import Simulation, parameter
from hivjax.core.services import ServiceModel
from hivjax.data import Demography, Observation, country, read_demography
from hivjax.models.cascade import tables
from hivjax.models.cascade.groups import AGES, AREAS, OPTIONAL, SEXES, START, Groups, groups_of
from hivjax.models.cascade.states import UNINFECTED

DRIFT_YEARS = np.arange(2003.0, 2049, 5)
SERVICE_YEARS = np.arange(2001.0, 2026, 3)
SCALE_UP = (2.0, 1.2, 0.7, 0.6, 0.7, 0.5, 0.3, 0.2)


def _periods(years: np.ndarray) -> tuple[str, ...]:
    return tuple(f"{first:g}-{last:g}" for first, last in pairwise(years))


class Parameters(ServiceModel):
    """All that `Cascade` is given. A default of None depends on the options."""

    # A subclass that adds to these also gives each its force in `forces_of_infection`.
    uninfected: ClassVar[tuple[str, ...]] = UNINFECTED
    # Fixed figures that differ between versions of the equations.
    cd4_fall: ClassVar[Mapping[str, float]] = tables.CD4_FALL
    recovery: ClassVar[np.ndarray] = tables.RECOVERY
    child_linkage: ClassVar[float] = tables.CHILD_LINKAGE
    age_shift_years: ClassVar[tuple[int, int]] = tables.AGE_SHIFT_YEARS
    decades_over_pivot: ClassVar[np.ndarray] = tables.DECADES_OVER_PIVOT

    start: float = eqx.field(static=True, default=float(START), kw_only=True)
    ages: tuple[str, ...] = eqx.field(static=True, default=AGES, kw_only=True)
    by_residence: bool = eqx.field(static=True, default=False, kw_only=True)
    further_key_populations: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    beta_mw: Array = parameter(
        0.0008,
        "Chance that a man in early chronic infection infects a woman, β_MW",
        unit="per act",
        high=1,
        plausible=(0.0006, 0.0011),
    )
    beta_wm: Array = parameter(
        0.0005,
        "Chance that such a woman infects an uncircumcised man, β_WM",
        unit="per act",
        high=1,
        plausible=(0.0003, 0.0008),
    )
    contacts: Array = parameter(
        70,
        "Unprotected acts that a person of 15-49 seeks, before they are balanced, c",
        unit="per year",
        low=1e-9,
        plausible=(50, 100),
        axes="sex",
    )
    age_risk: Array = parameter(
        None, "Acts at each age, relative to the others", low=1e-9, axes=("sex", "adult_age")
    )
    age_shift: Array = parameter(
        0.0, "Rise in log risk for each decade of age, from 1990 to 2025", low=-np.inf
    )
    seed_prevalence: Array = parameter(0.01, "Prevalence at 15-49 in 1980", high=1)
    early_risk: Array = parameter(
        3.0, "Risk per act at first, relative to after it fell", low=1e-9, plausible=(2, 5)
    )
    decline_midpoint: Array = parameter(
        1988, "Year by which half of that fall was over", unit="year"
    )
    decline_speed: Array = parameter(0.35, "Speed of that fall", unit="per year")
    risk_drift: Array = parameter(
        0, "Further change in log risk over each period", low=-np.inf, axes="drift_period"
    )
    acute_infectiousness: Array = parameter(
        5.6, "Infectiousness in the first 0.24 years, relative to after", plausible=(3.3, 9.1)
    )
    unsuppressed_infectiousness: Array = parameter(
        0.85, "Infectiousness on failing ART, relative to early chronic", plausible=(0.5, 1.4)
    )
    suppressed_infectiousness: Array = parameter(
        0.0, "Infectiousness on suppressive ART, relative to early chronic", plausible=(0, 0.14)
    )

    key_population_share: Array = parameter(
        None, "Share of each cohort that joins", low=1e-9, high=0.8, axes="key_population"
    )
    key_population_contacts: Array = parameter(
        None,
        "Further contacts: a sex worker's paid acts, acts between men, or shared injections",
        unit="per year",
        axes="further_contact",
    )
    sex_work_turnover: Array = parameter(
        0.072,
        "Rate at which women leave sex work before 40, and others take it up",
        unit="per year",
        plausible=(0.03, 0.17),
    )
    sex_worker_risk: Array = parameter(
        1.0, "A sex worker's risk in a paid act, relative to β_MW", plausible=(0.4, 2.5)
    )
    peer_risk_trend: Array = parameter(
        0.0, "Rise in log risk between men, and from needles, from 2015 to 2025", low=-np.inf
    )
    circumcised_boys: Array = parameter(0.3, "Share of boys who are circumcised by custom", high=1)
    circumcision_rate: Array = parameter(
        0.02, "Rate of medical circumcision at 10-29, once scaled up", unit="per year"
    )
    circumcision_efficacy: Array = parameter(
        0.58, "Cut in a man's risk from women", high=1, plausible=(0.47, 0.67)
    )

    tau: Array = parameter(
        1.3,
        "Rate at which the diagnosed start ART where services are complete, τ",
        unit="per year",
        plausible=(0.6, 2),
        axes="sex",
    )
    prompt_start: Array = parameter(
        1.7, "Odds that the newly diagnosed start ART at once, over τ", unit="years"
    )
    diagnosis_rate: Array = parameter(
        (0.35, 0.25),
        "Rate of diagnosis without symptoms or pregnancy, where services are complete",
        unit="per year",
        plausible=(0.15, 0.6),
        axes="sex",
    )
    youth_diagnosis: Array = parameter(0.6, "Diagnosis at 15-24, relative to older adults")
    child_diagnosis: Array = parameter(0.4, "Diagnosis under 15, relative to older adults")
    services_in_2013: Array = parameter(
        0.0, "How complete testing and treatment were in 2013, as log odds", low=-np.inf
    )
    scale_up: Array = parameter(
        SCALE_UP, "Growth in those log odds over each period", low=-np.inf, axes="scale_up_period"
    )
    testing_lead: Array = parameter(
        -0.5, "How far routine testing is ahead of treatment, in log odds", low=-np.inf, axes="sex"
    )
    antenatal_lead: Array = parameter(
        0.5, "How far antenatal services are ahead of the others, in log odds", low=-np.inf
    )
    interruption_rate: Array = parameter(
        0.07, "Rate at which women over 25 stop ART", unit="per year", plausible=(0.04, 0.14)
    )
    return_ratio: Array = parameter(0.6, "Rate of returning to ART, relative to that of starting")
    return_when_ill: Array = parameter(
        0.5, "Further returns to ART through illness, relative to tests for illness"
    )
    disclosure: Array = parameter(
        0.5, "Share of those who have stopped ART who tell a survey that they have HIV", high=1
    )
    failure_rate: Array = parameter(
        (0.09, 0.11), "Rate of losing viral suppression over 25", unit="per year", axes="sex"
    )
    dolutegravir_failure: Array = parameter(0.6, "That rate from 2021 on, relative to before")
    resuppression_rate: Array = parameter(
        0.8, "Rate of regaining viral suppression", unit="per year", low=1e-9
    )
    breastfeeding_months: Array = parameter(15, "How long mothers breastfeed", high=36)
    vertical_transmission_ratio: Array = parameter(
        1.0, "Infections from mother to child, relative to Spectrum's", plausible=(0.7, 1.4)
    )

    progression_ratio: Array = parameter(
        1.0, "Fall in CD4 count, relative to Spectrum's", plausible=(0.85, 1.18)
    )
    mortality_drift: Array = parameter(
        0, "Change in log HIV deaths over each period", low=-np.inf, axes="drift_period"
    )
    art_mortality_ratio: Array = parameter(
        1.0, "HIV deaths on ART, relative to the region's", plausible=(0.7, 1.4)
    )
    regional_early_mortality: Array = parameter(
        1.0, "The region's deaths of ill patients in their first year, over eastern Africa's"
    )
    regional_later_mortality: Array = parameter(
        1.0, "The region's deaths of well patients after a year, over eastern Africa's"
    )
    fast_progressing_infants: Array = parameter(
        0.55, "Share of infected infants who begin in the last stage", high=1, plausible=(0.3, 0.8)
    )
    cd4_recovery: Array = parameter(
        0.5, "Version 1 only: share of those who stop ART who are one stage better", high=1
    )
    sickest_treated_first: Array = parameter(
        1.0, "Version 1 only: how far untreated deaths fall with a stage's treated share", high=1
    )

    urban_contacts: Array = parameter(
        1.3, "Acts in towns, relative to the countryside", low=1e-9, axes="sex"
    )
    urban_diagnosis: Array = parameter(1.0, "Diagnosis in towns, relative to the countryside")
    assortativity: Array = parameter(
        0.7, "Share of acts kept within an area; the rest mix at random", high=1
    )

    population: Array = parameter(None, "People in 1980", unit="people", low=1e-9, axes="band")
    urban_share: Array = parameter(None, "Share of them in towns", high=1)
    fertility_rate: Array = parameter(None, "Births to a woman", unit="per year", axes="band")
    ageing_rate: Array = parameter(None, "Rate of ageing out", unit="per year", axes="band")
    exit_rate: Array = parameter(
        None, "Deaths from all causes and net emigration", unit="per year", low=-np.inf, axes="band"
    )
    urbanisation_rate: Array = parameter(
        None, "Net moves from country to town", unit="per year", low=-np.inf
    )

    def __post_init__(self) -> None:
        for option in ("ages", "further_key_populations"):
            setattr(self, option, tuple(getattr(self, option)))
        for name, value in _defaults(self.layout).items():
            if getattr(self, name) is None:
                setattr(self, name, value)
        super().__post_init__()

    @property
    def layout(self) -> Groups:
        return groups_of(self.ages, self.by_residence, self.further_key_populations)

    def in_areas(self, urban: Any, rural: Any) -> Any:
        """Each group's value, or 1 where the model has no areas."""
        in_town = self.layout.having("area", "urban")
        return in_town * urban + (1 - in_town) * rural if self.by_residence else 1.0

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        return _axes(self.layout)

    def group_labels(self) -> Mapping[str, tuple[str, ...]]:
        return self.layout.labels

    def requirements(self) -> Mapping[str, ArrayLike]:
        return {
            "key populations must hold less than a whole cohort": self.key_population_share.sum()
            < 1
        }

    def for_observations(self, observations: Iterable[Observation]) -> Self:
        """With areas if a fitted row has a residence, and any key population that a row names."""
        rows = list(observations)
        fitted = [row for row in rows if row.use == "fit"]
        named = {label for row in rows for label in row.stratum.values()}
        places = {label for row in fitted for label in row.stratum.values()}
        places |= {row.residence for row in fitted if row.kind != "antenatal"}
        further = tuple(k for k in OPTIONAL if k in {*named, *self.further_key_populations})
        values = self.values()
        if further != self.further_key_populations:
            del values["key_population_share"], values["key_population_contacts"]
        areas = self.by_residence or not places.isdisjoint(AREAS)
        return type(self)(
            **values, ages=self.ages, by_residence=areas, further_key_populations=further
        )

    def with_demography(self, demography: Demography) -> Self:
        """The model for another country."""
        return self.replace(self.layout.demographic_inputs(demography))

    def population_error(self, run: Simulation, demography: Demography) -> float:
        """The largest relative gap in the number of women or men, in any year and draw."""
        _, ours, theirs = np.intersect1d(run.time, demography.years, return_indices=True)
        modelled = np.stack([run[f"population.{sex}"] for sex in SEXES], axis=-1)[..., ours, :]
        counted = np.asarray(demography.population)[theirs].sum(axis=-1)
        return float(np.abs(modelled / counted - 1).max())


@functools.lru_cache(16)
def _axes(groups: Groups) -> dict[str, tuple[str, ...]]:
    return {
        "group": groups.names,
        "cd4": tables.CD4,
        "sex": SEXES,
        "adult_age": groups.adult_ages,
        "band": tuple(band.name for band in groups.bands),
        "key_population": groups.keys,
        "further_contact": ("sex_workers", *groups.further),
        "drift_period": _periods(DRIFT_YEARS),
        "scale_up_period": _periods(SERVICE_YEARS),
    }


@functools.lru_cache(16)
def _defaults(groups: Groups) -> dict[str, Any]:
    keys = [groups.key_populations[name] for name in groups.keys]
    return groups.demographic_inputs(_uganda()) | {
        "age_risk": groups.by_adult_age(np.exp(tables.LOG_AGE_RISK)),
        "key_population_share": [key.share for key in keys],
        "key_population_contacts": [key.contacts for key in keys if key.contacts],
    }


@functools.cache
def _uganda() -> Demography:
    return read_demography(country("UGA").folder / "demography.csv")
